"""A simulated array's laser calibration, written as a lab would keep it: pulse files and a manifest."""

import csv
import json
import os
import shutil
import zipfile
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..model.simulation import PRESETS, Health, SimulatedArray
from .errors import FleetError
from .staging import staged_file

MANIFEST = "manifest.csv"
LIGHT_MANIFEST = "light.csv"
TRUTH = "simulation.json"

_COLUMNS = ("resonator", "file", "kind", "wavelength_nm", "feedline", "frequency_hz")
_SAMPLES = range(32, 65_537)
_RECORDS_AT_ONCE = 2048
_MOST_THREADS = 8
_HIGHEST_RATE_HZ = 1e6
_LONGEST_STREAM = 1 << 25  # samples


def simulate(
    directory: Path | str,
    preset: str = "ptsi",
    resonators: int = 8,
    pulses: int = 300,
    *,
    cooldown: int = 1,
    night: int = 0,
    seed: int = 0,
    samples: int | None = None,
    noise_records: int = 0,
    dead_fraction: float = 0.0,
    hot_fraction: float = 0.0,
    gains: Mapping[str, float] | None = None,
    rich_physics: bool = False,
    count_rate_hz: float | None = None,
    seconds: float = 0.2,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Path:
    """Write `pulses` records of each laser line for each resonator, and return the manifest's path.

    `seed` picks the array, `cooldown` its state and `night` the photons. `gains` scales the response of
    the resonators that it names, as a drift would. The manifest appears last, once every file is whole.
    `rich_physics` adds slower decays and an unbalanced mixer. With `count_rate_hz`, each resonator also gets
    `seconds` of continuous light at that rate, with its truth, listed in a second manifest.
    """
    if preset not in PRESETS:
        raise FleetError(f"There is no preset {preset!r}. Choose from {', '.join(PRESETS)}.")
    if min(resonators, pulses) < 1 or min(cooldown, night, seed, noise_records) < 0:
        raise FleetError("resonators and pulses must be at least 1, and no count or seed may be negative.")
    if not (dead_fraction >= 0 and hot_fraction >= 0 and dead_fraction + hot_fraction <= 1):
        raise FleetError("The dead and hot fractions must be at least 0 and add up to at most 1.")
    samples = PRESETS[preset].samples if samples is None else samples
    if samples not in _SAMPLES:
        raise FleetError(f"A record must have {_SAMPLES[0]} to {_SAMPLES[-1]} samples, not {samples}.")

    light = 0 if count_rate_hz is None else seconds * PRESETS[preset].sample_rate_hz
    if count_rate_hz is not None and not (
        0 < count_rate_hz <= _HIGHEST_RATE_HZ and 1 <= light <= _LONGEST_STREAM
    ):
        longest_s = _LONGEST_STREAM / PRESETS[preset].sample_rate_hz
        raise FleetError(
            f"Continuous light needs a count rate above 0 and up to {_HIGHEST_RATE_HZ:,.0f} a second, "
            f"and up to {longest_s:.0f} seconds."
        )

    directory = Path(directory)
    array = SimulatedArray(
        PRESETS[preset].rich if rich_physics else PRESETS[preset], seed, dead_fraction, hot_fraction
    )
    records = resonators * (pulses * len(array.preset.wavelengths_nm) + noise_records)
    _check_room(directory, (records * samples + resonators * round(light)) * 2 * np.dtype(np.int16).itemsize)
    health = {array.name(index): array.health(index) for index in range(resonators)}
    gains = dict(gains or {})
    for name, gain in gains.items():
        if name not in health:
            raise FleetError(f"There is no resonator {name!r}: the IDs run from 10000 to {list(health)[-1]}.")
        if not 0 < gain < 100:
            raise FleetError(f"Resonator {name}: the gain is {gain}. Give a factor such as 1.03.")

    directory.mkdir(parents=True, exist_ok=True)
    manifest = directory / MANIFEST
    manifest.unlink(missing_ok=True)
    (directory / LIGHT_MANIFEST).unlink(missing_ok=True)
    truth = {"preset": preset, "seed": seed, "cooldown": cooldown, "night": night, "gains": gains}
    truth |= {"rich_physics": True} if rich_physics else {}
    truth |= {"count_rate_hz": count_rate_hz} if count_rate_hz else {}
    for fault in (Health.DEAD, Health.HOT):
        truth[fault.value] = [name for name, state in health.items() if state is fault]
    (directory / TRUTH).write_text(json.dumps(truth, indent=2) + "\n", encoding="utf-8")

    night_of_runs = _Night(directory, array, cooldown, night, pulses, noise_records, samples, gains)
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    with (
        staged_file(manifest) as staged,
        staged.open("w", newline="", encoding="utf-8") as file,
        ThreadPoolExecutor(threads) as pool,
    ):
        table = csv.writer(file)
        table.writerow(_COLUMNS)
        progress(0, resonators)
        for done, rows in enumerate(pool.map(night_of_runs.write, range(resonators)), start=1):
            table.writerows(rows)
            progress(done, resonators)
        if count_rate_hz:
            # One at a time, since each stream is held whole.
            streams = [
                night_of_runs.write_light(index, count_rate_hz, seconds) for index in range(resonators)
            ]
            with (
                staged_file(directory / LIGHT_MANIFEST) as listed,
                listed.open("w", newline="", encoding="utf-8") as text,
            ):
                csv.writer(text).writerows([_COLUMNS[:2], *streams])
    return manifest


def _check_room(directory: Path, size_bytes: int) -> None:
    for name in (MANIFEST, LIGHT_MANIFEST):
        if (directory / name).exists() and not (directory / TRUTH).exists():
            raise FleetError(f"{directory / name} exists and is not simulated. Choose another folder.")
    existing = next(
        folder for folder in (directory.absolute(), *directory.absolute().parents) if folder.exists()
    )
    free_bytes = shutil.disk_usage(existing).free
    if size_bytes > free_bytes:
        raise FleetError(
            f"{directory}: the files need {size_bytes / 1e9:,.1f} GB and {free_bytes / 1e9:,.1f} GB is free. "
            "Ask for fewer resonators or pulses, or for shorter records with --samples."
        )


@dataclass(frozen=True)
class _Night:
    """The runs that every resonator is given."""

    directory: Path
    array: SimulatedArray
    cooldown: int
    night: int
    pulses: int
    noise_records: int
    samples: int
    gains: Mapping[str, float]

    def write(self, index: int) -> list[tuple[object, ...]]:
        """Write one resonator's files and return their manifest rows."""
        preset, name, feedline = self.array.preset, self.array.name(index), self.array.feedline(index)
        resonator = self.array.resonator(index, self.cooldown).drifted(gain=self.gains.get(name, 1.0))
        tone = (feedline, round(resonator.physics.frequency_hz))
        folder = f"feedline{feedline}"
        (self.directory / folder).mkdir(exist_ok=True)

        rows: list[tuple[object, ...]] = []
        wavelengths_nm = sorted(preset.wavelengths_nm, reverse=True)
        for line, (wavelength_nm, energy_ev) in enumerate(zip(wavelengths_nm, preset.lines_ev, strict=True)):
            run, file = resonator.in_run(line, self.night), f"{folder}/{name}_{wavelength_nm:g}nm.npz"
            blocks = (
                run.records(np.full(count, energy_ev), block, contaminated=True, samples=self.samples).traces
                for block, count in _blocks(self.pulses)
            )
            self._save(file, self.pulses, blocks)
            rows.append((name, file, "pulses", wavelength_nm, *tone))
        if self.noise_records:
            run, file = resonator.in_run(len(rows), self.night), f"{folder}/{name}_noise.npz"
            blocks = (
                run.noise(count, block, samples=self.samples) for block, count in _blocks(self.noise_records)
            )
            self._save(file, self.noise_records, blocks)
            rows.append((name, file, "noise", "", *tone))
        return rows

    def write_light(self, index: int, rate_hz: float, seconds: float) -> tuple[str, str]:
        """Write one resonator's plain stream, in which the lasers' lines are mixed, and return its row."""
        preset, name = self.array.preset, self.array.name(index)
        resonator = self.array.resonator(index, self.cooldown).drifted(gain=self.gains.get(name, 1.0))
        stream = resonator.in_run(len(preset.lines_ev) + 1, self.night).light(
            seconds, rate_hz, preset.lines_ev
        )
        file = f"feedline{self.array.feedline(index)}/{name}_light.npz"
        np.savez(
            self.directory / file,
            stream=stream.samples,
            sample_rate_hz=preset.sample_rate_hz,
            true_time_s=stream.arrival_s,
            true_energy_ev=stream.energy_ev,
        )
        return name, file

    def _save(self, file: str, records: int, blocks: Iterator[NDArray[np.int16]]) -> None:
        """As `numpy.savez` would, without holding the whole run in memory."""
        preset = self.array.preset
        scalars = {
            "sample_rate_hz": preset.sample_rate_hz,
            "trigger_index": preset.trigger_index(self.samples),
        }
        header = {
            "descr": np.dtype(np.int16).str,
            "fortran_order": False,
            "shape": (records, self.samples, 2),
        }
        with zipfile.ZipFile(self.directory / file, "w") as archive:
            with archive.open("traces.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                for block in blocks:
                    member.write(block.data)
            for key, value in scalars.items():
                with archive.open(f"{key}.npy", "w") as member:
                    np.save(member, value)


def _blocks(records: int) -> Iterator[tuple[int, int]]:
    """Each block's number and size."""
    return enumerate(min(_RECORDS_AT_ONCE, records - start) for start in range(0, records, _RECORDS_AT_ONCE))
