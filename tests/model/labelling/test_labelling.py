import numpy as np
import pytest
from venom_fleet.model.labelling.assignment import Unresolved, label_heights
from venom_fleet.model.labelling.peaks import find_peaks

LINES_EV = [0.95, 1.27, 1.53, 3.05]


def spectrum(energies_ev, counts=120, width=0.01):
    """Each pulse's energy, and its height on a response that saturates by a third."""
    energy_ev = np.repeat(energies_ev, counts)
    absorbed_ev = energy_ev * (1 + np.random.default_rng(0).normal(0, width, len(energy_ev)))
    return energy_ev, (absorbed_ev / (1 + 0.15 * absorbed_ev))[:, np.newaxis]


def test_peaks_are_found_on_a_background():
    rng = np.random.default_rng(0)
    heights = np.concatenate([rng.normal(2, 0.05, 400), rng.normal(3, 0.08, 100), rng.uniform(1, 4, 60)])
    found = [(peak.centre, peak.sigma, peak.count) for peak in find_peaks(heights, 6)]
    np.testing.assert_allclose(found, [(2, 0.05, 400), (3, 0.08, 100)], rtol=0.15)


@pytest.mark.parametrize("unit", [1, 1e3])
def test_lines_are_labelled_on_a_nonlinear_response_at_any_scale(unit):
    energy_ev, heights = spectrum(LINES_EV)
    labels = label_heights(heights / unit, [unit * line for line in LINES_EV[::-1]]).energy_ev
    assert np.mean(labels == unit * energy_ev) > 0.99


@pytest.mark.parametrize("stray_ev", [0.6, 2.1, 5.5])
def test_a_peak_that_is_not_listed_gets_no_label(stray_ev):
    energy_ev, heights = spectrum([*LINES_EV, stray_ev], [120] * 4 + [60])
    result = label_heights(heights, LINES_EV)
    assert result.other_peaks == 1
    assert np.isnan(result.energy_ev[energy_ev == stray_ev]).all()
    assert np.mean(result.energy_ev[:480] == energy_ev[:480]) > 0.99


@pytest.mark.parametrize(
    ("present_ev", "listed_ev", "options"),
    [
        (LINES_EV, LINES_EV, {"width": 0.08}),
        ([1.0, 1.01, 2.0], [1.0, 1.01, 2.0], {}),
        (LINES_EV[1:], LINES_EV, {}),
        ([1.0, 2.0, 4.0], [1.0, 2.0], {}),
        ([1.0, 1.1, 3.0], [1.0, 2.7, 3.0], {}),
        (LINES_EV, LINES_EV, {"counts": 3}),
        ([1.0], [1.0, 2.0], {"width": 0}),
    ],
    ids=["overlap", "doublet", "dark line", "two fits", "wrong list", "too few", "constant"],
)
def test_doubt_gives_no_labels(present_ev, listed_ev, options):
    assert isinstance(label_heights(spectrum(present_ev, **options)[1], listed_ev), Unresolved)


@pytest.mark.parametrize("counts", [150, 3000])
@pytest.mark.parametrize("width", [0.002, 0.006], ids=["apart", "a shoulder"])
def test_satellites_neither_confuse_nor_pull_their_lines(counts, width):
    satellites_ev = [1.02 * line for line in LINES_EV[1:]]
    energy_ev, heights = spectrum(LINES_EV + satellites_ev, [counts] * 4 + [counts * 2 // 5] * 3, width)
    labels = label_heights(heights, LINES_EV).energy_ev
    for line in LINES_EV:
        true, labelled = heights[energy_ev == line], heights[labels == line]
        assert len(labelled) == pytest.approx(counts, rel=0.08)
        assert np.median(labelled) == pytest.approx(np.median(true), abs=0.15 * true.std())


def test_four_listed_lines_are_found_among_many_on_a_continuum():
    rng, listed_ev = np.random.default_rng(0), [1.563, 1.765, 2.112, 2.878]
    others_ev = [0.79, 1.07, 1.63, 1.728, 1.83, 2.015, 2.18, 2.384, 2.553, 2.816, 3.19]
    energy_ev = np.repeat(
        listed_ev + others_ev, [400, 280, 330, 120, 30, 40, 130, 250, 60, 100, 650, 120, 30, 130, 60]
    )
    energy_ev = np.append(energy_ev, rng.lognormal(0.5, 0.4, 3000))
    heights = energy_ev / (1 + 0.02 * energy_ev) + rng.normal(0, 0.0016, len(energy_ev))
    result = label_heights(heights[:, np.newaxis], listed_ev)
    assert result.other_peaks == len(others_ev)
    assert np.mean(result.energy_ev[:1130] == energy_ev[:1130]) > 0.99
    assert np.nanmax(np.abs(result.energy_ev - energy_ev)) < 0.015


def test_a_tail_below_a_line_belongs_to_it():
    energy_ev, heights = spectrum(LINES_EV, 1000)
    heights *= 1 - np.random.default_rng(1).exponential(0.012, heights.shape)
    assert np.mean(label_heights(heights, LINES_EV).energy_ev == energy_ev) > 0.97


def test_the_numbers_of_the_peaks_settle_a_doubt():
    energy_ev, heights = spectrum([1.0, 2.0, 4.0])
    shown = label_heights(heights, [1.0, 2.0]).spectrum.peaks
    np.testing.assert_allclose([peak.height for peak in shown], [1 / 1.15, 2 / 1.3, 4 / 1.6], rtol=0.01)
    labels = label_heights(heights, [1.0, 2.0], peak_numbers=[3, 2]).energy_ev
    assert np.mean(labels[120:] == energy_ev[120:] / 2) > 0.99
    assert np.isnan(labels[:120]).all()
    assert "the spectrum has 3" in label_heights(heights, [1.0, 2.0], peak_numbers=[1, 4]).reason
