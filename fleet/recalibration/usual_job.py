"""How a cooldown's models were trained, so that a later job keeps to it unless told otherwise."""

import logging

from sqlalchemy import func, select

from ...model.recipe import Recipe
from ..catalog.calibrations import Calibration, Deployment
from ..catalog.detectors import Cooldown
from ..catalog.jobs import Job
from ..home import Home
from ..settings.recipes import for_count_rate, for_readout

log = logging.getLogger(__name__)


def usual_job(home: Home, cooldown: Cooldown) -> Job | None:
    """One like those that made most deployed models of the last cooldown that has any."""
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

    return max((job for job, _ in jobs), key=models_like, default=None)


def with_usual_count_rate(recipe: Recipe, usual: Job | None) -> Recipe:
    """Otherwise a forgotten flag would deploy models that lose most of a sky's photons."""
    rate_hz = (usual.recipe or {}).get("count_rate_hz") if usual else None
    if recipe.count_rate_hz or not rate_hz:
        return recipe
    log.info("The deployed models are trained for %g photons a second, and so will any new ones be.", rate_hz)
    return for_count_rate(recipe, rate_hz)


def with_usual_readout(recipe: Recipe, usual: Job | None) -> Recipe:
    """Otherwise a forgotten flag would deploy models that are not valid on the board."""
    readout = (usual.recipe or {}).get("readout") if usual else None
    return recipe if recipe.readout else for_readout(recipe, readout)
