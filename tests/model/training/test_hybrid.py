import numpy as np
import pytest
from venom_fleet.model.generator.synthesis import PulseGenerator
from venom_fleet.model.network.backend import evaluate
from venom_fleet.model.recipe import FAST
from venom_fleet.model.training.fitting import fit_hybrid, fit_network
from venom_fleet.model.training.hybrid import HybridSet, far_from_gaussian
from venom_fleet.model.training.trainer import TrainingSet

TIME = np.arange(24)
LINES_EV = np.repeat([1.0, 1.5, 2.0], 300)
RECIPE = FAST.with_settings({"training": {"pulses": 30_000, "escalate": False}})


def pulses(energy_ev, seed, strays=True):
    """One in five has a late bump of a fixed size, which a linear estimator cannot take out for nothing."""
    rng, shape = np.random.default_rng(seed), (TIME >= 2) * np.exp(-TIME / 10)
    bump = 0.3 * (rng.random((len(energy_ev), 1)) < 0.2 * strays) * (TIME >= 4) * np.exp(-TIME / 10)
    signal = energy_ev[:, None] * shape + bump + rng.normal(0, 0.06, (len(energy_ev), len(TIME)))
    return np.stack([signal, 0 * signal], axis=2, dtype=np.float32)


def test_gaussian_pulses_have_nothing_more_to_teach():
    windows = pulses(LINES_EV, 0, strays=False)
    assert not far_from_gaussian(PulseGenerator.fit(windows, LINES_EV, FAST.generator, 1), windows, LINES_EV)


def test_measured_pulses_sharpen_the_network_between_the_lines_too_and_it_does_not_snap():
    windows = pulses(LINES_EV, 0)
    generator = PulseGenerator.fit(windows, LINES_EV, FAST.generator, 1)
    plain = fit_network(TrainingSet(generator, RECIPE), RECIPE, None, lambda _: False)
    hybrid = HybridSet(generator, RECIPE, windows, LINES_EV)
    taught = fit_hybrid(plain, hybrid, RECIPE)

    def slope_and_width(fit, energy_ev):
        low, high = (
            evaluate(fit.weights, pulses(np.full(2000, energy_ev + step), 1))[:, 0] * hybrid.unit.scale_ev
            for step in (-0.02, 0.02)
        )
        slope = (high - low).mean() / 0.04
        return slope, low.std() / slope

    for energy_ev in 1.25, 1.5, 1.75:
        slope, width = slope_and_width(taught, energy_ev)
        assert slope == pytest.approx(1, abs=0.08)
        assert width < 0.97 * slope_and_width(plain, energy_ev)[1]
