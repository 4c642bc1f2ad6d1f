"""What a calibration says of itself, against fresh simulated photons, for the default recipe.

With ample pulses, slope-corrected R from the lines alone must agree with the truth between the lines, and an
estimator that snaps to the nearest line must not gain. With the usual 300 pulses a line as well, σ must
describe the errors, and clean photons must go unflagged.
"""

import argparse
import sys

import numpy as np
from venom_fleet.model.calibration.calibrate import Calibrated, calibrate
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PRESETS, SimulatedArray, SimulatedResonator
from venom_fleet.model.studies.tables import calibration_of_sigma

from .expected import sure
from .fresh_photons import FreshPhotons, between

USUAL_PULSES = 300


def judge_r(resonator: SimulatedResonator, pulses_a_line: int, pairs: int) -> tuple[bool, Calibrated]:
    pulses, lines_ev = resonator.laser_runs(pulses_a_line), resonator.preset.lines_ev
    calibrated = sure(calibrate(pulses, FAST))
    energies, score = calibrated.estimator.energies, calibrated.score
    # The lines are unevenly spaced, so R is carried from them to the energies of the truth.
    claimed = np.interp(between(lines_ev), lines_ev, [line.r for line in score.lines]).mean()
    truth = FreshPhotons(resonator, between(lines_ev), pairs).measure(energies).r.mean()
    print(
        f"  R from the lines {score.r:.2f} ± {score.r_error:.2f}, or {claimed:.2f} at the midpoints; "
        f"truth there {truth:.2f}; ratios {score.r / truth:.3f} and {claimed / truth:.3f} (0.95 to 1.05)"
    )

    def snapping(traces: np.ndarray) -> np.ndarray:
        energy_ev = energies(traces)
        return 0.1 * energy_ev + 0.9 * lines_ev[np.searchsorted(between(lines_ev), energy_ev)]

    snapped = sure(select(pulses, FAST)).held_out.score(snapping)
    print(
        f"  pulled 90% of the way to the nearest line: R {snapped.r:.2f} (at most {score.r:.2f}); "
        f"the paper's figure {snapped.r_kde:.1f}, from {score.r_kde:.1f}"
    )
    return max(abs(r / truth - 1) for r in (claimed, score.r)) <= 0.05 and snapped.r <= score.r, calibrated


def judge_sigma(resonator: SimulatedResonator, calibrated: Calibrated, label: str, photons: int) -> bool:
    lines_ev = resonator.preset.lines_ev
    energy_ev = np.linspace(lines_ev[0], lines_ev[-1], photons)
    found = calibrated.estimator.predict(resonator.records(energy_ev, seed=77).traces)
    figures = calibration_of_sigma((found.energy_ev - energy_ev) / found.sigma_ev)
    chi2, coverage, flagged = figures["chi2"], figures["within_1_sigma"], np.mean(found.flag != 0)
    print(
        f"  {label}: reduced χ² {chi2:.3f} (0.85 to 1.15), within 1σ {coverage:.3f} (0.65 to 0.72), "
        f"flagged {flagged:.2%} (at most 1%)",
        flush=True,
    )
    return bool(0.85 <= chi2 <= 1.15 and 0.65 <= coverage <= 0.72 and flagged <= 0.01)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", choices=list(PRESETS), action="append", help="default: both")
    parser.add_argument("--resonators", type=int, default=3, help="of each preset, with the usual pulses")
    parser.add_argument("--ample", type=int, default=20_000, help="pulses of the first one, in all")
    parser.add_argument("--photons", type=int, default=6000, help="fresh ones for each figure")
    options = parser.parse_args()
    met = []
    for preset in (PRESETS[name] for name in options.preset or PRESETS):
        array, lines = SimulatedArray(preset), len(preset.lines_ev)
        print(f"{preset.name}, simulated")
        agrees, calibrated = judge_r(
            array.resonator(0), options.ample // lines, options.photons // (lines - 1)
        )
        label = f"resonator 0, {options.ample // lines} pulses a line"
        met += [agrees, judge_sigma(array.resonator(0), calibrated, label, options.photons)]
        for index in range(1, options.resonators + 1):
            resonator = array.resonator(index)
            calibrated = sure(calibrate(resonator.laser_runs(USUAL_PULSES), FAST, start=calibrated.weights))
            label = f"resonator {index}, {USUAL_PULSES} pulses a line"
            met.append(judge_sigma(resonator, calibrated, label, options.photons))
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
