"""The recipe and the layout with which a night trains."""

import os
from pathlib import Path

from sqlalchemy import func, select

from ...model.recipe import FAST, NAMED_RECIPES, Recipe
from ..catalog.calibrations import Calibration, Deployment
from ..catalog.detectors import Cooldown
from ..catalog.jobs import Job
from ..home import Home
from ..recalibration.request import Request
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

    So a night neither undoes a choice of recipe, nor gives full weights to a board that lacks the space.
    """
    query = (
        select(Cooldown.number, Job, func.count())
        .join(Deployment, Deployment.cooldown_id == Cooldown.id)
        .join(Calibration, Calibration.id == Deployment.calibration_id)
        .join(Job, Job.id == Calibration.job_id)
        .where(Cooldown.array_id == cooldown.array_id, Cooldown.number <= cooldown.number)
        .group_by(Cooldown.number, Job.id)
        .order_by(Job.id.desc())
    )
    with home.session() as session:
        rows = session.execute(query).all()
    latest = max((number for number, *_ in rows), default=None)
    jobs = [(job, count) for number, job, count in rows if number == latest]

    def models_like(job: Job) -> int:
        return sum(
            n
            for other, n in jobs
            if (other.recipe, other.shared_backbone) == (job.recipe, job.shared_backbone)
        )

    usual = max((job for job, _ in jobs), key=models_like, default=None)
    if recipe is None:
        recipe = configured_recipe(home) or (_recipe_of(usual) if usual else FAST)
    if shared_backbone is None:
        shared_backbone = usual is not None and usual.shared_backbone
    return Request(
        recipe if isinstance(recipe, Recipe) else read_recipe(recipe), shared_backbone=shared_backbone
    )


def _recipe_of(job: Job) -> Recipe:
    """A named recipe is taken as this release defines it."""
    return NAMED_RECIPES.get(job.recipe_name or "") or Recipe.model_validate(job.recipe)
