import json
import shutil
import sqlite3
from collections import Counter
from contextlib import closing

import numpy as np
import pytest
import tiny_array
from eventful_array import add_job
from registry_contents import contents
from sqlalchemy import update
from tiny_array import LIVE, statuses
from venom_fleet import doctor, ingest, predict, recalibrate, rollback
from venom_fleet.fleet.catalog.calibrations import Calibration, Deployment, Prior
from venom_fleet.fleet.catalog.jobs import Job
from venom_fleet.fleet.registry import bulk
from venom_fleet.fleet.registry.connection import open_registry
from venom_fleet.fleet.registry.names import backbone_name, model_name
from venom_fleet.fleet.registry.publishing import publish

WRITERS = {"bulk": bulk.KNOWN_LAYOUTS, "client": set()}


def forget_registration(home):
    """The catalog as a kill leaves it after MLflow has been written to."""
    with home.session() as session:
        for table in (Calibration, Prior):
            session.execute(update(table).values(version=None, mlflow_run_id=None))
        session.execute(update(Deployment).values(unpublished=1))
        session.execute(update(Job).values(published=False))


def as_mlflow_shows(home):
    return contents(home.mlflow_uri, ids=False)


def rows(home):
    """Every row of every table. IDs become names, and paths and times of writing only need to be set."""
    with closing(sqlite3.connect(home.path / "mlflow" / "mlflow.db")) as database:
        runs = dict(database.execute("SELECT run_uuid, value FROM tags WHERE key = 'uid'"))
        experiments = dict(database.execute("SELECT experiment_id, name FROM experiments"))
        paths = "artifact_location", "artifact_uri", "source", "storage_location"
        comparable = dict.fromkeys((*paths, "creation_time", "last_update_time", "last_updated_time"), bool)
        comparable |= {"run_uuid": runs.get, "run_id": runs.get, "experiment_id": experiments.get}
        database.row_factory, found = sqlite3.Row, Counter()
        for (table,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
            for row in map(dict, database.execute(f'SELECT * FROM "{table}"')):
                found[table, *((key, comparable.get(key, repr)(row[key])) for key in sorted(row))] += 1
    return found


def test_a_version_loads_as_a_pyfunc_from_a_moved_home_with_no_pickle(home, tiny_runs, monkeypatch):
    traces = np.load(next(tiny_runs.parent.rglob(f"{LIVE[0]}*.npz")))["traces"]
    expected = predict(home, traces, LIVE[0])
    with open_registry(home) as registry:
        import mlflow

        source = registry.client.get_model_version("array.10000", "1").source
    assert source.startswith(home.path.as_uri())
    files = {file.name for file in (home.path / "mlflow" / "artifacts").rglob("*") if file.is_file()}
    assert files == {"MLmodel", "model.safetensors", "backbone.safetensors"}
    monkeypatch.setenv("MLFLOW_TRACKING_URI", home.mlflow_uri)
    for uri in (
        statuses(home)[LIVE[0]].model_uri,
        "models:/array.10000@champion",
        "models:/array.10000@cooldown-1",
    ):
        table = mlflow.pyfunc.load_model(uri).predict(traces)
        np.testing.assert_array_equal(table["energy_ev"], expected.energy_ev)
        np.testing.assert_array_equal(table["sigma_ev"], expected.sigma_ev)
    model = mlflow.pyfunc.load_model(uri)
    assert model.metadata.get_output_schema().input_names() == list(table)
    for form in (traces.astype(float), traces[..., 0] + 1j * traces[..., 1], list(traces)):
        np.testing.assert_allclose(model.predict(form)["energy_ev"], expected.energy_ev, rtol=1e-5)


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


def test_the_bulk_writer_and_mlflows_client_write_the_same_rows(home, tmp_path, monkeypatch):
    with bulk.open_bulk_writer(home) as writer:
        assert writer, (
            "MLflow's tables have changed. Add their layout to KNOWN_LAYOUTS, and see that this passes."
        )
    add_job(home, {LIVE[0]: 9.0, LIVE[1]: "refused", LIVE[2]: 5.0})
    rollback(home, resonator=LIVE[0], to_version=1)
    shutil.rmtree(home.path / "mlflow")
    forget_registration(home)
    written = {}
    for writer, layouts in WRITERS.items():
        monkeypatch.setattr(bulk, "KNOWN_LAYOUTS", layouts)
        with tiny_array.copy_home(home.path, tmp_path / writer) as other:
            publish(other)
            written[writer] = rows(other), as_mlflow_shows(other)
    assert {row[0] for row in written["bulk"][0]} >= set(bulk.TABLES)
    assert written["bulk"][0] - written["client"][0] == written["client"][0] - written["bulk"][0] == Counter()
    assert written["bulk"][1] == written["client"][1]


def test_tables_with_another_column_are_left_to_the_client(home):
    with closing(sqlite3.connect(home.path / "mlflow" / "mlflow.db")) as database:
        database.execute("ALTER TABLE params ADD COLUMN novelty TEXT")
    with bulk.open_bulk_writer(home) as writer:
        assert writer is None


def gates(home, resonator):
    """Of each version in order, on which its run must agree."""
    with open_registry(home) as registry:
        versions = registry.client.search_model_versions(
            f"name = 'array.{resonator}'", order_by=["version_number"]
        )
        of_runs = [registry.client.get_run(version.run_id).data.tags["gate"] for version in versions]
    assert of_runs == [version.tags["gate"] for version in versions]
    return of_runs


@pytest.mark.parametrize("writer", WRITERS)
def test_the_gate_tag_says_what_is_deployed_now_in_each_cooldown(home, writer, monkeypatch):
    monkeypatch.setattr(bulk, "KNOWN_LAYOUTS", WRITERS[writer])
    for result, cooldown in ((9.0, 1), ("refused", 1), (8.0, 2)):
        add_job(home, {LIVE[0]: result}, cooldown)
    publish(home)
    assert gates(home, LIVE[0]) == ["replaced", "deployed", "refused", "deployed"]
    rollback(home, cooldown=1, resonator=LIVE[0], to_version=1)
    assert gates(home, LIVE[0]) == ["deployed", "replaced", "refused", "deployed"]

    with open_registry(home) as registry:
        registry.client.delete_run(registry.client.get_model_version(f"array.{LIVE[1]}", "1").run_id)
        add_job(home, {LIVE[1]: 9.0})
        publish(home)
        assert registry.client.get_model_version(f"array.{LIVE[1]}", "1").tags["gate"] == "replaced"


def test_the_gate_tags_of_the_first_release_are_brought_up_to_date_once(home):
    add_job(home, {LIVE[0]: 9.0})
    publish(home)
    with closing(sqlite3.connect(home.path / "mlflow" / "mlflow.db")) as database, database:
        database.execute("DELETE FROM experiment_tags WHERE key = 'gate_follows_catalog'")
        for table in ("tags", "model_version_tags"):
            database.execute(f"UPDATE {table} SET value = 'deployed' WHERE key = 'gate'")
    assert doctor(home, repair=True, quick=True).healthy
    assert gates(home, LIVE[0]) == ["replaced", "deployed"]
    assert "gate_follows_catalog" in as_mlflow_shows(home)["array calibrations"][0]


@pytest.mark.parametrize("writer", WRITERS)
def test_a_registration_that_was_cut_short_is_completed_not_repeated(home, writer, monkeypatch):
    before = as_mlflow_shows(home)
    with closing(sqlite3.connect(home.path / "mlflow" / "mlflow.db")) as database, database:
        for table in ("registered_model_aliases", "model_version_tags", "model_versions"):
            database.execute(f"DELETE FROM {table} WHERE name = 'array.10001'")
    forget_registration(home)
    monkeypatch.setattr(bulk, "KNOWN_LAYOUTS", WRITERS[writer])
    publish(home)
    assert as_mlflow_shows(home) == before


@pytest.mark.parametrize("writer", WRITERS)
def test_aliases_follow_the_catalog_and_those_of_users_are_kept(home, writer, monkeypatch):
    monkeypatch.setattr(bulk, "KNOWN_LAYOUTS", WRITERS[writer])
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
