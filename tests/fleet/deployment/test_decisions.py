import csv

import pytest
import tiny_array
import venom_fleet as vf
from tiny_array import cli, statuses
from venom_fleet.fleet.catalog.detectors import find_cooldown, find_resonator
from venom_fleet.fleet.catalog.models import deployed_calibration
from venom_fleet.fleet.observing.models import from_catalog

NAME = "10000"


@pytest.fixture(scope="module")
def flagged_home(tmp_path_factory, calibrated_home, tiny_recipe):
    """In cooldown 2, the middle one of three lasers is listed as 1120 nm, but was of 920 nm."""
    folder = tmp_path_factory.mktemp("flagged")
    manifest = tiny_array.some_runs(folder / "runs", [NAME], cooldown=2, resonators=1, dead_fraction=0)
    heading, *rows = csv.reader(manifest.read_text().splitlines())
    rows[3][heading.index("wavelength_nm")] = "1120"
    with manifest.open("w", newline="") as file:
        csv.writer(file).writerows([heading, rows[0], rows[3], rows[4]])
    with tiny_array.copy_home(calibrated_home, folder / "home") as home:
        vf.ingest(home, manifest, 2)
        vf.recalibrate(home, 2, recipe=tiny_recipe)
        assert statuses(home)[NAME].reason == "wrong_line"
    return home.path


@pytest.fixture
def flagged(flagged_home, tmp_path):
    with tiny_array.copy_home(flagged_home, tmp_path / "flagged") as home:
        yield home


def test_an_accepted_model_is_deployed_and_the_reason_kept(flagged, tiny_recipe):
    assert "`venom-fleet accept`" in cli(flagged, "status").output
    assert cli(flagged, "accept", NAME, "--reason", "the wavemeter's word").exit_code == 0
    row = statuses(flagged)[NAME]
    assert (row.state, row.stale, row.model_version) == ("calibrated", None, 2)
    events = vf.history(flagged, NAME, 2).events
    assert {event.what for event in events[:2]} == {"flagged", "trained"}
    assert (events[-1].what, events[-1].detail, events[-1].model.deployed) == (
        "accepted",
        "the wavemeter's word",
        True,
    )
    assert "the wavemeter's word" in cli(flagged, "history", NAME).output

    assert vf.recalibrate(flagged, 2, recipe=tiny_recipe).job is None
    again = vf.recalibrate(flagged, 2, recipe=tiny_recipe, force=True, replace=True)
    assert (again.job.calibrated, again.complete) == (1, True)


def test_an_acceptance_can_be_rolled_back(flagged):
    vf.rollback(flagged, job=vf.accept(flagged, NAME, reason="a slip").job_id)
    assert statuses(flagged)[NAME].calibration_id is None


def test_a_model_that_failed_the_gate_can_be_accepted(untrained_home, tiny_recipe):
    gate = untrained_home.settings.gate.model_copy(update={"min_filter_ratio": 5})
    vf.recalibrate(
        tiny_array.with_settings(untrained_home, gate=gate), 1, recipe=tiny_recipe, resonators=NAME
    )
    [accepted] = vf.accept(untrained_home, NAME, reason="good enough").resonators
    row = statuses(untrained_home)[NAME]
    assert accepted.flag.startswith("failed_gate: ") and row.state == "calibrated"
    assert any("accepted by hand though it failed the gate" in note for note in row.notes)


def test_what_cannot_be_accepted_is_refused_with_the_cause(home):
    for names, message in ((tiny_array.DEAD, "no_pulses, and made no model"), (NAME, "it is not flagged")):
        with pytest.raises(vf.FleetError, match=message):
            vf.accept(home, names, reason="please")
    with pytest.raises(vf.FleetError, match="Give a reason"):
        vf.accept(home, NAME, reason=" ")


def test_the_other_estimators_work_on_a_flagged_resonator(flagged):
    assert not from_catalog(flagged, [NAME], 2, None).keys
    assert NAME in from_catalog(flagged, [NAME], 2, None, None, "optimal-filter").keys
    with flagged.session() as session:
        cooldown = find_cooldown(session, 2)
        resonator = find_resonator(session, cooldown.array, NAME)
        assert (
            len(deployed_calibration(session, cooldown, resonator, "optimal-filter").optimal_filter.line_ev)
            == 3
        )
        with pytest.raises(vf.FleetError, match=r"wrong_line.*venom-fleet accept"):
            deployed_calibration(session, cooldown, resonator)


def test_a_run_is_left_out_and_brought_back(flagged, flagged_home, tiny_recipe):
    def after_a_night():
        vf.nightly(flagged, 2, recipe=tiny_recipe, export=False, report=False)
        return statuses(flagged)[NAME]

    with pytest.raises(vf.FleetError, match="No run that is in use matches '700nm'"):
        vf.leave_out(flagged, "700nm")
    assert cli(flagged, "leave-out", "1120 nm", "--resonator", NAME, "--reason", "unsure").exit_code == 0
    assert vf.ingest(flagged, flagged_home.parent / "runs", 2).added == 0
    row = after_a_night()
    assert (row.state, row.pulses_in_use) == ("calibrated", 120)

    [run] = vf.leave_out(flagged, f"{NAME}_920nm.npz", on=False)
    assert after_a_night().reason == "wrong_line"
    told = [(e.what, e.run, e.detail) for e in vf.history(flagged, NAME, 2).events if e.job_id is None]
    assert told == [("left_out", run.file, "unsure"), ("brought_back", run.file, "")]


def test_changed_limits_judge_the_runs_again(flagged, tiny_recipe):
    lax = tiny_array.with_settings(flagged, limits=type(flagged.settings.limits)(error_widths=10))
    assert vf.recalibrate(lax, 2, recipe=tiny_recipe).job is not None
    assert statuses(flagged)[NAME].reason != "wrong_line"
