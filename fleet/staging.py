"""A file that appears whole or not at all. `firmware_export.folder` does the same for a folder."""

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def staged_file(file: Path, *, locked: bool = False) -> Iterator[Path]:
    """Yields where to write. That takes the place of `file` if the block succeeds, and is removed if not.

    A link is followed. A device or a pipe cannot be replaced, so it is written as it is. A caller that has
    `locked` out all other writers is also rid of what a killed one has left.
    """
    if file.exists() and not file.is_file():
        yield file
        return
    file = file.resolve()
    stem = f".{file.name[:100]}"
    for left in file.parent.glob(f"{glob.escape(stem)}.[0-9]*.partial") if locked else ():
        left.unlink(missing_ok=True)
    staged = file.with_name(f"{stem}.{os.getpid()}.partial")
    try:
        yield staged
        with staged.open("rb") as written:
            os.fsync(written.fileno())
        staged.replace(file)
    finally:
        if staged.exists():
            staged.unlink()
