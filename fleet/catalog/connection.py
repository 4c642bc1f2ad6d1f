"""Connecting to the catalog, and saying plainly why that fails."""

import functools
import logging
import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil
from sqlalchemy import URL, Engine, NullPool, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, DatabaseError, DBAPIError, InterfaceError, OperationalError

from ..errors import FleetError, UnavailableError, hide_passwords
from .json_text import parse_json

_URL_FORM = "postgresql://user:password@host/database, with special characters in the password %-encoded"
_NETWORK_DISK = re.compile(r"nfs|cifs|smb|afs|afpfs|lustre|gpfs|beegfs|ceph|gluster|panfs|sshfs|webdav|9p")
_FAILED_WRITES = ("SQLITE_IOERR_WRITE", "SQLITE_IOERR_FSYNC", "SQLITE_IOERR_SHMSIZE")
_PROBE_S = 10

# The pool would log a traceback for a Ctrl-C that it also raises.
logging.getLogger("sqlalchemy.pool.impl.QueuePool").addFilter(
    lambda record: not (record.exc_info and isinstance(record.exc_info[1], KeyboardInterrupt))
)


def connect(url: str, patience_s: float) -> Engine:
    """An engine for SQLite or PostgreSQL that waits up to `patience_s` for a lock or a connection."""
    try:
        address = make_url(url)
    except (ArgumentError, ValueError):
        raise FleetError(f"catalog_url is not a database URL. Write it as {_URL_FORM}.") from None
    backend = address.get_backend_name()
    if is_read_only(address):
        reader = functools.partial(_connect_read_only, Path(str(address.database)), patience_s)
        return create_engine(address, creator=reader, poolclass=NullPool, json_deserializer=parse_json)
    if backend == "sqlite":
        engine = create_engine(address, connect_args={"timeout": patience_s}, json_deserializer=parse_json)
        event.listen(engine, "connect", _configure_sqlite)
        return engine
    if backend not in ("postgresql", "postgres"):
        raise FleetError(f"catalog_url names {backend}, but the catalog runs on SQLite or PostgreSQL.")
    if "@" in (address.host or ""):
        raise FleetError(f"catalog_url holds a second @. Write it as {_URL_FORM}.")
    return _connect_postgresql(address, patience_s)


def is_read_only(address: URL) -> bool:
    """Whether it is a SQLite catalog that this user cannot write to, or beside which no log can be made."""
    if address.get_backend_name() != "sqlite" or not address.database:
        return False
    file = Path(address.database)
    return any(place.exists() and not os.access(place, os.W_OK) for place in (file, file.parent))


def _connect_read_only(file: Path, patience_s: float) -> sqlite3.Connection:
    """Where there is no write-ahead log and none can be made, SQLite must be told that nobody is writing."""
    idle = not any(Path(f"{file}-{log}").exists() for log in ("wal", "journal"))
    uri = f"{file.absolute().as_uri()}?mode=ro{'&immutable=1' * idle}"
    return sqlite3.connect(uri, timeout=patience_s, uri=True, check_same_thread=False)


def _connect_postgresql(address: URL, patience_s: float) -> Engine:
    """Each end gives up on a silent other, or a machine that lost power would keep its locks for hours."""
    probes = {"keepalives_idle": _PROBE_S, "keepalives_interval": _PROBE_S}
    probes["keepalives_count"] = count = min(max(round(patience_s / _PROBE_S), 3), 127)
    silence_ms = 1000 * _PROBE_S * (count + 1)
    options = {"connect_timeout": max(2, round(patience_s)), "tcp_user_timeout": silence_ms, **probes}
    try:
        engine = create_engine(
            address.set(drivername="postgresql+psycopg"), pool_pre_ping=True, connect_args=options
        )
    except ImportError:
        raise FleetError("A PostgreSQL catalog needs psycopg: pip install 'psycopg[binary]'.") from None

    @event.listens_for(engine, "connect")
    def tell_server(connection: Any, _record: object) -> None:
        for name, value in {**probes, "user_timeout": silence_ms}.items():
            connection.execute(f"SET tcp_{name} = {value}")
        connection.commit()

    return engine


def _configure_sqlite(connection: sqlite3.Connection, _record: object) -> None:
    choose_journal(connection, new=not connection.execute("PRAGMA page_count").fetchone()[0])
    connection.execute("PRAGMA foreign_keys = ON")


def choose_journal(connection: sqlite3.Connection, new: bool) -> None:
    """With a write-ahead log, `status` can read while a job writes. But it needs memory that all users share.

    A database that has lost its log never gets it back, since the file server sees the same file as local.
    """
    file = connection.execute("PRAGMA database_list").fetchone()[2]
    if on_network_disk(Path(file)):
        connection.execute("PRAGMA journal_mode = DELETE")
    elif new:
        connection.execute("PRAGMA journal_mode = WAL")


def on_network_disk(file: Path) -> bool:
    place = file.resolve()
    mounts = [mount for mount in psutil.disk_partitions(all=True) if place.is_relative_to(mount.mountpoint)]
    # Of two mounts on one folder, as an automounter makes, the later is the one in use.
    nearest = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return nearest is not None and bool(_NETWORK_DISK.match(nearest.fstype.removeprefix("fuse.")))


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
        code = getattr(error.orig, "sqlite_errorname", "")
        if "locked" in cause:
            message = "is locked by another program. Close that program and run the command again."
        elif code == "SQLITE_FULL" or "No space left" in cause:
            message = f"cannot be written ({cause}). Free some disk space and run the command again."
        elif is_read_only(engine.url):
            message = (
                f"is read-only for this user ({cause}). Make it writable, or work on a copy of the home."
            )
        elif code in _FAILED_WRITES:
            message = (
                f"cannot be written ({code}). Free some disk space if a quota is spent, or check the disk."
            )
        elif code.startswith("SQLITE_IOERR"):
            message = (
                f"cannot be read or locked ({code}). Check its disk, and the mount if that is on a network."
            )
        else:
            message = f"cannot be used: {cause}"
        raise UnavailableError(f"{catalog} {message}") from error
