"""Weights for a whole array: the prior that resonators start from, or the backbone that they share."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np

from ..network.backend import backend_for
from ..network.weights import Weights
from ..recipe import Recipe, TrainingRecipe
from .fitting import GROWTH
from .optimiser import Optimiser
from .trainer import GOOD_EXCESS, WARM_EXCESS, TrainingSet, batches, learning_rates, loss_for, train

_COLD_STARTS = 4  # the prior's first round has the pulses of this many
_TRIAL_STARTS = 2  # and a trial before it, which may be enough, of this many


def train_prior(training_sets: Sequence[TrainingSet], recipe: Recipe, shared: bool = False) -> Weights:
    """One backbone under an adapter for each member, so that it learns what no adapter could supply.

    Rounds grow while the members trail their references, up to the cost of a cold start for each of them.
    A backbone that is to be `shared` must come nearer than a start, since it is trained no further.
    """
    settings, architecture = recipe.training, recipe.architecture
    start = Weights.initial(architecture, np.random.default_rng(recipe.seed))
    start, _ = train(start, training_sets[0], settings, settings.pulses // 4 + 1, settings.learning_rate)
    members, good = [start] * len(training_sets), GOOD_EXCESS if shared else WARM_EXCESS
    rounds = [(pulses := _COLD_STARTS * settings.pulses, settings.learning_rate)]
    while settings.escalate and (pulses := GROWTH * pulses) <= len(training_sets) * settings.pulses:
        rounds.append((pulses, settings.warm_learning_rate))
    if settings.escalate and not (shared or recipe.count_rate_hz):
        rounds.insert(0, (_TRIAL_STARTS * settings.pulses, settings.learning_rate))
    for number, (pulses, rate) in enumerate(rounds):
        if (
            number
            and np.median([each.excess(member) for each, member in zip(training_sets, members, strict=True)])
            <= good
        ):
            break
        members = _train_together(members, training_sets, settings, pulses, rate)
    return Weights(architecture, np.median([member.flat for member in members], axis=0))


def _train_together(
    members: list[Weights],
    training_sets: Sequence[TrainingSet],
    settings: TrainingRecipe,
    pulses: int,
    peak_rate: float,
) -> list[Weights]:
    """One round in which the members, who differ only in their adapters, take turns."""
    architecture = members[0].architecture
    own = [tensor.name for tensor in architecture.tensors if tensor.adapter]
    common = [tensor.name for tensor in architecture.tensors if not tensor.adapter]
    is_own = np.concatenate([np.full(tensor.size, tensor.adapter) for tensor in architecture.tensors])
    backend, loss = backend_for(architecture, training_sets[0].window, settings.device), loss_for(settings)
    backbone_optimiser = Optimiser(architecture, common, settings)
    turns = [
        (member.flat[is_own], batches(training_set, settings.batch), Optimiser(architecture, own, settings))
        for member, training_set in zip(members, training_sets, strict=True)
    ]
    flat = members[0].flat.copy()
    for rate, (adapter, supply, optimiser) in zip(learning_rates(pulses, peak_rate, settings), cycle(turns)):
        flat[is_own] = adapter
        _, gradient = backend.gradient(flat, *next(supply), loss)
        if backbone_optimiser.step(flat, gradient, rate) and optimiser.step(flat, gradient, rate):
            adapter[:] = flat[is_own]
    flats = np.tile(flat, (len(members), 1))
    flats[:, is_own] = [adapter for adapter, *_ in turns]
    return [Weights(architecture, each) for each in flats]
