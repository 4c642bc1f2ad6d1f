"""A simulated sky for a simulated array: a steady blue star and a variable red one, on a faint background."""

import csv
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...model.simulation import SimulatedArray
from ..staging import staged_file

START_UNIX_S = 1_800_000_000.0

_SKY_RUN = 99  # The sky has its own draw of the wander, as each laser's run has.
_ASPECT = 4 / 3  # columns per row
_SEEING = 0.11  # the σ of a star's image, as a share of the array's width
_PERIOD = 0.5  # as a share of the duration


class Source(NamedTuple):
    place: tuple[float, float] | None  # as shares of the array's width and height; None fills it evenly
    rate_hz: float  # at its centre
    power: float  # its photons' density goes as the energy to this power
    variation: float = 0.0  # of its brightness, as a sine


SOURCES = (Source(None, 80, 0), Source((0.3, 0.6), 900, 7), Source((0.7, 0.4), 700, -7, 0.7))


def write_scene(
    folder: Path,
    array: SimulatedArray,
    resonators: int,
    cooldown: int,
    duration_s: float,
    progress: Callable[[int, int], None] = lambda done, total: None,
    *,
    hours: float = 0,
) -> tuple[Path, Path]:
    """Write a stream for each resonator, `hours` into the night. Returns their manifest and the beam map."""
    columns = math.ceil(math.sqrt(_ASPECT * resonators))
    rows = math.ceil(resonators / columns)
    folder.mkdir(parents=True, exist_ok=True)
    progress(0, resonators)
    for index in range(resonators):
        y, x = divmod(index, columns)
        rng, photons = np.random.default_rng([array.seed, index]), []
        for source in SOURCES:
            rate_hz = source.rate_hz
            if source.place:
                distance = math.dist((x + 0.5, y + 0.5), (source.place[0] * columns, source.place[1] * rows))
                rate_hz *= math.exp(-((distance / (_SEEING * columns)) ** 2) / 2)
            photons.append(_photons(source, rate_hz, duration_s, array.preset.lines_ev[[0, -1]], rng))
        arrival_s, energy_ev = map(np.concatenate, zip(*photons, strict=True))
        stream = (
            array.resonator(index, cooldown)
            .at(hours)
            .in_run(_SKY_RUN)
            .stream(duration_s, arrival_s, energy_ev)
        )
        np.savez(
            folder / f"{array.name(index)}.npz",
            stream=stream.samples,
            sample_rate_hz=array.preset.sample_rate_hz,
            start_unix_s=START_UNIX_S + 3600 * hours,
        )
        progress(index + 1, resonators)
    names, manifest, beam_map = (
        map(array.name, range(resonators)),
        folder / "manifest.csv",
        folder / "array.bmap",
    )
    beam_map.write_text(
        "".join(f"{array.name(n)} 0 {n % columns} {n // columns}\n" for n in range(resonators))
    )
    with staged_file(manifest) as staged, staged.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("resonator", "file"), *((name, f"{name}.npz") for name in names)])
    return manifest, beam_map


def _photons(
    source: Source, rate_hz: float, duration_s: float, band_ev: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Arrival times, thinned from the peak rate, and energies by the inverse of their distribution."""
    peak = 1 + source.variation
    arrival_s = rng.uniform(0, duration_s, rng.poisson(peak * rate_hz * duration_s))
    brightness = 1 + source.variation * np.sin(2 * np.pi * arrival_s / (_PERIOD * duration_s))
    arrival_s = arrival_s[rng.uniform(0, peak, len(arrival_s)) < brightness]
    exponent = source.power + 1
    low, high = np.sort(band_ev**exponent)
    return arrival_s, rng.uniform(low, high, len(arrival_s)) ** (1 / exponent)
