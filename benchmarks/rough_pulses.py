"""Detectors that are harder on a calibration than the presets, and their runs as a lab's files.

They have the slower decays and the unbalanced mixer of the rich physics, and a trigger that jitters by most
of a sample. Where a photon lands matters twice as much, and two-level systems are noisier by half.
"""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
from venom_fleet.model.pulses import HC_EV_NM, Pulses
from venom_fleet.model.simulation import PRESETS, SimulatedArray
from venom_fleet.model.simulation.presets import Physics, Preset

from .expected import sure

PULSES_A_LINE = 300


def _roughened(preset: Preset, samples: int) -> Preset:
    physics = preset.rich.physics
    physics = replace(
        physics,
        jitter_samples=0.8,
        position_scatter=2 * physics.position_scatter,
        tls_noise=1.5 * physics.tls_noise,
    )
    return replace(preset, physics=physics, samples=samples)


ROUGH = {"ptsi": _roughened(PRESETS["ptsi"], 1600), "inhf": _roughened(PRESETS["inhf"], 2560)}


def in_floats(traces: np.ndarray) -> np.ndarray:
    """With the off-resonance transmission near 1."""
    return traces * np.float32(1 / abs(Physics.gain_counts))


def laser_runs(array: SimulatedArray, index: int, cooldown: int = 1) -> Pulses:
    pulses = array.resonator(index, cooldown).laser_runs(PULSES_A_LINE)
    return replace(pulses, traces=in_floats(pulses.traces))


def write_runs(folder: Path, array: SimulatedArray, resonators: int, cooldown: int) -> Path:
    """A file of complex64 records for each line of each resonator. Returns the manifest."""
    folder.mkdir(parents=True)
    rows = [("resonator", "file", "wavelength_nm")]
    for index in range(resonators):
        pulses, name = laser_runs(array, index, cooldown), array.name(index)
        for line_ev in pulses.lines_ev:
            wavelength_nm = f"{HC_EV_NM / line_ev:.0f}"
            rows.append((name, f"{name}_{wavelength_nm}.npz", wavelength_nm))
            np.savez(
                folder / rows[-1][1],
                traces=pulses.traces[pulses.energy_ev == line_ev].view(np.complex64)[..., 0],
                sample_rate_hz=pulses.sample_rate_hz,
                trigger_index=sure(pulses.trigger_index),
            )
    with (folder / "manifest.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    return folder / "manifest.csv"
