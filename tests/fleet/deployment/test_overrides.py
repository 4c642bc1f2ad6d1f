import json

import pytest
import tiny_array
from sqlalchemy import update
from tiny_array import DEAD, LIVE, cli, copy_home, deployed_bytes, statuses
from venom_fleet import FleetError, history, ingest, mask, pin, recalibrate, rollback
from venom_fleet.fleet.catalog.calibrations import Calibration

FIRST, SECOND = LIVE[:2]


@pytest.fixture(scope="module")
def three_jobs(calibrated_home, tiny_recipe, tmp_path_factory):
    """Job 2 replaced the models of two resonators, and job 3 that of the first again."""
    with copy_home(calibrated_home, tmp_path_factory.mktemp("jobs") / "home") as home:
        for count in (2, 1):
            recalibrate(home, 1, recipe=tiny_recipe, resonators=LIVE[:count], force=True, replace=True)
    return home.path


@pytest.fixture
def home(three_jobs, tmp_path):
    with copy_home(three_jobs, tmp_path / "home") as opened:
        yield opened


def versions(home):
    return [statuses(home)[name].model_version for name in LIVE]


def test_a_resonator_is_rolled_back_one_step_at_a_time_and_forward_by_version(home):
    assert versions(home) == [3, 2, 1, 1]
    for expected in (2, 1):
        assert rollback(home, resonator=FIRST).resonators[0].to_version == expected
    with pytest.raises(FleetError, match="no earlier model"):
        rollback(home, resonator=FIRST)
    assert cli(home, "rollback", "--resonator", FIRST, "--to", 3).exit_code == 0
    assert versions(home) == [3, 2, 1, 1]
    rollback(home, resonator=FIRST)
    events = history(home, FIRST).events
    assert [event.model.version for event in events if event.what == "rollback"] == [2, 1, 3, 1]


def test_jobs_are_rolled_back_newest_first_and_stay_so(home, calibrated_home, tiny_recipe, tmp_path):
    with pytest.raises(FleetError, match="Job 3 has since replaced"):
        rollback(home, job=2)
    rollback(home, job=3)
    undone = json.loads(cli(home, "rollback", "--job", 2, "--json").stdout)
    assert [(row["id"], row["to_version"]) for row in undone["resonators"]] == [(FIRST, 1), (SECOND, 1)]
    with copy_home(calibrated_home, tmp_path / "original") as original:
        assert deployed_bytes(home) == deployed_bytes(original)
    assert recalibrate(home, 1, recipe=tiny_recipe).job_id is None
    with pytest.raises(FleetError, match="rolled back already"):
        rollback(home, job=2)

    rollback(home, job=1)
    assert {statuses(home)[name].reason for name in LIVE} == {"rolled_back"}


def test_a_rollback_that_cannot_be_whole_changes_nothing(home):
    rollback(home, job=3)
    pin(home, [SECOND])
    with pytest.raises(FleetError, match=f"Pinned: {SECOND}"):
        rollback(home, job=2)
    pin(home, [SECOND], on=False)
    with home.session() as session:
        session.execute(update(Calibration).filter_by(version=1).values(pruned=True))
    with pytest.raises(FleetError, match="has been pruned"):
        rollback(home, job=2)
    assert versions(home) == [2, 2, 1, 1]


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["rollback"], 2, "Give --job N, or --resonator ID"),
        (["rollback", "--job", 9], 1, "There is no job 9"),
        (["rollback", "--job", 3, "--cooldown", 2], 1, "has no cooldown 2"),
        (["rollback", "--job", 3, "--array", "other"], 1, "Job 3 worked on cooldown 1 of array 'array'"),
        (["rollback", "--resonator", FIRST, "--to", 8], 1, "no version 8 in cooldown 1. It has: 1, 2, 3"),
        (["pin", FIRST, DEAD], 1, "has no model to pin"),
        (["mask", FIRST, "nobody"], 1, "no resonator 'nobody'"),
    ],
)
def test_mistakes_are_named_and_change_nothing(home, arguments, code, message):
    before = statuses(home)
    done = cli(home, *arguments)
    assert done.exit_code == code
    assert message in done.stderr
    assert statuses(home) == before


def test_pinned_and_masked_resonators_wait_until_they_are_released(home, tiny_recipe, tmp_path):
    assert cli(home, "pin", FIRST).exit_code == cli(home, "mask", SECOND).exit_code == 0
    ingest(home, tiny_array.simulate(tmp_path / "runs", resonators=2, night=1), 1)
    result = recalibrate(home, 1, recipe=tiny_recipe)
    assert (result.job_id, result.held) == (None, 2)
    assert (statuses(home)[FIRST].pinned, statuses(home)[SECOND].reason) == (True, "masked")

    assert cli(home, "unpin", FIRST).exit_code == cli(home, "unmask", SECOND).exit_code == 0
    assert recalibrate(home, 1, recipe=tiny_recipe).job.calibrated == 2


def test_a_pin_during_a_job_holds(home, tiny_recipe):
    options = {"recipe": tiny_recipe, "resonators": [FIRST], "force": True, "replace": True}
    assert recalibrate(home, 1, progress=lambda *_: pin(home, [FIRST]), **options).job.kept == 1
    assert versions(home) == [3, 2, 1, 1]


def test_one_name_is_not_taken_for_its_letters(home):
    mask(home, FIRST)
    assert statuses(home)[FIRST].masked
