"""Creating the catalog and bringing it up to date."""

import logging
import sqlite3
from contextlib import closing
from pathlib import Path

from sqlalchemy import Engine, inspect, text

from ..errors import FleetError, UnavailableError
from .connection import describe

MIGRATIONS = Path(__file__).parents[2] / "migrations"

log = logging.getLogger(__name__)


def known_revisions() -> list[str]:
    """Oldest first. Read from the file names, so that an up-to-date catalog opens without Alembic."""
    return sorted(file.name.partition("_")[0] for file in (MIGRATIONS / "versions").glob("[0-9]*.py"))


def current_revision(engine: Engine) -> str | None:
    with engine.connect() as connection:
        if not inspect(connection).has_table("alembic_version"):
            return None
        return connection.scalar(text("SELECT version_num FROM alembic_version"))


def is_current(engine: Engine) -> bool:
    """Whether the schema is this release's. One that this release does not know is refused."""
    revision, known = current_revision(engine), known_revisions()
    if revision is not None and revision not in known:
        raise FleetError(
            f"The catalog at {describe(engine)} has schema {revision}, from a newer release of venom-fleet "
            f"or from another program; this release knows schemas up to {known[-1]}. Upgrade venom-fleet. "
            "The catalog was not changed."
        )
    return revision == known[-1]


def upgrade(engine: Engine) -> None:
    """Apply the missing revisions in one transaction, keeping a copy of an existing SQLite catalog."""
    from alembic import command
    from alembic.config import Config

    revision = current_revision(engine)
    on_sqlite = engine.dialect.name == "sqlite"
    if on_sqlite and revision is not None:
        copy = Path(f"{engine.url.database}.schema-{revision}")
        try:
            copy_sqlite(Path(str(engine.url.database)), copy)
        except sqlite3.Error as error:
            for suffix in ("", "-journal", "-wal", "-shm"):
                Path(f"{copy}{suffix}").unlink(missing_ok=True)
            raise UnavailableError(
                f"The catalog at {describe(engine)} must be upgraded, but its safety copy cannot be written "
                f"({error}). Free as much disk space as the catalog takes, and run the command again. The "
                "catalog was not changed."
            ) from error
        log.warning("Upgrading the catalog. The old one is kept as %s.", copy)
    config = Config()
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    with engine.connect() as connection:
        if on_sqlite:
            # Batch mode rebuilds tables, which must not cascade; and sqlite3 begins no transaction for DDL.
            connection.exec_driver_sql("PRAGMA foreign_keys = OFF")
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        else:
            connection.begin()
        config.attributes["connection"] = connection
        command.upgrade(config, "head")
        connection.commit()
        connection.invalidate()


def copy_sqlite(source: Path, target: Path) -> None:
    """A consistent copy of a SQLite database, even one that is being written."""
    with closing(sqlite3.connect(source)) as reader, closing(sqlite3.connect(target)) as writer:
        reader.backup(writer)
