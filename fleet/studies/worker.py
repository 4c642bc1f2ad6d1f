"""What runs in the workers: one trial, from stored runs."""

from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from ...model.calibration.selection import Selection, select
from ...model.measuring.verdicts import Limits
from ...model.outcome import Flagged
from ...model.recipe import Recipe
from ...model.studies import STUDIES
from ...model.studies.trials import Trial, try_classical, try_network
from ...model.studies.variants import Variant
from ..store import RunRef
from ..store.loading import load_pulses


@dataclass(frozen=True)
class TrialTask:
    study: str
    variant: Variant
    recipe: Recipe  # with the variant's settings and the seed
    pulse_dir: Path
    runs: tuple[RunRef, ...]
    limits: Limits


def run_trial(task: TrialTask) -> Trial | Flagged:
    cuts = task.recipe.model_dump_json(include={"front_end", "validation_fraction"})
    selection = _selection(task.pulse_dir, task.runs, cuts, task.limits)
    if isinstance(selection, Flagged):
        return selection
    trial = _trial(task, selection)
    return trial if isinstance(trial, Flagged) else replace(trial, notes=selection.notes)


def _trial(task: TrialTask, selection: Selection) -> Trial | Flagged:
    recipe = task.recipe
    if own_trial := STUDIES[task.study].own_trial:
        return own_trial(selection, recipe)
    recipe = recipe.with_settings({"count_rate_hz": None})
    if task.variant.classical:
        return try_classical(selection, recipe, task.variant.classical)
    recipe = task.variant.in_network_unit(recipe, selection.train.lines_ev)
    return try_network(selection, recipe, STUDIES[task.study].examine)


@lru_cache(maxsize=1)
def _selection(pulse_dir: Path, runs: tuple[RunRef, ...], cuts: str, limits: Limits) -> Selection | Flagged:
    """A worker's trials share their reading and their cuts, which can take longer than the training."""
    pulses = load_pulses(pulse_dir, runs)
    if isinstance(pulses, Flagged):
        return pulses
    recipe = Recipe.model_validate_json(cuts)
    selection = select(pulses, recipe, limits=limits)
    # A study deploys nothing, and is most wanted where a check stands.
    if isinstance(selection, Flagged) and selection.reason.can_be_accepted:
        return select(pulses, recipe, limits=limits, accept=True)
    return selection
