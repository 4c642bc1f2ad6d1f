import math
from dataclasses import replace
from types import SimpleNamespace

import pytest
from venom_fleet.fleet.recalibration.gate import judge, judge_successor, misreading
from venom_fleet.fleet.settings.sections import GateSettings
from venom_fleet.model.calibration.comparison import Comparison

LIMITS = GateSettings()


def score(r, bias=0.0, r_error=0.1):
    return SimpleNamespace(r=r, r_error=r_error, bias=bias)


@pytest.mark.parametrize(
    ("model", "baseline", "passed", "words"),
    [
        (score(9), score(10), True, "R 9 against the optimal filter's 10"),
        (score(7), score(10), False, "under the limit of 0.8"),
        (score(7, r_error=2), score(10), True, ""),
        (score(10, bias=0.05), score(10, bias=0.01), False, "5.0% is over the limit of 4.0%"),
        (score(10, bias=0.05), score(10, bias=0.04), True, ""),
        (score(math.nan), score(10), False, "could not be measured"),
        (score(-3), score(math.nan), False, "could not be measured"),
        (score(5), score(math.nan, bias=math.nan), True, ""),
    ],
)
def test_a_first_model_is_held_to_the_optimal_filter(model, baseline, passed, words):
    verdict = judge(model, baseline, None, LIMITS)
    assert verdict.passed == passed
    assert words in verdict.reason


@pytest.mark.parametrize(
    ("ratio", "spread", "bias_change", "passed", "words"),
    [
        (1.00, 0.01, 0.0, True, "ratio 1.000"),
        (0.98, 0.03, 0.0, True, ""),
        (0.97, 0.01, 0.0, False, "less sharp"),
        (0.90, 0.20, 0.0, False, "less sharp"),
        (1.10, 0.01, 0.01, False, "more biased"),
        (0.97, 0.01, -0.03, True, ""),
        (0.80, 0.05, -0.03, False, "less sharp"),
        (math.nan, 0.01, 0.0, False, "could not be measured"),
    ],
)
def test_a_successor_must_be_no_worse(ratio, spread, bias_change, passed, words):
    comparison = Comparison(
        r_new=10 * ratio,
        r_old=10,
        ratio=ratio,
        ratio_low=ratio - spread,
        ratio_high=ratio + spread,
        bias_new=0.035 + bias_change,
        bias_old=0.035,
        bias_change_low=bias_change - 0.003,
        bias_change_high=bias_change + 0.003,
    )
    verdict = judge_successor(comparison, LIMITS)
    assert verdict.passed == passed
    assert words in verdict.reason


AS_GOOD = Comparison(10, 10, 1, 0.97, 1.03, 0.005, 0.005, -0.001, 0.001)
FAR_BETTER = Comparison(10, 5, 2, 1.9, 2.1, 0.22, 0.4, -0.19, -0.17)


def test_a_successor_must_pass_the_floor_however_bad_the_deployed_model_is():
    assert judge_successor(FAR_BETTER, LIMITS).passed
    assert (
        "22.0% is over the limit of 3.0%" in judge(score(10, bias=0.22), score(10), FAR_BETTER, LIMITS).reason
    )
    assert "under the limit of 0.8" in judge(score(10), score(20), FAR_BETTER, LIMITS).reason


def test_a_deployed_model_that_misses_the_floor_is_named():
    assert misreading(FAR_BETTER, score(10, bias=0.01), LIMITS) == (10, "it reads the latest runs 40.0% off")
    assert misreading(AS_GOOD, score(10), LIMITS) is None


def test_training_pulses_can_tell_against_a_successor_and_never_for_it():
    assert not judge_successor(replace(AS_GOOD, ratio_high_on_all=0.98), LIMITS).passed
    assert judge_successor(replace(AS_GOOD, ratio_high_on_all=0.995), LIMITS).passed
    assert not judge_successor(replace(AS_GOOD, ratio_high=0.98, ratio_high_on_all=1.1), LIMITS).passed
