"""The lengths of the front end that measures photons on each other's tails."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

TICK = 64  # native samples between updates of the tracked quiescent point
# The whole numbers of a geometry, which are all that firmware needs beside its tables.
LENGTHS = (
    *("box", "window", "lead", "edge_samples", "onset", "reach", "delay", "rise_boxes"),
    *("quiet_samples", "lone_samples", "settling_samples", "tracking_samples"),
)

_BOXES_PER_DECAY = 20
_WINDOW, _LEAD = 64, 16
_FEWEST_AFTER = 8
_EDGE_RISES, _EDGE_SAMPLES = 11, (4, 128)
_EDGE_SIGNAL_TO_NOISE = 35  # that the mean pulse should reach over one half of the edge filter
_MEDIAN_RISES = 1.68  # the pulse 1 - (1 + t / rise) exp(-t / rise) is half way up after this many
_QUIET_DECAYS, _LONE_DECAYS = 2.5, 5
_TRACKING_DECAYS = 64


@dataclass(frozen=True)
class TailGeometry:
    """A board's channels share these. Lengths are in native samples, unless they say boxes."""

    box: int  # samples that are averaged into one value of the window
    window: int  # boxes
    lead: int  # those of them that come before the photon
    edge_samples: int  # each half of the trigger's filter
    rise_samples: float
    decay_samples: float  # every channel's pulses are converted to this decay

    @classmethod
    def of(cls, rise: float, decay: float, signal_to_noise: float, after: int) -> Self:
        """For pulses that rise and decay so, with a peak of `signal_to_noise` times one sample's noise.

        Records hold `after` samples of them.
        """
        edge = max(_EDGE_RISES * rise, (_EDGE_SIGNAL_TO_NOISE / signal_to_noise) ** 2)
        edge = int(np.clip(round(min(edge, decay, after / 3)), *_EDGE_SAMPLES))
        box = max(1, round(min(decay, after / 3) / _BOXES_PER_DECAY))
        boxes = min(_WINDOW - _LEAD, max(_FEWEST_AFTER, after * 7 // 8 // box))
        rise = float(np.float32(np.clip(rise, 0.4, edge / 5)))
        return cls(box, _LEAD + boxes, _LEAD, edge, rise, float(np.float32(max(decay, 4))))

    @property
    def ratio(self) -> float:
        """ρ: what one sample leaves of a pulse."""
        return float(np.float32(math.exp(-1 / self.decay_samples)))

    @property
    def onset(self) -> int:
        """From a photon's first box to the peak of its edge."""
        return math.ceil((_MEDIAN_RISES + 0.3) * self.rise_samples + 1)

    @property
    def reach(self) -> int:
        """An edge triggers if it is the highest this far either side."""
        return max(2, math.ceil(2 * self.rise_samples))

    @property
    def delay(self) -> int:
        """From the first sample of a photon's first box to the sample that makes it trigger."""
        return self.onset + self.edge_samples - 1 + self.reach

    @property
    def rise_boxes(self) -> int:
        """A photon's first boxes, in which it still rises."""
        return math.ceil((self.onset + 4 * self.rise_samples) / self.box)

    @property
    def quiet_samples(self) -> int:
        """How long after a photon the samples begin to count towards the quiescent point."""
        return round(_QUIET_DECAYS * self.decay_samples)

    @property
    def lone_samples(self) -> int:
        """A photon this long after the last, with a whole window, is lone."""
        return round(_LONE_DECAYS * self.decay_samples)

    @property
    def settling_samples(self) -> int:
        """The fewest quiet samples that fix the quiescent point."""
        return max(round(self.decay_samples), 2 * TICK)

    @property
    def tracking_samples(self) -> int:
        """The quiescent point is an average over this many, a power of two."""
        return 1 << round(math.log2(max(_TRACKING_DECAYS * self.decay_samples, 16 * TICK)))

    @cached_property
    def taps(self) -> np.ndarray:
        """The trigger's filter, oldest sample first. It gives a pulse 1 at its edge, and a tail 0.

        Its slope is a broad box less the pulse's own slope, so its peak is the least-squares time of an edge
        between two unknown levels.
        """
        half = self.edge_samples
        time = np.arange(-half, half) + 0.5
        rises = np.maximum(time / self.rise_samples + _MEDIAN_RISES, 0)
        risen = 1 - (1 + rises) * np.exp(-rises)
        taps = risen - (time + half) / (2 * half)
        tail = self.ratio ** (time + self.onset - 0.5)
        taps -= taps @ tail / tail.sum()
        return (taps / (taps @ (risen * tail))).astype(np.float32)

    @cached_property
    def decay(self) -> np.ndarray:
        """(window,): the mean of ρᵗ over each box, with t = 0 at the photon's first sample."""
        time = np.arange(-self.lead * self.box, (self.window - self.lead) * self.box)
        return (self.ratio**time).reshape(self.window, self.box).mean(axis=1).astype(np.float32)
