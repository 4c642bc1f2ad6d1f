"""Weights for a whole array: the prior that resonators start from, which is also the backbone they share."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from .backend import backend_for
from .calibration import Calibrated, finish, train_and_finish
from .fitting import GOOD_EXCESS, GROWTH, fit_adapter, round_weights
from .generator import PulseGenerator
from .geometry import Geometry
from .loss import Loss
from .optimiser import Optimiser
from .outcome import Flagged
from .pulses import Pulses
from .recipe import Recipe, TrainingRecipe
from .selection import Selection, select
from .trainer import Lesson, batches, learning_rates, train
from .weights import Weights

ADAPTER_LOSS_LIMIT = 0.02  # of R; a resonator that loses more is given full weights too

_COLD_STARTS = 4  # the prior's first round has the pulses of this many


@dataclass(frozen=True)
class Adapted:
    shared: Calibrated
    own: Calibrated | None  # full weights, where the adapter loses more than the limit
    loss: float  # share of R that the adapter gives up; against the reference unless `own` was trained


def prepare_member(pulses: Pulses, recipe: Recipe, geometry: Geometry) -> PulseGenerator | Flagged:
    selection = select(pulses, recipe, geometry)
    return selection if isinstance(selection, Flagged) else selection.fit_generator(recipe)


def train_prior(generators: Sequence[PulseGenerator], recipe: Recipe) -> Weights:
    """One backbone under an adapter for each member, so that it learns what no adapter could supply.

    Rounds grow while the members trail their references, up to the cost of a cold start for each of them.
    """
    settings, architecture = recipe.training, recipe.architecture
    lessons = [Lesson(generator, recipe, member) for member, generator in enumerate(generators)]
    start = Weights.initial(architecture, np.random.default_rng(recipe.seed))
    start, _ = train(start, lessons[0], settings, settings.pulses // 4 + 1, settings.learning_rate)
    pulses = _COLD_STARTS * settings.pulses
    members = _train_together([start] * len(lessons), lessons, settings, pulses, settings.learning_rate)
    while settings.escalate and (pulses := GROWTH * pulses) <= len(lessons) * settings.pulses:
        if np.median(list(map(Lesson.excess, lessons, members))) <= GOOD_EXCESS:
            break
        members = _train_together(members, lessons, settings, pulses, settings.warm_learning_rate)
    return Weights(architecture, np.median([member.flat for member in members], axis=0))


def _train_together(
    members: list[Weights], lessons: list[Lesson], settings: TrainingRecipe, pulses: int, peak_rate: float
) -> list[Weights]:
    """One round in which the members, who differ only in their adapters, take turns."""
    architecture = members[0].architecture
    own = [tensor.name for tensor in architecture.tensors if tensor.adapter]
    common = [tensor.name for tensor in architecture.tensors if not tensor.adapter]
    is_own = np.concatenate([np.full(tensor.size, tensor.adapter) for tensor in architecture.tensors])
    backend, loss = backend_for(architecture, lessons[0].window, settings.device), Loss.from_recipe(settings)
    backbone_optimiser = Optimiser(architecture, common, settings)
    turns = [
        (member.flat[is_own], batches(lesson, settings.batch), Optimiser(architecture, own, settings))
        for member, lesson in zip(members, lessons, strict=True)
    ]
    flat = members[0].flat.copy()
    for rate, (adapter, supply, optimiser) in zip(learning_rates(pulses, peak_rate, settings), cycle(turns)):
        flat[is_own] = adapter
        _, gradient = backend.gradient(flat, *next(supply), loss)
        if np.isfinite(gradient.sum()):
            backbone_optimiser.step(flat, gradient, rate)
            optimiser.step(flat, gradient, rate)
            adapter[:] = flat[is_own]
    flats = np.tile(flat, (len(members), 1))
    flats[:, is_own] = [adapter for adapter, *_ in turns]
    return [Weights(architecture, each) for each in flats]


def calibrate_on_backbone(selection: Selection, recipe: Recipe, backbone: Weights) -> Adapted | Flagged:
    """The loss is judged on synthetic pulses: the held-out ones are too few to show 2%."""
    lesson = Lesson(selection.fit_generator(recipe), recipe)
    tensors = backbone.architecture.tensors
    adapter = [tensor.name for tensor in tensors if tensor.adapter]
    fit = fit_adapter(lesson, recipe, backbone.rounded([t for t in tensors if not t.adapter]), adapter)
    shared = finish(selection, lesson, recipe, fit.weights, round_weights(fit, lesson, recipe, adapter))
    if isinstance(shared, Flagged):
        return shared
    loss = _loss_of_r(shared.training.excess, 0)
    if loss <= ADAPTER_LOSS_LIMIT:
        return Adapted(shared, None, loss)
    own = train_and_finish(selection, lesson, recipe, fit.weights)
    if isinstance(own, Flagged):
        return Adapted(shared, None, loss)
    loss = _loss_of_r(shared.training.excess, own.training.excess)
    return Adapted(shared, own if loss > ADAPTER_LOSS_LIMIT else None, loss)


def _loss_of_r(excess: float, baseline_excess: float) -> float:
    return 1 - float(np.sqrt((1 + baseline_excess) / (1 + excess)))
