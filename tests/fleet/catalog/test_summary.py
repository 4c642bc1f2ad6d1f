import re
from dataclasses import replace

import numpy as np
import pytest
from eventful_array import add_job
from sqlalchemy import update
from tiny_array import LIVE, cli, statuses
from venom_fleet import history, status, write_report
from venom_fleet.fleet.catalog.calibrations import Calibration
from venom_fleet.fleet.catalog.jobs import Outcome
from venom_fleet.fleet.catalog.summary import Tally
from venom_fleet.fleet.queries.status import ResonatorStatus

BLANK = ResonatorStatus(**dict.fromkeys(ResonatorStatus.__dataclass_fields__))


def rows(feedline, count, reason=None, run=None, notes=()):
    state = "flagged" if reason else "calibrated"
    common = {"feedline": feedline, "state": state, "reason": reason, "run": run, "notes": notes}
    return [replace(BLANK, id=f"{feedline}-{reason}-{run}-{notes}-{n}", **common) for n in range(count)]


def test_a_run_that_most_of_a_feedlines_live_pixels_suspect_is_a_slip():
    array = [
        *rows("1", 4, "wrong_line", "1310 nm"),
        *rows("1", 2, "non_monotonic", "1310 nm"),
        *rows("1", 3, "wrong_line", "808 nm"),
        *rows("1", 9, "no_pulses"),
        *rows("1", 1),
        *rows("2", 8),
        *rows("3", 5, "saturated"),
    ]
    slips = {(group.reason, group.run): group.slip for group in Tally.of(array).attention}
    assert slips["wrong_line", "1310 nm"] == slips["non_monotonic", "1310 nm"]
    assert slips["wrong_line", "1310 nm"].startswith(
        "Most of feedline 1 shares this, so check the 1310 nm run's"
    )
    assert slips["wrong_line", "808 nm"] is slips["no_pulses", None] is None
    assert "feedline 3" in slips["saturated", None]


def test_a_filter_does_not_turn_a_few_into_most():
    few = rows("1", 3, "dark_run", "808 nm")
    assert Tally.of(few, among=few + rows("1", 20)).attention[0].slip is None


def test_notes_of_one_kind_are_told_once_whatever_their_figures():
    late = [row for n in range(4) for row in rows(None, 1, notes=(f"the 808 nm run was late: {n} samples.",))]
    other = rows(None, 1, notes=("the 920 nm run was late: 9 samples.",))
    common, rare = Tally.of(late + other).notes
    assert (len(common.resonators), len(rare.resonators), rare.slip) == (4, 1, None)
    assert common.slip.startswith("Most of the array shares this")


def test_notes_and_suspect_runs_reach_every_screen(home, tmp_path):
    note = "the 808 nm run <b>was</b> late: 7 samples."
    add_job(home, dict.fromkeys(LIVE[1:], "wrong_line"))
    with home.session() as session:
        session.execute(update(Calibration).values(notes=[note]))
        session.execute(update(Outcome).filter_by(reason="wrong_line").values(run="1310 nm"))
    shown = cli(home, "status").stdout
    assert shown.count(note) == shown.count("check the 1310 nm run's row") == 1
    assert "flagged, wrong_line, 1310 nm (3)" in shown
    assert note in cli(home, "history", LIVE[0]).stdout and history(home, LIVE[1]).events[-1].run == "1310 nm"
    assert statuses(home)[LIVE[0]].notes == [note]
    assert list(status(home).summary.stale) == LIVE[1:]
    page = write_report(home, 1, tmp_path / "report").read_text()
    assert "<b>was" not in page
    assert len(re.findall(r">[^<\"]*&lt;b&gt;was&lt;/b&gt; late", page)) == 1
    assert page.count("check the 1310 nm run") == 1


@pytest.mark.parametrize("count", [1, 400])
def test_the_gain_is_taken_resonator_by_resonator_and_scatters_by_its_error(count):
    rng, pulls = np.random.default_rng(0), []
    for _ in range(60):
        filter_r = rng.uniform(5, 15, count)
        scores = zip(filter_r * rng.normal(1.02, 0.03, count), filter_r, strict=True)
        tally = Tally.of(
            [replace(BLANK, state="calibrated", r=r, r_error=0.03 * f, filter_r=f) for r, f in scores]
        )
        pulls.append((tally.gain - 0.02) / tally.gain_error)
    assert (np.mean(pulls), np.std(pulls)) == pytest.approx((0, 1), abs=0.3)
