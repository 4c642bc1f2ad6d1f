"""A physical model of an MKID array, for demonstrations, tests and benchmarks.

resonator = SimulatedArray(PTSI).resonator(0, cooldown=1)
pulses = resonator.laser_runs(300)                      # a calibration data set
fresh = resonator.records(np.linspace(1.0, 1.5, 2000))  # photons between the lines, with the truth
moved = resonator.drifted(gain=0.97, linewidths=0.03)   # has the same methods, such as `light` and `sweep`
dawn = SimulatedArray(PTSI, wander=ORDINARY).resonator(0).at(hours=10).laser_runs(300)
"""

from .array import SimulatedArray
from .presets import INHF, PRESETS, PTSI, Physics, Preset
from .resonator import Health, Records, SimulatedResonator, Stream
from .wander import ORDINARY, STEADY, Wander

__all__ = [
    "INHF",
    "ORDINARY",
    "PRESETS",
    "PTSI",
    "STEADY",
    "Health",
    "Physics",
    "Preset",
    "Records",
    "SimulatedArray",
    "SimulatedResonator",
    "Stream",
    "Wander",
]
