"""One resonator trained for a count rate, with the rich physics, and the truth about its photons."""

import functools

import numpy as np
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.measuring.meter import Meter
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PTSI, SimulatedArray

RATE_HZ = 5000
RESONATOR = SimulatedArray(PTSI.rich).resonator(0)
RECIPE = FAST.with_settings({"count_rate_hz": RATE_HZ, "training": {"pulses": 40_000, "escalate": False}})


@functools.cache
def calibrated():
    return calibrate(RESONATOR.laser_runs(200), RECIPE)


@functools.cache
def light(rate_hz=RATE_HZ, photons=2500, drift=0):
    return RESONATOR.light(photons / rate_hz, rate_hz, PTSI.lines_ev, drift=drift)


def listed(meter: Meter, blocks):
    return np.concatenate([*map(meter.feed, blocks), meter.finish()])


def photons(samples, name="venom", model=None):
    return listed(Meter.for_calibration(model or calibrated(), name), [samples])


def truth(rows, stream):
    """The arrival in samples, and the energy, of the true photon nearest each row."""
    arrival = stream.arrival_s * PTSI.sample_rate_hz
    nearest = np.abs(rows["arrival"][:, None] - arrival).argmin(axis=1)
    return arrival[nearest], stream.energy_ev[nearest]
