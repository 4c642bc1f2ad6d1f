import sqlite3
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from venom_fleet import FleetError, Home
from venom_fleet.fleet.catalog.tables import metadata


def test_the_migrations_build_exactly_the_models(tmp_path):
    with Home.open(tmp_path / "a 100% odd ?name") as home, home.engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []
    assert (tmp_path / "a 100% odd ?name" / "catalog.db").stat().st_size > 0


def test_a_catalog_from_a_newer_release_is_refused_and_left_alone(tmp_path):
    Home.open(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / "catalog.db")) as database, database:
        database.execute("UPDATE alembic_version SET version_num = '9999'")
    before = (tmp_path / "catalog.db").read_bytes()
    with pytest.raises(FleetError, match=r"schema 9999, from a newer release"):
        Home.open(tmp_path)
    assert (tmp_path / "catalog.db").read_bytes() == before


def test_a_file_that_is_no_database_is_named(tmp_path):
    (tmp_path / "catalog.db").write_bytes(b"not a database" * 100)
    with pytest.raises(FleetError, match=r"catalog\.db is damaged"):
        Home.open(tmp_path)
