import math
from types import SimpleNamespace

import pytest
from venom_fleet.fleet.recalibration.gate import judge_first, judge_successor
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
    verdict = judge_first(model, baseline, LIMITS)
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
