"""A physical model of an MKID array, for demonstrations, tests and benchmarks.

resonator = SimulatedArray(PTSI).resonator(0, cooldown=1)
pulses = resonator.laser_runs(300)                      # a calibration data set
fresh = resonator.records(np.linspace(1.0, 1.5, 2000))  # photons between the lines, with the truth
"""

from .array import SimulatedArray
from .presets import INHF, PRESETS, PTSI, Physics, Preset
from .resonator import Health, Records, SimulatedResonator, Stream

__all__ = [
    "INHF",
    "PRESETS",
    "PTSI",
    "Health",
    "Physics",
    "Preset",
    "Records",
    "SimulatedArray",
    "SimulatedResonator",
    "Stream",
]
