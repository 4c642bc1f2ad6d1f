"""What the last job changed: against the job before it or, after a cooldown's first, the last cooldown."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from ..catalog.calibrations import Calibration, Deployment
from ..catalog.detectors import Cooldown, Resonator
from ..catalog.jobs import Change, Job, Outcome
from ..outcomes import Decision, State
from ..queries.status import ResonatorStatus

# Held-out R scatters. With a lower bar, chance alone would list hundreds of a large array.
SIGMAS = 3


class Shift(StrEnum):
    """How a resonator fared in the last job, the worst first."""

    LOST = "no longer calibrated"
    WORSE = "R fell"
    KEPT = "new model refused"
    BETTER = "R rose"
    RECOVERED = "calibrated again"
    FIRST = "first model"
    SIMILAR = "new model, similar R"


@dataclass(frozen=True)
class Changes:
    job: Job
    earlier_cooldown: int | None  # set where resonators are compared with that cooldown
    shifts: dict[str, Shift]
    r_ratios: dict[str, float]  # new to earlier, where the job replaced a model


@dataclass(frozen=True)
class _Earlier:
    state: State
    r: float | None
    r_error: float | None


def last_changes(session: Session, cooldown: Cooldown, statuses: Sequence[ResonatorStatus]) -> Changes | None:
    """None before the first job."""
    job = session.scalar(select(Job).filter_by(cooldown_id=cooldown.id).order_by(Job.id.desc()).limit(1))
    if job is None:
        return None
    tried = (
        select(Resonator.name, Calibration.decision)
        .select_from(Outcome)
        .join(Resonator, Resonator.id == Outcome.resonator_id)
        .outerjoin(Calibration, Calibration.id == Outcome.calibration_id)
        .where(Outcome.job_id == job.id, ~Outcome.earlier)
        .order_by(Outcome.id)
    )
    decisions = {name: decision for name, decision in session.execute(tried)}
    replaced = _replaced_models(session, job)
    own = {
        name: _Earlier(state, *replaced.get(name, (None, None)))
        for name, state in _states_before(session, job).items()
    }
    older = select(Cooldown).where(Cooldown.array_id == cooldown.array_id, Cooldown.number < cooldown.number)
    previous = session.scalar(
        older.where(Cooldown.id.in_(select(Job.cooldown_id))).order_by(-Cooldown.number)
    )
    inherited = _final_standings(session, previous) if previous else {}

    shifts, ratios, used_previous = {}, {}, False
    for status in statuses:
        if status.masked or (status.id not in decisions and status.id not in replaced):
            continue
        earlier = own.get(status.id) or inherited.get(status.id)
        used_previous |= earlier is not None and status.id not in own
        if shift := _shift(status, earlier, status.id in replaced, decisions.get(status.id)):
            shifts[status.id] = shift
        if status.id in replaced and earlier and earlier.r and status.r:
            ratios[status.id] = status.r / earlier.r
    return Changes(job, previous.number if previous and used_previous else None, shifts, ratios)


def _shift(
    now: ResonatorStatus, earlier: _Earlier | None, replaced: bool, decision: Decision | None
) -> Shift | None:
    was_calibrated = earlier is not None and earlier.state == State.CALIBRATED
    if now.state != State.CALIBRATED:
        return Shift.LOST if was_calibrated else None
    if earlier is None:
        return Shift.FIRST
    if not was_calibrated:
        return Shift.RECOVERED
    if not replaced:
        return Shift.KEPT if decision == Decision.REFUSED else None
    if not (now.r and earlier.r):
        return Shift.RECOVERED
    if abs(now.r - earlier.r) <= SIGMAS * math.hypot(now.r_error or 0, earlier.r_error or 0):
        return Shift.SIMILAR
    return Shift.BETTER if now.r > earlier.r else Shift.WORSE


def _replaced_models(session: Session, job: Job) -> dict[str, tuple[float | None, float | None]]:
    """For each resonator whose model the job changed: R and its error before the job."""
    query = (
        select(Resonator.name, Calibration.r, Calibration.r_error)
        .select_from(Change)
        .join(Resonator, Resonator.id == Change.resonator_id)
        .outerjoin(Calibration, Calibration.id == Change.before_id)
        .where(Change.job_id == job.id)
        .order_by(Change.id.desc())
    )
    return {name: (r, r_error) for name, r, r_error in session.execute(query)}


def _states_before(session: Session, job: Job) -> dict[str, State]:
    last = (
        select(func.max(Outcome.id))
        .join(Job)
        .where(Job.cooldown_id == job.cooldown_id, Job.id < job.id, ~Outcome.earlier)
        .group_by(Outcome.resonator_id)
    )
    query = select(Resonator.name, Outcome.state).join(Outcome).where(Outcome.id.in_(last))
    return {name: state for name, state in session.execute(query)}


def _final_standings(session: Session, cooldown: Cooldown) -> dict[str, _Earlier]:
    query = (
        select(Resonator.name, Outcome.state, Calibration.r, Calibration.r_error)
        .select_from(Deployment)
        .join(Resonator, Resonator.id == Deployment.resonator_id)
        .join(Outcome, Outcome.id == Deployment.outcome_id)
        .outerjoin(Calibration, Calibration.id == Deployment.calibration_id)
        .where(Deployment.cooldown_id == cooldown.id)
    )
    return {row.name: _Earlier(row.state, row.r, row.r_error) for row in session.execute(query)}
