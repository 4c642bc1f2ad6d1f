"""How simulated detectors move: at random from one run to the next, and steadily through a night."""

import math
from dataclasses import dataclass

NIGHT_HOURS = 10.0


@dataclass(frozen=True)
class Wander:
    """A gain is a share of the response per eV. A detuning is in linewidths, positive as a photon's is."""

    # The RMS from run to run: of each resonator by itself, and of the whole array together.
    gain: float = 0.0
    linewidths: float = 0.0
    array_gain: float = 0.0
    array_linewidths: float = 0.0
    electronic_gain: float = 0.0  # of the readout, which scales all of I and Q

    # The typical resonator's change in the ten hours after dusk.
    night_gain: float = 0.0
    night_linewidths: float = 0.0
    night_spread: float = 0.2  # the RMS share by which a resonator's change differs from the typical one
    settling_hours: float = 10.0  # the change slows with this time constant; infinity makes it linear

    def share_of_night(self, hours: float) -> float:
        """How much of the night's change has happened `hours` after dusk."""
        if math.isinf(self.settling_hours):
            return hours / NIGHT_HOURS
        return math.expm1(-hours / self.settling_hours) / math.expm1(-NIGHT_HOURS / self.settling_hours)


STEADY = Wander()
# An ordinary lab, as the demo and the benchmarks of false alarms have it.
ORDINARY = Wander(
    gain=0.007,
    linewidths=0.007,
    array_gain=0.007,
    array_linewidths=0.007,
    night_gain=-0.03,
    night_linewidths=0.05,
)
