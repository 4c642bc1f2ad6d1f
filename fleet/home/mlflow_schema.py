"""Fitting a database of MLflow's to the version of MLflow that is installed.

MLflow opens only a database of exactly its own schema. It can upgrade an older one, though not atomically,
and can do nothing with a newer one. So the work is done on a copy: upgraded by MLflow if it can, or else made
anew by MLflow and given the old rows. Either way IDs, version numbers, aliases, tags and notes stay.
Nothing here imports MLflow, so that every command can afford to ask.
"""

import functools
import importlib.util
import logging
import os
import re
import sqlite3
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from sqlalchemy import URL, Connection, Engine, MetaData, NullPool, Table, create_engine, func, select
from sqlalchemy.exc import DBAPIError

from ..catalog.connection import connect
from ..catalog.schema import copy_sqlite, current_revision
from ..errors import FleetError, UnavailableError, hide_passwords
from .embedded_registry import sqlite_url

_REVISION = re.compile(r"^(down_)?revision\b[^=]*= ['\"](\w+)", re.MULTILINE)
# The other tables are for traces and generative models, and need not stand in the way of a conversion.
_ESSENTIAL = re.compile(r"experiment.*|runs|tags|params|(latest_)?metrics|registered_model.*|model_version.*")
_UPGRADE = "from mlflow.cli import cli; cli(['db', 'upgrade', sys.argv[1]])"
_CREATE = "from mlflow import MlflowClient; MlflowClient(sys.argv[1], sys.argv[1]).get_experiment('0')"
_ROWS_AT_ONCE = 5000

log = logging.getLogger(__name__)


@functools.cache
def installed_revisions() -> dict[str, bool]:
    """Each schema that the installed MLflow knows, and whether it is its own. Empty if that is not known."""
    spec = importlib.util.find_spec("mlflow")
    if spec is None or spec.origin is None:
        return {}
    files = Path(spec.origin).parent.glob("store/db_migrations/versions/*.py")
    found = [pair for file in files for pair in _REVISION.findall(file.read_text(encoding="utf-8"))]
    superseded = {revision for down, revision in found if down}
    return {revision: revision not in superseded for _, revision in found}


def database_url(text: str) -> URL:
    try:
        url = connect(text, patience_s=0).url
    except FleetError as error:
        raise FleetError(
            str(error).replace("catalog_url", "The address").replace("the catalog", "this")
        ) from None
    if url.get_backend_name() == "sqlite" and not Path(url.database or "").is_file():
        raise FleetError(
            f"There is no file {url.database}. An absolute path takes four slashes: sqlite:////."
        )
    return url


def foreign_revision(url: URL, patience_s: float) -> str | None:
    """The database's schema, if it has one and the installed MLflow would refuse it."""
    with _explained(url):
        revision, known = current_revision(_engine(url, patience_s)), installed_revisions()
    return revision if revision and known and not known.get(revision) else None


def fit_to_mlflow(url: URL, patience_s: float) -> None:
    """Convert a SQLite or PostgreSQL database if it needs it, whole or not at all, and keep the old one."""
    if not (revision := foreign_revision(url, patience_s)):
        return
    database = _SqliteFile(url) if url.get_backend_name() == "sqlite" else _PostgresDatabase(url)
    older = revision in installed_revisions()
    log.warning(
        "The MLflow registry is from %s MLflow, and is being converted to %s.",
        "an older" if older else "a newer",
        version("mlflow"),
    )
    with _explained(url):
        try:
            if not (older and _upgraded(database)):
                staged = database.stage(copy=False)
                _run_mlflow(_CREATE, staged)
                copy_rows(_engine(url), _engine(staged))
            log.warning("The old registry is kept as %s.", database.adopt_staged(revision))
        finally:
            database.drop_staged()


def copy_rows(source: Engine, target: Engine) -> None:
    """Fill the target with the source's rows, in the tables and columns that both have."""
    old, new = MetaData(), MetaData()
    old.reflect(source)
    new.reflect(target)
    shared = [
        each for each in new.sorted_tables if each.name in old.tables and each.name != "alembic_version"
    ]
    with target.begin() as writer:
        for each in reversed(shared):
            writer.execute(each.delete())
    with source.connect() as reader:
        for each in shared:
            try:
                with target.begin() as writer:
                    _copy_table(reader, old.tables[each.name], writer, each)
            except DBAPIError as error:
                if _ESSENTIAL.fullmatch(each.name):
                    raise
                log.warning("The table %s is only in the old registry: %s", each.name, _cause(error))


def _copy_table(reader: Connection, old: Table, writer: Connection, new: Table) -> None:
    columns = [column for column in old.c if column.name in new.c and not new.c[column.name].computed]
    for rows in reader.execute(select(*columns).execution_options(yield_per=_ROWS_AT_ONCE)).partitions():
        writer.execute(new.insert(), [row._asdict() for row in rows])
    if writer.dialect.name == "postgresql" and (key := new.autoincrement_column) is not None:
        following = func.coalesce(func.max(key), 0) + 1
        writer.execute(select(func.setval(func.pg_get_serial_sequence(new.name, key.name), following, False)))


@dataclass(frozen=True)
class _SqliteFile:
    url: URL

    def _beside(self, suffix: str) -> Path:
        return Path(f"{self.url.database}{suffix}")

    def stage(self, copy: bool) -> URL:
        self.drop_staged()
        if copy:
            copy_sqlite(self._beside(""), self._beside(".staged"))
        return self.url.set(database=str(self._beside(".staged")))

    def adopt_staged(self, revision: str) -> str:
        """Written into the file in one transaction: a rename would strand those who have it open."""
        kept = self._beside(f".schema-{revision}")
        copy_sqlite(self._beside(""), kept)
        copy_sqlite(self._beside(".staged"), self._beside(""))
        return str(kept)

    def drop_staged(self) -> None:
        for companion in ("-wal", "-shm", "-journal", ""):
            self._beside(f".staged{companion}").unlink(missing_ok=True)


@dataclass(frozen=True)
class _PostgresDatabase:
    url: URL

    def _run(self, *statements: str, atomic: bool = False, kept: str = "") -> None:
        engine = _engine(self.url.set(database="postgres"))
        names = {"own": self.url.database, "staged": f"{self.url.database}_staged", "kept": kept}
        quoted = {
            key: engine.dialect.identifier_preparer.quote_identifier(str(n)) for key, n in names.items()
        }
        with engine.execution_options(
            isolation_level="READ COMMITTED" if atomic else "AUTOCOMMIT"
        ).begin() as link:
            for statement in statements:
                link.exec_driver_sql(statement.format(**quoted))

    def stage(self, copy: bool) -> URL:
        self.drop_staged()
        self._run("CREATE DATABASE {staged}" + " TEMPLATE {own}" * copy)
        return self.url.set(database=f"{self.url.database}_staged")

    def adopt_staged(self, revision: str) -> str:
        kept = f"{self.url.database}_schema_{revision}"
        self._run("DROP DATABASE IF EXISTS {kept}", kept=kept)
        renames = "ALTER DATABASE {own} RENAME TO {kept}", "ALTER DATABASE {staged} RENAME TO {own}"
        self._run(*renames, atomic=True, kept=kept)
        return f"the database {kept}"

    def drop_staged(self) -> None:
        self._run("DROP DATABASE IF EXISTS {staged}")


def _upgraded(database: _SqliteFile | _PostgresDatabase) -> bool:
    try:
        _run_mlflow(_UPGRADE, database.stage(copy=True))
    except ChildProcessError as error:
        log.warning("MLflow could not upgrade it (%s), so it is rebuilt from its rows.", _cause(error))
        return False
    return True


def _run_mlflow(program: str, url: URL) -> None:
    """In a process of its own, as MLflow never closes a database. The password shows in no process list."""
    variables = {"MLFLOW_DISABLE_TELEMETRY": "true"} | ({"PGPASSWORD": url.password} if url.password else {})
    on_sqlite = url.get_backend_name() == "sqlite"
    address = (
        sqlite_url(Path(str(url.database))) if on_sqlite else url._replace(password=None).render_as_string()
    )
    command = [sys.executable, "-P", "-c", f"import sys; {program}", address]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, check=False)
    if done.returncode:
        complaints = re.findall(r"^[\w.]*(?:Error|Exception): .*", done.stderr, re.MULTILINE)
        raise ChildProcessError(
            complaints[-1] if complaints else f"it ended with exit code {done.returncode}"
        )


def _engine(url: URL, patience_s: float = 60) -> Engine:
    timeout = "timeout" if url.get_backend_name() == "sqlite" else "connect_timeout"
    return create_engine(url, poolclass=NullPool, connect_args={timeout: max(1, round(patience_s))})


def _cause(error: Exception) -> str:
    return hide_passwords(str(getattr(error, "orig", error)).strip().partition("\n")[0])


@contextmanager
def _explained(url: URL) -> Iterator[None]:
    try:
        yield
    except (DBAPIError, sqlite3.Error, OSError) as error:
        place = url.database if url.get_backend_name() == "sqlite" else url
        raise UnavailableError(
            hide_passwords(
                f"The MLflow registry at {place} cannot be used, and was not changed: {_cause(error)}"
            )
        ) from error
