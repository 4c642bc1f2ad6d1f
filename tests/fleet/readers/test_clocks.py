import numpy as np
import pytest
from venom_fleet.fleet.readers.clocks import Clock, ClockError

START = 1_800_000_000
TIMES = np.sort(np.random.default_rng(0).uniform(0, 20, 400))


def clock(stamps_s, start=START):
    return Clock.of(np.asarray(stamps_s, float), start, 2e6)


def exposure_s(found):
    return np.diff(found.good_s).sum()


@pytest.mark.parametrize("pauses_at_s", [[], [10], [0.3, 10, 10.5, 19.7]])
def test_pauses_are_no_part_of_the_exposure(pauses_at_s):
    found = clock(TIMES + 600 * np.searchsorted(pauses_at_s, TIMES))
    assert len(found.good_s) == len(pauses_at_s) + 1
    assert exposure_s(found) == pytest.approx(20, abs=0.3)
    assert not found.problems


def test_steady_fading_and_scattered_light_gives_no_false_alarm_and_a_true_rate():
    rng, rates_hz = np.random.default_rng(1), []
    for count in [5] * 400 + [300] * 100:
        found = clock(1e3 + np.cumsum(rng.exponential(2, count)))
        assert (len(found.good_s), found.problems) == (1, [])
        rates_hz.append(exposure_s(found) / count)
    assert np.mean(rates_hz) == pytest.approx(2, rel=0.06)
    eclipse = np.cumsum(rng.exponential(np.repeat([0.01, 2, 0.01], [500, 60, 500])))
    for stamps_s in (
        eclipse,
        TIMES / 100 + rng.normal(1, 0.04, 400),
        rng.permutation(TIMES),
        np.roll(TIMES, 99),
    ):
        found = clock(stamps_s)
        assert (len(found.good_s), found.problems) == (1, [])
        np.testing.assert_array_equal(found.time_s, stamps_s)


def test_the_halves_about_a_reset_follow_each_other():
    found = clock(TIMES % 10)
    np.testing.assert_allclose(found.time_s, TIMES, atol=0.2)
    assert exposure_s(found) == pytest.approx(20, abs=0.3)
    assert "set back" in found.problems[0]


@pytest.mark.parametrize("start", [START, None])
def test_stamps_since_1970_are_not_added_to_the_start(start):
    found = clock(START + TIMES, start)
    np.testing.assert_allclose(found.start_unix_s - START + found.time_s, TIMES, atol=1e-6)
    assert found.time_s.max() < 20


@pytest.mark.parametrize("record", [0, 200, 399])
def test_a_stray_zero_loses_only_its_own_time(record):
    found = clock(np.where(np.arange(400) == record, 0, START + TIMES))
    assert np.flatnonzero(np.isnan(found.time_s)).tolist() == [record]
    assert f"record {record} has 0" in found.problems[0]
    assert exposure_s(found) == pytest.approx(20, abs=0.3)


@pytest.mark.parametrize(
    ("stamps_s", "cause"),
    [
        ((START + TIMES).astype(np.float32), "float32"),
        ((START + 30 * TIMES).astype(np.float32), "float32"),
        (TIMES * 1e6, "microseconds"),
        (TIMES * 1e4, "microseconds"),
        ((START + TIMES) * 1e9, "microseconds"),
        (61_000 + TIMES / 86_400, "days"),
        (START - 5000 + TIMES, "start_unix_s is"),
    ],
)
def test_stamps_that_are_not_seconds_are_refused_with_the_cause(stamps_s, cause):
    with pytest.raises(ClockError, match=cause):
        clock(stamps_s)
