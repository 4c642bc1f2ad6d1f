import csv
import importlib.util
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import tiny_array
import venom_fleet
from matplotlib.image import imread
from tiny_array import DEAD, LIVE, cli
from venom_fleet.cli.study import NAMES
from venom_fleet.fleet.catalog.detectors import find_cooldown, find_resonator
from venom_fleet.fleet.cluster.runner import Cluster
from venom_fleet.fleet.cluster.task import Failure
from venom_fleet.fleet.outcomes import Fault
from venom_fleet.fleet.recalibration.plan import training_runs
from venom_fleet.fleet.registry.connection import open_registry
from venom_fleet.fleet.store.loading import load_pulses
from venom_fleet.fleet.studies import worker
from venom_fleet.model.measuring.verdicts import Limits
from venom_fleet.model.recipe import FAST
from venom_fleet.model.studies import STUDIES

pytestmark = pytest.mark.usefixtures("cluster")

SOME_ROWS = {
    "architecture": ["recipe", "d_model=8"],
    "losses": ["huber", "floor=-6"],
    "components": ["K=1", "K=50"],
    "edges": ["energy:0", "reference:0.3"],
}
QUICK = {"seeds": 1, "budget": 256, "variants": ["mse", "nll"]}


def study(home, name, *more, resonator=LIVE[0]):
    return cli(home, "study", name, "--cooldown", 1, "--resonator", resonator, "--budget", 256, *more)


def read(file):
    with file.open() as text:
        return list(csv.DictReader(text))


def test_the_command_knows_every_study():
    assert tuple(STUDIES) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_a_study_prints_its_table_and_writes_it_with_a_figure(home, tmp_path, name):
    pytest.importorskip("torch")
    chosen = [word for row in SOME_ROWS.get(name, []) for word in ("--variant", row)]
    result = study(home, name, "--seeds", 1, "--out", tmp_path / "out", *chosen)
    assert result.exit_code == 0, result.output
    rows = read(tmp_path / "out" / f"{name}.csv")
    header, *printed = result.stdout.splitlines()
    assert [*header.split(), "seeds", "settings"] == list(rows[0])
    assert [line.split("  ")[0] for line in printed] == [next(iter(row.values())) for row in rows]
    variants = SOME_ROWS.get(name) or [variant.name for variant in STUDIES[name].variants]
    assert (
        list(dict.fromkeys(row["variant"] for row in read(tmp_path / "out" / f"{name}-lines.csv")))
        == variants
    )
    assert imread(tmp_path / "out" / f"{name}.png").std() > 0.05
    if name == "deployment":
        assert float(rows[0]["max_uev"]) < 2 < float(rows[2]["max_uev"])
        # There is a fourth row where the rounding had to be done again.
        assert [row["bytes"] for row in rows] in (["13256"] * 2 + ["4280"] * n for n in (1, 2))


def test_a_study_is_logged_and_repeatable_and_changes_nothing_deployed(home, tmp_path, monkeypatch):
    def state():
        with open_registry(home) as registry:
            versions = len(registry.client.search_model_versions())
        return tiny_array.deployed_bytes(home), tiny_array.statuses(home), versions

    monkeypatch.chdir(tmp_path)
    before = state()
    arguments = "--seeds", 2, "--variant", "venom", "--variant", "filter", "--json"
    first, again = (json.loads(study(home, "baselines", *arguments).stdout) for _ in range(2))
    assert first["rows"] == again["rows"]
    assert first["rows"][1]["budget"] == 256 and first["rows"][1]["r_seed_sd"] > 0
    assert [row["seeds"] for row in read(tmp_path / "studies/array.10000-1/baselines.csv")] == ["", "42 43"]
    assert state() == before
    with open_registry(home) as registry:
        client, run_id = registry.client, first["mlflow_run_id"]
        files = {file.path for file in client.list_artifacts(run_id)}
        experiment = client.get_run(run_id).info.experiment_id
        children = client.search_runs([experiment], f"tags.mlflow.parentRunId = '{run_id}'")
    assert files == {"baselines.csv", "baselines-lines.csv", "baselines.png"}
    logged = {run.info.run_name: run.data.metrics["r"] for run in children}
    assert logged == {row["variant"]: row["r"] for row in first["rows"]}


@pytest.mark.parametrize(
    ("resonator", "more", "message"),
    [
        ("nobody", [], "has no resonator 'nobody'"),
        (DEAD, [], "cannot be studied: the mean record shows no pulse"),
        (LIVE[0], ["--variant", "hubber"], "Did you mean huber?"),
        (LIVE[0], ["--out", "file/out"], "file/out cannot be written"),
        (LIVE[0], ["--recipe", "file"], 'needs front_end.coordinates = "canonical"'),
    ],
)
def test_refusals_name_their_cause_and_write_nothing(home, tmp_path, monkeypatch, resonator, more, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_text('base = "paper"\narchitecture.backbone = "mlp"\n')
    result = study(home, "losses", *more, resonator=resonator)
    assert (result.exit_code, result.stdout) == (1, "")
    assert message in result.stderr
    assert not (tmp_path / "studies").exists()


def test_without_torch_the_rows_that_need_it_are_named(home, monkeypatch):
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if name == "torch" else find_spec(name)
    )
    assert "To train mlp, s4d, tcn, install PyTorch" in study(home, "baselines").stderr
    assert "The deployment study needs PyTorch" in study(home, "deployment").stderr


def test_missing_pulses_fail_with_the_stores_advice(home, tmp_path):
    shutil.rmtree(home.pulse_dir)
    with pytest.raises(venom_fleet.FleetError, match=r"Every trial failed.*is missing"):
        venom_fleet.study(tiny_array.with_settings(home, retries=0), "losses", LIVE[0], out=tmp_path, **QUICK)


def test_a_lost_trial_costs_only_its_row(home, tmp_path, monkeypatch):
    def lossy(self, function, tasks, gpu):
        for task in tasks:
            yield task, Failure(Fault.WORKER_LOST, "killed") if task.variant.name == "mse" else function(task)

    monkeypatch.setattr(Cluster, "map", lossy)
    result = study(home, "losses", "--seeds", 1, "--variant", "mse", "--variant", "nll", "--out", tmp_path)
    assert result.exit_code == 3
    assert "Failed: mse, seed 42: killed." in result.stderr
    assert [row["variant"] for row in read(tmp_path / "losses.csv")] == ["nll"]


def test_an_interrupted_study_keeps_what_had_finished(home, tmp_path):
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        venom_fleet.study(home, "losses", LIVE[0], out=tmp_path, progress=interrupt, **QUICK)
    assert len(read(tmp_path / "losses-unfinished.csv")) == 1
    assert not (tmp_path / "losses.csv").exists()


def test_a_broken_registry_loses_no_result(home, tmp_path):
    (tmp_path / "damaged.db").write_text("not a database" * 100)
    (home.path / "settings.toml").write_text(f'mlflow_uri = "sqlite:///{tmp_path / "damaged.db"}"\n')
    result = study(home, "baselines", "--variant", "filter", "--out", tmp_path)
    assert result.exit_code == 1
    assert "not logged" in result.stderr
    assert result.stdout.splitlines()[1].startswith("filter")
    assert (tmp_path / "baselines.png").exists()


def test_a_resonator_that_a_check_flags_can_be_studied(home, tmp_path, monkeypatch):
    def mislabelled(*arguments):
        pulses = load_pulses(*arguments)
        three = pulses.select(np.isin(pulses.energy_ev, pulses.lines_ev[::2]))
        return replace(
            three, energy_ev=three.energy_ev * np.where(three.energy_ev == three.lines_ev[1], 0.88, 1)
        )

    with home.session() as session:
        cooldown = find_cooldown(session, 1, None)
        resonator = find_resonator(session, cooldown.array, LIVE[0]).id
        runs = tuple(training_runs(session, cooldown, [resonator])[resonator].values())
    monkeypatch.setattr(worker, "load_pulses", mislabelled)
    classical = next(variant for variant in STUDIES["baselines"].variants if variant.classical)
    trial = worker.run_trial(worker.TrialTask("baselines", classical, FAST, home.pulse_dir, runs, Limits()))
    assert trial.score.r > 3 and trial.notes[0].startswith("it was accepted although one of")
