"""The trigger for lone pulses: the peak of a short edge filter, whose time is that of any height."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..front_end.geometry import Geometry
from ..jit import cached_jit
from ..vectors import WIDTH, at_least, greater, load, maximum, store, zeros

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
    along, sums = np.zeros(_TILE + 4 * box + WIDTH), np.zeros(_TILE + 4 * box + WIDTH)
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
        for k in range(0, size, WIDTH):
            store(sums, k, zeros())
        run, summed = 1, 0
        while run <= box:
            for k in range(0, size - box + 1 if box & run else 0, WIDTH):
                store(sums, k, load(sums, k) + load(along, k + summed))
            for k in range(0, size - 2 * run + 1 if 2 * run <= box else 0, WIDTH):
                store(along, k, load(along, k) + load(along, k + run))
            run, summed = 2 * run, summed + (box & run)
        edges = along[: size - 2 * box + 1]
        for k in range(0, len(edges), WIDTH):
            store(edges, k, load(sums, k + box) - load(sums, k))
        judged = edges[box:]
        for k in range(0, len(edges) - 2 * box, WIDTH):
            heights = load(judged, k)
            rising = greater(heights, maximum(load(edges, k + box - 1), threshold))
            if not rising & at_least(heights, load(judged, k + 1)):
                continue
            for at in range(k, min(k + WIDTH, len(edges) - 2 * box)):
                apart = 1
                while apart <= box and edges[at + box - apart] < judged[at] >= judged[at + apart]:
                    apart += 1
                if apart > box and judged[at] > threshold:
                    peaks[count], count = start + at + 2 * box, count + 1
    return peaks[:count]
