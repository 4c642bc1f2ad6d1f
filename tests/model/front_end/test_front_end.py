import numpy as np
import pytest
import scipy.signal
from venom_fleet.model.front_end.alignment import Aligner
from venom_fleet.model.front_end.geometry import Geometry, Timing
from venom_fleet.model.front_end.windows import FrontEnd
from venom_fleet.model.recipe import FAST, PAPER

GEOMETRY = Geometry(1e6, decimation=4, window=40, lead=6, baseline_samples=100, baseline_gap=20)
TRIGGER, REST = 150, 3000 - 4000j


def records(heights, lags=0.0, turn=1.0, noise=0.0):
    time = (np.arange(400) - TRIGGER - np.reshape(lags, (-1, 1))).clip(0)
    z = REST + turn * np.reshape(heights, (-1, 1)) * (np.exp(-time / 30) - np.exp(-time / 3))
    return np.stack([z.real, z.imag], axis=2) + np.random.default_rng(0).normal(0, noise, (*z.shape, 2))


def test_the_window_is_scipys_decimation_of_the_record():
    traces = records([500, 900], turn=np.exp(1j), noise=5)
    windows = FrontEnd(GEOMETRY, TRIGGER, 2).apply(traces)
    quiet = traces - np.stack([windows.baseline.real, windows.baseline.imag], axis=1)[:, None]
    expected = scipy.signal.decimate(quiet[:, TRIGGER - 24 - 40 :], 4, n=32, ftype="fir", axis=1)[:, 10:50]
    np.testing.assert_allclose(windows.samples, expected, atol=2e-3)
    np.testing.assert_allclose(windows.baseline, REST, atol=2)


def test_a_glitch_does_not_move_the_baseline():
    traces = records([500], noise=1)
    traces[0, 80] += 5000
    assert abs(FrontEnd(GEOMETRY, TRIGGER, 2).apply(traces).baseline[0] - REST) < 0.5


def test_canonical_coordinates_undo_any_gain_and_rotation():
    plain, turned = records([500, 900]), records([500, 900], turn=3 * np.exp(2j))
    first, second = (
        FrontEnd.fit(each, GEOMETRY, TRIGGER, "canonical").apply(each) for each in (plain, turned)
    )
    np.testing.assert_allclose(first.samples, second.samples, atol=1e-5)
    np.testing.assert_allclose(first.samples.mean(axis=0).max(axis=0), [1, 0], atol=1e-5)


def test_the_papers_coordinates_put_the_baseline_on_the_unit_circle():
    traces = records([500, 900])
    windows = FrontEnd.fit(traces, GEOMETRY, TRIGGER, "paper").apply(traces)
    np.testing.assert_allclose(windows.samples[:, 0], [[0.6, -0.8]] * 2, atol=1e-5)


def test_alignment_finds_fractions_of_a_sample():
    lags = np.linspace(-1.5, 1.5, 21)
    traces = records(np.full(21, 900), lags, noise=1)
    aligner = Aligner.fit(traces, FrontEnd(GEOMETRY, TRIGGER, 2))
    np.testing.assert_allclose(aligner.lags(traces), lags, atol=0.1)
    assert np.ptp(aligner.lags(aligner.apply(traces))) < 0.15


def test_the_papers_recipe_gives_the_papers_ptsi_window():
    geometry = Geometry.for_timings([Timing(2e6, 4000, 2000, decay_samples=80)], PAPER.front_end)
    assert geometry == Geometry(2e6, 4, window=120, lead=20, baseline_samples=500, baseline_gap=200)


@pytest.mark.parametrize("recipe", [FAST, PAPER], ids=["fast", "paper"])
@pytest.mark.parametrize(("samples", "trigger"), [(16, 3), (127, 8), (300, 60), (2000, 1980), (20_000, 900)])
@pytest.mark.parametrize("decay", [1, 20, 3000])
def test_lengths_shrink_to_what_the_records_hold(recipe, samples, trigger, decay):
    geometry = Geometry.for_timings([Timing(1e6, samples, trigger, decay)], recipe.front_end)
    assert geometry.before <= trigger <= samples - geometry.after
    assert geometry.baseline_samples >= 1
    assert geometry.window - geometry.lead >= 12


def test_short_records_are_refused_with_the_length_needed():
    with pytest.raises(ValueError, match="have 200 samples; this model reads 299"):
        FrontEnd(GEOMETRY, TRIGGER, 2).apply(records([500])[:, :200])
