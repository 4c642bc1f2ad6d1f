"""Faults of the samples themselves: gaps in a stream, and clipping."""

from collections.abc import Iterator

import numpy as np

from ..front_end.screen import FLAT_TOP_SAMPLES
from ..jit import cached_jit

LEAST_HELD = 16  # equal samples that make a gap
_GLANCE, _LANES = LEAST_HELD // 2, 32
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
        # Most blocks are sound, which a glance shows. Only their last samples may begin a gap.
        skipped = 0 if self._in_gap or _suspect(samples) else max(len(samples) - 2 * _GLANCE, 0)
        rest = np.ascontiguousarray(samples[skipped:], np.float32)
        runs = _dead_runs(rest, self._least_held, self._in_gap, last) + np.array([skipped, skipped, 0])
        if runs[:, 2].max() > 0:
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


def _suspect(samples: np.ndarray) -> bool:
    some = samples[::_GLANCE]
    same = np.flatnonzero(some[1:, 0] == some[:-1, 0])
    with np.errstate(all="ignore"):
        missing = samples.dtype.kind == "f" and not np.isfinite(samples.sum())
    return missing or bool(np.any(some[same, -1] == some[same + 1, -1]))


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


def clipped_samples(
    rows: np.ndarray, rest: complex, height: float, dtype: np.dtype | None = None
) -> np.ndarray:
    """Flat indices into (rows, samples, signals) of the samples at a limit of the converter.

    A limit is that of the recorded `dtype`, a flat top, or an extreme that too many samples share.
    """
    dtype, values = dtype or rows.dtype, np.ascontiguousarray(rows, np.float32)
    rails = np.iinfo(dtype) if dtype.kind in "iu" else np.finfo(np.float32)
    extremes, counts = _extremes(values.reshape(len(values), -1), values.shape[2])
    far = np.abs(extremes - np.array([rest.real, rest.imag])[: rows.shape[2], None]) > _CLIPPED_LEVEL * height
    at_rail = (extremes <= float(rails.min) + 1) | (extremes >= rails.max)
    farthest = extremes == np.stack([extremes[..., 0].min(axis=0), extremes[..., 1].max(axis=0)], axis=1)
    shared = farthest & ((counts * farthest).sum(axis=0) >= _FEWEST_AT_LIMIT)
    found: dict[tuple[int, int], list[np.ndarray]] = {}
    clipped = [np.empty(0, np.int64)]
    for row, signal, side in np.argwhere(far & (at_rail | shared | (counts >= FLAT_TOP_SAMPLES))):
        at = row * rows.shape[1] + np.flatnonzero(values[row, :, signal] == extremes[row, signal, side])
        flat = np.any(at[FLAT_TOP_SAMPLES - 1 :] - at[: 1 - FLAT_TOP_SAMPLES] == FLAT_TOP_SAMPLES - 1)
        if flat or at_rail[row, signal, side]:
            clipped.append(at)
        if shared[row, signal, side]:
            found.setdefault((signal, side), []).append(at)
    # Copies of one record share their extreme too, but not from one sample to the next.
    clipped += [at for each in found.values() if np.any(np.diff(at := np.concatenate(each)) == 1)]
    return np.unique(np.concatenate(clipped))


@cached_jit(nogil=True, fastmath=True)
def _extremes(rows: np.ndarray, signals: int) -> tuple[np.ndarray, np.ndarray]:
    """(rows, signals, 2) of the least and the greatest of interleaved signals, and how often each occurs."""
    extremes, counts = (
        np.empty((len(rows), signals, 2), np.float32),
        np.zeros((len(rows), signals, 2), np.int64),
    )
    low, high = np.empty(_LANES, np.float32), np.empty(_LANES, np.float32)
    lows, highs = np.empty(_LANES, np.int32), np.empty(_LANES, np.int32)
    for row in range(len(rows)):
        values, whole = rows[row], rows.shape[1] // _LANES * _LANES
        for lane in range(_LANES):
            low[lane] = high[lane] = values[lane % signals]
        for start in range(0, whole, _LANES):
            part = values[start : start + _LANES]
            for lane in range(_LANES):
                low[lane], high[lane] = min(low[lane], part[lane]), max(high[lane], part[lane])
        for lane, value in enumerate(values[whole:]):
            low[lane], high[lane] = min(low[lane], value), max(high[lane], value)
        for signal in range(signals):
            extremes[row, signal, 0], extremes[row, signal, 1] = (
                low[signal::signals].min(),
                high[signal::signals].max(),
            )
        for lane in range(_LANES):
            low[lane], high[lane] = extremes[row, lane % signals]
        lows[:], highs[:] = 0, 0
        for start in range(0, whole, _LANES):
            part = values[start : start + _LANES]
            for lane in range(_LANES):
                lows[lane] += np.int32(part[lane] == low[lane])
                highs[lane] += np.int32(part[lane] == high[lane])
        for lane, value in enumerate(values[whole:]):
            lows[lane], highs[lane] = lows[lane] + (value == low[lane]), highs[lane] + (value == high[lane])
        for signal in range(signals):
            counts[row, signal, 0], counts[row, signal, 1] = (
                lows[signal::signals].sum(),
                highs[signal::signals].sum(),
            )
    return extremes, counts
