import json
import shutil
import sqlite3
from contextlib import closing

import pytest
from eventful_array import add_job
from tiny_array import LIVE, cli, deployed_bytes, statuses
from venom_fleet import export, recalibrate, rollback
from venom_fleet.fleet.maintenance.doctor import doctor
from venom_fleet.fleet.maintenance.prune import prune
from venom_fleet.fleet.registry import bulk
from venom_fleet.fleet.registry.connection import open_registry
from venom_fleet.fleet.registry.publishing import publish


def test_only_versions_that_nothing_needs_are_pruned(home, tiny_recipe, tmp_path):
    """Version 1 is exported, 3 has a person's alias, 5 is what a rollback restores and 6 is deployed."""
    name = LIVE[0]
    export(home, 1, tmp_path / "image")
    for _ in range(5):
        recalibrate(home, 1, recipe=tiny_recipe, resonators=[name], force=True, replace=True)
    assert statuses(home)[name].model_version == 6
    with open_registry(home) as registry:
        registry.client.set_registered_model_alias(f"array.{name}", "paper", "3")
    deployed, files = deployed_bytes(home), len(list(home.path.glob("mlflow/artifacts/*/*/MLmodel")))

    def versions(**options):
        return [(row.resonator, row.version) for row in prune(home, dry_run=True, **options).versions]

    assert versions() == [(name, 2)]
    assert versions(keep=0, older_than_days=1) == []
    assert versions(keep=0) == [(name, 2), (name, 4)]
    assert len(json.loads(cli(home, "prune", "--keep", 0, "--json").stdout)["versions"]) == 2
    assert versions(keep=0) == []

    with open_registry(home) as registry:
        left = registry.client.search_model_versions(f"name = 'array.{name}'")
    assert sorted(int(version.version) for version in left) == [1, 3, 5, 6]
    assert len(list(home.path.glob("mlflow/artifacts/*/*/MLmodel"))) == files - 2
    assert deployed_bytes(home) == deployed
    assert {finding.level for finding in doctor(home).findings} == {"ok"}
    assert "pruned" in cli(home, "history", name, "--json").stdout
    assert rollback(home, resonator=name).resonators[0].to_version == 5


def size_on_disk(database):
    return sum(
        file.stat().st_size for file in database.parent.glob(f"{database.name}*") if file.suffix != ".db-shm"
    )


@pytest.mark.parametrize("by_client", [False, True])
def test_the_space_of_pruned_versions_is_given_back(home, by_client, monkeypatch):
    for _ in range(4):
        add_job(home, dict.fromkeys(LIVE[:2], 9.0))
    with monkeypatch.context() as patch:
        patch.setattr(bulk, "KNOWN_LAYOUTS", set() if by_client else bulk.KNOWN_LAYOUTS)
        publish(home)
    assert bool(list(home.path.glob("mlflow/artifacts/*/*/artifacts/MLmodel"))) == by_client
    with closing(sqlite3.connect(home.path / "catalog.db")) as database:
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    before = size_on_disk(home.path / "catalog.db")

    pruned = prune(home, keep=0).versions
    assert len(pruned) == 6 and len(list(home.path.glob("mlflow/artifacts/**/model.safetensors"))) == 6
    assert before - size_on_disk(home.path / "catalog.db") > 0.9 * sum(row.size_bytes for row in pruned)
    with open_registry(home) as registry:
        experiment = registry.client.get_experiment_by_name("array calibrations").experiment_id
        assert len(registry.client.search_runs([experiment], run_view_type=3)) == 6  # the bin included
    assert doctor(home).healthy


def test_files_that_an_earlier_prune_left_go_and_a_busy_home_is_not_compacted(home, tmp_path):
    for _ in range(2):
        add_job(home, {LIVE[0]: 9.0})
    publish(home)
    files = shutil.copytree(home.path / "mlflow" / "artifacts", tmp_path / "files")
    with home.lock("ingest"):
        result = cli(home, "prune", "--keep", 0)
    assert "Pruned 1 versions" in result.stdout and "keep their size" in result.stderr
    shutil.copytree(files, home.path / "mlflow" / "artifacts", dirs_exist_ok=True)
    assert prune(home, keep=0).versions == []
    assert len(list(home.path.glob("mlflow/artifacts/**/model.safetensors"))) == len(LIVE) + 1
