"""All that has happened to one resonator."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import select

from .catalog.calibrations import Calibration, Standing
from .catalog.detectors import Cooldown, find_array, find_cooldown, find_resonator
from .catalog.jobs import Change, Job, JobKind, Outcome
from .home import Home
from .outcomes import Decision, Start
from .registry.location import model_name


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


@dataclass(frozen=True)
class Event:
    at: datetime
    cooldown: int
    job_id: int
    what: str  # trained, flagged, error or rollback
    reason: str | None
    detail: str
    traceback: str
    model: Model | None  # the one trained, or restored


@dataclass(frozen=True)
class History:
    array: str
    id: str
    model_name: str
    masked: bool
    pinned_in: list[int]
    events: list[Event]  # oldest first


def history(home: Home, resonator: str, cooldown: int | None = None, array: str | None = None) -> History:
    """Every model, gate decision, flag, error and rollback, in all cooldowns or in one."""
    with home.session() as session:
        owner = find_array(session, array)
        row = find_resonator(session, owner, resonator)
        if cooldown is not None:
            find_cooldown(session, cooldown, array)
        query = select(Job, Cooldown.number).join(Cooldown).where(Cooldown.array_id == owner.id)
        jobs = {job.id: (job, number) for job, number in session.execute(query)}
        query = select(Cooldown.number, Standing).join(Standing).where(Standing.resonator_id == row.id)
        standings = session.execute(query.order_by(Cooldown.number)).all()
        calibrations = session.scalars(select(Calibration).filter_by(resonator_id=row.id)).all()
        outcomes = session.scalars(select(Outcome).filter_by(resonator_id=row.id, calibration_id=None)).all()
        query = select(Change).join(Job).where(Change.resonator_id == row.id, Job.kind == JobKind.ROLLBACK)
        rollbacks = session.scalars(query).all()

    deployed = {standing.calibration_id for _, standing in standings}
    models: dict[int | None, Model] = {
        each.id: _model(each, each.id in deployed, jobs[each.job_id][0]) for each in calibrations
    }

    def event(source: Calibration | Outcome | Change, what: str, *rest: Any) -> Event:
        return Event(source.created_at, jobs[source.job_id][1], source.job_id, what, *rest)

    events = [
        *(event(c, "trained", c.decision, c.decision_reason, "", models[c.id]) for c in calibrations),
        *(event(o, o.state, o.reason, o.detail, o.traceback, None) for o in outcomes),
        *(event(change, "rollback", None, "", "", models.get(change.after_id)) for change in rollbacks),
    ]
    return History(
        array=owner.name,
        id=row.name,
        model_name=model_name(owner.name, row.name),
        masked=row.masked,
        pinned_in=[number for number, standing in standings if standing.pinned],
        events=sorted((e for e in events if cooldown in (None, e.cooldown)), key=lambda event: event.at),
    )


def _model(calibration: Calibration, deployed: bool, job: Job) -> Model:
    own = {"deployed": deployed, "adapter": calibration.backbone_id is not None, "recipe": job.recipe_name}
    copied = {name: getattr(calibration, name) for name in Model.__dataclass_fields__ if name not in own}
    return Model(**own, **copied)
