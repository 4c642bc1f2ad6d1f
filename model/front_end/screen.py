"""Per-photon flags, from a few statistics that firmware can afford and that need no template."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .. import robust
from ..flags import FLAG, PhotonFlag
from ..recipe import MEASURED_MARGIN
from .windows import FrontEnd, Windows

FLAT_TOP_SAMPLES = 6  # a signal that stays this long at its extreme was clipped

_LIMIT_SIGMAS = 6.0  # these statistics have long upper tails, and together may flag 1% of clean pulses


@dataclass(frozen=True)
class _Shape:
    """With d = window - offset, m = max(2, window // 32) and box[k] = |mean(d[k : k + m])|."""

    height: np.ndarray  # |mean(d[lead : lead + 4m])|
    lead_level: np.ndarray  # |mean(d[: max(1, lead - 2)])|: the tail of an earlier pulse
    box: np.ndarray  # (records, window - m + 1)
    m: int

    @classmethod
    def measure(cls, windows: Windows, front_end: FrontEnd) -> Self:
        lead, m = front_end.geometry.lead, max(2, front_end.geometry.window // 32)
        d = windows.samples.view(np.complex64)[..., 0] - np.complex64(front_end.offset)
        count = d.shape[1] - m + 1
        box = np.abs(np.sum([d[:, j : j + count] for j in range(m)], axis=0)) / m
        return cls(
            np.abs(d[:, lead : lead + 4 * m].mean(1)), np.abs(d[:, : max(1, lead - 2)].mean(1)), box, m
        )

    def second_rise(self, peak_index: int, decay_ratio: float) -> np.ndarray:
        """The largest box[k + m] - decay_ratio · box[k] from the peak on: a later pulse."""
        tail = self.box[:, peak_index:]
        return np.max(tail[:, self.m :] - decay_ratio * tail[:, : -self.m], axis=1, initial=0)


@dataclass(frozen=True)
class Screen:
    """Limits in the windows' units, each exactly a float32."""

    peak_index: int
    decay_ratio: float
    rise_limit: float
    lead_limit: float
    baseline_rms_limit: float
    empty_limit: float
    height_min: float
    height_max: float

    @classmethod
    def fit(cls, windows: Windows, energy_ev: np.ndarray, front_end: FrontEnd) -> Self:
        """Limits from labelled pulses, of which a minority may be contaminated."""
        shape, lines_ev = _Shape.measure(windows, front_end), np.unique(energy_ev)
        mean = shape.box.mean(axis=0)
        peak = int(np.argmax(mean))
        later = mean[peak + shape.m : peak + 5 * shape.m]
        decay_ratio = min(1.0, later.sum() / mean[peak : peak + len(later)].sum()) if later.size else 1.0

        def limit(values: np.ndarray) -> float:
            median, sigma = robust.median_and_sigma(values)
            return max(median + _LIMIT_SIGMAS * sigma, 1.5 * median)

        rises, rise_sigmas = robust.by_line(shape.second_rise(peak, decay_ratio), energy_ev, lines_ev)
        heights, height_sigmas = robust.by_line(shape.height, energy_ev, lines_ev)
        limits = np.array(
            [
                decay_ratio,
                np.max(rises + _LIMIT_SIGMAS * rise_sigmas),
                limit(shape.lead_level),
                limit(windows.baseline_rms),
                0.3 * heights.min(),
                np.min((1 - MEASURED_MARGIN) * heights - 4 * height_sigmas),
                np.max((1 + MEASURED_MARGIN) * heights + 4 * height_sigmas),
            ],
            np.float32,
        )
        return cls(peak, *limits.tolist())

    def flags(self, windows: Windows, front_end: FrontEnd) -> np.ndarray:
        """A `PhotonFlag` for each record."""
        shape = _Shape.measure(windows, front_end)
        pile_up = (
            (shape.second_rise(self.peak_index, self.decay_ratio) > self.rise_limit)
            | (shape.lead_level > self.lead_limit)
            | (windows.baseline_rms > self.baseline_rms_limit)
        )
        flags = (
            PhotonFlag.PILE_UP * pile_up
            | PhotonFlag.EMPTY * (shape.height < self.empty_limit)
            | PhotonFlag.SATURATED * (windows.flat_top >= FLAT_TOP_SAMPLES)
            | PhotonFlag.OUT_OF_RANGE * ((shape.height < self.height_min) | (shape.height > self.height_max))
        )
        return flags.astype(FLAG)
