"""Weights for a whole array: the prior that resonators start from, which is also the backbone they can share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .backend import backend_for
from .calibration import Calibrated, finish, train_and_finish
from .fitting import fit_adapter, round_weights
from .generator import PulseGenerator
from .geometry import Geometry
from .loss import Loss
from .optimiser import Optimiser
from .outcome import Flagged
from .pulses import Pulses
from .recipe import Recipe
from .selection import select
from .trainer import Lesson, batches, learning_rates, train
from .weights import Weights

ADAPTER_LOSS_LIMIT = 0.02  # of R; a resonator that loses more is given full weights too


@dataclass(frozen=True)
class Adapted:
    shared: Calibrated
    own: Calibrated | None  # full weights, where the adapter loses more than the limit
    loss: float  # share of R that the adapter gives up; against the reference unless `own` was trained


def prepare_member(pulses: Pulses, recipe: Recipe, geometry: Geometry) -> PulseGenerator | Flagged:
    selection = select(pulses, recipe, geometry)
    return selection if isinstance(selection, Flagged) else selection.fit_generator(recipe)


def train_prior(generators: Sequence[PulseGenerator], recipe: Recipe) -> Weights:
    """One backbone under an adapter for each member, so that it learns what no adapter could supply."""
    settings, architecture = recipe.training, recipe.architecture
    lessons = [Lesson(generator, recipe, member) for member, generator in enumerate(generators)]
    start = Weights.initial(architecture, np.random.default_rng(recipe.seed))
    start, _ = train(start, lessons[0], settings, settings.pulses // 4 + 1, settings.learning_rate)

    own = [tensor.name for tensor in architecture.tensors if tensor.adapter]
    common = [tensor.name for tensor in architecture.tensors if not tensor.adapter]
    is_own = np.concatenate([np.full(tensor.size, tensor.adapter) for tensor in architecture.tensors])
    backend, loss = backend_for(architecture, lessons[0].window, settings.device), Loss.from_recipe(settings)
    backbone_optimiser = Optimiser(architecture, common, settings)
    members = [
        (batches(lesson, settings.batch), Optimiser(architecture, own, settings)) for lesson in lessons
    ]
    flat, adapters = start.flat.copy(), np.tile(start.flat[is_own], (len(lessons), 1))
    for step, rate in enumerate(learning_rates(4 * settings.pulses, settings.learning_rate, settings)):
        member = step % len(members)
        supply, optimiser = members[member]
        flat[is_own] = adapters[member]
        _, gradient = backend.gradient(flat, *next(supply), loss)
        if np.isfinite(gradient.sum()):
            backbone_optimiser.step(flat, gradient, rate)
            optimiser.step(flat, gradient, rate)
            adapters[member] = flat[is_own]
    flat[is_own] = np.median(adapters, axis=0)
    return Weights(architecture, flat)


def calibrate_on_backbone(
    pulses: Pulses, recipe: Recipe, geometry: Geometry, backbone: Weights
) -> Adapted | Flagged:
    """The loss is judged on synthetic pulses: the held-out ones are too few to show 2%."""
    selection = select(pulses, recipe, geometry)
    if isinstance(selection, Flagged):
        return selection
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
