"""Photons kept, resolving power, bias, σ and timing against count rate, on fresh simulated streams.

The simulator has its rich physics, which the fitted response lacks. Each resonator is trained as
`recalibrate --count-rate --shared-backbone` trains it, for the highest rate, on a backbone from others.

Each stream is made twice with the same arrivals and noise, 1% below the lines and 1% above, which gives an
estimator's slope. R is the slope-corrected mean over the lines, over the optimal filter's on lone photons.
As in every score, a stray counts as if it were 4σ from its line. "Kept" is the share of all true photons that
are found with flag 0, and "wrong" the share of those rows that are false or beyond 4σ.
"""

import argparse
import sys
import time
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from venom_fleet.model.calibration.calibrate import Calibrated, calibrate, training_set_for
from venom_fleet.model.calibration.count_rate import measure_edge, with_tails
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.calibration.shared_backbone import calibrate_on_backbone
from venom_fleet.model.crowding.corrections import WIDEST_SIGMA
from venom_fleet.model.front_end.geometry import Geometry, measure_timing
from venom_fleet.model.measuring.meter import EstimatorName, Meter
from venom_fleet.model.network.weights import Weights
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.recipe import FAST, Recipe
from venom_fleet.model.robust import FWHM_PER_SIGMA, median_and_sigma
from venom_fleet.model.simulation import PRESETS, SimulatedArray, SimulatedResonator, Stream
from venom_fleet.model.simulation.response import Photons, digitise
from venom_fleet.model.training.prior import train_prior

from .expected import sure
from .fresh_photons import FreshPhotons

DECAY_S = {"ptsi": 40e-6, "inhf": 355e-6}
LOADS = (0.04, 0.1, 0.2, 0.4)  # rate × decay time
LEAST_KEPT = {"ptsi": (0.96, 0.90, 0.80, 0.65), "inhf": (0.93, 0.85, 0.70, 0.50)}
LEAST_R, LEAST_LONE_R = (0.97, 0.95, 0.93, 0.90), 0.98
MOST_BIAS_CHANGE, MOST_WRONG, WIDTHS = 0.005, 0.005, (0.9, 1.1)
MOST_TIMING, MOST_PTSI_TIMING_SAMPLES, MOST_COST = 1.3, 0.4, 4.0
ESTIMATORS: tuple[EstimatorName, ...] = ("venom", "multi-pulse")
SIGMA_LIMITS = (1.1, WIDEST_SIGMA, 1.3, 1.6)  # for the curves of kept against R, at the highest rate
STEPS = (0.99, 1.01)
FOUND_WITHIN = 4  # samples

Figures = dict[str, float]


def score(model: Calibrated, name: EstimatorName, pair: list[Stream], lines_ev: np.ndarray) -> Figures:
    rate_hz, answers, columns, listed, good = model.estimator.front_end.geometry.sample_rate_hz, [], [], 0, 0
    for stream in pair:
        meter = Meter.for_calibration(model, name)
        rows = np.concatenate([meter.feed(stream.samples), meter.finish()])
        listed, rows, arrival = listed + len(rows), rows[rows["flag"] == 0], stream.arrival_s * rate_hz
        nearest = np.searchsorted((arrival[1:] + arrival[:-1]) / 2, rows["arrival"])
        late = rows["arrival"] - arrival[nearest]
        real, good = np.abs(late) < FOUND_WITHIN, good + len(rows)
        answers.append(np.full(len(arrival), np.nan))
        answers[-1][nearest[real]] = rows["energy_ev"][real]
        pull = (rows["energy_ev"] - stream.energy_ev[nearest]) / rows["sigma_ev"]
        columns.append(np.array([pull, late, late / rows["arrival_sigma"]])[:, real])
    pull, late, late_pull = np.concatenate(columns, axis=1)

    r, bias = [], []
    for line_ev in lines_ev:
        sides = np.array(answers)[:, np.isclose(pair[0].energy_ev, STEPS[0] * line_ev)]
        for side in sides:
            centre, sigma = median_and_sigma(side[np.isfinite(side)])
            side[:] = side.clip(centre - 4 * sigma, centre + 4 * sigma)
        slope = np.nanmean(sides[1] - sides[0]) / (np.ptp(STEPS) * line_ev)
        r.append(line_ev * slope / (FWHM_PER_SIGMA * np.sqrt(np.nanvar(sides, axis=1, ddof=1).mean())))
        bias.append(np.nanmean(sides) / line_ev - 1)
    photons, core = 2 * len(pair[0].arrival_s), np.abs(pull) <= 4
    return {
        "counted": listed / photons,
        "kept": len(pull) / photons,
        "r": float(np.mean(r)),
        "bias": float(np.mean(bias)),
        "wrong": 1 - core.sum() / good,
        "width": float(pull[core].std()),
        "time": float(late.std()),
        "time_offset": float(late.mean()),
        "time_width": float(late_pull.std()),
    }


def with_sigma_limit(model: Calibrated, limit: float) -> Calibrated:
    def moved(part):  # noqa: ANN001, ANN202
        change = 2 * np.log(limit / WIDEST_SIGMA)
        return replace(part, correction=replace(part.correction, limit=part.correction.limit + change))

    estimator, count_rate = model.estimator, sure(model.count_rate)
    return replace(
        model,
        estimator=replace(estimator, tails=moved(estimator.tails)),
        count_rate=replace(count_rate, multi_pulse=moved(count_rate.multi_pulse)),
    )


def timing_bound(resonator: SimulatedResonator) -> float:
    """The Cramér-Rao bound in samples, for a lone photon of unknown energy: the RMS over lines and phases."""
    physics, rate_hz, rng = resonator.physics, resonator.preset.sample_rate_hz, np.random.default_rng(0)
    quiet = replace(physics, tls_noise=0, amplifier_noise=0, phonon_scatter_ev=0, position_scatter=0)
    records, samples, variances = 2000, 96, []

    def traces(physics, arrival: np.ndarray, energy_ev: np.ndarray) -> np.ndarray:  # noqa: ANN001
        photons = Photons(np.arange(len(arrival)), arrival, energy_ev)
        return (
            digitise(physics, rate_hz, photons, (len(arrival), samples), rng).reshape(len(arrival), -1) * 1.0
        )

    for line_ev in resonator.preset.lines_ev:
        noisy = traces(physics, np.full(records, 32.5), np.full(records, line_ev))
        # The inverse of a sample covariance is too large by this factor.
        precision = np.linalg.inv(np.cov(noisy.T)) * (records - 2 * samples - 2) / (records - 1)
        for arrival in 32 + np.arange(0.125, 1, 0.25):
            four = traces(
                quiet, arrival + np.array([-0.1, 0.1, 0, 0]), line_ev * np.array([1, 1, 0.95, 1.05])
            )
            slopes = (four[1::2] - four[::2]) / [[0.2], [0.1]]
            variances.append(np.linalg.inv(slopes @ precision @ slopes.T)[0, 0])
    return float(np.sqrt(np.mean(variances)))


def backbone(members: list[Pulses], recipe: Recipe) -> tuple[Geometry, Weights]:
    geometry = Geometry.for_timings([sure(measure_timing(pulses)) for pulses in members], recipe.front_end)
    if recipe.count_rate_hz:
        geometry = with_tails(geometry, [sure(measure_edge(pulses)) for pulses in members])
    selections = [sure(select(each, recipe, geometry)) for each in members]
    sets = [sure(training_set_for(each, recipe, k)) for k, each in enumerate(selections)]
    return geometry, train_prior(sets, recipe)


def adapted(pulses: Pulses, recipe: Recipe, geometry: Geometry, weights: Weights) -> tuple[Calibrated, float]:
    """The adapter and its CPU time. For lone pulses that leaves out full weights, which some get too."""
    began = time.process_time()
    selection = sure(select(pulses, recipe, geometry))
    if recipe.count_rate_hz:
        return sure(calibrate_on_backbone(selection, recipe, weights)).shared, time.process_time() - began
    frozen = weights.rounded([tensor for tensor in weights.architecture.tensors if not tensor.adapter])
    return sure(calibrate(selection, recipe, start=frozen, adapter_only=True)), time.process_time() - began


def measure(preset: str, resonators: int, members: int, photons: int) -> dict[Any, list[Figures]]:
    array, decay_s = SimulatedArray(PRESETS[preset].rich), DECAY_S[preset]
    lines_ev, recipe = array.preset.lines_ev, FAST.with_settings({"count_rate_hz": LOADS[-1] / decay_s})
    others = [array.resonator(1000 + k).laser_runs(300) for k in range(members)]
    crowded, lone = backbone(others, recipe), backbone(others, FAST)
    adapted(others[0], recipe, *crowded)  # The first use of the code is slow, so it is not timed.
    adapted(others[0], FAST, *lone)
    found = defaultdict(list)
    for index in range(resonators):
        resonator = array.resonator(index)
        pulses, fresh = resonator.laser_runs(300), FreshPhotons(resonator, lines_ev, photons // len(lines_ev))
        (model, cost_s), (plain, plain_s) = adapted(pulses, recipe, *crowded), adapted(pulses, FAST, *lone)
        filter_r = fresh.measure(lambda traces, model=model: model.optimal_filter.predict(traces)[0]).r.mean()
        own, other = (fresh.measure(each.estimator.energies) for each in (model, plain))
        for load in LOADS:
            pair = [
                resonator.light(photons * decay_s / load, load / decay_s, step * lines_ev, 7)
                for step in STEPS
            ]
            for name in ESTIMATORS:
                for limit in SIGMA_LIMITS if load == LOADS[-1] else [WIDEST_SIGMA]:
                    figures = score(with_sigma_limit(model, limit), name, pair, lines_ev)
                    found[name, load, limit].append(figures | {"r": figures["r"] / filter_r})
        found["lone"].append(
            {
                "of_filter": own.r.mean() / filter_r,
                "of_lone_model": own.r.mean() / other.r.mean(),
                "timing": found["venom", LOADS[0], WIDEST_SIGMA][-1]["time"] / timing_bound(resonator),
                "cost_s": cost_s,
                "lone_cost_s": plain_s,
            }
        )
    return found


def judge(preset: str, found: dict[Any, list[Figures]]) -> list[str]:
    """Prints the figures, as means over the resonators with their standard errors, and returns the misses."""
    means = {
        key: {name: np.mean([row[name] for row in rows]) for name in rows[0]} for key, rows in found.items()
    }

    def error(key: object, name: str) -> float:
        return np.std([row[name] for row in found[key]], ddof=1) / np.sqrt(len(found[key]))

    print(f"\n{preset}, {len(found['lone'])} simulated resonators")
    print(
        "estimator    load  σ limit  counted         kept"
        "              R         bias %  wrong  σ width   time  σ width"
    )
    for key, m in means.items():
        if key != "lone":
            print(
                f"{key[0]:12}{key[1]:5}{key[2]:9}{m['counted']:9.1%}{m['kept']:8.1%} ±"
                f"{100 * error(key, 'kept'):.1f}{m['r']:8.3f} ±{error(key, 'r'):.3f}"
                f"{100 * m['bias']:+9.2f} ±{100 * error(key, 'bias'):.2f}"
                f"{m['wrong']:7.2%}{m['width']:9.2f}{m['time']:7.2f}{m['time_width']:9.2f}"
            )
    lone, curve = means["lone"], [means["venom", load, WIDEST_SIGMA] for load in LOADS]
    cost = lone["cost_s"] / lone["lone_cost_s"]
    peer = [means["multi-pulse", LOADS[-1], limit] for limit in SIGMA_LIMITS][::-1]
    peer_kept = np.interp(curve[-1]["r"], [m["r"] for m in peer], [m["kept"] for m in peer])
    for name in ("of_filter", "of_lone_model", "timing"):
        print(f"lone photons, {name.replace('_', ' ')}: {lone[name]:.3f} ± {error('lone', name):.3f}")
    print(
        f"a resonator costs {lone['cost_s']:.2f} CPU s, "
        f"and {lone['lone_cost_s']:.2f} for lone pulses: {cost:.1f} times"
    )
    print(f"at the network's R at the highest rate, the multi-pulse fit keeps {peer_kept:.1%}")

    targets: dict[str, bool | np.bool_] = {
        "R of lone photons": lone["of_lone_model"] >= LEAST_LONE_R,
        "change of bias": np.ptp([m["bias"] for m in curve]) < MOST_BIAS_CHANGE,
        "timing against its bound": lone["timing"] <= MOST_TIMING,
        "more kept than by the multi-pulse fit": curve[-1]["kept"] > peer_kept,
        "cost": cost <= MOST_COST,
    }
    for load, m, kept, r in zip(LOADS, curve, LEAST_KEPT[preset], LEAST_R, strict=True):
        targets |= {f"kept at {load}": m["kept"] >= kept, f"R at {load}": m["r"] >= r}
        targets |= {
            f"wrong at {load}": m["wrong"] < MOST_WRONG,
            f"σ at {load}": WIDTHS[0] <= m["width"] <= WIDTHS[1],
        }
        targets[f"timing at {load}"] = preset != "ptsi" or m["time"] < MOST_PTSI_TIMING_SAMPLES
    misses = [name for name, met in targets.items() if not met]
    print("missed: " + (", ".join(misses) or "none"), flush=True)
    return misses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", choices=list(DECAY_S), action="append")
    parser.add_argument("--resonators", type=int, default=4, help="of each preset; at least 2")
    parser.add_argument("--members", type=int, default=16, help="resonators that train the backbone")
    parser.add_argument("--photons", type=int, default=3000, help="in each stream")
    options = parser.parse_args()
    misses = [
        judge(preset, measure(preset, options.resonators, options.members, options.photons))
        for preset in options.preset or DECAY_S
    ]
    sys.exit(1 if any(misses) else 0)


if __name__ == "__main__":
    main()
