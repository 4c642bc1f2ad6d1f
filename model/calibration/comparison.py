"""Two estimators on the same pulses, with a paired bootstrap."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..following.change import Change
from ..following.evidence import Survey, pulse_samples
from ..measuring.estimator import Estimator
from ..measuring.follower import Follower
from ..pulses import Pulses
from .scoring import Answers, Predictor, resolving_powers
from .selection import Selection

_RESAMPLES = 400
_INTERVAL = (5, 95)
_FOLLOWED_RECORDS = 512
_NO_LOSS = 0.99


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
    # `ratio_high` with the new one's training pulses too. They flatter it, so they can only tell against it.
    ratio_high_on_all: float = math.inf


def compare(selection: Selection, new: Predictor, old: Predictor, on_all: bool = False) -> Comparison:
    """`new` was trained on this selection. `on_all` requires that `old` has not fitted it more closely.

    The held-out pulses alone fix the ratio to 2%, too roughly to see a loss of a few percent.
    """
    held_out, train = selection.held_out, selection.train
    both = held_out.answers(new), held_out.answers(old)
    comparison = _bootstrap(*both)
    if not on_all or comparison.ratio_low >= _NO_LOSS:
        return comparison
    joined = [
        [line.joined(energies[train.energy_ev == line.energy_ev]) for line in lines]
        for lines, energies in zip(both, (new(train.traces), old(train.traces)), strict=True)
    ]
    return replace(comparison, ratio_high_on_all=_bootstrap(*joined).ratio_high)


def at_models_tone(estimator: Estimator, pulses: Pulses) -> Callable[[np.ndarray], np.ndarray]:
    """What a `Meter` would do to these pulses, which share one tone, before that model reads them.

    It is one map for all records, so that a record and its probes are treated alike.
    """
    if (point := estimator.operating_point) is None:
        return np.asarray
    at, some = estimator.front_end.trigger_index, pulses.traces[:: len(pulses) // _FOLLOWED_RECORDS + 1]
    decays = some[:, at : at + pulse_samples(point.decay_samples)]
    evidence = Survey.of(some[:, estimator.front_end.baseline], decays, point).evidence(abs(point.unit))
    refused = any(
        math.isinf(part.error)
        for part in Follower(point, True).records(some, estimator.front_end.baseline, at)
    )
    if evidence is None or refused:
        return np.asarray
    change = Change.of(point, evidence)
    return lambda traces: change.restore(traces, evidence.rest)


def _bootstrap(new: list[Answers], old: list[Answers]) -> Comparison:
    both, rng = (new, old), np.random.default_rng(0)
    draws = [draw_counts(rng, len(line.plain)) for line in new]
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


def draw_counts(rng: np.random.Generator, records: int) -> np.ndarray:
    """How often each resample holds each record."""
    cells = rng.integers(records, size=(_RESAMPLES, records)) + records * np.arange(_RESAMPLES)[:, None]
    return np.bincount(cells.ravel(), minlength=cells.size).reshape(cells.shape).astype(np.float64)


def _means(lines: list[Answers]) -> tuple[np.ndarray, np.ndarray]:
    return resolving_powers(lines).mean(axis=0), np.abs([line.bias for line in lines]).mean(axis=0)


def _ratio(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return new / np.maximum(old, 1e-6)
