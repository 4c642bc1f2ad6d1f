"""Pulses that are in the store while their rows are not yet in the catalog.

A note in the home names their folder, so that the next ingest can remove it after a kill. No other folder
that the catalog lacks may go: it may be another home's, or newer than a restored catalog.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import select

from ..catalog.runs import Run
from ..home import Home

_SUFFIX = ".uncommitted"


@contextmanager
def noted_as_uncommitted(home: Home, folder: str) -> Iterator[None]:
    """The note stays if the block fails."""
    note = home.path / "locks" / f"{folder}{_SUFFIX}"
    note.parent.mkdir(exist_ok=True)
    note.write_bytes(os.fsencode(home.path))
    yield
    note.unlink()


def remove_uncommitted(home: Home) -> None:
    """For the holder of the ingest lock. A note that came with a copy of the home does not count."""
    for note in list(home.path.glob(f"locks/[0-9]*{_SUFFIX}")):
        with home.session() as session:
            committed = session.scalar(select(Run.id).where(Run.path.startswith(f"{note.stem}/")).limit(1))
        if not committed and note.read_bytes() == os.fsencode(home.path):
            shutil.rmtree(home.pulse_dir / note.stem, ignore_errors=True)
        note.unlink()
