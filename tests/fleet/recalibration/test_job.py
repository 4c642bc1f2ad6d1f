import json
import pickle
import subprocess
import sys
from contextlib import nullcontext

import pytest
import tiny_array
from sqlalchemy import func, select
from tiny_array import DEAD, LIVE, cli, deployed_bytes, statuses, with_settings
from venom_fleet import FleetError, history, ingest, recalibrate
from venom_fleet.fleet.catalog.calibrations import Calibration, Prior, StoredModel
from venom_fleet.fleet.catalog.detectors import Tone, ensure_resonators, find_cooldown
from venom_fleet.fleet.cluster import runner
from venom_fleet.fleet.settings.recipes import read_recipe
from venom_fleet.fleet.settings.sections import GateSettings


def count(home, table):
    with home.session() as session:
        return session.scalar(select(func.count()).select_from(table))


def last_model(home, resonator):
    return [event.model for event in history(home, resonator).events if event.what == "trained"][-1]


def test_a_first_job_starts_from_the_prior_and_flags_the_dead_pixel(home):
    rows = statuses(home)
    assert {name: row.state for name, row in rows.items()} == dict.fromkeys(LIVE, "calibrated") | {
        DEAD: "flagged"
    }
    assert all(rows[name].r > 0.7 * rows[name].filter_r > 2 for name in LIVE)
    assert {last_model(home, name).start for name in LIVE} == {"prior"}
    with home.session() as session:
        assert sorted(session.scalars(select(Prior)).one().members) == LIVE


def test_a_job_records_what_each_stage_cost(untrained_home, tiny_recipe, cluster):
    recalibrate(untrained_home, 1, recipe=tiny_recipe)
    [job] = json.loads(cli(untrained_home, "list", "jobs", "--json").stdout)
    costs = job["costs"]
    assert costs["stages"]["calibrate"]["worker_s"] > 0 < costs["stages"]["prior"]["worker_s"]
    assert 0 < costs["registry_s"] < sum(stage["driver_s"] for stage in costs["stages"].values())
    assert costs["worker_peak_mb"] > 50


WORKER = """
import pickle, sys
from venom_fleet.fleet.cluster.task import measured_attempt
for function, task in pickle.load(sys.stdin.buffer):
    print(function.__name__, type(measured_attempt(function, task)[0]).__name__)
print(sorted({"torch", "mlflow", "sqlalchemy", "scipy.optimize"} & set(sys.modules)))
"""


def test_workers_on_the_fused_path_load_neither_torch_nor_the_databases(
    untrained_home, tiny_recipe, monkeypatch
):
    """In a new process, since the workers of the shared Ray have run other tests' tasks."""
    given, attempt = [], runner.measured_attempt
    monkeypatch.setattr(runner.Cluster, "start", lambda settings, _: nullcontext(runner.OwnProcess(settings)))
    monkeypatch.setattr(runner, "measured_attempt", lambda *task: given.append(task) or attempt(*task))
    recalibrate(untrained_home, 1, recipe=tiny_recipe, resonators=LIVE[:1])
    said = subprocess.check_output([sys.executable, "-P", "-c", WORKER], input=pickle.dumps(given)).decode()
    assert said.splitlines() == [
        "sample_timings list",
        "sample_wander float",
        "fit_prior tuple",
        "train_resonator Attempt",
        "[]",
    ]


def test_unchanged_inputs_train_nothing(home, tiny_recipe):
    result = recalibrate(home, 1, recipe=tiny_recipe)
    assert (result.job_id, result.up_to_date, result.complete) == (None, 5, True)
    assert count(home, Calibration) == len(LIVE)


def test_results_do_not_depend_on_order_or_on_how_the_work_is_divided(untrained_home, home, tiny_recipe):
    one_worker = with_settings(untrained_home, workers=1)
    recalibrate(one_worker, 1, recipe=tiny_recipe, resonators=LIVE[:1:-1])
    finished = sorted(LIVE[2:], key=lambda name: statuses(untrained_home)[name].calibration_id)
    assert finished == LIVE[:1:-1]
    assert statuses(untrained_home)[LIVE[0]].state == "pending"
    assert recalibrate(untrained_home, 1, recipe=tiny_recipe).up_to_date == 2
    assert deployed_bytes(untrained_home) == deployed_bytes(home)


def test_a_new_cooldown_starts_from_each_resonators_own_model(home, tiny_recipe, tmp_path):
    ingest(home, tiny_array.simulate(tmp_path / "runs", resonators=2, cooldown=2), 2)
    before = deployed_bytes(home, 1)
    assert recalibrate(home, 2, recipe=tiny_recipe).job.changed == 2
    assert last_model(home, LIVE[0]).start == "own"
    assert statuses(home, 2)[LIVE[0]].model_version == 2
    assert (deployed_bytes(home, 1), count(home, Prior)) == (before, 1)


def test_new_runs_retrain_only_their_resonator_and_mend_a_drift(home, tiny_recipe, tmp_path):
    drifted = tiny_array.simulate(tmp_path / "runs", resonators=1, night=1, gains={LIVE[0]: 1.1})
    ingest(home, drifted, 1, replace=True)
    assert [name for name, row in statuses(home).items() if row.new_data] == LIVE[:1]
    result = recalibrate(home, 1, recipe=tiny_recipe)
    assert (result.job.changed, result.up_to_date) == (1, 4)
    assert "deployed model's" in last_model(home, LIVE[0]).decision_reason
    assert statuses(home)[LIVE[0]].bias < 0.03


def test_a_worse_model_is_registered_but_not_deployed_unless_asked(home, tiny_recipe):
    poor = read_recipe(tiny_recipe).with_settings({"training": {"warm_start": False, "pulses": 480}})
    before = deployed_bytes(home)
    result = recalibrate(home, 1, recipe=poor, resonators=LIVE[:1])
    assert (result.job.kept, result.job.changed, result.complete) == (1, 0, True)
    assert deployed_bytes(home) == before
    model = last_model(home, LIVE[0])
    assert (model.version, model.decision, model.deployed) == (2, "refused", False)
    assert recalibrate(home, 1, recipe=poor, resonators=LIVE[:1]).job_id is None

    lenient = with_settings(home, gate=GateSettings(min_filter_ratio=0, max_bias=0.99))
    assert recalibrate(lenient, 1, recipe=poor, resonators=LIVE[:1], replace=True).job.changed == 1


def test_a_damaged_model_does_not_block_its_successor(home, tiny_recipe):
    with home.session() as session:
        stored = session.get_one(StoredModel, statuses(home)[LIVE[0]].calibration_id)
        stored.content = stored.content[:1000]
    assert recalibrate(home, 1, recipe=tiny_recipe, resonators=LIVE[:1], force=True).job.changed == 1
    assert last_model(home, LIVE[0]).start == "prior"


def test_a_first_model_that_misses_the_limits_is_flagged(home, tiny_recipe, tmp_path, monkeypatch):
    ingest(home, tiny_array.simulate(tmp_path / "runs", resonators=1, cooldown=2), 2)
    monkeypatch.setenv("VENOM_FLEET_GATE__MIN_FILTER_RATIO", "5")
    done = cli(home, "recalibrate", "--cooldown", 2, "--recipe", tiny_recipe)
    assert done.exit_code == 3
    assert "flagged, failed_gate (1): 10000" in done.stdout
    assert deployed_bytes(home, 2) == {}


def test_a_spent_budget_leaves_the_rest_for_the_next_job(untrained_home, tiny_recipe):
    result = recalibrate(untrained_home, 1, recipe=tiny_recipe, budget_s=0)
    assert (result.deferred, result.summary.pending, result.complete) == (5, 5, False)


def test_a_tone_without_runs_is_flagged(home, tiny_recipe):
    with home.session() as session:
        cooldown = find_cooldown(session, 1)
        silent = ensure_resonators(session, cooldown.array, ["silent"])["silent"]
        session.add(Tone(cooldown=cooldown, resonator=silent, frequency_hz=5e9, channel=9))
    assert recalibrate(home, 1, recipe=tiny_recipe).job.flagged == 1
    assert statuses(home)["silent"].reason == "no_pulses"
    assert recalibrate(home, 1, recipe=tiny_recipe).job_id is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cooldown": 7}, "no cooldown 7. It has: 1"),
        ({"resonators": ["10000", "nobody"]}, "no resonator 'nobody'"),
        ({"recipe": "paper", "shared_backbone": True}, "canonical coordinates"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(untrained_home, options, message):
    with pytest.raises(FleetError, match=message):
        recalibrate(untrained_home, **options)
    assert "none yet" in cli(untrained_home, "list", "jobs").stdout
