"""How long to train: until the network matches the reference or stops gaining; afresh after a poor start.

The reference is the generator's least-squares estimate of a pulse's energy. A network's excess is the
variance that it adds to the reference's, as a share of that, and costs half as much of R.

Every decision rests on synthetic or training pulses, so the held-out ones stay untouched.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..network.weights import Weights
from ..recipe import Recipe
from .hybrid import PASSES, HybridSet
from .trainer import GOOD_EXCESS, TrainingSet, train

_LEAST_EXCESS = 0.01  # below this the network is the reference, and training cannot catch the filter up
_QUANTISATION_EXCESS = 0.02  # 1% of R

GROWTH = 3  # of each round over the last
_PLATEAU = 0.95  # a round that leaves more than this share of the excess was the last worth running
_LEAST_GAIN = 0.006  # and so was one that takes away less than this: the next would gain about half as much


@dataclass(frozen=True)
class Training:
    pulses: int  # synthetic pulses in all
    rounds: int
    escalation: Literal["none", "longer", "cold"]
    quantisation_aware: bool
    excess: float  # of the INT8 network
    losses: tuple[float, ...]  # the first round's loss curve


@dataclass(frozen=True)
class Fit:
    weights: Weights
    training: Training


def fit_network(
    training_set: TrainingSet, recipe: Recipe, start: Weights | None, trails_filter: Callable[[Weights], bool]
) -> Fit:
    """From `start`, if that ends well; else from random weights, and from others if those end badly too."""
    settings = recipe.training
    if not (start and settings.warm_start and start.architecture == recipe.architecture):
        start = None
    fits = [_converge(training_set, recipe, start, trails_filter)]
    if settings.escalate and start and fits[0].training.excess > training_set.poor_excess:
        fits.append(_converge(training_set, recipe, None, trails_filter))
    best = min(fits, key=lambda fit: fit.training.excess)
    # A sharp detector's network stays far from its reference from any start, but it beats the filter.
    poor = settings.escalate and best.training.excess > training_set.poor_excess
    if poor and (math.isinf(best.training.excess) or trails_filter(best.weights)):
        other = recipe.model_copy(update={"seed": recipe.seed + 1})
        fits.append(_converge(training_set, other, None, trails_filter))
    if len(fits) == 1:
        return best
    best = min(fits, key=lambda fit: fit.training.excess)
    pulses, rounds = sum(fit.training.pulses for fit in fits), sum(fit.training.rounds for fit in fits)
    return Fit(best.weights, replace(best.training, pulses=pulses, rounds=rounds, escalation="cold"))


def fit_hybrid(fit: Fit, hybrid: HybridSet, recipe: Recipe) -> Fit:
    """One more round, in which the network leaves the reference where measured pulses show a better way."""
    settings, before = recipe.training, fit.training
    pulses = min(PASSES * hybrid.generator.pulses, settings.pulses)
    weights, _ = train(fit.weights, hybrid, settings, pulses, settings.warm_learning_rate)
    return Fit(
        weights,
        replace(
            before, pulses=before.pulses + pulses, rounds=before.rounds + 1, excess=hybrid.excess(weights)
        ),
    )


def fit_adapter(
    training_set: TrainingSet, recipe: Recipe, backbone: Weights, adapter: Collection[str]
) -> Fit:
    return _converge(training_set, recipe, backbone, lambda _: False, adapter)


def _converge(
    training_set: TrainingSet,
    recipe: Recipe,
    start: Weights | None,
    trails_filter: Callable[[Weights], bool],
    trained: Collection[str] | None = None,
) -> Fit:
    """A first round, then ever longer ones while the network trails and still gains.

    A warm start's first round is a short trial. It is judged as INT8, which saves running it twice.
    """
    settings = recipe.training
    pulses, rate, good = settings.warm_pulses, settings.warm_learning_rate, training_set.good_excess
    trial = start is not None and settings.escalate and not recipe.count_rate_hz
    if start is None:
        start = Weights.initial(recipe.architecture, np.random.default_rng(recipe.seed))
        pulses, rate, good = settings.pulses, settings.learning_rate, GOOD_EXCESS
    elif trial:
        pulses = math.ceil(pulses / GROWTH)
    weights, losses = train(start, training_set, settings, pulses, rate, trained)
    if trial and np.isfinite(weights.flat).all():
        excess = training_set.excess(rounded := weights.rounded())
        if excess <= _LEAST_EXCESS or (excess <= good and not trails_filter(rounded)):
            return Fit(weights, Training(pulses, 1, "none", False, excess, losses))
    excess, total, rounds = training_set.excess(weights), pulses, 1
    while settings.escalate and (pulses := GROWTH * pulses) <= GROWTH * settings.pulses:
        if excess <= _LEAST_EXCESS or (excess <= good and not trails_filter(weights)):
            break
        longer, _ = train(weights, training_set, settings, pulses, settings.warm_learning_rate, trained)
        before, after, total, rounds = excess, training_set.excess(longer), total + pulses, rounds + 1
        if after < before:
            weights, excess = longer, after
        stalled = not after < min(_PLATEAU * before, before - _LEAST_GAIN)
        # A short round may stall on a slope that a longer one would still descend.
        if stalled and (excess <= good or 2 * pulses >= settings.pulses or not trails_filter(weights)):
            break
    return Fit(weights, Training(total, rounds, "longer" if rounds > 1 else "none", False, excess, losses))


def round_weights(
    fit: Fit, training_set: TrainingSet, recipe: Recipe, trained: Collection[str] | None = None
) -> Fit:
    """Weights that INT8 holds exactly. Where plain rounding costs over 1% of R, it is done in the loop.

    The tensors that rounding hurts most are rounded and frozen first, while the most others in `trained` are
    still free to make up for it.
    """
    settings, rounded = recipe.training, fit.weights.rounded()
    plain = Fit(rounded, replace(fit.training, excess=training_set.excess(rounded)))
    cost = (1 + plain.training.excess) / (1 + fit.training.excess) - 1
    if not (settings.escalate and cost > _QUANTISATION_EXCESS):
        return plain
    weights, pulses, rate = fit.weights, fit.training.pulses, settings.warm_learning_rate
    each = GROWTH * settings.warm_pulses
    free = [tensor for tensor in weights.architecture.tensors if trained is None or tensor.name in trained]
    ranked = sorted((t for t in free if t.int8), key=lambda t: -training_set.excess(weights.rounded([t])))
    for stage in filter(None, (ranked[:1], ranked[1:3], ranked[3:6], ranked[6:])):
        weights, free = weights.rounded(stage), [tensor for tensor in free if tensor not in stage]
        weights, _ = train(weights, training_set, settings, each, rate, [tensor.name for tensor in free])
        rate, pulses = rate / 3, pulses + each
    excess = training_set.excess(weights)
    if excess < plain.training.excess:
        return Fit(weights, replace(fit.training, pulses=pulses, quantisation_aware=True, excess=excess))
    return Fit(rounded, replace(plain.training, pulses=pulses))
