"""Telling a growing file by its age: a stream, an LJH file or a CSV file can look whole when it is not."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from ..readers.errors import IncompleteFileError, together
from ..readers.paths import files_of


def require_settled(paths: Mapping[str, Path], settle_s: float) -> None:
    """`paths` are keyed by what a message calls them."""
    if settle_s <= 0:
        return
    now = time.time()
    problems = [
        IncompleteFileError(f"{place}: it was written in the last {settle_s:g} s. Try again later.")
        for place, path in paths.items()
        # A time far ahead comes from a wrong clock, and waiting would not cure it.
        if any(abs(now - written) < settle_s for written in _write_times(path))
    ]
    if problems:
        raise together(problems, "Nothing was ingested.")


def _write_times(path: Path) -> Iterator[float]:
    for part in (path, *files_of(path)):
        with suppress(OSError, ValueError):
            yield part.stat().st_mtime
