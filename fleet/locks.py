"""Locks that cannot go stale: the operating system or PostgreSQL frees them when their holder dies."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout
from sqlalchemy import Engine, func, select
from sqlalchemy.exc import DBAPIError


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
def advisory_lock(engine: Engine, name: str, wait: bool) -> Iterator[bool]:
    """Yields whether the lock was taken. It binds every machine that uses this PostgreSQL catalog."""
    key = int.from_bytes(hashlib.sha256(f"venom-fleet {name}".encode()).digest()[:8], signed=True)
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        take = func.pg_advisory_lock if wait else func.pg_try_advisory_lock
        if connection.scalar(select(take(key))) is False:
            yield False
            return
        try:
            yield True
        finally:
            with suppress(DBAPIError):  # A lost connection has freed the lock already.
                connection.scalar(select(func.pg_advisory_unlock(key)))
