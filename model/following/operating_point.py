"""Where a resonator rested during its calibration, and the circle on which its pulses ran.

S21 is a Möbius map of a resonator's detuning and loss. With z = I + iQ, therefore,

    w = (z - rest) / unit,    s = w / (1 - bend · w)

is linear in both, if `rest + unit / bend` is the loop's far point. A pulse moves s along the real axis, to
about 1 for the highest line, and a drift of the tone adds a constant to s.
"""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class LevelSlope:
    """The relative change of a reading when the quiescent level rises by one height."""

    value: float = 0.0
    error: float = 0.0


@dataclass(frozen=True)
class OperatingPoint:
    """`rest`, `unit` and `noise` are in the records' units. Other lengths are in heights, that is |unit|."""

    rest: complex
    unit: complex  # as long as the highest line's pulse, and along the pulses' tangent at `rest`
    noise: float  # the RMS of `noise_samples` quiet samples about their mean
    noise_samples: int
    decay_samples: float
    bend: complex = 0j  # 0 where the records show no loop
    bend_error: float = 0.0  # of its real part, which a circle does not give
    detuning: complex = 1 + 0j  # the direction in which a drift of the tone moves s
    detuning_error: float = 0.15  # of that direction, in radians
    swept: bool = False  # a sweep gave those two
    kerr: complex = 0j  # the drive adds kerr · |1 - bend · w|² to s
    angle_error: float = 0.02  # how far the pulses may point off the circle with nothing changed, in radians
    noise_error: float = 0.03  # how far the noise may differ with nothing changed, as a share
    offset_scatter: float = 0.008  # of the mixer's offset from run to run, in I and in Q
    level_scatter: float = np.inf  # of the quiescent level within a run
    roughness: float = 0.05  # of quiet samples: see `Survey`
    slopes: dict[str, LevelSlope] = field(default_factory=dict)  # by estimator, where there is no loop

    def slope(self, estimator: str) -> LevelSlope:
        return self.slopes.get(estimator, LevelSlope())

    def linear(self, w: np.ndarray) -> np.ndarray:
        return w / (1 - self.bend * w)


def as_complex(samples: np.ndarray) -> np.ndarray:
    """I + iQ in single precision, from (..., signals). One signal has Q = 0."""
    if samples.shape[-1] == 1:
        return samples[..., 0].astype(np.complex64)
    return np.ascontiguousarray(samples, np.float32).view(np.complex64)[..., 0]
