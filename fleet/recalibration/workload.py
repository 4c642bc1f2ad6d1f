"""Rough core-seconds of a job, which decide only whether Ray is worth starting."""

import math
from collections.abc import Collection

from .plan import Plan, Shape
from .shared_parts import SharedParts

DRIFT_CHECK_S = 0.3  # for each resonator

_S_A_SAMPLE = 2e-4  # of a record's length, with the usual few thousand records
_S_A_SYNTHETIC_PULSE = 2e-5
_COUNT_RATE_FACTOR = 20


def training_work_s(shared_parts: SharedParts, plan: Plan, without_own_start: Collection[Shape]) -> float:
    """All but the longest resonator, which no second worker could hasten."""
    recipe = shared_parts.request.recipe
    if not recipe.fused:
        return math.inf  # PyTorch keeps its threads and devices to the workers.
    training, factor = recipe.training, _COUNT_RATE_FACTOR if recipe.count_rate_hz else 1
    warm_s, cold_s = (factor * _S_A_SYNTHETIC_PULSE * n for n in (training.warm_pulses, training.pulses))
    first_time = {shape for shape in without_own_start if shape not in shared_parts.priors}
    each_s = [
        _S_A_SAMPLE * shape.samples + (warm_s if training.warm_start and shape not in first_time else cold_s)
        for shape in plan.due.values()
        if shape
    ]
    each_s += [max(each_s, default=warm_s)] * (plan.size - len(plan.due))
    return sum(each_s) - max(each_s, default=0)
