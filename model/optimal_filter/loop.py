"""Phase and dissipation about the centre of the loop, found from the pulses instead of a sweep.

Quasiparticles add detuning and loss in a fixed ratio, and S21 is a Möbius map of both, so a decaying pulse
retraces an exact circle through the quiescent point. That circle is the resonance loop tilted by the loss
angle. The map preserves angles, so about its centre the signal and the two-level-system noise keep fixed
directions throughout a pulse, which is what the coordinates are for.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

_SHORTEST_ARC_RAD = 0.2
_CURVATURE_SIGMAS = 5.0
_RADIUS_SIGMAS = 4.0  # nearer its centre than this, noise would wrap the phase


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
        radius = abs(self.centre)
        turn = 1 / (self.middle - self.centre)
        rest = -self.centre * turn
        rotation = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]], np.float32)
        polar = rotation @ iq
        polar += np.array([[rest.real], [rest.imag]], np.float32)
        x, y = polar[:, 0], polar[:, 1]
        x[:], y[:] = np.arctan2(y, x), np.sqrt(x * x + y * y)
        polar -= np.array([[np.angle(rest)], [1]], np.float32)
        polar *= radius
        return polar
