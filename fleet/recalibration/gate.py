"""Whether a new model may be deployed."""

import math
from dataclasses import dataclass

from ...model.calibration.comparison import Comparison
from ...model.calibration.scoring import Score
from ..settings.sections import GateSettings


@dataclass(frozen=True)
class Verdict:
    passed: bool
    reason: str


def judge_first(score: Score, filter_score: Score, limits: GateSettings) -> Verdict:
    """With no model to beat, the optimal filter on the same held-out pulses sets the limits."""
    if not (0 < score.r < math.inf and math.isfinite(score.bias)):
        return Verdict(False, "its resolving power could not be measured.")
    figures = f"R {score.r:.3g} against the optimal filter's {filter_score.r:.3g}"
    # A filter that could not be scored gives NaN, which sets no limit.
    if score.r + score.r_error < limits.min_filter_ratio * filter_score.r:
        return Verdict(False, f"{figures} is under the limit of {limits.min_filter_ratio:g} times that.")
    allowed = limits.max_bias + (filter_score.bias if math.isfinite(filter_score.bias) else 0)
    if score.bias > allowed:
        return Verdict(False, f"its bias of {score.bias:.1%} is over the limit of {allowed:.1%}.")
    return Verdict(True, f"{figures}, and bias {score.bias:.1%}.")


def judge_successor(comparison: Comparison, limits: GateSettings) -> Verdict:
    """A successor must be no worse than the deployed model, as far as the held-out pulses can tell."""
    c = comparison
    if not (0 < c.r_new < math.inf and math.isfinite(c.bias_new)):
        return Verdict(False, "its resolving power could not be measured.")
    r = (
        f"R {c.r_new:.3g} against the deployed model's {c.r_old:.3g} "
        f"(ratio {c.ratio:.3f}, 90% interval {c.ratio_low:.3f} to {c.ratio_high:.3f})"
    )
    bias = f"bias {c.bias_new:.2%} against {c.bias_old:.2%}"
    if c.bias_change_low > limits.bias_tolerance:
        return Verdict(False, f"more biased: {bias}.")
    # After a drift the old model may still be a shade sharper, but about the wrong energies.
    mends_bias = c.bias_change_high < -limits.bias_tolerance
    surely_worse = c.ratio_high < 1 - limits.r_tolerance
    much_worse = c.ratio < 1 - limits.max_r_loss
    if (surely_worse and much_worse) if mends_bias else (surely_worse or much_worse):
        return Verdict(False, f"less sharp: {r}.")
    return Verdict(True, f"{r}, and {bias}.")
