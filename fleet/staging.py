"""A file that appears whole or not at all, and never in place of an input.

`firmware_export.folder` does the same for a folder.
"""

import glob
import os
import socket
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from .errors import FleetError


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raises FleetError if an output is an input under any name, or is a file within a folder that is one."""
    places: dict[tuple[int, int], Path] = {}
    for output in filter(os.path.isfile, outputs):
        for path in (output.resolve(), *output.resolve().parents):
            places[_identity(path)] = output
    for path in inputs if places else ():
        with suppress(OSError, ValueError):
            if output := places.get(_identity(path)):
                raise FleetError(
                    f"{output} is one of the inputs, and would be overwritten. Choose another name."
                )


def _identity(path: Path) -> tuple[int, int]:
    state = path.stat()
    return state.st_dev, state.st_ino


@contextmanager
def staged_file(file: Path, *, locked: bool = False) -> Iterator[Path]:
    """Yields where to write. That takes the place of `file` if the block succeeds, and is removed if not.

    A link is followed. A device or a pipe cannot be replaced, so it is written as it is. What a killed writer
    on this machine has left in the folder is removed; if the caller has `locked` all others out, anyone's is.
    """
    if file.exists() and not file.is_file():
        yield file
        return
    file = file.resolve()
    stem = f".{file.name[:100]}"
    for left in file.parent.glob(f"{glob.escape(stem)}.[0-9]*.partial") if locked else ():
        left.unlink(missing_ok=True)
    ending = f"-{zlib.crc32(os.fsencode(socket.gethostname())):08x}.partial"
    for left in file.parent.glob(f".*{ending}"):
        writer = left.name.removesuffix(ending).rpartition(".")[2]
        if writer.isdecimal() and not psutil.pid_exists(int(writer)):
            with suppress(OSError):
                left.unlink()
    staged = file.with_name(f"{stem}.{os.getpid()}{ending}")
    try:
        yield staged
        with staged.open("rb") as written:
            os.fsync(written.fileno())
        staged.replace(file)
    finally:
        if staged.exists():
            staged.unlink()
