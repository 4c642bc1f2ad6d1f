import json

import lab_files as lab
import numpy as np
import pytest
from sqlalchemy import select
from tiny_array import cli
from venom_fleet import FleetError, import_beammap, import_tones, ingest, status
from venom_fleet.fleet.catalog.detectors import Cooldown, Resonator, Tone

TONES_HZ = 4e9 + np.cumsum(np.random.default_rng(0).uniform(1e6, 4e6, 40))
# Resonator 10005 is lost, so that the lab's later IDs slip by one, and a new one appears at the top.
LATER_HZ = np.append(np.delete(TONES_HZ, 5), TONES_HZ[-1] + 2.2e6) * 0.999


@pytest.fixture
def home(tmp_path):
    with lab.new_home(tmp_path / "home") as opened:
        yield opened


def listed(home, frequencies_hz, name="tones.txt", first=10000):
    file = home.path.parent / name
    file.write_text("".join(f"{first + n} {hz:.1f} 50\n" for n, hz in enumerate(frequencies_hz)))
    return file


@pytest.fixture
def later(home):
    """The list of cooldown 2, once that of cooldown 1 is imported."""
    import_tones(home, [listed(home, TONES_HZ)], 1)
    return listed(home, LATER_HZ)


def channels(home, cooldown):
    query = select(Resonator.name).join(Tone).join(Cooldown).filter_by(number=cooldown).order_by(Tone.channel)
    with home.session() as session:
        return session.scalars(query.where(Tone.channel.is_not(None))).all()


def verdicts(report):
    return {tone.listed_as: (tone.verdict, tone.resonator) for tone in report.tones}


def run_for(home, listed_as):
    lab.write_plain(home.path.parent / "a.npz", lab.pulses())
    return lab.write_manifest(home.path.parent, f"{listed_as},a.npz,808")


def test_a_beam_map_gives_positions_and_feedlines(home, tmp_path):
    (file := tmp_path / "map.bmap").write_text("10000 0 3 4.5\n10001 2 0 1\n20000 0 14 0\n")
    before = lab.snapshot(home)
    assert import_beammap(home, [file], dry_run=True).changed == 3
    assert lab.snapshot(home) == before
    report = import_beammap(home, [file])
    assert (report.pixels, report.good, report.feedlines, import_beammap(home, [file]).changed) == (
        3,
        2,
        2,
        0,
    )
    with home.session() as session:
        pixels = {r.name: (r.feedline.name, r.pixel_x, r.pixel_y) for r in session.scalars(select(Resonator))}
    assert (pixels["10000"], pixels["20000"]) == (("1", 3, 4.5), ("2", 14, 0))


def test_rows_set_the_channel_order_and_bands_follow_each_other(home):
    high, low = listed(home, [6.2e9, 6.1e9], "b.txt", 10500), listed(home, [4.3e9, 4.1e9, 4.2e9], "a.txt")
    import_tones(home, [high], 1)
    import_tones(home, [low], 1)
    import_tones(home, [low, high], 2)
    assert channels(home, 1) == channels(home, 2) == ["10000", "10001", "10002", "10500", "10501"]
    import_tones(home, [listed(home, [4.3e9, 4.1e9], "a.txt")], 1)
    assert channels(home, 1) == ["10000", "10001", "10500", "10501"]


def test_a_match_reports_matched_new_and_lost(home, later):
    before = lab.snapshot(home)
    dry = import_tones(home, [later], 2, match=True, dry_run=True)
    assert lab.snapshot(home) == before
    report = import_tones(home, [later], 2, match=True)
    assert report.tones == dry.tones
    assert verdicts(report) == {
        **{str(10000 + n): ("matched", str(10000 + n + (n >= 5))) for n in range(39)},
        "10039": ("new", "10039-c2"),
        None: ("lost", "10005"),
    }
    assert report.feedlines[0].shift_hz[0] == pytest.approx(-4e6, rel=0.01)
    after = lab.snapshot(home)
    import_tones(home, [later], 2, match=True)
    assert lab.snapshot(home) == after


def test_renumbered_lists_without_a_match_bring_a_warning(home, later):
    assert "seems renumbered" in " ".join(import_tones(home, [later], 2).notes)
    assert not import_tones(home, [listed(home, TONES_HZ * 0.999)], 2).notes


@pytest.mark.parametrize("pulses_first", [False, True])
def test_pulses_follow_the_match(home, later, pulses_first):
    steps = [
        lambda: import_tones(home, [later], 2, match=True),
        lambda: ingest(home, run_for(home, 10020), 2),
    ]
    for step in steps[:: -1 if pulses_first else 1]:
        step()
    assert {row.id for row in status(home, 2).resonators if row.pulses} == {"10021"}
    assert ingest(home, run_for(home, 10020), 2).added == 0


def test_a_resonator_that_was_lost_can_return(home, later):
    import_tones(home, [later], 2, match=True)
    report = import_tones(home, [listed(home, TONES_HZ * 1.0007)], 3, match=True)
    assert verdicts(report)["10005"] == ("matched", "10005")


def test_overrides_win_and_stay(home, later, tmp_path):
    (file := tmp_path / "overrides.csv").write_text("ID;Resonator\n10039;10005\n10000.0;New\n")
    for overrides in (file, None):
        found = verdicts(import_tones(home, [later], 2, match=True, overrides=overrides))
        assert (found["10039"], found["10000"]) == (("overridden", "10005"), ("overridden", "10000-c2"))
        assert found["10020"] == ("matched", "10021")


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"overrides": {"10001": "10002"}, "match": False}, "Add --match"),
        ({"overrides": {"19999": "10002"}}, "the lists have no ID 19999"),
        ({"overrides": {"10001": "r9"}}, "there is no resonator r9"),
        ({"overrides": {"10001": "10002", "10003": "10002"}}, "given to ID 10001 already"),
        ({"cooldown": 1}, "No cooldown before 1 has tones"),
    ],
)
def test_a_match_that_cannot_be_made_changes_nothing(home, later, options, why):
    before = lab.snapshot(home)
    with pytest.raises(FleetError, match=why):
        import_tones(home, [later], **{"cooldown": 2, "match": True} | options)
    assert lab.snapshot(home) == before


def test_ids_that_lost_their_leading_zeros_are_still_known(home):
    ingest(home, run_for(home, "007"), 1)
    report = ingest(home, run_for(home, "7"), 1)
    assert (report.added, report.runs[0].resonator) == (0, "007")
    assert "7 is taken as 007" in report.notes[0]


def test_the_command_shows_a_match_to_people_and_to_scripts(home, later):
    arguments = ("import-tones", later, "--cooldown", 2, "--match", "--dry-run")
    words = [line.split() for line in cli(home, *arguments).stdout.splitlines()]
    assert [line[0] for line in words[:3]] == ["verdict", "new", "lost"]
    assert words[-1][:4] == ["Would", "import", "40", "tones"]
    counts = json.loads(cli(home, *arguments, "--override", "10039=new", "--json").stdout)["feedlines"][0][
        "counts"
    ]
    assert (counts["matched"], counts["overridden"], counts["lost"]) == (39, 1, 1)
    assert cli(home, *arguments, "--override", "10039").exit_code == 2


def test_the_real_array_is_imported_and_followed_through_a_simulated_cooldown(home, real_data):
    """Assumed: a smooth shift of some MHz, 50 kHz of scatter, 5% lost and 2% new."""
    lists = sorted((real_data / "mec").glob("ps_freqs_*.txt"))
    assert import_beammap(home, [real_data / "mec" / "finalMap_20181218.bmap"]).pixels == 20_440
    assert len(import_tones(home, lists, 1).tones) == 3311

    rng, files, truth = np.random.default_rng(0), [], {}
    for feedline in (1, 6):
        ids, hz, _ = np.concatenate([np.loadtxt(file) for file in lists if f"FL{feedline}" in file.name]).T
        moved = hz * (1 - 1e-3) + 1e6 * np.sin(hz / 5e8) + rng.normal(0, 50e3, len(hz))
        tones = [(tone, f"{name:.0f}") for tone, name in zip(moved, ids, strict=True) if rng.random() > 0.05]
        tones = sorted(tones + [(tone, "") for tone in rng.uniform(hz.min(), hz.max(), len(hz) // 50)])
        files.append(listed(home, [tone for tone, _ in tones], f"{feedline}.txt", 10000 * feedline))
        truth |= {str(10000 * feedline + n): name for n, (_, name) in enumerate(tones)}
    matched = [tone for tone in import_tones(home, files, 2, match=True).tones if tone.verdict == "matched"]
    right = sum(tone.resonator == truth[tone.listed_as] for tone in matched)
    assert right >= 0.9 * sum(map(bool, truth.values()))
    assert right >= 0.995 * len(matched)
