"""Each band's flux from the photons' weights, over the truth, against count rate.

The simulated detectors have two slower decays and an unbalanced mixer, which no model has. The light is an
even mixture of lines, one of them beyond the lasers and, for ptsi, one beyond the model's range. A band
reaches half way to the next line. Beside the weights stand the kept photons divided by the kept share.
Stretches with the weight 0 are left out of the exposure, as `observe` does; the rest is live.

    python -m benchmarks.flux
"""

import argparse
import sys
from collections import defaultdict

import numpy as np
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.measuring.meter import Meter
from venom_fleet.model.pulses import HC_EV_NM
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PRESETS, SimulatedArray
from venom_fleet.model.simulation.resonator import Stream

from .expected import sure

BANDS_NM = {"ptsi": (1310, 980, 700), "inhf": (1310, 700, 406, 230)}
BEYOND_NM = {"ptsi": (400,), "inhf": ()}
# The model, whether it is trained for a count rate, and the estimator.
ESTIMATORS = {
    "lone, network": (False, "venom"),
    "lone, filter": (False, "optimal-filter"),
    "count rate, network": (True, "venom"),
    "count rate, multi-pulse": (True, "multi-pulse"),
    "count rate, filter": (True, "optimal-filter"),
}
TOLERANCE = 0.03
_STREAM_SAMPLES = 2**23


def tally(meter: Meter, stream: Stream, bands_ev: np.ndarray) -> np.ndarray:
    """(5, bands): the summed weights, the photons that arrived in the exposure, the kept photons over the
    kept share, the kept photons, and all that arrived.
    """
    rows = np.concatenate([meter.feed(stream.samples), meter.finish()])
    edges_ev = np.concatenate([[0], (bands_ev[1:] + bands_ev[:-1]) / 2, [np.inf]])
    arrival = stream.arrival_s * meter.estimator.front_end.geometry.sample_rate_hz
    refused = np.interp(arrival, rows["arrival"], rows["weight"] == 0) == 1
    in_band = stream.energy_ev[:, np.newaxis] == bands_ev
    kept = rows[rows["flag"] == 0]
    counts = np.histogram(kept["energy_ev"], edges_ev)[0]
    weights = np.histogram(kept["energy_ev"], edges_ev, weights=kept["weight"].astype(np.float64))[0]
    shared = counts * len(rows) / max(len(kept), 1)
    return np.array([weights, in_band[~refused].sum(axis=0), shared, counts, in_band.sum(axis=0)])


def judge(preset: str, options: argparse.Namespace) -> bool:
    bands_ev = HC_EV_NM / np.array(BANDS_NM[preset], np.float64)
    light_ev = np.append(bands_ev, HC_EV_NM / np.array(BEYOND_NM[preset], np.float64))
    tallies: dict[tuple[str, float], list[np.ndarray]] = defaultdict(list)
    for index in range(options.resonators):
        resonator = SimulatedArray(PRESETS[preset].rich, seed=options.seed).resonator(index)
        runs = resonator.laser_runs(options.pulses)
        recipes = {False: FAST, True: FAST.with_settings({"count_rate_hz": max(options.rates)})}
        models = {crowded: sure(calibrate(runs, recipe)) for crowded, recipe in recipes.items()}
        for rate_hz in options.rates:
            duration_s = min(_STREAM_SAMPLES / resonator.preset.sample_rate_hz, options.seconds / 2)
            for seed in range(round(options.seconds / duration_s)):
                stream = resonator.light(duration_s, rate_hz, light_ev, seed)
                for title, (crowded, name) in ESTIMATORS.items():
                    meter = Meter.for_calibration(models[crowded], name)
                    tallies[title, rate_hz].append(tally(meter, stream, bands_ev))

    print(f"\n{preset}, simulated. Flux over the truth, less 1, in %, at {BANDS_NM[preset]} nm")
    print(f"{'model, estimator':24}  rate  kept  live  by weight, with its error | by the kept share")
    met = True
    for (title, rate_hz), each in sorted(tallies.items()):
        weights, exposed, shared, kept, arrived = np.swapaxes(each, 0, 1)
        truth = np.maximum(exposed.sum(axis=0), 1)
        weighed = weights.sum(axis=0) / truth
        error = (weights - weighed * exposed).std(axis=0, ddof=1) * len(each) ** 0.5 / truth
        within = bool(np.abs(weighed - 1).max() <= TOLERANCE)
        met &= within
        print(
            f"{title:24} {rate_hz:5.0f} {kept.sum() / arrived.sum():5.0%}",
            f"{truth.sum() / arrived.sum():5.0%} ",
            *(f"{100 * (w - 1):+6.1f} ±{100 * e:3.1f}" for w, e in zip(weighed, error, strict=True)),
            "|",
            *(f"{100 * (s - 1):+4.0f}" for s in shared.sum(axis=0) / arrived.sum(axis=0)),
            "" if within else " MISSED",
            flush=True,
        )
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--presets", nargs="+", choices=list(BANDS_NM), default=list(BANDS_NM))
    parser.add_argument("--rates", nargs="+", type=float, default=[300, 1000, 2500], help="photons a second")
    parser.add_argument("--seconds", type=float, default=40, help="of light, for each resonator and rate")
    parser.add_argument("--resonators", type=int, default=1, help="of each preset")
    parser.add_argument("--pulses", type=int, default=300, help="of each laser line")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    met = all([judge(preset, options) for preset in options.presets])
    print(f"Target: each band within {TOLERANCE:.0%}: {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
