"""The fast recipe against the full paper recipe and the optimal filter, on fresh simulated photons.

Each resonator has 300 pulses a line in each of two cooldowns, and is judged in the second. The fast recipe is
run from each of its three starts. The paper's recipe runs for its 25 epochs on PtSi and 100 on InHf, and is
credited with the better of its results with and without sub-sample alignment of the fresh photons.

Targets: 0.995 of the filter's R at the median and 0.985 at worst; 0.99 and 0.98 of the paper recipe's.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from venom_fleet.fleet.catalog.artifact import decode, encode
from venom_fleet.model.calibration.calibrate import calibrate, training_set_for
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.front_end.alignment import Aligner
from venom_fleet.model.front_end.geometry import Geometry, measure_timing
from venom_fleet.model.measuring.estimator import Estimator
from venom_fleet.model.network.weights import Weights
from venom_fleet.model.pulses import HC_EV_NM, Pulses
from venom_fleet.model.recipe import FAST, PAPER, PAPER_LONG, Recipe
from venom_fleet.model.simulation import PRESETS, SimulatedArray
from venom_fleet.model.training.prior import train_prior

from .expected import sure
from .fresh_photons import FreshPhotons, Truth, between
from .rough_pulses import ROUGH, in_floats, laser_runs

CASES = {
    "ptsi": (PRESETS["ptsi"], PAPER),
    "inhf": (PRESETS["inhf"], PAPER_LONG),
    "rough-ptsi": (ROUGH["ptsi"], PAPER),
}
FIRST_MEMBER = 100
TARGETS = {"filter": (0.995, 0.985), "paper": (0.99, 0.98)}  # at the median, and at worst
STARTS = ("own", "prior", "cold")


def paper_model(pulses: Pulses, recipe: Recipe, kept: Path | None) -> Estimator:
    if kept and kept.exists():
        return decode(kept.read_bytes(), Estimator)
    model = sure(calibrate(pulses, recipe)).estimator
    if kept:
        kept.write_bytes(encode(model))
    return model


def paper_truth(pulses: Pulses, recipe: Recipe, kept: Path | None, photons: FreshPhotons) -> Truth:
    model = paper_model(pulses, recipe, kept)
    aligner = Aligner.fit(sure(select(pulses, recipe)).train.traces, model.front_end)
    both = (
        photons.measure(model.energies),
        photons.measure(lambda traces: model.energies(aligner.apply(traces))),
    )
    return max(both, key=lambda truth: truth.r.mean())


def shared_parts(array: SimulatedArray, members: int) -> tuple[Geometry, Weights]:
    """From resonators that are not judged."""
    runs = [laser_runs(array, FIRST_MEMBER + index) for index in range(members)]
    timings = [sure(measure_timing(each.split(FAST.validation_fraction)[0])) for each in runs]
    geometry = Geometry.for_timings(timings, FAST.front_end)
    sets = [
        sure(training_set_for(sure(select(each, FAST, geometry)), FAST, k)) for k, each in enumerate(runs)
    ]
    return geometry, train_prior(sets, FAST)


def judge(preset: str, resonators: int, options: argparse.Namespace) -> bool:
    array, recipe = SimulatedArray(CASES[preset][0]), CASES[preset][1]
    lines_ev, (geometry, prior) = array.preset.lines_ev, shared_parts(array, options.members)
    rivals = ["filter", *["paper"] * (not options.without_paper)]
    print(f"\n{preset}: mean slope-corrected R over the lines; worst bias between them")
    print("resonator" + "".join(f"{name:>8}" for name in (*STARTS, *rivals, "bias")))
    rows, by_line = [], []
    for index in range(resonators):
        resonator = array.resonator(index, cooldown=2)
        pulses = laser_runs(array, index, cooldown=2)
        earlier = sure(calibrate(laser_runs(array, index), FAST, geometry, prior))
        selection = sure(select(pulses, FAST, geometry))
        fast = [sure(calibrate(selection, FAST, start=start)) for start in (earlier.weights, prior, None)]
        photons = FreshPhotons(resonator, lines_ev, options.pairs, recorded=in_floats)
        truths = [
            *(photons.measure(model.estimator.energies) for model in fast),
            photons.measure(lambda traces, fitted=selection.optimal_filter: fitted.predict(traces)[0]),
        ]
        if "paper" in rivals:
            truths.append(
                paper_truth(pulses, recipe, options.keep and options.keep / f"{preset}{index}", photons)
            )
        gaps = FreshPhotons(resonator, between(lines_ev), options.pairs // 2, recorded=in_floats)
        bias = max(np.abs(gaps.measure(model.estimator.energies).bias).max() for model in fast)
        rows.append([*(truth.r.mean() for truth in truths), bias])
        by_line.append([[truth.r, truth.r_kde] for truth in (truths[0], *truths[len(STARTS) :])])
        print(f"{index:9}" + "".join(f"{r:8.2f}" for r in rows[-1][:-1]) + f"{bias:8.2%}", flush=True)

    print(f"mean over resonators, slope-corrected (KDE):  nm, own, {', '.join(rivals)}")
    for energy_ev, line in zip(lines_ev, np.mean(by_line, axis=0).transpose(2, 0, 1), strict=True):
        print(f"{HC_EV_NM / energy_ev:9.0f}" + "".join(f"{r:8.1f} ({kde:4.1f})" for r, kde in line))

    table = np.array(rows)
    met = bool(table[:, -1].max() < 0.015)
    for place, rival in enumerate(rivals, len(STARTS)):
        for column, start in enumerate(STARTS):
            ratio, (median, worst) = table[:, column] / table[:, place], TARGETS[rival]
            figures = f"median {np.median(ratio):.3f} ({median}), worst {ratio.min():.3f} ({worst})"
            print(f"{start:>5} / {rival}: {figures}")
            met &= bool(np.median(ratio) >= median and ratio.min() >= worst)
    print(f"worst bias between the lines {table[:, -1].max():.2%} (target 1.5%)")
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ptsi", type=int, default=8, help="resonators of the PtSi preset")
    parser.add_argument("--inhf", type=int, default=3, help="resonators of the InHf preset")
    parser.add_argument("--rough-ptsi", type=int, default=4, help="PtSi-like resonators with rough pulses")
    parser.add_argument("--pairs", type=int, default=1000, help="pairs of fresh photons at each energy")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the slow paper models between runs")
    parser.add_argument("--members", type=int, default=16, help="resonators that train the prior")
    parser.add_argument("--without-paper", action="store_true", help="leave out the slow paper recipe")
    options = parser.parse_args()
    if options.keep:
        options.keep.mkdir(parents=True, exist_ok=True)
    counts = {"ptsi": options.ptsi, "inhf": options.inhf, "rough-ptsi": options.rough_ptsi}
    met = [judge(preset, count, options) for preset, count in counts.items() if count]
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
