import json
import shutil
import socket
import sqlite3
from contextlib import closing

import pytest
from sqlalchemy import select, update
from tiny_array import LIVE, cli, statuses, with_settings
from venom_fleet import Home, ingest
from venom_fleet.fleet.catalog.calibrations import Deployment, StoredModel
from venom_fleet.fleet.catalog.jobs import Job, JobState
from venom_fleet.fleet.maintenance.doctor import doctor
from venom_fleet.fleet.registry.connection import open_registry


@pytest.fixture
def dead_port():
    """A port of our own on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def problems(home, **options):
    return [finding for finding in doctor(home, **options).findings if finding.level == "problem"]


def champions(home):
    with open_registry(home) as registry:
        return {
            name: int(registry.client.get_model_version_by_alias(row.model_name, "champion").version)
            for name, row in statuses(home).items()
            if row.model_name
        }


def test_a_new_home_and_a_calibrated_one_are_healthy(home, tmp_path):
    with Home.open(tmp_path / "new") as new:
        assert cli(new, "doctor").exit_code == 0
    result = cli(home, "doctor", "--json")
    assert result.exit_code == 0, result.output
    assert {finding["level"] for finding in json.loads(result.stdout)["findings"]} == {"ok"}


def test_every_derivable_fault_is_named_left_alone_and_then_repaired(home):
    rows = statuses(home)
    with open_registry(home) as registry:
        client = registry.client
        client.delete_registered_model_alias(rows[LIVE[0]].model_name, "champion")
        client.set_registered_model_alias(rows[LIVE[0]].model_name, "mine", "1")
        # An older MLflow keeps the aliases of a deleted version.
        client.delete_registered_model_alias(rows[LIVE[1]].model_name, "champion")
        client.delete_model_version(rows[LIVE[1]].model_name, "1")
        twice = client.get_model_version(rows[LIVE[2]].model_name, "1")
        client.create_model_version(twice.name, twice.source, twice.run_id, tags=twice.tags)
        run_id = client.get_model_version(rows[LIVE[3]].model_name, "1").run_id
    [file] = home.path.glob(f"mlflow/artifacts/*/{run_id}/model.safetensors")
    whole = file.read_bytes()
    file.write_bytes(whole[:-1] + bytes([whole[-1] ^ 1]))
    [stored] = home.pulse_dir.glob("2*")
    shutil.copytree(stored, home.pulse_dir / "20200101-000000-0rphan00")
    (home.pulse_dir / ".staging" / "killed").mkdir(parents=True)
    with home.session() as session:
        session.execute(update(Job).values(state=JobState.RUNNING))

    found = problems(home)
    assert sorted(subject for finding in found for subject in finding.subjects) == [
        "20200101-000000-0rphan00",
        f"array.{LIVE[0]}",
        f"array.{LIVE[1]}",
        f"array.{LIVE[1]}/1",
        f"array.{LIVE[2]}/2",
        f"array.{LIVE[3]}/1",
        "job 1",
        "killed",
    ]
    refused = cli(home, "doctor")
    assert refused.exit_code == 1 and f"Problems found: {len(found)}" in refused.stderr

    assert cli(home, "doctor", "--repair").exit_code == 0
    assert problems(home) == []
    assert champions(home) == {name: statuses(home)[name].model_version for name in LIVE}
    assert file.read_bytes() == whole
    assert (home.path / "orphans" / "20200101-000000-0rphan00" / "zarr.json").exists()
    with open_registry(home) as registry:
        assert registry.client.get_model_version_by_alias(rows[LIVE[0]].model_name, "mine")


def test_a_lost_registry_is_made_again(home):
    before = champions(home)
    shutil.rmtree(home.path / "mlflow")
    with Home.open(home.path) as reopened:
        assert doctor(reopened, repair=True).healthy
        assert problems(reopened) == []
        assert champions(reopened) == before


def test_results_that_mlflow_was_not_sent_are_a_problem(home):
    with home.session() as session:
        session.execute(update(Deployment).values(unpublished=1))
    assert ["was not sent" in finding.message for finding in problems(home, quick=True)] == [True]
    assert doctor(home, repair=True, quick=True).healthy and problems(home, quick=True) == []


def test_a_flipped_bit_is_traced_to_its_runs_and_an_ingest_mends_it(home, tiny_runs):
    [shard] = home.pulse_dir.glob("*/*/traces/c*")
    content = bytearray(shard.read_bytes())
    content[100] ^= 1
    shard.write_bytes(content)
    [finding] = problems(home, repair=True)
    assert finding.check == "pulses" and not finding.repairable
    assert f"resonator {LIVE[0]}, cooldown 1" in finding.message and LIVE[-1] not in str(finding.subjects)
    ingest(home, tiny_runs, 1)
    assert problems(home) == []


def test_a_damaged_model_is_named(home):
    with home.session() as session:
        model = session.scalars(select(StoredModel)).first()
        model.content = model.content[:100]
    assert any(finding.check == "models" and len(finding.subjects) == 1 for finding in problems(home))


def test_nothing_is_repaired_on_the_word_of_a_damaged_catalog(home):
    with closing(sqlite3.connect(home.path / "catalog.db")) as database, database:
        database.execute("DELETE FROM runs")
        database.execute("ALTER TABLE exports DROP COLUMN device")
        database.execute("DROP TABLE drifts")
    stored = list(home.pulse_dir.glob("2*"))
    found = problems(home, repair=True, quick=True)
    assert {"drifts", "exports.device"} <= set(found[0].subjects)
    assert list(home.pulse_dir.glob("2*")) == stored


def test_folders_of_a_shared_store_are_only_noted(home, tmp_path):
    with Home.open(tmp_path / "other") as other:
        result = doctor(with_settings(other, pulse_dir=home.pulse_dir), repair=True)
    assert result.healthy and [f.level for f in result.findings if f.check == "orphans"] == ["note"]
    assert problems(home, quick=True) == []


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ("wokers = 2", "did you mean workers"),
        ('pulse_dir = "unmounted"', "is missing"),
        ('[nightly]\nrecipe = "quick"', "no recipe"),
        ('catalog_url = "postgresql://lab:hunter2@127.0.0.1:{port}/x"', "cannot be used"),
        ('mlflow_uri = "http://lab:hunter2@127.0.0.1:{port}"', "cannot be used"),
    ],
)
def test_bad_settings_and_dead_servers_are_named_without_their_passwords(home, settings, words, dead_port):
    (home.path / "settings.toml").write_text("retries = 0\n" + settings.format(port=dead_port))
    result = cli(home, "doctor", "--quick")
    assert result.exit_code == 1 and words in result.stdout
    assert "hunter2" not in result.output


def test_a_catalog_from_a_newer_release_is_refused_even_with_repair(home):
    with closing(sqlite3.connect(home.path / "catalog.db")) as database, database:
        database.execute("UPDATE alembic_version SET version_num = '9999'")
    result = cli(home, "doctor", "--repair")
    assert result.exit_code == 1 and "from a newer release" in result.stdout
