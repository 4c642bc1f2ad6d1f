"""A mixed run's pulse heights and numbered peaks, for a person to look at."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np

if TYPE_CHECKING:
    from .peaks import Peak

_BINS = 480


@dataclass(frozen=True, slots=True)
class NumberedPeak:
    number: int  # from 1, in order of height
    height: float  # 1 is the run's mean pulse
    sigma: float
    pulses: int
    line_ev: float | None


@dataclass(frozen=True, slots=True)
class Spectrum:
    low: float
    high: float
    counts: np.ndarray = field(compare=False)  # in equal bins of height from low to high
    peaks: tuple[NumberedPeak, ...]

    @classmethod
    def of(cls, heights: np.ndarray, peaks: Sequence[Peak], lines_ev: Mapping[int, float] = {}) -> Self:
        """`lines_ev` is keyed by the index of a peak."""
        ends = [
            *np.quantile(heights, [0.01, 0.99]),
            *(p.summit + k * p.sigma for p in peaks for k in (-3, 3)),
        ]
        margin = 0.02 * (max(ends) - min(ends)) or 0.5
        low, high = float(min(ends) - margin), float(max(ends) + margin)
        lines = {index: float(line) for index, line in lines_ev.items()}
        numbered = (
            NumberedPeak(index + 1, peak.summit, peak.sigma, round(peak.count), lines.get(index))
            for index, peak in enumerate(peaks)
        )
        return cls(low, high, np.histogram(heights, _BINS, (low, high))[0].astype(np.uint32), tuple(numbered))

    def with_labels(self, heights: np.ndarray, energy_ev: np.ndarray) -> Self:
        """With each line at the peak that is nearest to its pulses."""
        summits = np.array([peak.height for peak in self.peaks])
        lines = {
            int(np.argmin(np.abs(summits - np.median(heights[energy_ev == line])))): float(line)
            for line in np.unique(energy_ev[np.isfinite(energy_ev)])
        }
        return replace(self, peaks=tuple(replace(p, line_ev=lines.get(p.number - 1)) for p in self.peaks))
