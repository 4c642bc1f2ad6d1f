import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lab_files import stream
from scipy.signal import lfilter
from venom_fleet.model.labelling.fitted_trigger import find_pulses
from venom_fleet.model.labelling.trigger import cut_records, find_steps, quiet_starts, step_width

ONSETS = np.arange(1000, 200_000, 5003)


def find_onsets(blocks, sample_rate_hz):
    return find_steps(blocks, step_width(sample_rate_hz))[0]


@pytest.mark.parametrize("turn", [1, 1j, -1, np.exp(2.3j)])
@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_pulses_are_found_in_any_direction_and_unit(turn, scale):
    iq = stream(ONSETS[:8], 40_000, height=150) @ [1, 1j] * turn * scale
    np.testing.assert_allclose(find_onsets([np.column_stack([iq.real, iq.imag])], 1e6), ONSETS[:8], atol=1)


def test_blocks_and_segments_leave_no_trace():
    onsets = np.array([500, 65_530, 65_536 + 112, 131_072 + 111, 131_072 + 224, 199_900])
    samples = stream(onsets, 200_000)
    for pieces in (1, 37):
        np.testing.assert_array_equal(find_onsets(np.array_split(samples, pieces), 1e6), onsets)
        records = np.concatenate(list(cut_records(np.array_split(samples, pieces), onsets - 400, 500)))
        np.testing.assert_array_equal(records, samples[onsets[:, np.newaxis] + np.arange(-400, 100)])


def test_the_threshold_follows_the_noise():
    rng, length = np.random.default_rng(0), 400_000
    noise = rng.normal(size=(length, 2)) * np.geomspace(1, 5, length)[:, np.newaxis]
    wander = lfilter([0.02], [1, -0.9999], rng.normal(size=(length, 2)), axis=0)
    assert len(find_onsets([noise + wander], 1e6)) == 0
    noise[20_000:20_100, 0] += 8 * np.exp(-np.arange(100) / 20)  # under 2 σ of the noise at the end
    np.testing.assert_allclose(find_onsets([noise + wander], 1e6), [20_000], atol=1)


def test_a_second_pulse_within_the_hold_off_does_not_trigger():
    assert find_onsets([stream([1000, 1030, 3000, 3100])], 1e6).tolist() == [1000, 3000, 3100]


@pytest.mark.parametrize("samples", [np.zeros((0, 2)), np.ones((50, 1)), np.ones((5000, 2), np.int16)])
def test_an_empty_or_flat_stream_has_no_pulses(samples):
    assert len(find_onsets([samples], 1e6)) == 0


@given(st.sets(st.integers(0, 4999), max_size=8), st.integers(16, 300), st.integers(1, 30))
def test_noise_records_keep_clear_of_pulses_and_of_each_other(onsets, samples, most):
    starts = quiet_starts(np.array(sorted(onsets), int), 5000, samples, 200, most)
    assert len(starts) <= most
    assert (np.diff(starts) >= samples).all()
    assert all(0 <= start <= 5000 - samples for start in starts)
    assert not any(onset - samples < start < onset + 200 for onset in onsets for start in starts)


def slow_stream(onsets, height, decay, rise):
    impulses = np.zeros(300_000)
    impulses[onsets] = height
    fall, climb = (lfilter([1], [1, -np.exp(-1 / time)], impulses) for time in (decay, rise))
    return np.random.default_rng(0).normal(size=(len(impulses), 2)) + np.outer(fall - climb, [0.6, -0.8])


@pytest.mark.parametrize(
    ("height", "decay", "rise"),
    [(2.5, 40, 1), (1, 200, 2), (0.5, 1000, 10), (100, 500, 100)],
    ids=["faint", "faint and slow", "slower", "bright with a slow rise"],
)
def test_the_fitted_trigger_finds_each_pulse_once_where_the_step_does_not(height, decay, rise):
    onsets = np.arange(15_000, 290_000, 20_003)
    samples = slow_stream(onsets, height, decay, rise)
    assert len(find_onsets([samples], 1e6)) != len(onsets)
    for pieces in (1, 7):
        found = find_pulses(lambda pieces=pieces: np.array_split(samples, pieces), len(samples), 1e6)
        np.testing.assert_allclose(found.onsets, onsets, atol=decay / 5)


def test_the_fitted_trigger_finds_nothing_in_the_dark_and_leaves_bright_pulses_alone():
    assert len(find_pulses(lambda: [slow_stream([], 0, 20, 1)], 300_000, 1e6).onsets) == 0
    assert find_pulses(lambda: [stream([1000, 3000, 3100])], 20_000, 1e6).onsets.tolist() == [
        1000,
        3000,
        3100,
    ]
