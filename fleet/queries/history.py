"""All that has happened to one resonator."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from sqlalchemy import Row, select
from sqlalchemy.orm import Session

from ..catalog.base import moment
from ..catalog.calibrations import Calibration, Deployment
from ..catalog.detectors import Array, Cooldown, Resonator, find_array, find_cooldown, find_resonator
from ..catalog.jobs import Change, Job, JobKind, Outcome
from ..catalog.overrules import Overrule
from ..catalog.staleness import stale_models
from ..home import Home
from ..outcomes import Decision, Start
from ..registry.names import model_name


@dataclass(frozen=True)
class Model:
    version: int | None  # None until MLflow has it, and for full weights that wait for space
    deployed: bool  # now, in its cooldown
    pruned: bool
    adapter: bool
    recipe: str | None
    start: Start
    r: float | None
    r_error: float | None
    filter_r: float | None
    bias: float | None
    lines: list[dict[str, Any]]
    training: dict[str, Any]
    decision: Decision
    decision_reason: str
    notes: list[str]
    scale_error: float | None = None
    estimator: str = "venom"  # the best of its estimators
    lasers_at: datetime | None = None  # when its runs were taken, if they are dated


@dataclass(frozen=True)
class Event:
    at: datetime
    cooldown: int
    job_id: int | None  # None where a run was left out or brought back
    what: str  # trained, flagged, error, rollback, accepted, left_out or brought_back
    reason: str | None
    detail: str
    traceback: str
    model: Model | None  # the one trained, or restored
    run: str | None = None  # the one that a flag suspects, or that was left out or brought back


@dataclass(frozen=True)
class History:
    array: str
    id: str
    model_name: str
    masked: bool
    pinned_in: list[int]
    events: list[Event]  # oldest first
    stale_in: dict[int, str] = field(default_factory=dict)  # why its deployed model is stale, by cooldown


_SHOWN = [
    *(Calibration.id, Calibration.job_id, Calibration.resonator_id, Calibration.created_at),
    *(Calibration.backbone_id, Calibration.start_unix_s),
    *(column for column in Calibration.__table__.columns if column.name in Model.__dataclass_fields__),
]


def history(home: Home, resonator: str, cooldown: int | None = None, array: str | None = None) -> History:
    """Every model, gate decision, flag, error and overruling, in all cooldowns or in one."""
    with home.session() as session:
        owner = find_array(session, array)
        row = find_resonator(session, owner, resonator)
        if cooldown is not None:
            find_cooldown(session, cooldown, array)
        [whole] = histories(session, owner, [row])
        for each in session.scalars(select(Cooldown).filter_by(array_id=owner.id).order_by(Cooldown.number)):
            if cooldown in (None, each.number) and (why := stale_models(session, each.id, row.id)):
                whole.stale_in[each.number] = why[row.id]
    return replace(whole, events=[event for event in whole.events if cooldown in (None, event.cooldown)])


def histories(session: Session, array: Array, resonators: Sequence[Resonator]) -> list[History]:
    """In the order asked for, and in a fixed number of queries."""
    ids = [resonator.id for resonator in resonators]
    query = select(Cooldown.number, Deployment).join(Deployment).where(Deployment.resonator_id.in_(ids))
    deployments = session.execute(query.order_by(Cooldown.number)).all()
    calibrations = session.execute(select(*_SHOWN).where(Calibration.resonator_id.in_(ids))).all()
    untrained = select(Outcome).where(Outcome.resonator_id.in_(ids), Outcome.calibration_id.is_(None))
    undoing = select(Change).join(Job).where(Change.resonator_id.in_(ids), Job.kind == JobKind.ROLLBACK)
    outcomes, rollbacks = session.scalars(untrained).all(), session.scalars(undoing).all()
    decided = select(Cooldown.number, Overrule).join(Overrule).where(Overrule.resonator_id.in_(ids))
    overrules = session.execute(decided).all()
    accepting = (
        select(Change.after_id, Job.id)
        .join(Job)
        .where(Change.resonator_id.in_(ids), Job.kind == JobKind.ACCEPT)
    )
    accepted_in = {key: job_id for key, job_id in session.execute(accepting)}
    # Read last, so that it holds a job that began meanwhile.
    query = select(Job.id, Job.recipe_name, Cooldown.number).join(Cooldown)
    jobs = {job.id: job for job in session.execute(query.where(Cooldown.array_id == array.id))}

    deployed = {deployment.calibration_id for _, deployment in deployments}
    models: dict[int | None, Model] = {
        each.id: _model(each, each.id in deployed, jobs[each.job_id].recipe_name) for each in calibrations
    }
    found = {
        row.id: History(array.name, row.name, model_name(array.name, row.name), row.masked, [], [])
        for row in resonators
    }

    def add(source: Row | Outcome | Change, what: str, *rest: Any) -> None:
        event = Event(source.created_at, jobs[source.job_id].number, source.job_id, what, *rest)
        found[source.resonator_id].events.append(event)

    for each in calibrations:
        decision = Decision.WITHHELD if each.id in accepted_in else each.decision
        add(each, "trained", decision, each.decision_reason, "", models[each.id])
    for number, each in overrules:
        model = models.get(each.calibration_id)
        figures = number, accepted_in.get(each.calibration_id), each.action, None, each.reason, "", model
        found[each.resonator_id].events.append(
            Event(each.created_at, *figures, None if model else each.subject)
        )
    for outcome in outcomes:
        add(outcome, outcome.state, outcome.reason, outcome.detail, outcome.traceback, None, outcome.run)
    for change in rollbacks:
        add(change, "rollback", None, "", "", models.get(change.after_id))
    for number, deployment in deployments:
        if deployment.pinned:
            found[deployment.resonator_id].pinned_in.append(number)
    for past in found.values():
        past.events.sort(key=lambda event: event.at)
    return list(found.values())


def _model(calibration: Row, deployed: bool, recipe: str | None) -> Model:
    own: dict[str, Any] = {
        "deployed": deployed,
        "adapter": calibration.backbone_id is not None,
        "recipe": recipe,
    }
    own["lasers_at"] = moment(calibration.start_unix_s)
    copied = {name: getattr(calibration, name) for name in Model.__dataclass_fields__ if name not in own}
    return Model(**own, **copied)
