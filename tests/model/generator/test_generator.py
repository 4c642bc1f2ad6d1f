import numpy as np
import pytest
import scipy.signal
from venom_fleet.model.generator.pca import gram, principal_components
from venom_fleet.model.generator.response import ResponseCurve
from venom_fleet.model.generator.synthesis import PulseGenerator
from venom_fleet.model.recipe import FAST, PAPER

WINDOW, POLE, NOISE = 48, 0.6, 0.05
SHAPE = np.exp(-np.arange(WINDOW) / 10)[:, None] * [1, 0.5]
MIXING = np.array([[1, 0.6], [0, 0.8]])
RECIPES = pytest.mark.parametrize("recipe", [FAST.generator, PAPER.generator], ids=["fast", "paper"])


def linear_pulses(energy_ev, seed=0):
    """A linear detector in AR(1) noise that is correlated between its signals."""
    white = np.random.default_rng(seed).normal(0, NOISE, (len(energy_ev), WINDOW + 40, 2))
    noise = scipy.signal.lfilter([1], [1, -POLE], white @ MIXING, axis=1)[:, 40:]
    return (energy_ev[:, None, None] * SHAPE + noise).astype(np.float32)


def noise_covariance():
    lags = np.abs(np.subtract.outer(np.arange(WINDOW), np.arange(WINDOW)))
    return np.kron(POLE**lags / (1 - POLE**2), NOISE**2 * MIXING.T @ MIXING)


def least_sigma():
    return (SHAPE.ravel() @ np.linalg.solve(noise_covariance(), SHAPE.ravel())) ** -0.5


def fitted(recipe, each):
    energy_ev = np.repeat([1.0, 1.4, 2.0], each)
    return PulseGenerator.fit(linear_pulses(energy_ev), energy_ev, recipe)


def test_gram_pca_matches_an_svd():
    rng = np.random.default_rng(0)
    pulses = (rng.normal(size=(300, 20)) * 0.7 ** np.arange(20)) @ rng.normal(size=(20, 20)) + 1000
    centre = pulses.mean(axis=0)
    values, vectors = principal_components(gram(np.split(pulses, [50, 51, 200]), [centre] * 4))
    _, singular, expected = np.linalg.svd(pulses - centre, full_matrices=False)
    np.testing.assert_allclose(values[:12], singular[:12] ** 2, rtol=1e-8)
    np.testing.assert_allclose(np.abs((vectors * expected).sum(axis=1))[:12], 1, atol=1e-8)


@RECIPES
def test_pulses_between_the_lines_have_the_detectors_mean_and_noise(recipe):
    windows = fitted(recipe, 2000).at(np.full(6000, 1.7), np.random.default_rng(1)).windows
    np.testing.assert_allclose(windows.mean(axis=0), 1.7 * SHAPE, atol=0.01)
    found, expected = np.cov(windows.reshape(6000, -1).T), noise_covariance()
    assert np.linalg.norm(found - expected) < 0.15 * np.linalg.norm(expected)


def test_the_reference_reaches_the_closed_form_variance_and_knows_it():
    energy_ev, sigma_ev = fitted(FAST.generator, 300).reference(linear_pulses(np.full(8000, 1.7), seed=2))
    assert energy_ev.mean() == pytest.approx(1.7, rel=3e-3)
    assert energy_ev.std() == pytest.approx(least_sigma(), rel=0.04)
    assert sigma_ev.mean() == pytest.approx(least_sigma(), rel=0.08)


def test_the_training_target_is_what_the_reference_makes_of_the_pulse():
    generator = fitted(FAST.generator, 300)
    drawn = generator.sample(500, np.random.default_rng(3))
    difference = generator.reference(drawn.windows)[0] - drawn.reference_ev
    assert difference.std() < 0.05 * least_sigma()


@RECIPES
def test_a_handful_of_pulses_on_each_line_still_gives_the_right_scatter(recipe):
    generator = fitted(recipe, [4, 30, 16])
    windows = generator.at(np.full(2000, 1.0), np.random.default_rng(1)).windows
    assert windows.var(axis=0).sum() == pytest.approx(np.trace(noise_covariance()), rel=0.3)


def test_the_papers_energies_reach_the_margin_beyond_the_lines():
    energy_ev = fitted(PAPER.generator, 100).sample(4000, np.random.default_rng(1)).energy_ev
    assert (energy_ev.min(), energy_ev.max()) == pytest.approx((0.9, 2.2), abs=0.005)


def test_a_few_energies_lie_further_out_than_the_margin():
    energy_ev = fitted(FAST.generator, 100).sample(8000, np.random.default_rng(1)).energy_ev
    assert (energy_ev.min(), energy_ev.max()) == pytest.approx((0.73, 2.54), abs=0.005)
    assert np.quantile(energy_ev, [0.07, 0.5, 0.93]) == pytest.approx((0.9, 1.55, 2.2), abs=0.03)


def test_a_saturating_response_is_carried_beyond_the_lines_with_a_doubt_that_covers_its_error():
    lines_ev, counts = np.array([0.95, 1.11, 1.27, 1.35, 1.53]), np.full(5, 250)
    beyond_ev, rng, errors, doubts = np.array([1.84]), np.random.default_rng(0), [], []

    def response(energy_ev):
        return (energy_ev / (1 + 0.5 * energy_ev))[:, None]

    for _ in range(20):
        means = response(lines_ev) + rng.normal(0, 1e-3, (5, 1))
        curve = ResponseCurve.fit(lines_ev, means, np.full((5, 1), 1e-6), counts)
        errors.append(curve.at(beyond_ev)[0] - response(beyond_ev))
        doubts.append(curve.variance(beyond_ev) ** 0.5)
        assert curve.variance(lines_ev).max() < 2e-6
    error = np.sqrt(np.mean(np.square(errors)))
    assert error < 0.005
    assert 0.4 * error < np.mean(doubts) < 3 * error


def test_a_ringing_pulse_that_no_spline_follows_loses_nothing():
    shape = (np.cos(1.3 * np.arange(WINDOW)) * np.exp(-np.arange(WINDOW) / 40))[:, None] * [1, 0.5]

    def ringing(energy_ev, seed):
        return linear_pulses(0 * energy_ev, seed) + np.float32(energy_ev[:, None, None] * shape)

    lines_ev = np.repeat([1.0, 1.4, 2.0], 300)
    generator = PulseGenerator.fit(ringing(lines_ev, 0), lines_ev, FAST.generator)
    least = (shape.ravel() @ np.linalg.solve(noise_covariance(), shape.ravel())) ** -0.5
    assert generator.reference(ringing(np.full(4000, 1.7), 1))[0].std() == pytest.approx(least, rel=0.05)


def test_the_response_ignores_scatter_within_a_lines_width_and_follows_a_bend_beyond_it():
    lines_ev, counts = np.array([0.95, 1.11, 1.27, 1.35, 1.53]), np.full(5, 1000)
    means = (lines_ev + 0.01 * np.array([1, -1, 1, -1, 1]))[:, None]

    def curve(pulse_sigma):
        return ResponseCurve.fit(lines_ev, means, np.full((5, 1), pulse_sigma**2 / 1000), counts).at(lines_ev)

    np.testing.assert_allclose(curve(0.03)[1], 1, atol=0.03)
    np.testing.assert_allclose(curve(0.001)[0], means, atol=0.001)


def test_a_run_with_another_gain_does_not_bend_the_response():
    lines_ev, counts = np.array([0.95, 1.11, 1.27, 1.35, 1.53]), np.full(5, 250)
    means = (lines_ev * [1, 1.006, 0.962, 1.005, 1.018])[:, None]
    for pulse_sigma in (0.02, 0.03, 0.04):
        curve = ResponseCurve.fit(lines_ev, means, np.full((5, 1), pulse_sigma**2 / 250), counts)
        np.testing.assert_allclose(curve.at(np.linspace(0.95, 1.53, 30))[1], 1, atol=0.4)
