"""Thermal cycles here are simulated."""

import numpy as np
import pytest
from venom_fleet.fleet.tracking.matching import UNMATCHED, match_tones


def feedline(count=200, seed=0):
    """Irregular, with neighbours 2 MHz apart on average."""
    return 4e9 + np.cumsum(np.random.default_rng(seed).gamma(2, 1e6, count))


def cycled(earlier_hz, seed=0, shift_hz=-6e6, ripple_hz=1.2e6):
    scatter_hz = np.random.default_rng(seed).normal(0, 50e3, len(earlier_hz))
    return earlier_hz + shift_hz + ripple_hz * np.sin(earlier_hz / 1e8) + scatter_hz


def certain(matching):
    return (matching.partners != UNMATCHED) & ~matching.ambiguous


@pytest.mark.parametrize("shift_hz", [-6e6, 40e6])
def test_tones_find_their_resonators_in_any_order(shift_hz):
    rng = np.random.default_rng(1)
    earlier_hz, truth = rng.permutation(feedline()), rng.permutation(200)[:185]
    later_hz = np.concatenate([cycled(earlier_hz, 0, shift_hz)[truth], rng.uniform(4.05e9, 4.3e9, 5)])
    truth = np.concatenate([truth, np.full(5, UNMATCHED)])
    matching = match_tones(earlier_hz, later_hz)
    sure, partners = certain(matching), matching.partners[matching.partners != UNMATCHED]
    assert sure.sum() > 175
    np.testing.assert_array_equal(matching.partners[sure], truth[sure])
    assert len(set(partners)) == len(partners)
    assert matching.scatter_hz == pytest.approx(50e3, rel=0.3)


def test_a_shift_too_steep_to_follow_gives_doubt_and_not_mistakes():
    matching = match_tones(feedline(), cycled(feedline(), ripple_hz=8e6))
    sure = np.flatnonzero(certain(matching))
    np.testing.assert_array_equal(matching.partners[sure], sure)


def test_resonators_that_could_have_swapped_are_ambiguous_until_one_is_fixed():
    earlier_hz = feedline()
    earlier_hz[101] = earlier_hz[100]
    matching = match_tones(earlier_hz, cycled(earlier_hz))
    assert matching.ambiguous[[100, 101]].all()
    assert {matching.partners[100], matching.rivals[100]} == {100, 101}
    matching = match_tones(earlier_hz, cycled(earlier_hz), {100: 101})
    assert (matching.partners[[100, 101]].tolist(), matching.ambiguous[[100, 101]].any()) == (
        [101, 100],
        False,
    )


@pytest.mark.parametrize("kept", [slice(None), slice(1, None), slice(None, -1), slice(3, -2)])
def test_an_even_comb_never_slips_silently(kept):
    earlier_hz = 4e9 + 2e6 * np.arange(120)
    later_hz = (earlier_hz + 2e6 + np.random.default_rng(0).normal(0, 50e3, 120))[kept]
    truth = np.arange(120)[kept]
    matching = match_tones(earlier_hz, later_hz)
    np.testing.assert_array_equal(matching.partners[certain(matching)], truth[certain(matching)])
    anchored = match_tones(earlier_hz, later_hz, {50: int(truth[50])})
    np.testing.assert_array_equal(anchored.partners, truth)


def test_another_feedlines_tones_are_not_related():
    assert not match_tones(feedline(seed=1), feedline(seed=2)).related


@pytest.mark.parametrize("count", [1, 2, 3, 8])
def test_a_test_chip_with_few_resonators_is_matched(count):
    earlier_hz = 4e9 + 2e8 * np.arange(count) ** 1.2
    np.testing.assert_array_equal(match_tones(earlier_hz, earlier_hz * 0.9995).partners, np.arange(count))
