"""A long baseline for records that have next to none, such as a board's stamps.

The front end for crowded data takes the quiescent point and the noise from the samples before a pulse. So
that stamps can train it, each is continued backwards by the autoregression of its resonator's noise.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from ..noise import autoregressive_whitener
from ..pulses import Pulses

SAMPLES = 384

_LONGEST_MEMORY = 32  # samples
_NOISE_FLOOR = 1e-9  # of the mean variance; keeps a silent signal invertible


@dataclass(frozen=True)
class Padding:
    level: np.ndarray  # (signals,) the quiescent point
    # The added samples, latest first, are (known samples - level) @ from_known + white noise @ from_white.
    from_known: np.ndarray
    from_white: np.ndarray

    @classmethod
    def fit(cls, pulses: Pulses, known: int) -> Self:
        """From lone labelled pulses at one quiescent point, whose first `known` samples hold no pulse."""
        samples, signals = pulses.traces.shape[1:]
        quiet = _without_pulses(pulses)[:, samples // 2 :][:, ::-1]
        memory = min(_LONGEST_MEMORY, quiet.shape[1])
        blocks = sliding_window_view(quiet, (memory, signals), axis=(1, 2))[:, :: max(memory // 8, 1)]
        blocks = blocks.reshape(-1, memory * signals)
        local = blocks.T @ blocks / len(blocks)
        local += (_NOISE_FLOOR * np.trace(local) / len(local) or 1e-12) * np.eye(len(local))
        whitening = autoregressive_whitener(local, (known + SAMPLES) * signals, signals)
        first = known * signals
        from_white = scipy.linalg.solve_triangular(
            whitening[first:, first:], np.eye(SAMPLES * signals), lower=True
        ).T
        from_known = -whitening[first:, :first].T @ from_white
        level = pulses.traces[:, :known].mean(axis=(0, 1), dtype=np.float64)
        return cls(*(part.astype(np.float32) for part in (level, from_known, from_white)))

    def apply(self, traces: np.ndarray) -> np.ndarray:
        """The records with `SAMPLES` more at their start. The same place in `traces` gets the same noise."""
        records, signals = len(traces), len(self.level)
        known = traces[:, : len(self.from_known) // signals][:, ::-1] - self.level
        white = np.random.default_rng(0).standard_normal((records, len(self.from_white)), np.float32)
        added = known.reshape(records, len(self.from_known)) @ self.from_known + white @ self.from_white
        added = added.reshape(records, SAMPLES, signals)[:, ::-1] + self.level
        return np.concatenate([added, traces], axis=1, dtype=np.float32)


def _without_pulses(pulses: Pulses) -> np.ndarray:
    """Each record less its line's mean, and less the scatter of its height that the first half shows."""
    left, half = pulses.traces.astype(np.float64), pulses.traces.shape[1] // 2
    for line_ev in pulses.lines_ev:
        line = left[pulses.energy_ev == line_ev]
        mean = line.mean(axis=0)
        line -= mean
        mean -= mean[0]
        heights = np.tensordot(line[:, :half], mean[:half], 2) / max(np.sum(mean[:half] ** 2), 1e-300)
        left[pulses.energy_ev == line_ev] = line - heights[:, None, None] * mean
    return left
