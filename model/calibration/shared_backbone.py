"""A resonator on its array's shared backbone: an adapter, and full weights too where that loses too much."""

from dataclasses import dataclass

import numpy as np

from ..network.weights import Weights
from ..outcome import Flagged
from ..recipe import Recipe
from ..training.trainer import GOOD_EXCESS
from .calibrate import Calibrated, calibrate, training_set_for
from .selection import Selection

ADAPTER_LOSS_LIMIT = 0.02  # of R; a resonator that loses more is given full weights too
_CROWDED_ADAPTER_EXCESS = 0.3  # An adapter for a count rate comes no nearer to its reference on long pulses.


@dataclass(frozen=True)
class Adapted:
    shared: Calibrated
    own: Calibrated | None  # full weights, where the adapter loses more than the limit
    loss: float  # share of R that the adapter gives up; against the reference unless `own` was trained


def calibrate_on_backbone(selection: Selection, recipe: Recipe, backbone: Weights) -> Adapted | Flagged:
    """The loss is judged on synthetic pulses: the held-out ones are too few to show 2%."""
    if isinstance(training_set := training_set_for(selection, recipe), Flagged):
        return training_set
    # Both must be trained well for their difference to tell.
    training_set.good_excess = _CROWDED_ADAPTER_EXCESS if recipe.count_rate_hz else GOOD_EXCESS
    frozen = backbone.rounded([tensor for tensor in backbone.architecture.tensors if not tensor.adapter])
    shared = calibrate(selection, recipe, start=frozen, training_set=training_set, adapter_only=True)
    if isinstance(shared, Flagged):
        return shared
    loss = _loss_of_r(shared.training.excess, 0)
    if loss <= ADAPTER_LOSS_LIMIT or shared.training.excess <= training_set.good_excess:
        return Adapted(shared, None, loss)
    own = calibrate(selection, recipe, start=shared.weights, training_set=training_set)
    if isinstance(own, Flagged):
        return Adapted(shared, None, loss)
    loss = _loss_of_r(shared.training.excess, own.training.excess)
    return Adapted(shared, own if loss > ADAPTER_LOSS_LIMIT else None, loss)


def _loss_of_r(excess: float, baseline_excess: float) -> float:
    return 1 - float(np.sqrt((1 + baseline_excess) / (1 + excess)))
