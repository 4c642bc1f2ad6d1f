"""How often the gate refuses a successor that is truly worse, and how far its figures can be believed.

Each trial trains a deployed model and a successor on separate runs of a wandering resonator. Noise is then
added to the successor's answers until its R on fresh photons is lower than the deployed model's by a set
share. Beside the gate stands the same gate with the held-out pulses alone.
"""

import argparse
import math
import sys
from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from venom_fleet.fleet.recalibration.gate import judge
from venom_fleet.fleet.settings.sections import GateSettings
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.calibration.comparison import compare
from venom_fleet.model.calibration.scoring import Predictor
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.recipe import FAST
from venom_fleet.model.robust import FWHM_PER_SIGMA
from venom_fleet.model.simulation import PRESETS, SimulatedArray
from venom_fleet.model.simulation.wander import ORDINARY

from .expected import sure
from .fresh_photons import FreshPhotons

LOSSES = 0.0, 0.03, 0.05, 0.1
LEAST_REFUSED = {0.05: 0.8, 0.1: 0.98}
MOST_REFUSED_UNHARMED = 0.1


def degraded(predict: Predictor, r: np.ndarray, lines_ev: np.ndarray, target: float) -> Predictor:
    """With as much noise as brings the mean of `r` down to `target`."""

    def mean_r(noise_ev: float) -> float:
        return float(np.mean(lines_ev / np.hypot(lines_ev / r, FWHM_PER_SIGMA * noise_ev)))

    noise_ev = brentq(lambda noise_ev: mean_r(noise_ev) - target, 0, lines_ev[-1]) if r.mean() > target else 0

    def noisy(traces: np.ndarray) -> np.ndarray:
        # Amplifier noise from before the baseline, which a record keeps when it is probed.
        step = traces[:, 1, 0].astype(float) - traces[:, 0, 0]
        return predict(traces) + noise_ev * step / step.std()

    return noisy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", choices=list(PRESETS), default="ptsi")
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--pulses", type=int, default=300, help="a line")
    parser.add_argument("--photons", type=int, default=400, help="fresh pairs at each line")
    options = parser.parse_args()
    preset, limits = PRESETS[options.preset], GateSettings()
    array, lines_ev = SimulatedArray(preset, wander=ORDINARY), preset.lines_ev
    start = sure(calibrate(array.resonator(0).laser_runs(300), FAST)).weights
    refused, covered, favour = defaultdict(list), defaultdict(list), defaultdict(list)
    for index in range(1, options.trials + 1):
        resonator = array.resonator(index)
        deployed = sure(calibrate(resonator.laser_runs(options.pulses, seed=1), FAST, start=start))
        selection = sure(select(resonator.laser_runs(options.pulses, seed=2), FAST))
        new = sure(calibrate(selection, FAST, start=deployed.weights))
        old = deployed.estimator.following(selection.train).energies
        fresh = FreshPhotons(resonator, lines_ev, options.photons)
        r_new, r_old = fresh.measure(new.estimator.energies).r, fresh.measure(old).r.mean()
        r_filter = fresh.measure(lambda traces, new=new: new.optimal_filter.predict(traces)[0]).r.mean()
        favour["the optimal filter"].append(new.score.r / new.filter_score.r / (r_new.mean() / r_filter))
        for loss in LOSSES:
            target = min((1 - loss) * r_old, r_new.mean()) if loss else r_new.mean()
            found = compare(selection, degraded(new.estimator.energies, r_new, lines_ev, target), old, True)
            refused[loss].append(
                [
                    not judge(new.score, new.filter_score, comparison, limits).passed
                    for comparison in (found, replace(found, ratio_high_on_all=math.inf))
                ]
            )
            covered[loss].append(found.ratio_low <= target / r_old <= found.ratio_high)
            if not loss:
                favour["the deployed model"].append(found.ratio / (target / r_old))

    print(f"{preset.name}, simulated, {options.pulses} pulses a line, {options.trials} trials")
    shares = {loss: np.mean(refused[loss], axis=0) for loss in LOSSES}
    for loss, (share, alone) in shares.items():
        print(
            f"  {f'{loss:.0%} worse' if loss else 'as trained'}: refused {share:.0%}, or {alone:.0%} on "
            f"held-out pulses alone; the 90% interval holds the truth in {np.mean(covered[loss]):.0%}"
        )
    for rival, ratios in favour.items():
        error = np.std(ratios, ddof=1) / math.sqrt(len(ratios))
        print(f"  held-out R favours the new model over {rival} by {np.mean(ratios) - 1:+.2%} ± {error:.2%}")
    strong = all(shares[loss][0] >= least for loss, least in LEAST_REFUSED.items())
    sys.exit(0 if strong and shares[0][0] <= MOST_REFUSED_UNHARMED else 1)


if __name__ == "__main__":
    main()
