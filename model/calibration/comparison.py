"""Two estimators on the same held-out pulses, with a paired bootstrap."""

from dataclasses import dataclass

import numpy as np

from ..outcome import Flagged
from ..pulses import Pulses
from ..recipe import Recipe
from .calibrate import Calibrated
from .scoring import Answers, Predictor, ScoredPulses, resolving_powers
from .selection import select

_RESAMPLES = 400
_INTERVAL = (5, 95)


@dataclass(frozen=True)
class Comparison:
    """R is slope-corrected and bias is absolute, each a mean over the lines. Intervals hold 90%."""

    r_new: float
    r_old: float
    ratio: float  # r_new / r_old
    ratio_low: float
    ratio_high: float
    bias_new: float
    bias_old: float
    bias_change_low: float  # of bias_new - bias_old
    bias_change_high: float


def compare(pulses: Pulses, recipe: Recipe, new: Calibrated, old: Calibrated) -> Comparison:
    """`new` was calibrated on these pulses with this recipe. Raises ValueError if `old` cannot read them."""
    selection = select(pulses, recipe, new.estimator.front_end.geometry)
    if isinstance(selection, Flagged):
        raise ValueError(f"these pulses cannot score a model: {selection.detail}")
    return compare_predictors(selection.held_out, new.estimator.energies, old.estimator.energies)


def compare_predictors(scored: ScoredPulses, new: Predictor, old: Predictor) -> Comparison:
    both = scored.answers(new), scored.answers(old)
    rng = np.random.default_rng(0)
    draws = [rng.integers(len(line.plain), size=(_RESAMPLES, len(line.plain))) for line in both[0]]
    (r_new, bias_new), (r_old, bias_old) = (_means(lines) for lines in both)
    (rs_new, biases_new), (rs_old, biases_old) = (
        _means([line.resampled(which) for line, which in zip(lines, draws, strict=True)]) for lines in both
    )
    ratio_low, ratio_high = np.percentile(_ratio(rs_new, rs_old), _INTERVAL)
    change_low, change_high = np.percentile(biases_new - biases_old, _INTERVAL)
    values = (
        r_new,
        r_old,
        _ratio(r_new, r_old),
        ratio_low,
        ratio_high,
        bias_new,
        bias_old,
        change_low,
        change_high,
    )
    return Comparison(*map(float, values))


def _means(lines: list[Answers]) -> tuple[np.ndarray, np.ndarray]:
    return resolving_powers(lines).mean(axis=0), np.abs([line.bias for line in lines]).mean(axis=0)


def _ratio(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return new / np.maximum(old, 1e-6)
