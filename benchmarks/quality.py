"""The fast recipe against the full paper recipe and the optimal filter, on fresh simulated photons.

Each resonator has 300 pulses a line in each of two cooldowns, and is judged in the second. The fast recipe is
run from each of its three starts. The paper's recipe runs for its 25 epochs on PtSi and 100 on InHf, and is
credited with the better of its results with and without sub-sample alignment of the fresh photons.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from venom_fleet.fleet.catalog.artifact import decode, encode
from venom_fleet.model.calibration.calibrate import Calibrated, calibrate, training_set_for
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.front_end.alignment import Aligner
from venom_fleet.model.front_end.geometry import Geometry, measure_timing
from venom_fleet.model.measuring.estimator import Estimator
from venom_fleet.model.pulses import HC_EV_NM, Pulses
from venom_fleet.model.recipe import FAST, PAPER, PAPER_LONG, Recipe
from venom_fleet.model.simulation import PRESETS, SimulatedArray
from venom_fleet.model.training.prior import train_prior

from .fresh_photons import FreshPhotons, Truth, between
from .rough_pulses import ROUGH, in_floats, laser_runs

CASES = {
    "ptsi": (PRESETS["ptsi"], PAPER),
    "inhf": (PRESETS["inhf"], PAPER_LONG),
    "rough-ptsi": (ROUGH["ptsi"], PAPER),
}
PRIOR_MEMBERS = range(100, 116)  # none of them is judged
STARTS = ("own", "prior", "cold")


def paper_model(pulses: Pulses, recipe: Recipe, kept: Path | None) -> Estimator:
    if kept and kept.exists():
        return decode(kept.read_bytes(), Estimator)
    model = calibrate(pulses, recipe).estimator
    if kept:
        kept.write_bytes(encode(model))
    return model


def paper_truth(model: Estimator, pulses: Pulses, recipe: Recipe, photons: FreshPhotons) -> Truth:
    aligner = Aligner.fit(select(pulses, recipe).train.traces, model.front_end)
    both = (
        photons.measure(model.energies),
        photons.measure(lambda traces: model.energies(aligner.apply(traces))),
    )
    return max(both, key=lambda truth: truth.r.mean())


def judge(preset: str, resonators: int, pairs: int, keep: Path | None) -> bool:
    array, recipe = SimulatedArray(CASES[preset][0]), CASES[preset][1]
    lines_ev = array.preset.lines_ev
    members = [laser_runs(array, index) for index in PRIOR_MEMBERS]
    timings = [measure_timing(member.split(FAST.validation_fraction)[0]) for member in members]
    geometry = Geometry.for_timings(timings, FAST.front_end)
    prior = train_prior(
        [training_set_for(select(member, FAST, geometry), FAST, k) for k, member in enumerate(members)], FAST
    )

    print(f"\n{preset}: mean slope-corrected R over the lines; worst bias between them")
    print("resonator   paper  filter     own   prior    cold    bias")
    rows, by_line = [], []
    for index in range(resonators):
        resonator = array.resonator(index, cooldown=2)
        pulses = laser_runs(array, index, cooldown=2)
        earlier = calibrate(laser_runs(array, index), FAST, geometry, prior)
        fast: list[Calibrated] = [
            calibrate(pulses, FAST, geometry, start) for start in (earlier.weights, prior, None)
        ]
        photons = FreshPhotons(resonator, lines_ev, pairs, recorded=in_floats)
        truths = [
            paper_truth(
                paper_model(pulses, recipe, keep and keep / f"{preset}{index}"), pulses, recipe, photons
            ),
            photons.measure(lambda traces, fitted=fast[0].optimal_filter: fitted.predict(traces)[0]),
            *(photons.measure(model.estimator.energies) for model in fast),
        ]
        gaps = FreshPhotons(resonator, between(lines_ev), pairs, recorded=in_floats)
        bias = max(np.abs(gaps.measure(model.estimator.energies).bias).max() for model in fast)
        rows.append([*(truth.r.mean() for truth in truths), bias])
        by_line.append([[truth.r, truth.r_kde] for truth in truths[:3]])
        print(f"{index:9}" + "".join(f"{r:8.2f}" for r in rows[-1][:-1]) + f"{bias:8.2%}", flush=True)

    print("mean over resonators, slope-corrected (KDE):  nm, paper, filter, own")
    for energy_ev, line in zip(lines_ev, np.mean(by_line, axis=0).transpose(2, 0, 1), strict=True):
        print(f"{HC_EV_NM / energy_ev:9.0f}" + "".join(f"{r:8.1f} ({kde:4.1f})" for r, kde in line))

    table = np.array(rows)
    met = bool(table[:, -1].max() < 0.015)
    for column, start in enumerate(STARTS, 2):
        to_paper, to_filter = table[:, column] / table[:, 0], table[:, column] / table[:, 1]
        print(
            f"{start:>5} / paper: median {np.median(to_paper):.3f} (0.99), worst {to_paper.min():.3f} (0.98);"
            f"  / filter: median {np.median(to_filter):.3f}, worst {to_filter.min():.3f} (0.98)"
        )
        met &= bool(np.median(to_paper) >= 0.99 and to_paper.min() >= 0.98 and to_filter.min() >= 0.98)
    print(f"worst bias between the lines {table[:, -1].max():.2%} (target 1.5%)")
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ptsi", type=int, default=8, help="resonators of the PtSi preset")
    parser.add_argument("--inhf", type=int, default=3, help="resonators of the InHf preset")
    parser.add_argument("--rough-ptsi", type=int, default=4, help="PtSi-like resonators with rough pulses")
    parser.add_argument("--pairs", type=int, default=1000, help="pairs of fresh photons at each energy")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the slow paper models between runs")
    options = parser.parse_args()
    if options.keep:
        options.keep.mkdir(parents=True, exist_ok=True)
    counts = {"ptsi": options.ptsi, "inhf": options.inhf, "rough-ptsi": options.rough_ptsi}
    met = [judge(preset, count, options.pairs, options.keep) for preset, count in counts.items() if count]
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
