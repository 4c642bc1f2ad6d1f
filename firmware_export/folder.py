"""A folder that appears whole or not at all."""

import ctypes
import glob
import os
import shutil
import uuid
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import ImageError

_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


@contextmanager
def staged(target: Path, replaceable: Callable[[Path], Collection[str]]) -> Iterator[Path]:
    """Yields an empty folder that takes the place of `target` if the block succeeds.

    `replaceable(target)` lists the present files that may go, by relative path. Any other is kept.
    """
    named, target = target, target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    _clear_interrupted(target)
    replaces = replaceable(named)
    staging = _sibling(target, "partial")
    staging.mkdir()
    try:
        yield staging
        for path in [*staging.rglob("*"), staging]:
            _sync(path)
        if target.exists():
            _keep_other_files(target, staging, replaces)
            shutil.copymode(target, staging)
            _swap(staging, target)
        else:
            staging.rename(target)
        _sync(target.parent)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _sibling(target: Path, role: str) -> Path:
    return target.with_name(f".{target.name}.{uuid.uuid4().hex}.{role}")


def _clear_interrupted(target: Path) -> None:
    """Undo what a killed export left behind."""
    pattern = f".{glob.escape(target.name)}.{'[0-9a-f]' * 32}"
    for previous in target.parent.glob(f"{pattern}.previous"):
        previous.rename(_sibling(target, "partial") if target.exists() else target)
    for partial in list(target.parent.glob(f"{pattern}.partial")):
        # Renamed first, so that a writer that is still alive fails instead of publishing half a folder.
        shutil.rmtree(partial.rename(_sibling(target, "partial")), ignore_errors=True)


def _keep_other_files(target: Path, staging: Path, replaces: Collection[str]) -> None:
    for path in sorted(target.rglob("*")):
        name = path.relative_to(target).as_posix()
        if name in replaces or (path.is_dir() and not path.is_symlink() and any(path.iterdir())):
            continue
        copy = staging / name
        if path.is_dir() and not path.is_symlink():
            copy.mkdir(parents=True, exist_ok=True)
        elif copy.exists():
            raise ImageError(f"{path} is not part of the earlier export and would be overwritten. Move it.")
        else:
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(path, copy, follow_symlinks=False)


def _swap(staging: Path, target: Path) -> None:
    """Exchange two folders: in one step on Linux, else with a moment in which `target` is absent."""
    if not _exchange(staging, target):
        previous = target.rename(_sibling(target, "previous"))
        try:
            staging.rename(target)
        except BaseException:
            previous.rename(target)
            raise
        previous.rename(staging)


def _exchange(one: Path, other: Path) -> bool:
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    if renameat2 is None:
        return False
    return renameat2(_AT_FDCWD, bytes(one), _AT_FDCWD, bytes(other), _RENAME_EXCHANGE) == 0


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
