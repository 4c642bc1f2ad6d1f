"""A simulated array's laser calibration, written as a lab would keep it: pulse files and a manifest."""

import csv
import json
import math
import os
import shutil
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model.simulation import PRESETS, Health, SimulatedArray, SimulatedResonator, Wander
from .errors import FleetError
from .staging import staged_file

MANIFEST = "manifest.csv"
LIGHT_MANIFEST = "light.csv"
TRUTH = "simulation.json"
FIRST_DUSK_UNIX_S = 1_800_000_000.0

_COLUMNS = ("resonator", "file", "kind", "wavelength_nm", "feedline", "frequency_hz")
_SAMPLES = range(32, 65_537)
_RECORDS_AT_ONCE = 2048
_MOST_THREADS = 8
_HIGHEST_RATE_HZ = 1e6
_LONGEST_STREAM = 1 << 25  # samples
_RUN_S = 20.0  # for which each laser is on
_MOST_HOURS = 24
_BIFURCATION = 0.77
_MOST_WANDER = 0.3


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
    wander: Mapping[str, float] | None = None,
    nonlinearity: float = 0.0,
    sweeps: bool = False,
    cable_delay_ns: float = 0.0,
    hours: float | None = None,
    light_hours: Sequence[float] = (),
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Path:
    """Write `pulses` records of each laser line for each resonator, and return the manifest's path.

    `seed` picks the array, `cooldown` its state and `night` the photons. `gains` scales the response of
    the resonators that it names, as a drift would. The manifest appears last, once every file is whole.
    `rich_physics` adds slower decays and an unbalanced mixer. With `count_rate_hz`, each resonator also gets
    `seconds` of continuous light at that rate, with its truth, listed in a second manifest.

    `wander` gives the sizes by which the detectors move, such as `{"gain": 0.01, "night_linewidths": 0.05}`.
    `hours` dates the runs that long after the night's dusk, and `light_hours` gives a dated stream at each of
    those times. `sweeps` adds a frequency sweep of each resonator.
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

    if not 0 <= nonlinearity < _BIFURCATION:
        raise FleetError(
            f"The nonlinearity must be from 0 to below {_BIFURCATION}, where a resonator bifurcates."
        )
    if not all(0 <= each <= _MOST_HOURS for each in (hours or 0, *light_hours)):
        raise FleetError(f"Hours count from dusk, from 0 to {_MOST_HOURS}. For a later day, give the night.")
    if light_hours and count_rate_hz is None:
        raise FleetError("Light at given hours needs a count rate.")
    if not math.isfinite(cable_delay_ns) or (cable_delay_ns and not sweeps):
        raise FleetError("A cable delay must be finite, and shows only in sweeps. Ask for those too.")

    directory = Path(directory)
    kind = PRESETS[preset].rich if rich_physics else PRESETS[preset]
    array = SimulatedArray(kind, seed, dead_fraction, hot_fraction, _wander(wander or {}), nonlinearity)
    light_times = list(dict.fromkeys(light_hours)) or [hours]
    light *= len(light_times)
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
    extras = {"rich_physics": rich_physics, "count_rate_hz": count_rate_hz, "nonlinearity": nonlinearity}
    extras |= {"wander": dict(wander or {}), "hours": hours, "cable_delay_ns": cable_delay_ns}
    truth |= {name: value for name, value in extras.items() if value}
    for fault in (Health.DEAD, Health.HOT):
        truth[fault.value] = [name for name, state in health.items() if state is fault]
    (directory / TRUTH).write_text(json.dumps(truth, indent=2) + "\n", encoding="utf-8")

    delay_s = 1e-9 * cable_delay_ns if sweeps else None
    night_of_runs = _Night(
        directory, array, cooldown, night, pulses, noise_records, samples, gains, hours, delay_s
    )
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
                night_of_runs.write_light(index, count_rate_hz, seconds, at, len(light_times) > 1)
                for index in range(resonators)
                for at in light_times
            ]
            with (
                staged_file(directory / LIGHT_MANIFEST) as listed,
                listed.open("w", newline="", encoding="utf-8") as text,
            ):
                csv.writer(text).writerows([_COLUMNS[:2], *streams])
    return manifest


def _wander(sizes: Mapping[str, float]) -> Wander:
    names = [field.name for field in fields(Wander)]
    for name, size in sizes.items():
        if name not in names:
            raise FleetError(f"There is no wander named {name!r}. Choose from {', '.join(names)}.")
        if name == "settling_hours":
            if not size > 0:
                raise FleetError(f"settling_hours is {size}, but must be above 0.")
        elif not abs(size) <= (_MOST_WANDER if name.endswith("gain") else 1):
            raise FleetError(f"The wander {name} is {size}. Give a share, such as 0.01 for 1%.")
    return Wander(**sizes)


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
    hours: float | None  # after dusk; None leaves the runs undated
    sweep_delay_s: float | None  # None takes no sweep

    def write(self, index: int) -> list[tuple[object, ...]]:
        """Write one resonator's files and return their manifest rows."""
        preset, name, feedline = self.array.preset, self.array.name(index), self.array.feedline(index)
        resonator = self._resonator(index, self.hours)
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
            self._save(file, self.pulses, blocks, len(rows))
            rows.append((name, file, "pulses", wavelength_nm, *tone))
        if self.noise_records:
            run, file = resonator.in_run(len(rows), self.night), f"{folder}/{name}_noise.npz"
            blocks = (
                run.noise(count, block, samples=self.samples) for block, count in _blocks(self.noise_records)
            )
            self._save(file, self.noise_records, blocks, len(rows))
            rows.append((name, file, "noise", "", *tone))
        if self.sweep_delay_s is not None:
            run, file = resonator.in_run(len(preset.lines_ev) + 2, self.night), f"{folder}/{name}_sweep.npz"
            sweep, dated = run.sweep(delay_s=self.sweep_delay_s), self._date(self.hours, len(rows))
            np.savez(self.directory / file, sweep=sweep.samples, frequency_hz=sweep.frequency_hz, **dated)
            rows.append((name, file, "sweep", "", *tone))
        return rows

    def write_light(
        self, index: int, rate_hz: float, seconds: float, hours: float | None, several: bool
    ) -> tuple[str, str]:
        """Write one resonator's plain stream, in which the lasers' lines are mixed, and return its row."""
        preset, name = self.array.preset, self.array.name(index)
        run = self._resonator(index, hours).in_run(len(preset.lines_ev) + 1, self.night)
        stream = run.light(seconds, rate_hz, preset.lines_ev)
        file = f"feedline{self.array.feedline(index)}/{name}_light{f'_{hours:g}h' if several else ''}.npz"
        np.savez(
            self.directory / file,
            stream=stream.samples,
            sample_rate_hz=preset.sample_rate_hz,
            true_time_s=stream.arrival_s,
            true_energy_ev=stream.energy_ev,
            **self._date(hours, len(preset.lines_ev) + 2),
        )
        return name, file

    def _resonator(self, index: int, hours: float | None) -> SimulatedResonator:
        gain = self.gains.get(self.array.name(index), 1.0)
        return self.array.resonator(index, self.cooldown).drifted(gain=gain).at(hours or 0)

    def _date(self, hours: float | None, earlier_runs: int) -> dict[str, Any]:
        if hours is None:
            return {}
        return {"start_unix_s": FIRST_DUSK_UNIX_S + 3600 * (24 * self.night + hours) + _RUN_S * earlier_runs}

    def _save(self, file: str, records: int, blocks: Iterator[NDArray[np.int16]], earlier_runs: int) -> None:
        """As `numpy.savez` would, without holding the whole run in memory."""
        preset = self.array.preset
        beside = self._date(self.hours, earlier_runs)
        if beside:
            beside["time_s"] = np.linspace(0, _RUN_S, records, endpoint=False)
        beside |= {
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
            for key, value in beside.items():
                with archive.open(f"{key}.npy", "w") as member:
                    np.save(member, value)


def _blocks(records: int) -> Iterator[tuple[int, int]]:
    """Each block's number and size."""
    return enumerate(min(_RECORDS_AT_ONCE, records - start) for start in range(0, records, _RECORDS_AT_ONCE))
