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


@dataclass(frozen=True)
class HeightFilters:
    """Two linear measures of height, both blind to the baseline, and 1 for the mean pulse.

    The first projects on the mean pulse, and still grows where a detector's peak saturates. The second
    whitens the noise first, and resolves better where that is far from white.
    """

    start: int
    bin_samples: int
    weights: np.ndarray  # (bins, signals, 2)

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
        records = _binned(traces, start, width, bins)
        records -= records[:, :quiet].mean(axis=1, keepdims=True)
        mean = records.mean(axis=0)

        # A filter is what remains of the mean pulse once an offset in either signal is fitted out.
        offsets = np.tile(np.eye(signals), (bins, 1))
        columns = np.column_stack([mean.ravel(), offsets])
        whiten = quiet_whitening(records[:, :quiet], bins)
        weights = [np.linalg.pinv(columns)[0], np.linalg.pinv(whiten @ columns)[0] @ whiten]
        return cls(start, width, np.stack(weights, axis=-1).reshape(bins, signals, 2))

    def heights(self, traces: np.ndarray) -> np.ndarray:
        """(records, 2)."""
        return np.tensordot(_binned(traces, self.start, self.bin_samples, len(self.weights)), self.weights, 2)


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
