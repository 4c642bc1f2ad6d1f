"""Phase and dissipation about the centre of the loop, found from the pulses instead of a sweep.

Quasiparticles add detuning and loss in a fixed ratio, and S21 is a Möbius map of both, so a decaying pulse
retraces an exact circle through the quiescent point. That circle is the resonance loop tilted by the loss
angle. The map preserves angles, so about its centre the signal and the two-level-system noise keep fixed
directions throughout a pulse, which is what the coordinates are for.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import float32 as f32
from numpy.typing import NDArray

from ..jit import cached_jit

_SHORTEST_ARC_RAD = 0.2
_CURVATURE_SIGMAS = 5.0
_RADIUS_SIGMAS = 4.0  # nearer its centre than this, noise would wrap the phase
# Of x³, x⁵ and so on, good to 2 × 10⁻⁸ up to x = 1 (Abramowitz and Stegun, formula 4.4.49).
_ARCTANGENT = np.array(
    [
        -0.3333314528,
        0.1999355085,
        -0.1420889944,
        0.1065626393,
        -0.0752896400,
        0.0429096138,
        -0.0161657367,
        0.0028662257,
    ],
    f32,
)


@dataclass(frozen=True)
class Loop:
    """Both points are I + iQ from the quiescent point, in the records' units."""

    centre: complex
    middle: complex  # of the arc that pulses sweep; the phase wraps opposite it

    @classmethod
    def fit(cls, decay: NDArray[np.complexfloating], noise: float) -> Self | None:
        """The circle through the quiescent point and the `decay` of a mean pulse, peak first.

        `noise` is the RMS of one sample of one record. Gives None where the arc is too short or too noisy
        to have a centre; I and Q then serve as they are, as a two-signal filter is blind to a rotation.
        """
        if len(decay) < 8 or decay[0] == 0:
            return None
        peak = complex(decay[0])
        z = decay.astype(np.complex128) / peak
        # A circle through 0 is y = tilt x + bend |z|², which stays well posed as it straightens.
        design = np.column_stack([z.real, np.abs(z) ** 2])
        inverse = np.linalg.pinv(design)
        tilt, bend = solution = inverse @ z.imag
        bend_error = np.std(z.imag - design @ solution) * np.linalg.norm(inverse[1])
        if abs(bend) <= _CURVATURE_SIGMAS * bend_error:
            return None
        centre = complex(-tilt, 1) / (2 * bend)
        if 1 / abs(centre) < _SHORTEST_ARC_RAD or abs(centre * peak) < _RADIUS_SIGMAS * noise:
            return None
        swept = np.unwrap(np.angle(1 - z[::-1] / centre))[-1]
        return cls(centre * peak, complex(centre * (1 - np.exp(0.5j * swept)) * peak))

    def coordinates(self, iq: NDArray[np.float32]) -> NDArray[np.float32]:
        """(records, 2, samples) of I and Q from the quiescent point to the same of phase and dissipation.

        Both are scaled by the radius, so that they keep the records' units, and are zero at rest.
        """
        polar = np.array(iq, np.float32, order="C")
        self.convert(polar)
        return polar

    def convert(self, iq: NDArray[np.float32]) -> None:
        """`coordinates` in place, for a contiguous array."""
        turn = 1 / (self.middle - self.centre)
        _to_polar(iq, complex(turn), complex(-self.centre * turn), abs(self.centre))


@cached_jit(fastmath={"contract"}, error_model="numpy")
def _to_polar(iq: NDArray[np.float32], turn: complex, rest: complex, radius: float) -> None:
    """Of turn · z + rest. NumPy's arctangent takes ten times as long without AVX-512."""
    cos, sin, rest_x, rest_y = f32(turn.real), f32(turn.imag), f32(rest.real), f32(rest.imag)
    rest_angle, scale = f32(math.atan2(rest.imag, rest.real)), f32(radius)
    for record in range(len(iq)):
        first, second = iq[record, 0], iq[record, 1]
        for t in range(len(first)):
            x, y = cos * first[t] - sin * second[t] + rest_x, sin * first[t] + cos * second[t] + rest_y
            steep = abs(y) > abs(x)
            ratio = (abs(x) if steep else abs(y)) / ((abs(y) if steep else abs(x)) + f32(1e-30))
            square = ratio * ratio
            fourth = square * square
            even = odd = f32(0)
            for k in range(6, -1, -2):
                even, odd = even * fourth + _ARCTANGENT[k], odd * fourth + _ARCTANGENT[k + 1]
            angle = ratio + ratio * square * (even + square * odd)
            angle = f32(math.pi / 2) - angle if steep else angle
            angle = f32(math.pi) - angle if x < 0 else angle
            first[t] = ((-angle if y < 0 else angle) - rest_angle) * scale
            second[t] = (np.sqrt(x * x + y * y) - f32(1)) * scale
