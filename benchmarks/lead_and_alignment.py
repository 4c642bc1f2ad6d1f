"""What `fast` loses by its short lead, and by not aligning pulses as the paper's recipe does.

The estimator is the least-squares reference that the network learns, so training has no say. It is fitted to
one rough PtSi-like resonator, made worse in one way at a time, and judged on fresh photons.
"""

import argparse
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import count

import numpy as np
from scipy.signal import lfilter
from venom_fleet.cli.printing import print_table
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.front_end.alignment import Aligner
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.recipe import FAST, PAPER
from venom_fleet.model.simulation import SimulatedArray

from .expected import sure
from .fresh_photons import FreshPhotons
from .rough_pulses import PULSES_A_LINE, ROUGH

PRESET = ROUGH["ptsi"]
# Changes to the physics, and the RMS of a baseline that wanders in I and in Q, in ADC counts.
CASES = {
    "rough": ({}, 0),
    "jitter of 2 samples": ({"jitter_samples": 2.0}, 0),
    "3 times the TLS noise": ({"tls_noise": 3 * PRESET.physics.tls_noise}, 0),
    "a wandering baseline": ({}, 500),
}
WANDER_SAMPLES = 400


def wandering(rms: float, seed: int) -> Callable[[np.ndarray], np.ndarray]:
    """Every two calls add the same wander, as the two sides of a pair need."""
    calls, keep = count(), np.exp(-1 / WANDER_SAMPLES)

    def add(traces: np.ndarray) -> np.ndarray:
        steps = np.random.default_rng([seed, next(calls) // 2]).standard_normal(traces.shape, np.float32)
        steps[:, 1:] *= np.sqrt(1 - keep**2)
        return (traces + rms * np.asarray(lfilter([1], [1, -keep], steps, axis=1))).astype(np.float32)

    return add if rms else np.asarray


def true_r(
    pulses: Pulses, photons: FreshPhotons, front_end: Mapping[str, object], align_photons: bool = False
) -> float:
    recipe = FAST.with_settings({"front_end": front_end})
    selection = sure(select(pulses, recipe))
    generator = selection.fit_generator(recipe)
    prepare = Aligner.fit(selection.train.traces, selection.front_end).apply if align_photons else np.asarray
    return photons.measure(
        lambda x: generator.reference(selection.front_end.apply(prepare(x)).samples)[0]
    ).r.mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pulses", type=int, default=PULSES_A_LINE, help="of each line")
    parser.add_argument("--pairs", type=int, default=1000, help="of fresh photons, for each line")
    options = parser.parse_args()
    rows, long_lead = [], {"lead_decay_times": PAPER.front_end.lead_decay_times, "max_window": 200}
    for name, (changes, rms) in CASES.items():
        resonator = SimulatedArray(replace(PRESET, physics=replace(PRESET.physics, **changes))).resonator(0)
        pulses = resonator.laser_runs(options.pulses)
        pulses = replace(pulses, traces=wandering(rms, seed=0)(pulses.traces))
        photons = FreshPhotons(resonator, PRESET.lines_ev, options.pairs, recorded=wandering(rms, seed=1))
        r = true_r(pulses, photons, {})
        others = (long_lead, False), ({"align": True}, False), ({"align": True}, True)
        rows.append((name, r, *(true_r(pulses, photons, *other) / r for other in others)))
    print_table(
        ("R, and its ratio with", "R", "the paper's lead", "aligned training", "aligned photons too"),
        [(name, f"{r:.2f}", *(f"{x:.3f}" for x in ratios)) for name, r, *ratios in rows],
    )


if __name__ == "__main__":
    main()
