"""Sorting more photons by time than memory holds."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

_ROWS_AT_ONCE = 2**20


def in_time_order(
    blocks: Iterable[np.ndarray], count: int, good_s: np.ndarray, scratch: Path
) -> Iterator[np.ndarray]:
    """Rows with a `time_s`, many at once. NaN comes last, and rows of one time keep their order.

    There are about `count` of them, mostly within `good_s`. That time is cut into slices of equal length,
    and the rows of each wait in a file under `scratch`.
    """
    elapsed_s = np.cumsum(np.diff(good_s.ravel(), prepend=0) * (np.arange(good_s.size) % 2))
    slices = count // _ROWS_AT_ONCE + 1
    if slices == 1 or not len(good_s):
        yield from map(_sorted, _gathered(blocks, np.inf if len(good_s) else _ROWS_AT_ONCE))
        return
    edges_s = np.interp(np.arange(1, slices) / slices * elapsed_s[-1], elapsed_s, good_s.ravel())
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        dtype = None
        for rows in map(_sorted, _gathered(blocks, _ROWS_AT_ONCE)):
            dtype = rows.dtype
            for number, piece in enumerate(np.split(rows, np.searchsorted(rows["time_s"], edges_s))):
                if len(piece):
                    with Path(folder, f"{number:09}").open("ab") as file:
                        file.write(piece.tobytes())
        for path in sorted(Path(folder).iterdir()):
            yield _sorted(np.frombuffer(path.read_bytes(), dtype))
            path.unlink()


def _sorted(rows: np.ndarray) -> np.ndarray:
    return rows.take(np.argsort(rows["time_s"], kind="stable"))


def _gathered(blocks: Iterable[np.ndarray], size: float) -> Iterator[np.ndarray]:
    held, count = [], 0
    for block in blocks:
        held.append(block)
        if (count := count + len(block)) >= size:
            yield np.concatenate(held)
            held, count = [], 0
    if count:
        yield np.concatenate(held)
