"""Observations for `tiny_array`: short streams whose photons are known, and their manifests."""

import csv
import functools

import numpy as np
from venom_fleet.model.simulation import PTSI, SimulatedArray

START_UNIX_S = 1_700_000_000.25
DURATION_S = 0.05
MARGINS_S = 195e-6  # at the two ends of a stream, where no pulse fits
ARRIVAL_S = np.arange(0.001, 0.049, 0.001)
ENERGY_EV = np.resize([1.05, 1.2, 1.4], len(ARRIVAL_S))


def resonator(name, cooldown=1):
    return SimulatedArray(PTSI, dead_fraction=0.2).resonator(int(name) - 10_000, cooldown)


@functools.cache
def samples(name, cooldown=1):
    return resonator(name, cooldown).stream(DURATION_S, ARRIVAL_S, ENERGY_EV).samples


def write_stream(file, stream, **others):
    usual = {"stream": stream, "sample_rate_hz": PTSI.sample_rate_hz, "start_unix_s": START_UNIX_S}
    np.savez(file, **{key: value for key, value in (usual | others).items() if value is not None})


def write_manifest(folder, *rows, more=()):
    with (folder / "sky.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("resonator", "file", *more), *rows])
    return folder / "sky.csv"


def write_sky(folder, names, cooldown=1):
    """A stream for each, named after it."""
    folder.mkdir(exist_ok=True)
    for name in names:
        write_stream(folder / f"{name}.npz", samples(name, cooldown))
    return write_manifest(folder, *((name, f"{name}.npz") for name in names))
