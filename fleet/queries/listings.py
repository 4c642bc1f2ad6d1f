"""What a home holds: its arrays, cooldowns, runs, jobs and exports. Each listing takes a few queries."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import ColumnElement, func, select, true
from sqlalchemy.orm import Session

from ..catalog.base import moment
from ..catalog.calibrations import Deployment
from ..catalog.detectors import (
    Array,
    Cooldown,
    Feedline,
    Resonator,
    as_names,
    find_array,
    find_cooldown,
    find_resonators,
    natural_order,
)
from ..catalog.exports import Export
from ..catalog.jobs import Change, Job, JobKind, JobState, Outcome
from ..catalog.runs import Run
from ..home import Home
from ..jobs import running_job
from ..outcomes import State
from ..store import Kind


@dataclass(frozen=True)
class ArrayRow:
    name: str
    feedlines: int
    resonators: int
    cooldowns: list[int]


@dataclass(frozen=True)
class CooldownRow:
    array: str
    cooldown: int
    resonators: int  # with runs
    runs: int
    pulses: int
    deployed: int


@dataclass(frozen=True, slots=True)
class RunRow:
    id: int
    resonator: str
    kind: Kind
    lines_ev: list[float]
    records: int
    samples: int
    sample_rate_hz: float
    superseded: bool
    ingested_at: datetime
    source: str
    checksum: str
    earlier: bool  # superseded by later lasers, but still used for the data of its own time
    left_out: bool
    taken_at: datetime | None


@dataclass(frozen=True)
class JobRow:
    id: int
    array: str
    cooldown: int
    kind: JobKind
    state: JobState
    recipe: str | None
    shared_backbone: bool
    started_at: datetime
    finished_at: datetime | None
    calibrated: int
    flagged: int
    errors: int
    changed: int
    costs: dict[str, Any] | None


@dataclass(frozen=True)
class ExportRow:
    id: int
    array: str
    cooldown: int
    created_at: datetime
    device: str
    boards: int
    channels: int
    folder: str
    checksum: str


def list_arrays(home: Home) -> list[ArrayRow]:
    with home.session() as session:
        feedlines, resonators = _counts(session, Feedline.array_id), _counts(session, Resonator.array_id)
        cooldowns = defaultdict(list)
        for cooldown in session.scalars(select(Cooldown).order_by(Cooldown.number)):
            cooldowns[cooldown.array_id].append(cooldown.number)
        return [
            ArrayRow(array.name, feedlines[array.id], resonators[array.id], cooldowns[array.id])
            for array in session.scalars(select(Array).order_by(Array.name))
        ]


def list_cooldowns(home: Home, array: str | None = None) -> list[CooldownRow]:
    pulses = func.coalesce(func.sum(Run.records).filter(Run.kind == Kind.PULSES), 0)
    with home.session() as session:
        deployed = _counts(session, Deployment.cooldown_id, Deployment.calibration_id.is_not(None))
        query = (
            select(Cooldown.id, Array.name, Cooldown.number)
            .add_columns(func.count(Run.resonator_id.distinct()), func.count(Run.id), pulses)
            .join(Array, Array.id == Cooldown.array_id)
            .outerjoin(Run, Run.cooldown_id == Cooldown.id)
            .where(_within(session, None, array))
            .group_by(Cooldown.id, Array.name, Cooldown.number)
            .order_by(Array.name, Cooldown.number)
        )
        return [CooldownRow(*row, deployed=deployed[key]) for key, *row in session.execute(query)]


def list_runs(
    home: Home, cooldown: int | None = None, array: str | None = None, *, resonators: Sequence[str] = ()
) -> list[RunRow]:
    """Those of one cooldown, by default the latest."""
    with home.session() as session:
        found = find_cooldown(session, cooldown, array)
        query = (
            select(
                Run.id, Resonator.name, Run.kind, Run.lines_ev, Run.records, Run.samples, Run.sample_rate_hz
            )
            .add_columns(Run.superseded, Run.ingested_at, Run.source, Run.checksum)
            .add_columns(Run.earlier, Run.left_out, Run.start_unix_s)
            .join(Resonator, Resonator.id == Run.resonator_id)
            .where(Run.cooldown_id == found.id)
        )
        if resonators := as_names(resonators):
            chosen = find_resonators(session, found.array, resonators)
            query = query.where(Resonator.id.in_([resonator.id for resonator in chosen]))
        rows = [RunRow(*row, taken_at=moment(start_s)) for *row, start_s in session.execute(query)]
    return sorted(rows, key=lambda row: (natural_order(row.resonator), row.id))


def list_jobs(home: Home, cooldown: int | None = None, array: str | None = None) -> list[JobRow]:
    """Oldest first. The counts are of each resonator's last outcome in the job."""
    with home.session() as session:
        last = Outcome.id.in_(
            select(func.max(Outcome.id))
            .where(~Outcome.earlier)
            .group_by(Outcome.job_id, Outcome.resonator_id)
        )
        query = select(Outcome.job_id, Outcome.state, func.count()).where(last)
        counts = Counter(
            {
                (job, state): n
                for job, state, n in session.execute(query.group_by(Outcome.job_id, Outcome.state))
            }
        )
        query = select(Change.job_id, func.count(Change.resonator_id.distinct())).group_by(Change.job_id)
        changed = Counter({job: n for job, n in session.execute(query)})
        query = select(Job, Cooldown).join(Cooldown).where(_within(session, cooldown, array)).order_by(Job.id)
        return [
            JobRow(
                id=job.id,
                array=owner.array.name,
                cooldown=owner.number,
                kind=job.kind,
                state=JobState.INTERRUPTED
                if job.state == JobState.RUNNING and not running_job(home, session, owner)
                else job.state,
                recipe=job.recipe_name,
                shared_backbone=job.shared_backbone,
                started_at=job.started_at,
                finished_at=job.finished_at,
                calibrated=counts[job.id, State.CALIBRATED],
                flagged=counts[job.id, State.FLAGGED],
                errors=counts[job.id, State.ERROR],
                changed=changed[job.id],
                costs=job.costs,
            )
            for job, owner in session.execute(query).all()
        ]


def list_exports(home: Home, cooldown: int | None = None, array: str | None = None) -> list[ExportRow]:
    with home.session() as session:
        query = select(Export, Cooldown).join(Cooldown).where(_within(session, cooldown, array))
        return [
            ExportRow(
                id=export.id,
                array=owner.array.name,
                cooldown=owner.number,
                created_at=export.created_at,
                device=export.device,
                boards=len(export.boards),
                channels=sum(board["enabled"] for board in export.boards),
                folder=export.folder,
                checksum=export.checksum,
            )
            for export, owner in session.execute(query.order_by(Export.id)).all()
        ]


def _within(session: Session, cooldown: int | None, array: str | None) -> ColumnElement[bool]:
    if cooldown is not None:
        return Cooldown.id == find_cooldown(session, cooldown, array).id
    return true() if array is None else Cooldown.array_id == find_array(session, array).id


def _counts(session: Session, column: Any, *conditions: ColumnElement[bool]) -> Counter[int]:
    query = select(column, func.count()).where(*conditions).group_by(column)
    return Counter({key: count for key, count in session.execute(query)})
