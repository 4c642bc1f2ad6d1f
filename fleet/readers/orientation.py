"""Telling records that were saved as samples × records, as MATLAB's and LabVIEW's users often do."""

import numpy as np

from .recording import Recording

_FEWEST_SAMPLES, _MOST_SAMPLES = 32, 2**17
_SURVEYED_VALUES = 2**16


def has_samples_first(recording: Recording) -> bool:
    """Whether time runs down the first axis: the mean pulse lies along it, or the noise's memory does."""
    if not _FEWEST_SAMPLES <= recording.records <= _MOST_SAMPLES:
        return False
    first = next(recording.blocks(), None)
    if first is None:
        return False
    with np.errstate(all="ignore"):
        step = -(-first.size // _SURVEYED_VALUES)
        if _is_pulse(_finite(first[::step]).mean(axis=0)):
            return False
        down, across = _correlations(_finite(first[:256, :256]))
        if across > 0.1 and down < across / 3:
            return False
        if down > max(0.05, 4 * abs(across), 6 / np.sqrt(first[:256, :256].size)):
            return True
        return _is_pulse(np.concatenate([_finite(block).mean(axis=1) for block in recording.blocks()]))


def _finite(block: np.ndarray) -> np.ndarray:
    """Without the rows that hold NaN or, if that leaves fewer values, without such columns."""
    if block.dtype.kind != "f" or np.isfinite(block).all():
        return block.astype(np.float64)
    sound: np.ndarray = np.asarray(np.isfinite(block).all(axis=2))
    rows, columns = sound.all(axis=1), sound.all(axis=0)
    kept = block[rows] if rows.mean() >= columns.mean() else block[:, columns]
    return kept.astype(np.float64) if kept.size else np.zeros(block.shape)


def _is_pulse(mean: np.ndarray) -> bool:
    """(samples, signals): quiet at first, then a quick rise and a slower, smooth fall."""
    envelope = np.linalg.norm(mean - np.median(mean[: max(3, len(mean) // 32)], axis=0), axis=1)
    peak = int(np.argmax(envelope))
    low = np.flatnonzero(envelope[:peak] < envelope[peak] / 4)
    falling, fallen = (np.flatnonzero(envelope[peak:] < share * envelope[peak]) for share in (0.8, 0.4))
    if not (low.size and fallen.size):
        return False
    gradual = fallen[0] - falling[0] >= max(2, (peak - low[-1]) / 3)
    smooth = np.mean(np.diff(envelope) ** 2) < envelope.var()
    return bool(gradual and smooth and np.quantile(envelope[: low[-1] + 1], 0.8) < envelope[peak] / 8)


def _correlations(block: np.ndarray) -> tuple[float, float]:
    """Of neighbours down the first axis and across the second, once each row's and column's mean is gone."""
    if min(block.shape[:2]) < 8:
        return 0.0, 0.0
    rest = block - block.mean(axis=0)
    rest -= rest.mean(axis=1, keepdims=True)
    power = np.mean(rest**2)
    if not power > 1e-12 * np.mean(block**2):
        return 0.0, 0.0
    return float(np.mean(rest[1:] * rest[:-1]) / power), float(np.mean(rest[:, 1:] * rest[:, :-1]) / power)
