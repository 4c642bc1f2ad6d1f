"""The deployed models as they stood after each job, replayed from the catalog's changes."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import ArrayLike
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from ..catalog.calibrations import Calibration
from ..catalog.detectors import Cooldown, Resonator
from ..catalog.jobs import Change, Job
from ..catalog.runs import in_cooldown


@dataclass(frozen=True)
class Spread:
    """The 16th, 50th and 84th percentiles."""

    low: float
    median: float
    high: float


@dataclass(frozen=True)
class AfterJob:
    job: int
    kind: str
    at: datetime
    changed: int
    deployed: int
    r: Spread | None
    filter_r: Spread | None


@dataclass(frozen=True)
class CooldownTrend:
    number: int
    resonators: int
    jobs: list[AfterJob]


def spread(values: ArrayLike) -> Spread | None:
    known = np.extract(np.isfinite(values), values)
    return Spread(*np.percentile(known, [16, 50, 84]).tolist()) if known.size else None


def trends(session: Session, cooldown: Cooldown) -> list[CooldownTrend]:
    """Of this cooldown and the array's earlier ones, oldest first."""
    query = select(Cooldown).where(Cooldown.array_id == cooldown.array_id, Cooldown.number <= cooldown.number)
    return [_replay(session, each) for each in session.scalars(query.order_by(Cooldown.number)).all()]


def _replay(session: Session, cooldown: Cooldown) -> CooldownTrend:
    query = (
        select(Change.job_id, Change.resonator_id, Change.after_id, Calibration.r, Calibration.filter_r)
        .join(Job, Job.id == Change.job_id)
        .outerjoin(Calibration, Calibration.id == Change.after_id)
        .where(Job.cooldown_id == cooldown.id)
        .order_by(Change.id)
    )
    places: dict[int, int] = {}
    changes: dict[int, dict[int, list[float | None]]] = defaultdict(dict)
    for job_id, resonator_id, *model in session.execute(query):
        changes[job_id][places.setdefault(resonator_id, len(places))] = model

    models, jobs = np.full((len(places), 3), np.nan), []  # ID, R, the filter's R
    for job in session.scalars(select(Job).filter_by(cooldown_id=cooldown.id).order_by(Job.id)):
        if changed := changes[job.id]:
            models[list(changed)] = np.array(list(changed.values()), float)
        deployed, at = int(np.isfinite(models[:, 0]).sum()), job.finished_at or job.started_at
        jobs.append(AfterJob(job.id, job.kind, at, len(changed), deployed, *map(spread, models.T[1:])))
    resonators = session.scalar(select(func.count(Resonator.id)).where(in_cooldown(cooldown)))
    return CooldownTrend(cooldown.number, resonators or 0, jobs)
