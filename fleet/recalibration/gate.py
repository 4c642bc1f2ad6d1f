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


def judge(
    score: Score,
    filter_score: Score,
    comparison: Comparison | None,
    limits: GateSettings,
    networks: Comparison | None = None,
) -> Verdict:
    """Beating a deployed model is not enough: after a change of the detector, anything does.

    Nor may a good filter bring in a poor network, by the comparison `networks`, in place of one that reads
    the pulses rightly: only the network runs on a board.
    """
    verdict = judge_against_filter(score, filter_score, limits)
    if not (comparison and verdict.passed):
        return verdict
    sound = not misreading(comparison, filter_score, limits)
    if networks and sound and not (verdict := judge_successor(networks, limits)).passed:
        return verdict
    return judge_successor(comparison, limits)


def judge_against_filter(score: Score, filter_score: Score, limits: GateSettings) -> Verdict:
    """The floor for every model, which the optimal filter sets on the same held-out pulses."""
    if not (0 < score.r < math.inf and math.isfinite(score.bias)):
        return Verdict(False, "its resolving power could not be measured.")
    figures = f"R {score.r:.3g} against the optimal filter's {filter_score.r:.3g}"
    # A filter that could not be scored gives NaN, which sets no limit.
    if score.r + score.r_error < limits.min_filter_ratio * filter_score.r:
        return Verdict(False, f"{figures} is under the limit of {limits.min_filter_ratio:g} times that.")
    if score.bias > (allowed := _allowed_bias(filter_score, limits)):
        return Verdict(False, f"its bias of {score.bias:.1%} is over the limit of {allowed:.1%}.")
    return Verdict(True, f"{figures}, and bias {score.bias:.1%}.")


def judge_successor(comparison: Comparison, limits: GateSettings) -> Verdict:
    """A successor must be no worse than the deployed model, as far as the pulses can tell."""
    c = comparison
    if not (0 < c.r_new < math.inf and math.isfinite(c.bias_new)):
        return Verdict(False, "its resolving power could not be measured.")
    r = (
        f"R {c.r_new:.3g} against the deployed model's {c.r_old:.3g} "
        f"(ratio {c.ratio:.3f}, 90% interval {c.ratio_low:.3f} to {c.ratio_high:.3f})"
    )
    bias = f"bias {c.bias_new:.2%} against {c.bias_old:.2%}"
    if c.bias_change_low > limits.bias_tolerance:
        return Verdict(False, f"more biased: {bias}, and {r}.")
    # After a drift the old model may still be a shade sharper, but about the wrong energies.
    mends_bias = c.bias_change_high < -limits.bias_tolerance
    surely_worse = c.ratio_high < 1 - limits.r_tolerance
    much_worse = c.ratio < 1 - limits.max_r_loss
    if (surely_worse and much_worse) if mends_bias else (surely_worse or much_worse):
        return Verdict(False, f"less sharp: {r}.")
    if not mends_bias and c.ratio_high_on_all < 1 - limits.r_tolerance:
        loss = f"{1 - c.ratio_high_on_all:.1%}"
        return Verdict(False, f"less sharp: {r}, and at least {loss} lower with its training pulses too.")
    return Verdict(True, f"{r}, and {bias}.")


def misreading(
    comparison: Comparison | None, filter_score: Score, limits: GateSettings
) -> tuple[float, str] | None:
    """If the deployed model misses the floor on these pulses: its bias over the limit, and that in words."""
    allowed = max(_allowed_bias(filter_score, limits), 1e-6)
    if comparison is None or not comparison.bias_old > allowed:
        return None
    return comparison.bias_old / allowed, f"it reads the latest runs {comparison.bias_old:.1%} off"


def _allowed_bias(filter_score: Score, limits: GateSettings) -> float:
    return limits.max_bias + (filter_score.bias if math.isfinite(filter_score.bias) else 0)
