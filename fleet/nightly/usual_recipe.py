"""The recipe and the layout with which a night trains."""

import os
from pathlib import Path

from ...model.recipe import FAST, NAMED_RECIPES, Recipe
from ..catalog.detectors import Cooldown
from ..catalog.jobs import Job
from ..home import Home
from ..recalibration.request import Request
from ..recalibration.usual_job import usual_job, with_usual_count_rate, with_usual_readout
from ..settings.recipes import read_recipe


def configured_recipe(home: Home) -> Recipe | None:
    source = home.settings.nightly.recipe
    if source is None:
        return None
    return read_recipe(source if source in NAMED_RECIPES else home.path / Path(source).expanduser())


def usual_request(
    home: Home,
    cooldown: Cooldown,
    recipe: Recipe | str | os.PathLike[str] | None,
    shared_backbone: bool | None,
) -> Request:
    """What is not given or set is as for most deployed models of the last cooldown that has any.

    So a night neither undoes a choice of recipe or count rate, nor gives full weights to a board that
    lacks the space.
    """
    usual = usual_job(home, cooldown)
    if recipe is None:
        recipe = configured_recipe(home) or (_recipe_of(usual) if usual else FAST)
    if shared_backbone is None:
        shared_backbone = usual is not None and usual.shared_backbone
    recipe = recipe if isinstance(recipe, Recipe) else read_recipe(recipe)
    return Request(
        with_usual_readout(with_usual_count_rate(recipe, usual), usual),
        shared_backbone=shared_backbone,
        limits=home.settings.limits,
    )


def _recipe_of(job: Job) -> Recipe:
    """A named recipe is taken as this release defines it."""
    return NAMED_RECIPES.get(job.recipe_name or "") or Recipe.model_validate(job.recipe)
