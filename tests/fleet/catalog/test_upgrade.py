"""The released catalog, with a night of drift added, upgraded on SQLite and on PostgreSQL."""

import os
import resource
import sqlite3
import subprocess
import sys
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path

import pytest
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.migration import MigrationContext
from compose_services import Services, postgres_folder
from sqlalchemy import MetaData, create_engine, select
from venom_fleet import FleetError, Home, pin, status
from venom_fleet.fleet.catalog.nights import Drift
from venom_fleet.fleet.catalog.schema import MIGRATIONS, current_revision, known_revisions
from venom_fleet.fleet.catalog.tables import metadata

NIGHT = """
INSERT INTO nights (id, cooldown_id, started_at) VALUES (7, 1, '2026-01-01 00:00:00.000000');
INSERT INTO drifts
(night_id, resonator_id, calibration_id, run_ids, last_run_id, verdict, detail, severity, pulses)
VALUES (7, 1, 1, '[98]', 99, 'needs_runs', 'energies moved', 3, 100);
"""


@pytest.fixture
def released(tmp_path):
    with tarfile.open(Path(__file__).parents[2] / "stored_formats" / "0.1.0.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    with closing(sqlite3.connect(tmp_path / "home" / "catalog.db")) as catalog:
        catalog.executescript(NIGHT)
    return tmp_path / "home"


@pytest.fixture
def postgres_url():
    if not postgres_folder():
        pytest.skip("PostgreSQL's server is not installed")
    with tempfile.TemporaryDirectory(prefix="venom-") as name:
        Path(name).chmod(0o755)
        services = Services(Path(name), {"POSTGRES_PASSWORD": "upgrade"})
        try:
            services.start("postgres")
            services.await_health("postgres")
            database = services.environment("postgres")["POSTGRES_DB"]
            yield f"postgresql+psycopg://venom:upgrade@127.0.0.1:{services.ports['5432']}/{database}"
        finally:
            services.close()


def assert_upgrades_whole(folder):
    with Home.open(folder) as home:
        assert current_revision(home.engine) == known_revisions()[-1]
        with home.engine.connect() as connection:
            assert compare_metadata(MigrationContext.configure(connection), metadata) == []
        with home.session() as session:
            drift = session.scalars(select(Drift)).one()
        assert (drift.cooldown_id, drift.night_id, drift.run_ids) == (1, 7, [98])
        [row] = status(home).resonators
        with home.models_lock(), home.models_lock() as shared, home.models_lock(deleting=True) as sole:
            assert (shared, sole) == (True, False)
        with home.models_lock(deleting=True) as sole:
            assert sole
    assert (row.state, row.notes, row.run) == ("calibrated", [], None)
    assert row.stale == "Energies moved. Take a full set of lines."


def test_on_sqlite(released):
    assert_upgrades_whole(released)
    assert (released / "catalog.db.schema-0001").exists()


def test_a_full_disk_leaves_the_catalog_as_it_was(released):
    before = (released / "catalog.db").read_bytes()
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2,) * 2)  # noqa: E731
    command = [sys.executable, "-B", "-m", "venom_fleet.cli", "--home", str(released), "status"]
    failed = subprocess.run(command, preexec_fn=limit, capture_output=True, text=True, check=False)
    assert failed.returncode == 1 and "Free as much disk space" in failed.stderr, failed.stderr
    assert (released / "catalog.db").read_bytes() == before and not list(released.glob("*.schema-*"))
    assert_upgrades_whole(released)


def test_a_home_that_cannot_be_written_to_is_read(released, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "access", lambda path, mode: mode != os.W_OK)
        with pytest.raises(FleetError, match="cannot be written to, and has no catalog of this release's"):
            Home.open(released)
    Home.open(released).close()
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)
    with Home.open(released) as home:
        [row] = status(home).resonators
        assert row.state == "calibrated" and not list(released.glob("catalog.db-*"))
        with pytest.raises(FleetError, match="is read-only for this user"):
            pin(home, [row.id])


def test_on_postgresql(released, postgres_url, monkeypatch):
    source, target = create_engine(f"sqlite:///{released}/catalog.db"), create_engine(postgres_url)
    config, tables = Config(), MetaData()
    config.set_main_option("script_location", str(MIGRATIONS))
    with source.connect() as reader, target.begin() as writer:
        config.attributes["connection"] = writer
        command.upgrade(config, "0001")
        tables.reflect(reader)
        for table in tables.sorted_tables:
            if table.name != "alembic_version" and (rows := reader.execute(select(table)).mappings().all()):
                writer.execute(table.insert(), list(map(dict, rows)))
    source.dispose()
    target.dispose()
    monkeypatch.setenv("VENOM_FLEET_CATALOG_URL", postgres_url)
    assert_upgrades_whole(released)
