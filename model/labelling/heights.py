"""Pulse heights of a run whose energies are unknown, from its own mean pulse and its own baselines."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..front_end.geometry import measure_timing
from ..noise import autoregressive_whitener
from ..pulses import Pulses

_BINS_PER_DECAY = 12
_DECAYS_BEFORE, _DECAYS_AFTER = 3, 4
_NOISE_ORDER = 8
_RECORDS_PER_WEIGHT = 5
_GAUSSIANS = 12


@dataclass(frozen=True)
class HeightFilters:
    """Two linear measures of height, both 1 for the mean pulse.

    The first projects on the mean pulse, and still grows where a detector's peak saturates. The second
    whitens the noise first, and resolves better where that is far from white. Both are blind to the baseline,
    unless that is too short to show the noise. The second then learns the noise from the pulses of each peak.
    """

    start: int
    bin_samples: int
    weights: np.ndarray  # (bins, signals, 2)
    zeros: np.ndarray  # (2,): what the weights make of the usual baseline

    @classmethod
    def fit(cls, traces: np.ndarray, trigger_index: int | None) -> Self | None:
        """None if the records show no pulse."""
        count, samples, signals = traces.shape
        timing = measure_timing(Pulses(traces, np.zeros(count), np.zeros(count), 1.0, trigger_index))
        if timing is None:
            return None
        onset, decay = timing.trigger_index, max(round(timing.decay_samples), 4)
        quiet_until = onset - min(onset // 4, 4 + decay // 16)
        width = max(1, min(decay // _BINS_PER_DECAY, quiet_until // 4))
        quiet = min(quiet_until, _DECAYS_BEFORE * decay) // width
        start = quiet_until - quiet * width
        bins = min(min(samples - start, onset - start + _DECAYS_AFTER * decay) // width, 400)
        raw = _binned(traces, start, width, bins)
        baseline = raw[:, :quiet].mean(axis=(0, 1))
        records = raw - raw[:, :quiet].mean(axis=1, keepdims=True)
        mean = records.mean(axis=0)

        # A filter is what remains of the mean pulse once an offset in either signal is fitted out.
        offsets = np.tile(np.eye(signals), (bins, 1))
        columns = np.column_stack([mean.ravel(), offsets])
        whiten = quiet_whitening(records[:, :quiet], bins)
        weights = [np.linalg.pinv(columns)[0], np.linalg.pinv(whiten @ columns)[0] @ whiten]
        if quiet <= 3 * _NOISE_ORDER:
            weights[1] = _sharpened((raw - baseline).reshape(count, -1), weights[1])
        stacked = np.stack(weights, axis=-1).reshape(bins, signals, 2)
        return cls(start, width, stacked, baseline @ stacked.sum(axis=0))

    def heights(self, traces: np.ndarray) -> np.ndarray:
        """(records, 2)."""
        records = _binned(traces, self.start, self.bin_samples, len(self.weights))
        return np.tensordot(records, self.weights, 2) - self.zeros


def _sharpened(records: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The matched filter C⁻¹·mean, where C is the covariance of these flattened records about their peaks.

    The peaks are those that `weights` shows. It is returned as it is where they hold too few records for C.
    """
    from .peaks import find_peaks  # SciPy is slow to import.

    size, mean = records.shape[1], records.mean(axis=0)
    if len(records) < _RECORDS_PER_WEIGHT * size:
        return weights
    heights = records @ weights
    peaks = find_peaks(heights, _GAUSSIANS)
    if len(peaks) < 2:
        return weights
    distances = np.array([np.abs(heights - peak.centre) / peak.sigma for peak in peaks])
    nearest = np.where(distances.min(axis=0) < 3, distances.argmin(axis=0), -1)
    groups = [records[nearest == index] for index in np.unique(nearest[nearest >= 0])]
    residuals = np.concatenate([group - np.median(group, axis=0) for group in groups])
    # The largest residuals hold other pulses.
    power = (residuals**2).sum(axis=1)
    residuals = residuals[power <= 5 * np.median(power)]
    if len(residuals) < _RECORDS_PER_WEIGHT * size:
        return weights
    covariance = residuals.T @ residuals / len(residuals)
    covariance += (1e-4 * np.trace(covariance) / size or 1.0) * np.eye(size)
    matched = np.linalg.solve(covariance, mean)
    return matched / (matched @ mean)


def _binned(traces: np.ndarray, start: int, width: int, bins: int) -> np.ndarray:
    span = traces[:, start : start + bins * width]
    return np.add.reduceat(span, np.arange(bins) * width, axis=1, dtype=np.float64)


def quiet_whitening(quiet: np.ndarray, bins: int) -> np.ndarray:
    """The matrix that turns a flattened record into the innovations of a vector autoregression on `quiet`."""
    signals, order = quiet.shape[2], min(_NOISE_ORDER, (quiet.shape[1] - 1) // 3)
    # The noisiest baselines hold other pulses.
    calm = quiet[np.argsort((quiet**2).sum(axis=(1, 2)))[: max(1, len(quiet) * 9 // 10)]]
    runs = np.lib.stride_tricks.sliding_window_view(calm, order + 1, axis=1)
    runs = np.swapaxes(runs, 2, 3).reshape(-1, (order + 1) * signals)
    covariance = runs.T @ runs / len(runs)
    covariance += (1e-6 * np.trace(covariance) or 1.0) * np.eye(len(covariance))
    return autoregressive_whitener(covariance, bins * signals, signals)
