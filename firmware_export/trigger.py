"""The image's trigger: the peak of a short edge filter, whose time does not depend on the pulse's height."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..model.front_end.geometry import Geometry

_THRESHOLD = 0.5  # of the lowest calibration line's edge


def edge_samples(geometry: Geometry) -> int:
    """The length of the filter's two boxes: about a sixth of a decay time, but enough to average noise."""
    return max(1, min(max(8, geometry.window * geometry.decimation // 32), geometry.after // 2))


def _steps(samples: np.ndarray, box: int) -> np.ndarray:
    """sum(z[n : n + box]) - sum(z[n - box : n]) for n from `box` on, as complex numbers."""
    values = samples.astype(np.float64)
    z = values[:, 0] + (1j * values[:, 1] if values.shape[1] == 2 else 0j)
    # Summed in a fixed order, so that a value does not depend on where a stream was cut into chunks.
    sums = z[box - 1 :].copy()
    for back in range(1, box):
        sums += z[box - 1 - back : len(z) - back]
    return sums[box:] - sums[:-box]


@dataclass(frozen=True)
class Trigger:
    """edge[n] = Re(gain · (sum(z[n : n + box]) - sum(z[n - box : n]))), which is 1 at the lowest line."""

    gain_re: float
    gain_im: float
    threshold: float
    delay: int  # samples from the front end's trigger to the edge's peak

    @classmethod
    def fit(cls, mean_record: np.ndarray, geometry: Geometry) -> Self:
        """From the mean record of the lowest line, (geometry.before + geometry.after, signals)."""
        box = edge_samples(geometry)
        # A stream has the quiet samples that a short record, such as a Gen3 stamp, lacks.
        padded = np.pad(mean_record, ((2 * box, 0), (0, 0)), mode="edge")
        steps = _steps(padded[geometry.before :][: 4 * box], box)
        peak = int(np.argmax(np.abs(steps)))
        gain = complex(np.complex64(1 / steps[peak]))
        return cls(gain.real, gain.imag, _THRESHOLD, peak - box)

    def find(self, samples: np.ndarray, box: int) -> np.ndarray:
        """The triggers in (samples, signals): edges over the threshold and highest within `box` samples.

        Only peaks with 2 · box samples before them and 2 · box from them on can be judged.
        """
        if len(samples) < 4 * box:
            return np.empty(0, np.int64)
        steps = _steps(samples, box)
        edge = self.gain_re * np.real(steps) - self.gain_im * np.imag(steps)
        peaks = box + np.flatnonzero(edge[box:-box] > self.threshold)
        for apart in range(1, box + 1):
            peaks = peaks[(edge[peaks] > edge[peaks - apart]) & (edge[peaks] >= edge[peaks + apart])]
        return peaks + box - self.delay
