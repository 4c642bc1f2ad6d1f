"""Faults of the samples themselves: gaps in a stream, and clipping."""

from collections.abc import Iterator

import numpy as np

from ..front_end.screen import FLAT_TOP_SAMPLES
from ..jit import cached_jit

_LONGEST_BRIDGE = 4  # missing samples that are filled in, since they change no energy
_FEWEST_AT_LIMIT = 5  # samples with the very same extreme value, which noise does not give
_CLIPPED_LEVEL = 0.25  # of a pulse's height, from the quiescent point


class Gaps:
    """Cuts a stream where samples are NaN, or are held at one value as lost packets are filled."""

    def __init__(self, least_held: int | None) -> None:
        self._least_held = least_held or np.iinfo(np.int64).max
        self._waiting: np.ndarray | None = None  # a run of such samples that may yet grow into a gap
        self._position, self._in_gap = 0, False
        self._last_good: np.ndarray | None = None

    def pieces(self, samples: np.ndarray, last: bool = False) -> Iterator[tuple[int, np.ndarray]]:
        """The sound stretches, each with its first sample's number. A gap lies where two do not meet."""
        if self._waiting is not None and len(self._waiting):
            samples = np.concatenate([self._waiting, samples])
        if not len(samples):
            return
        start, done, undecided = self._position, 0, len(samples)
        runs = _dead_runs(np.ascontiguousarray(samples, np.float32), self._least_held, self._in_gap, last)
        if len(runs) > 1 or runs[0, 1] - runs[0, 0] > 1:
            samples = samples.copy()
        for first, stop, length in runs.tolist():
            before = samples[first - 1] if first > done else self._last_good if not done else None
            if stop == len(samples) and not last:
                self._in_gap = length < 0
                undecided = stop - 1 if self._in_gap else first
                if self._in_gap:
                    yield from self._sound(start, samples, done, first)
                    done, self._last_good = undecided, None
            elif 0 < length <= _LONGEST_BRIDGE and before is not None:
                samples[first:stop] = before
            elif length:
                yield from self._sound(start, samples, done, first)
                done, self._last_good = stop, None
        yield from self._sound(start, samples, done, undecided)
        self._waiting, self._position = samples[undecided:].copy(), start + undecided

    def _sound(
        self, start: int, samples: np.ndarray, first: int, stop: int
    ) -> Iterator[tuple[int, np.ndarray]]:
        if stop > first:
            self._last_good = samples[stop - 1].copy()
            yield start + first, samples[first:stop]


@cached_jit(nogil=True)
def _dead_runs(samples: np.ndarray, least_held: int, in_gap: bool, last: bool) -> np.ndarray:
    """(first, stop, length) of each run of missing or held samples, and always of the last run.

    The length is -1 for a gap, the count for missing samples that could be bridged, and else 0.
    """
    runs, first, count = [], 0, len(samples)
    i, q = samples[:, 0], samples[:, -1]
    while first < count:
        # Sound samples that differ from the next are passed over quickly.
        while not in_gap and first + 1 < count and i[first] != i[first + 1] and i[first] * 0 == q[first] * 0:
            first += 1
        missing, stop = i[first] * 0 != q[first] * 0, first + 1
        while stop < count and (
            i[stop] * 0 != q[stop] * 0 if missing else i[stop] == i[first] and q[stop] == q[first]
        ):
            stop += 1
        if in_gap or stop - first >= (_LONGEST_BRIDGE + 1 if missing else least_held):
            runs.append((first, stop, -1))
        elif missing:
            runs.append((first, stop, stop - first))
        elif stop == count:
            runs.append((first if least_held < 1 << 62 and not last else stop, stop, 0))
        first, in_gap = stop, False
    return np.array(runs)


def clipped_samples(rows: np.ndarray, rest: complex, height: float) -> np.ndarray:
    """Flat indices into (rows, samples, signals) of the samples at a limit of the converter.

    A limit is that of the integer type, a flat top, or an extreme that too many samples share.
    """
    rails = np.iinfo(rows.dtype) if rows.dtype.kind in "iu" else np.finfo(np.float32)
    values, levels = np.ascontiguousarray(rows, np.float32), np.array([rest.real, rest.imag], np.float32)
    return _clipped(values, levels, _CLIPPED_LEVEL * height, float(rails.min) + 1, float(rails.max))


@cached_jit(nogil=True, fastmath=True)
def _clipped(rows: np.ndarray, rest: np.ndarray, least: float, floor: float, ceiling: float) -> np.ndarray:
    found, (count, length, signals) = [0][:0], rows.shape
    for signal in range(signals):
        extremes = np.empty((count, 2), np.float32)
        for row in range(count):
            values = rows[row].ravel()
            low = high = values[signal]
            for k in range(length):
                low, high = min(low, values[k * signals + signal]), max(high, values[k * signals + signal])
            extremes[row, 0], extremes[row, 1] = low, high
        for side in range(2):
            farthest = extremes[:, side].max() if side else extremes[:, side].min()
            shared, longest = [0][:0], 0
            for row in range(count):
                limit, values, stay = extremes[row, side], rows[row].ravel(), 0
                if abs(limit - rest[signal]) <= least:
                    continue
                for k in range(length):
                    stay = stay + 1 if values[k * signals + signal] == limit else 0
                    if stay >= FLAT_TOP_SAMPLES or (stay and not floor < limit < ceiling):
                        found.append(row * length + k)
                    elif stay and limit == farthest:
                        shared.append(row * length + k)
                        longest = max(longest, stay)
            if len(shared) >= _FEWEST_AT_LIMIT and longest > 1:
                found.extend(shared)
    return np.sort(np.array(found))
