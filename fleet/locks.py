"""Locks that cannot go stale: the operating system or PostgreSQL frees them when their holder dies."""

import fcntl
import hashlib
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout
from sqlalchemy import Connection, Engine, Select, func, select, true
from sqlalchemy.exc import DBAPIError

from .errors import UnavailableError


class _Held(threading.local):
    def __init__(self) -> None:
        self.connections: list[Connection] = []  # of this thread's advisory locks


_held = _Held()


@contextmanager
def file_lock(file: Path, wait: bool) -> Iterator[bool]:
    """Yields whether the lock was taken."""
    file.parent.mkdir(exist_ok=True)
    lock = FileLock(file)
    try:
        lock.acquire(blocking=wait)
    except Timeout:
        yield False
        return
    try:
        yield True
    finally:
        lock.release()


@contextmanager
def sharable_file_lock(file: Path, wait: bool, shared: bool) -> Iterator[bool]:
    """As `file_lock`, but many may hold it `shared` at once."""
    file.parent.mkdir(exist_ok=True)
    descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        try:
            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB * (not wait))
            taken = True
        except BlockingIOError:
            taken = False
        yield taken
    finally:
        os.close(descriptor)


@contextmanager
def advisory_lock(engine: Engine, name: str, wait: bool, shared: bool = False) -> Iterator[bool]:
    """Yields whether the lock was taken. It binds every machine that uses this PostgreSQL catalog."""
    key = int.from_bytes(hashlib.sha256(f"venom-fleet {name}".encode()).digest()[:8], signed=True)
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        mode = "_shared" * shared
        take = getattr(func, f"pg_advisory_lock{mode}" if wait else f"pg_try_advisory_lock{mode}")
        if connection.scalar(select(take(key))) is False:
            yield False
            return
        _held.connections.append(connection)
        try:
            yield True
        finally:
            _held.connections.remove(connection)
            _ask(connection, select(getattr(func, f"pg_advisory_unlock{mode}")(key)))


def require_advisory_locks() -> None:
    """Before a commit: a lock goes with its connection, while the commit may be on a new one."""
    if not all(_ask(connection, select(true())) for connection in _held.connections):
        raise UnavailableError(
            "The connection to the catalog was lost, and with it the lock that keeps other commands off "
            "this one's work. What had finished is kept; run this again for the rest."
        )


def _ask(connection: Connection, query: Select[bool]) -> bool:
    """False if the connection has been lost."""
    with suppress(DBAPIError):
        return not connection.invalidated and bool(connection.scalar(query))
    return False
