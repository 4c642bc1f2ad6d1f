"""Connecting to the catalog, and saying plainly why that fails."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, DatabaseError, DBAPIError, InterfaceError, OperationalError

from ..errors import FleetError, UnavailableError, hide_passwords

_URL_FORM = "postgresql://user:password@host/database, with special characters in the password %-encoded"


def connect(url: str, patience_s: float) -> Engine:
    """An engine for SQLite or PostgreSQL that waits up to `patience_s` for a lock or a connection."""
    try:
        address = make_url(url)
    except (ArgumentError, ValueError):
        raise FleetError(f"catalog_url is not a database URL. Write it as {_URL_FORM}.") from None
    backend = address.get_backend_name()
    if backend == "sqlite":
        engine = create_engine(address, connect_args={"timeout": patience_s})
        event.listen(engine, "connect", _configure_sqlite)
        return engine
    if backend not in ("postgresql", "postgres"):
        raise FleetError(f"catalog_url names {backend}, but the catalog runs on SQLite or PostgreSQL.")
    if "@" in (address.host or ""):
        raise FleetError(f"catalog_url holds a second @. Write it as {_URL_FORM}.")
    try:
        return create_engine(
            address.set(drivername="postgresql+psycopg"),
            pool_pre_ping=True,
            connect_args={"connect_timeout": max(2, round(patience_s))},
        )
    except ImportError:
        raise FleetError("A PostgreSQL catalog needs psycopg: pip install 'psycopg[binary]'.") from None


def _configure_sqlite(connection: sqlite3.Connection, _record: object) -> None:
    # With a write-ahead log, `status` can read while a job writes.
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA foreign_keys = ON")


def describe(engine: Engine) -> str:
    """Where the catalog is, fit to be shown."""
    if engine.dialect.name == "sqlite":
        return str(engine.url.database)
    return hide_passwords(engine.url.render_as_string(hide_password=True))


@contextmanager
def explained_failures(engine: Engine) -> Iterator[None]:
    """Turn faults of the database or its disk into messages; faults of our own SQL pass unchanged."""
    try:
        yield
    except DBAPIError as error:
        cause = hide_passwords(" ".join(str(error.orig).split()))
        catalog = f"The catalog at {describe(engine)}"
        if type(error) is DatabaseError:
            raise FleetError(f"{catalog} is damaged ({cause}). Restore it from a backup.") from error
        if not isinstance(error, OperationalError | InterfaceError):
            raise
        if "locked" in cause:
            message = "is locked by another program. Close that program and run the command again."
        elif "full" in cause or "disk I/O" in cause:
            message = f"cannot be written ({cause}). Free some disk space and run the command again."
        else:
            message = f"cannot be used: {cause}"
        raise UnavailableError(f"{catalog} {message}") from error
