"""The trigger for lone pulses: the peak of a short edge filter, whose time is that of any height."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..front_end.geometry import Geometry
from ..jit import cached_jit

_THRESHOLD = 0.5  # of the lowest calibration line's edge
_TILE = 1024  # edges at a time, to stay in cache


def edge_samples(geometry: Geometry) -> int:
    """The length of the filter's two boxes: about a sixth of a decay time, but enough to average noise."""
    return max(1, min(max(8, geometry.window * geometry.decimation // 32), geometry.after // 2))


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
        z = padded[geometry.before :][: 4 * box].astype(np.float64) @ [1, 1j][: padded.shape[1]]
        sums = np.convolve(z, np.ones(box), "valid")
        steps = sums[box:] - sums[:-box]
        peak = int(np.argmax(np.abs(steps)))
        gain = complex(np.complex64(1 / steps[peak]))
        return cls(gain.real, gain.imag, _THRESHOLD, peak - box)

    def find(self, samples: np.ndarray, box: int) -> np.ndarray:
        """The triggers in (samples, signals): edges over the threshold and highest within `box` samples.

        Only peaks with 2 · box samples before them and 2 · box from them on can be judged.
        """
        samples = np.ascontiguousarray(samples, np.float32)
        return _peaks(samples, self.gain_re, self.gain_im, self.threshold, box) - self.delay


@cached_jit(nogil=True)
def _peaks(samples: np.ndarray, gain_re: float, gain_im: float, threshold: float, box: int) -> np.ndarray:
    peaks, count = np.empty(len(samples) // box + 1, np.int64), 0
    along, sums = np.empty(_TILE + 4 * box), np.empty(_TILE + 4 * box)
    for start in range(0, len(samples) - 4 * box + 1, _TILE):
        flat = samples[start : start + _TILE + 4 * box - 1].ravel()
        size = len(flat) // samples.shape[1]
        if samples.shape[1] == 2:
            for k in range(size):
                along[k] = gain_re * flat[2 * k] - gain_im * flat[2 * k + 1]
        else:
            for k in range(size):
                along[k] = gain_re * flat[k]
        # Each box is summed from runs of 1, 2, 4 … samples in a fixed order, so that no value depends on
        # where a stream was cut into blocks.
        sums[:] = 0
        run, summed = 1, 0
        while run <= box:
            if box & run:
                part = along[summed:]
                for k in range(size - box + 1):
                    sums[k] += part[k]
                summed += run
            later = along[run:]
            for k in range(size - 2 * run + 1):
                along[k] += later[k]
            run *= 2
        edges, later = along[: size - 2 * box + 1], sums[box:]
        for k in range(len(edges)):
            edges[k] = later[k] - sums[k]
        judged = edges[box:]
        for k in range(len(edges) - 2 * box):
            if judged[k] > threshold:
                apart = 1
                while apart <= box and edges[k + box - apart] < judged[k] >= judged[k + apart]:
                    apart += 1
                if apart > box:
                    peaks[count], count = start + k + 2 * box, count + 1
    return peaks[:count]
