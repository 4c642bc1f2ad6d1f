"""Other schemas are made here from the installed MLflow's. `make mlflow-versions` uses a second real one."""

import hashlib
import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from mlflow import MlflowClient
from registry_contents import annotate, contents, make_older_schema
from sqlalchemy import create_engine
from tiny_array import cli
from venom_fleet import Home, UnavailableError, backup, doctor, prune, restore
from venom_fleet.fleet.home import mlflow_schema, sqlite_url
from venom_fleet.fleet.home.embedded_registry import embedded_database, follow_move

OTHER_PYTHON = os.environ.get("PYTHON_WITH_OTHER_MLFLOW")


@pytest.fixture
def annotated(home):
    """What the home's registry holds after a person has added to it."""
    annotate(MlflowClient(home.mlflow_uri, home.mlflow_uri))
    return contents(home.mlflow_uri)


def run_sql(file, script):
    with closing(sqlite3.connect(file)) as database:
        database.executescript(script)


def revision(file):
    with closing(sqlite3.connect(file)) as database:
        return database.execute("SELECT version_num FROM alembic_version").fetchone()[0]


def kept(home):
    return sorted(home.path.glob("mlflow/mlflow.db.*[0-9a-z][0-9a-z][0-9a-z][0-9a-z]"))


def make_newer(file):
    run_sql(
        file,
        "UPDATE alembic_version SET version_num = 'future'; CREATE TABLE novelties (id INTEGER);"
        "ALTER TABLE runs ADD COLUMN novelty TEXT NOT NULL DEFAULT 'x';",
    )


def test_the_installed_schema_is_known_without_importing_mlflow(home):
    known = mlflow_schema.installed_revisions()
    assert [name for name, own in known.items() if own] == [revision(embedded_database(home.path))]
    program = (
        "import sys, venom_fleet; venom_fleet.Home.open(sys.argv[1]); assert 'mlflow' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program, home.path], check=True)


def test_an_older_registry_is_upgraded_by_the_next_command(home, annotated, tmp_path):
    older = create_engine(sqlite_url(tmp_path / "older.db"))
    before = make_older_schema(older)
    mlflow_schema.copy_rows(create_engine(home.mlflow_uri), older)
    mlflow_schema.copy_sqlite(tmp_path / "older.db", embedded_database(home.path))

    result = cli(home, "status")
    assert (
        result.exit_code == 0 and "from an older MLflow" in result.stderr and "rebuilt" not in result.stderr
    )
    assert [revision(file) for file in kept(home)] == [before]
    assert mlflow_schema.installed_revisions()[revision(embedded_database(home.path))]
    assert contents(home.mlflow_uri) == annotated
    assert doctor(home).healthy and "MLflow" not in cli(home, "status").stderr


def test_a_backup_from_a_newer_mlflow_is_restored_with_all_that_people_added(home, annotated, tmp_path):
    folder = backup(home, tmp_path / "backup").folder
    make_newer(file := embedded_database(folder))
    listing = json.loads((folder / "backup.json").read_text())
    listing["files"]["mlflow/mlflow.db"] = hashlib.sha256(file.read_bytes()).hexdigest()
    (folder / "backup.json").write_text(json.dumps(listing))
    shutil.rmtree(home.path)
    with Home.open(tmp_path / "new") as new:
        restore(new, folder)
        assert contents(new.mlflow_uri) == annotated
        assert [revision(file) for file in kept(new)] == ["future"]
        assert doctor(new).healthy and prune(new).versions == []
        assert MlflowClient(new.mlflow_uri).create_experiment("later") == "3"


def test_a_registry_that_mlflow_fails_to_upgrade_is_rebuilt_and_one_beyond_that_is_left(home, annotated):
    file, first = embedded_database(home.path), "451aebb31d03"  # whose successors are applied already
    run_sql(file, f"UPDATE alembic_version SET version_num = '{first}'")
    assert "is rebuilt from its rows" in cli(home, "status").stderr
    assert contents(home.mlflow_uri) == annotated

    make_newer(file)
    run_sql(file, "ALTER TABLE registered_model_aliases RENAME COLUMN alias TO nickname")
    result = cli(home, "upgrade-mlflow", home.mlflow_uri)
    assert result.exit_code == 1 and "was not changed" in result.stderr and "alias" in result.stderr
    assert revision(file) == "future" and [revision(file) for file in kept(home)] == [first]


def test_paths_follow_a_moved_home_only_in_tables_that_are_known(home, tmp_path):
    def moved(name, change):
        folder = shutil.copytree(home.path, tmp_path / name)
        run_sql(embedded_database(folder), change)
        return folder

    def places(folder):
        with closing(sqlite3.connect(embedded_database(folder))) as database:
            uris = database.execute("SELECT artifact_uri FROM runs").fetchall()
        return {uri.partition("/mlflow/")[0] for [uri] in uris}

    follow_move(harmless := moved("harmless", "ALTER TABLE runs ADD COLUMN novelty TEXT"), 1)
    assert places(harmless) == {harmless.as_uri()}
    for named, change in {
        "runs.cache_uri": "ALTER TABLE runs ADD COLUMN cache_uri TEXT",
        "model_versions.source": "ALTER TABLE model_versions RENAME COLUMN source TO origin",
        "default experiment": "DELETE FROM experiments WHERE experiment_id = 0",
    }.items():
        with pytest.raises(UnavailableError, match=f"was not changed.*{named}"):
            follow_move(folder := moved(named, change), 1)
        assert places(folder) == {home.path.as_uri()}


def test_a_damaged_registry_stops_only_what_needs_it_and_the_advice_works(home):
    shutil.rmtree(home.path / "mlflow")
    embedded_database(home.path).parent.mkdir()
    embedded_database(home.path).write_bytes(b"not a database" * 100)
    assert cli(home, "status").exit_code == 0
    assert f"move the folder {home.path / 'mlflow'} away" in cli(home, "doctor", "--repair").stdout


@pytest.mark.parametrize(
    ("url", "words"), [("mlflow.db", "not a database URL"), ("sqlite:///absent.db", "no file absent.db")]
)
def test_a_servers_database_must_be_named_rightly(untrained_home, url, words):
    result = cli(untrained_home, "upgrade-mlflow", url)
    assert result.exit_code == 1 and words in result.stderr and "catalog" not in result.stderr


@pytest.mark.skipif(not OTHER_PYTHON, reason="`make mlflow-versions` runs this")
def test_a_home_goes_to_another_real_mlflow_and_back(home, annotated, tmp_path):
    def other(*arguments):
        done = subprocess.run(
            [OTHER_PYTHON, *arguments], capture_output=True, text=True, cwd=Path(__file__).parents[2]
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    own, moved = revision(embedded_database(home.path)), tmp_path / "moved"
    command = "-m", "venom_fleet.cli", "--home", moved
    other(*command, "restore", backup(home, tmp_path / "backup").folder)
    assert revision(embedded_database(moved)) != own, "the two versions of MLflow have one schema"
    assert '"repaired"' not in other(*command, "doctor", "--repair", "--json")
    other(*command, "prune")
    shown = "import json, sys, registry_contents; print(json.dumps(registry_contents.contents(sys.argv[1])))"
    assert json.loads(other("-c", shown, sqlite_url(embedded_database(moved)))) == annotated

    with Home.open(moved) as back:
        assert revision(embedded_database(moved)) == own
        assert contents(back.mlflow_uri) == annotated
        assert doctor(back).healthy and prune(back).versions == []
