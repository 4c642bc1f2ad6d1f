"""Figures for a notebook. They are pyplot's, so that it shows them."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from ...model.calibration.calibrate import Calibrated
from ...model.calibration.run_gains import RunHeight
from ...model.robust import FWHM_PER_SIGMA
from ..catalog.pictures import height_bins
from ..registry.spectrum import plot_spectra

_ENERGY = "Photon energy (eV)"
_HEIGHT = "Pulse height (highest run = 1)"
_BASELINE_SHARE = 2  # The first half of the samples before the trigger is surely quiet.


def plot_calibration(calibrated: Calibrated) -> Figure:
    panels: Any = [["spectra"] * 3, ["response", "bias", "r"]]
    figure, axes = plt.subplot_mosaic(panels, figsize=(10, 6), layout="constrained")
    plot_spectra(axes["spectra"], calibrated)

    summary, before = calibrated.pulse_summary, calibrated.estimator.front_end.geometry.before
    baselines = summary.mean_records[:, : max(before // _BASELINE_SHARE, 1)].mean(axis=1, keepdims=True)
    peaks = np.linalg.norm(summary.mean_records - baselines, axis=2).max(axis=1)
    axes["response"].plot(summary.lines_ev, peaks, "o-", color="0.3")
    axes["response"].set(xlabel=_ENERGY, ylabel="Mean pulse's peak (record units)", title="Response")

    estimators = (
        (calibrated.score, {"label": "VENOM", "fmt": "o-", "color": "C0"}),
        (calibrated.filter_score, {"label": "Optimal filter", "fmt": "d:", "color": "0.4", "mfc": "none"}),
    )
    for score, style in estimators:
        energy_ev, pulses, r, r_error, bias = np.array(
            [(line.energy_ev, line.pulses, line.r, line.r_error, line.bias) for line in score.lines]
        ).T
        axes["r"].errorbar(energy_ev, r, r_error, **style)
        axes["bias"].errorbar(energy_ev, 100 * bias, 100 / (FWHM_PER_SIGMA * r * np.sqrt(pulses)), **style)
    axes["bias"].axhline(0, color="0.8", linewidth=1, zorder=0)
    axes["bias"].set(xlabel=_ENERGY, ylabel="Estimated less true energy (%)", title="Bias")
    axes["r"].set(xlabel=_ENERGY, ylabel="R = E/ΔE, held out", title="Resolving power")
    axes["r"].legend(fontsize="small")
    return figure


def plot_runs(runs: Sequence[RunHeight], suspects: Sequence[bool]) -> Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    edges = height_bins(runs)
    energy_ev, expected = np.array([(run.energy_ev, run.expected) for run in runs]).T
    right.plot(energy_ev, expected, "_", color="0.4", markersize=18, label="expected from the other runs")
    for number, (run, suspect) in enumerate(zip(runs, suspects, strict=True)):
        colour, counts = f"C{number}", np.histogram(run.heights, edges)[0]
        left.stairs(counts, edges, color=colour, fill=suspect, alpha=0.5 if suspect else 1, label=run.name)
        right.errorbar(run.energy_ev, run.height, run.error, fmt="o", color=colour)
        if suspect and np.isfinite(run.expected):
            right.vlines(run.energy_ev, run.expected, run.height, color="firebrick")
            text, place = f"{run.name}: {run.miss:+.1%} in energy", (run.energy_ev, run.height)
            shift, side = (-8, "right") if run.energy_ev > energy_ev.mean() else (8, "left")
            right.annotate(text, place, (shift, -3), textcoords="offset points", ha=side, color="firebrick")
    left.set(xlabel=_HEIGHT, ylabel="Pulses per bin")
    right.set(xlabel=_ENERGY, ylabel=_HEIGHT)
    right.margins(0.15)
    for axes in (left, right):
        axes.legend(fontsize="small")
    return figure
