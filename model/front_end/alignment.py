"""Sub-sample alignment: the paper's preprocessing step 4. Firmware has none, so only training uses it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..optimal_filter.wiener import peak
from .windows import FrontEnd

_REACH = 5  # native samples
_REFINEMENTS = 2


@dataclass(frozen=True)
class Aligner:
    front_end: FrontEnd
    template: np.ndarray  # the mean envelope |z - baseline| over the samples that the front end reads

    @classmethod
    def fit(cls, traces: np.ndarray, front_end: FrontEnd) -> Self:
        aligner = cls(front_end, _envelopes(traces, front_end).mean(axis=0))
        for _ in range(_REFINEMENTS):
            aligner = cls(front_end, _envelopes(aligner.apply(traces), front_end).mean(axis=0))
        return aligner

    def lags(self, traces: np.ndarray) -> np.ndarray:
        """How many samples each pulse comes after the template, from the peak of their cross-correlation."""
        shifted = np.stack([np.roll(self.template, lag) for lag in range(-_REACH, _REACH + 1)], axis=1)
        return peak(_envelopes(traces, self.front_end) @ shifted)[1]

    def apply(self, traces: np.ndarray) -> np.ndarray:
        """The records, each moved back by its lag with linear interpolation."""
        aligned, samples = np.empty(traces.shape, np.float32), np.arange(traces.shape[1])
        for record, lag in enumerate(self.lags(traces)):
            for signal in range(traces.shape[2]):
                aligned[record, :, signal] = np.interp(samples + lag, samples, traces[record, :, signal])
        return aligned


def _envelopes(traces: np.ndarray, front_end: FrontEnd) -> np.ndarray:
    baseline = front_end.apply(traces).baseline
    rest = np.stack([np.real(baseline), np.imag(baseline)], axis=1)[:, None, : front_end.signals]
    return np.linalg.norm(front_end.span(traces) - rest.astype(np.float32), axis=2)
