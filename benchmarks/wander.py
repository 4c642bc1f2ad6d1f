"""Calibration with 1% of gain and 1% of a linewidth of wander between the lasers, on simulated resonators.

python -m benchmarks.wander [--resonators 16] [--healthy 200] [--sweeps]

Each resonator is calibrated as it wanders, and again held steady with the same photons and noise. Models are
judged by photons of another run, at the lines and between them. That run's tone has wandered too. Its gain is
the resonator's mean gain, since no calibration can know the gain of a run that it has not seen. The peer is a
matched filter whose heights are regressed on the baseline, with a smooth response through the lines.
"""

import argparse
import sys
from collections import defaultdict
from dataclasses import replace

import numpy as np
from numpy.polynomial import polynomial
from threadpoolctl import threadpool_limits
from venom_fleet.cli.printing import print_table
from venom_fleet.model.calibration.calibrate import Calibrated, calibrate
from venom_fleet.model.calibration.run_gains import learn_wander
from venom_fleet.model.calibration.run_review import run_heights
from venom_fleet.model.calibration.scoring import Predictor
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.measuring.meter import Meter
from venom_fleet.model.measuring.verdicts import Limits
from venom_fleet.model.optimal_filter.filter import OptimalFilter
from venom_fleet.model.outcome import Flagged
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.recipe import FAST
from venom_fleet.model.robust import by_line
from venom_fleet.model.simulation import PRESETS, Preset, SimulatedArray, SimulatedResonator, Wander

from .expected import sure
from .fresh_photons import FreshPhotons, between

MOST_FLAGGED, WORST_LINE, LEAST_R, HONEST_WITHIN = 0.01, 0.015, 0.97, 0.05
SURVEYED = 8  # resonators from which the array's wander is learnt


def laser_runs(resonator: SimulatedResonator, options: argparse.Namespace) -> Pulses:
    pulses = resonator.laser_runs(options.pulses)
    return replace(pulses, loop=resonator.in_run(99).sweep().fit()) if options.sweeps else pulses


def regressed_filter(pulses: Pulses) -> Predictor:
    """ln(height) = P(ln E) + β · baseline, fitted to the main peaks and solved for E."""
    trigger, lines_ev = pulses.trigger_index or 0, pulses.lines_ev
    matched, heights = OptimalFilter.fit_and_measure(pulses, trigger)
    medians, sigmas = by_line(heights, pulses.energy_ev, lines_ev)
    line = np.searchsorted(lines_ev, pulses.energy_ev)
    kept = np.abs(heights - medians[line]) < 3.5 * sigmas[line]

    def baseline(traces: np.ndarray) -> np.ndarray:
        return traces[:, : trigger * 3 // 4].mean(axis=1)

    rest, degree = baseline(pulses.traces).mean(axis=0), len(lines_ev) // 2 - (len(lines_ev) > 5)
    design = np.c_[polynomial.polyvander(np.log(pulses.energy_ev), degree), baseline(pulses.traces) - rest]
    weight = (medians / sigmas)[line][kept]
    solution = np.linalg.lstsq(design[kept] * weight[:, None], np.log(heights[kept]) * weight)[0]
    grid = np.log(np.geomspace(0.75 * lines_ev[0], 1.25 * lines_ev[-1], 400))
    curve = np.maximum.accumulate(polynomial.polyval(grid, solution[:-2]))

    def predict(traces: np.ndarray) -> np.ndarray:
        corrected = np.log(matched.heights(traces)) - (baseline(traces) - rest) @ solution[-2:]
        return np.exp(np.interp(corrected, curve, grid))

    return predict


def metered(model: Calibrated, trigger_index: int | None, kept: list[float]) -> Predictor:
    """Energies as `predict` gives them. The share of each set that has flag 0 is added to `kept`."""

    def predict(traces: np.ndarray) -> np.ndarray:
        rows = np.concatenate(list(Meter.for_calibration(model).recording([traces], trigger_index)))
        rows = rows[rows["primary"]]
        kept.append(float(np.mean(rows["flag"] == 0)))
        return rows["energy_ev"].astype(np.float64)

    return predict


def learnt(array: SimulatedArray, options: argparse.Namespace) -> float | None:
    count = min(SURVEYED, options.resonators)
    return learn_wander(
        [run_heights(laser_runs(array.resonator(i), options), FAST) for i in range(count)], Limits()
    )


def calibrations(array: SimulatedArray, options: argparse.Namespace) -> dict[str, np.ndarray]:
    """Each figure for each resonator, which is NaN where it was flagged."""
    lines_ev, wander = array.preset.lines_ev, learnt(array, options)
    energies_ev, lines = np.r_[lines_ev, between(lines_ev)], len(lines_ev)
    other = replace(array, seed=array.seed + 99, wander=Wander()).resonator(0)
    first = sure(calibrate(other.laser_runs(300), FAST))
    figures: dict[str, np.ndarray] = defaultdict(lambda: np.full(options.resonators, np.nan))
    for index in range(options.resonators):
        resonator = array.resonator(index)
        pulses = laser_runs(resonator, options)
        selection = select(pulses, FAST, wander=wander)
        model = (
            selection if isinstance(selection, Flagged) else calibrate(selection, FAST, start=first.weights)
        )
        if isinstance(model, Flagged):
            continue
        later = replace(resonator, wander=replace(array.wander, gain=0.0)).in_run(0, seed=1)
        photons, kept = FreshPhotons(later, energies_ev, options.photons), []
        for name, predict in (
            ("", metered(model, pulses.trigger_index, kept)),
            ("peer ", regressed_filter(pulses)),
        ):
            truth = photons.measure(predict)
            figures[f"{name}worst"][index] = np.abs(truth.bias[:lines]).max()
            figures[f"{name}rms"][index] = np.sqrt(np.mean(truth.bias[:lines] ** 2))
            figures[f"{name}r"][index], figures[f"{name}r at lines"][index] = (
                truth.r.mean(),
                truth.r[:lines].mean(),
            )
        figures["reported r"][index], figures["stated"][index] = model.score.r, model.scale_error or np.nan
        figures["kept"][index] = np.mean(kept)
    print(f"  wander learnt from the array: {'none' if wander is None else f'{wander:.2%}'}", flush=True)
    return figures


def false_alarms(array: SimulatedArray, options: argparse.Namespace) -> float:
    """Each resonator is judged alone, without the array's wander. A run that is left out counts as one."""
    flagged = left_out = noted = 0
    for index in range(options.healthy):
        selection = select(laser_runs(array.resonator(1000 + index), options), FAST)
        if isinstance(selection, Flagged):
            flagged += 1
        else:
            left_out, noted = left_out + bool(selection.left_out), noted + bool(selection.notes)
    print(f"  of {options.healthy} healthy: {flagged} flagged, {left_out} lost a run, {noted} have a note")
    return (flagged + left_out) / options.healthy


def mean(values: np.ndarray) -> str:
    return f"{np.nanmean(values):.3f} ± {np.nanstd(values) / np.sqrt(np.isfinite(values).sum()):.3f}"


def median(shares: np.ndarray) -> str:
    return f"{np.nanmedian(shares):.2%} ± {1.25 * np.nanstd(shares) / np.sqrt(np.isfinite(shares).sum()):.2%}"


def judge(preset: Preset, options: argparse.Namespace) -> bool:
    print(f"{preset.name}, simulated")
    wander = Wander(gain=options.gain, linewidths=options.linewidths)
    array = SimulatedArray(preset, options.seed, wander=wander, nonlinearity=options.nonlinearity)
    met = not options.healthy or false_alarms(array, options) < MOST_FLAGGED
    if not options.resonators:
        return met
    moving, steady = calibrations(array, options), calibrations(replace(array, wander=Wander()), options)
    rows = [
        (
            f"{name}, {state}",
            median(each[f"{key}worst"]),
            f"{np.sqrt(np.nanmean(each[f'{key}rms'] ** 2)):.2%}",
            "" if key else f"{np.sqrt(np.nanmean(each['stated'] ** 2)):.2%}",
            mean(each[f"{key}r"] / steady["r"]),
            "" if key else mean(each["reported r"] / each["r at lines"]),
            "" if key else f"{np.nanmean(each['kept']):.1%}",
        )
        for name, key in (("network", ""), ("regressed filter", "peer "))
        for state, each in (("wandering", moving), ("steady", steady))
    ]
    print_table(("", "worst line", "RMS", "stated", "R / steady", "reported / true R", "kept"), rows)
    return bool(
        met
        and np.median(moving["worst"]) <= WORST_LINE
        and np.mean(moving["r"] / steady["r"]) >= LEAST_R
        and abs(np.mean(moving["reported r"] / moving["r at lines"]) - 1) <= HONEST_WITHIN
    )


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", choices=list(PRESETS), action="append", help="default: both")
    parser.add_argument("--resonators", type=int, default=16, help="that are trained")
    parser.add_argument("--healthy", type=int, default=200, help="that are only checked")
    parser.add_argument("--pulses", type=int, default=300, help="a line")
    parser.add_argument("--photons", type=int, default=150, help="fresh pairs at each energy")
    parser.add_argument("--gain", type=float, default=0.01)
    parser.add_argument("--linewidths", type=float, default=0.01)
    parser.add_argument("--nonlinearity", type=float, default=0.0)
    parser.add_argument("--sweeps", action="store_true")
    parser.add_argument("--seed", type=int, default=21)
    options = parser.parse_args()
    with threadpool_limits(1):
        return all([judge(PRESETS[name], options) for name in options.preset or PRESETS])


if __name__ == "__main__":
    sys.exit(not main())
