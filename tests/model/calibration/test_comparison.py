"""The paired bootstrap, on records of three samples whose estimators' true R and bias are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.calibration.comparison import at_models_tone, compare
from venom_fleet.model.calibration.scoring import Probes, ScoredPulses
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PTSI, SimulatedArray

LINES_EV = np.linspace(1.0, 1.5, 5)
SIGMA_EV = 0.05
PROBES = Probes(LINES_EV, np.full(5, SIGMA_EV), np.tile([[SIGMA_EV], [0], [0]], (5, 1, 1)))


def records(rng, pulses_a_line):
    energy_ev = np.repeat(LINES_EV, pulses_a_line)
    traces = rng.normal(0, SIGMA_EV, (len(energy_ev), 3, 1))
    traces[:, 0, 0] += energy_ev
    return ScoredPulses(traces, energy_ev, np.ones(len(energy_ev), bool), PROBES)


def selection(rng, held_out, train):
    return SimpleNamespace(held_out=records(rng, held_out), train=records(rng, train))


def estimator(excess, sample, gain=1.0):
    """Its R is that of the first sample alone over √(1 + excess²)."""
    return lambda traces: gain * (traces[:, 0, 0] + excess * traces[:, sample, 0])


@pytest.mark.parametrize("pulses_a_line", [9, 45])
def test_the_intervals_hold_the_truth_nine_times_in_ten(pulses_a_line):
    rng, ratio = np.random.default_rng(0), np.hypot(1, 0.1) / np.hypot(1, 0.35)
    found = [
        compare(selection(rng, pulses_a_line, 0), estimator(0.35, 1, 1.06), estimator(0.1, 2, 1.05), False)
        for _ in range(300)
    ]
    assert np.mean([each.ratio_low <= ratio <= each.ratio_high for each in found]) == pytest.approx(
        0.9, abs=0.04
    )
    held = [each.bias_change_low <= 0.01 <= each.bias_change_high for each in found]
    assert np.mean(held) == pytest.approx(0.9, abs=0.04)


def test_the_training_pulses_show_a_loss_of_five_percent_that_the_held_out_ones_miss():
    rng, old = np.random.default_rng(0), estimator(0.1, 2)
    selections = [selection(rng, 45, 255) for _ in range(30)]
    worse = [compare(each, estimator(0.345, 1), old, on_all=True) for each in selections]
    assert sum(each.ratio_high < 0.99 for each in worse) < 22
    assert sum(each.ratio_high_on_all < 0.99 for each in worse) >= 29
    assert all(
        compare(each, estimator(0.1, 1), old, on_all=True).ratio_high_on_all > 0.99 for each in selections
    )
    assert compare(selections[0], estimator(0.345, 1), old, on_all=False).ratio_high_on_all == np.inf


def test_a_deployed_model_is_not_blamed_for_a_tone_that_it_would_follow():
    resonator = SimulatedArray(PTSI).resonator(1)
    recipe = FAST.with_settings({"training": {"pulses": 8000, "escalate": False}})
    old = calibrate(resonator.laser_runs(150, samples=400), recipe).estimator
    selection = select(resonator.drifted(linewidths=0.04).laser_runs(300, 1, samples=400), recipe)
    restored = at_models_tone(old, selection.train)
    assert selection.held_out.score(old.energies).bias > 0.04
    assert selection.held_out.score(lambda traces: old.energies(restored(traces))).bias < 0.02
