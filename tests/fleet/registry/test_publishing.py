import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import tiny_array
from sqlalchemy import update
from tiny_array import LIVE, statuses
from venom_fleet import ingest, predict, recalibrate, rollback
from venom_fleet.fleet.catalog.calibrations import Calibration, Deployment, Prior
from venom_fleet.fleet.catalog.jobs import Job
from venom_fleet.fleet.registry import bulk
from venom_fleet.fleet.registry.connection import open_registry
from venom_fleet.fleet.registry.names import backbone_name, model_name
from venom_fleet.fleet.registry.publishing import publish

WRITERS = {"bulk": bulk.KNOWN_SCHEMAS, "client": set()}


def forget_registration(home):
    """The catalog as a kill leaves it after MLflow has been written to."""
    with home.session() as session:
        for table in (Calibration, Prior):
            session.execute(update(table).values(version=None, mlflow_run_id=None))
        session.execute(update(Deployment).values(unpublished=1))
        session.execute(update(Job).values(published=False))


def as_mlflow_shows(home):
    """All that MLflow's client tells of the registry, but for IDs, paths and times of writing."""
    with open_registry(home) as registry:
        client, shown = registry.client, {}
        for experiment in client.search_experiments():
            shown[experiment.name] = experiment.tags, experiment.lifecycle_stage
            for run in client.search_runs([experiment.experiment_id]):
                info = vars(run.info).copy()
                for name in ("_run_id", "_experiment_id", "_artifact_uri"):
                    del info[name]
                files = sorted(file.path for file in client.list_artifacts(run.info.run_id))
                key = experiment.name, run.data.tags["uid"]
                assert key not in shown
                shown[key] = info, run.data.to_dictionary(), files
        for model in client.search_registered_models():
            shown[model.name] = model.description, model.tags, model.aliases
        for version in client.search_model_versions():
            run = client.get_run(version.run_id)
            assert version.source == run.info.artifact_uri
            facts = version.description, version.tags, version.status, version.current_stage
            shown[version.name, version.version] = *facts, run.data.tags["uid"]
        return shown


def test_a_version_loads_as_a_pyfunc_from_a_moved_home_with_no_pickle(home, tiny_runs, monkeypatch):
    traces = np.load(next(tiny_runs.parent.rglob(f"{LIVE[0]}*.npz")))["traces"]
    expected = predict(home, traces, LIVE[0])
    with open_registry(home) as registry:
        import mlflow

        source = registry.client.get_model_version("array.10000", "1").source
    assert source.startswith(home.path.as_uri())
    monkeypatch.setenv("MLFLOW_TRACKING_URI", home.mlflow_uri)
    for uri in (
        statuses(home)[LIVE[0]].model_uri,
        "models:/array.10000@champion",
        "models:/array.10000@cooldown-1",
    ):
        table = mlflow.pyfunc.load_model(uri).predict(traces)
        np.testing.assert_array_equal(table["energy_ev"], expected.energy_ev)
        np.testing.assert_array_equal(table["sigma_ev"], expected.sigma_ev)
    files = {file.name for file in (home.path / "mlflow" / "artifacts").rglob("*") if file.is_file()}
    assert files == {"MLmodel", "model.safetensors", "backbone.safetensors"}


def test_a_version_carries_its_recipe_figures_and_lineage(home):
    with open_registry(home) as registry:
        version = registry.client.get_model_version("array.10000", "1")
        run = registry.client.get_run(version.run_id).data
    assert version.tags["gate"] == "deployed"
    assert "optimal filter" in version.tags["gate_reason"]
    assert run.metrics["r"] == statuses(home)[LIVE[0]].r
    assert len([name for name in run.metrics if name.startswith("r/")]) == 5
    assert json.loads(run.params["recipe.training"])["warm_pulses"] == 4000
    assert run.params["start_model"] == "models:/array-backbone/1"
    assert len(run.params["runs"].split()) == 5


def test_the_bulk_writer_and_mlflows_client_make_the_same_registry(home, tiny_recipe, monkeypatch):
    with bulk.open_bulk_writer(home) as writer:
        if writer is None:
            pytest.skip("this MLflow's schema is not among KNOWN_SCHEMAS, so the client writes everything")
    recalibrate(home, 1, recipe=tiny_recipe, resonators=LIVE[:1], force=True)
    rollback(home, resonator=LIVE[0], to_version=1)
    by_bulk = as_mlflow_shows(home)
    assert by_bulk["array.10000"][2] == {"champion": 1, "cooldown-1": 1}

    shutil.rmtree(home.path / "mlflow")
    monkeypatch.setattr(bulk, "KNOWN_SCHEMAS", set())
    with tiny_array.copy_home(home.path, home.path.with_name("other")) as other:
        forget_registration(other)
        publish(other)
        assert as_mlflow_shows(other) == by_bulk


@pytest.mark.parametrize("writer", WRITERS)
def test_a_registration_that_was_cut_short_is_completed_not_repeated(home, writer, monkeypatch):
    before = as_mlflow_shows(home)
    with closing(sqlite3.connect(home.path / "mlflow" / "mlflow.db")) as database, database:
        for table in ("registered_model_aliases", "model_version_tags", "model_versions"):
            database.execute(f"DELETE FROM {table} WHERE name = 'array.10001'")
    forget_registration(home)
    monkeypatch.setattr(bulk, "KNOWN_SCHEMAS", WRITERS[writer])
    publish(home)
    assert as_mlflow_shows(home) == before


@pytest.mark.parametrize("writer", WRITERS)
def test_aliases_follow_the_catalog_and_those_of_users_are_kept(home, writer, monkeypatch):
    monkeypatch.setattr(bulk, "KNOWN_SCHEMAS", WRITERS[writer])
    with open_registry(home) as registry:
        registry.client.set_registered_model_alias("array.10000", "favourite", "1")
        rollback(home, job=1)
        model = registry.client.get_registered_model("array.10000")
    assert (model.aliases, model.tags["outcome"]) == ({"favourite": 1}, "flagged")


def test_champion_is_the_latest_cooldowns_model_even_if_an_earlier_one_is_trained_last(
    home, tiny_recipe, tmp_path
):
    ingest(home, tiny_array.simulate(tmp_path / "runs", resonators=1, cooldown=0), 0)
    recalibrate(home, 0, recipe=tiny_recipe)
    with open_registry(home) as registry:
        aliases = registry.client.get_registered_model("array.10000").aliases
    assert aliases == {"champion": 1, "cooldown-1": 1, "cooldown-0": 2}


def test_names_that_mlflow_refuses_are_made_safe_and_stay_apart():
    pairs = [
        ("a", "b/c"),
        ("a", "b:c"),
        ("a", "b_c"),
        ("a.b", "c"),
        ("a", "b.c"),
        ("a", "x' OR '1"),
        ("a", "é@1"),
    ]
    names = [model_name(*pair) for pair in pairs] + [backbone_name("a")]
    assert len(set(names)) == len(names)
    assert not any(set(name) & set("/:@' ") for name in names)
