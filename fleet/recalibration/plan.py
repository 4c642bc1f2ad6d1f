"""Which resonators a job trains, and on which runs."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeVar

from sqlalchemy import Row, and_, select
from sqlalchemy.orm import Session

from ..catalog.calibrations import Deployment
from ..catalog.detectors import Cooldown, Resonator, find_resonators, natural_order
from ..catalog.jobs import Job, Outcome
from ..catalog.runs import Run, in_cooldown
from ..errors import FleetError, some
from ..outcomes import State
from ..store import Kind, RunRef
from .earlier import untrained_sets, with_earlier_runs
from .request import Request

Item = TypeVar("Item")

_BATCH = 64


def batches(items: Sequence[Item]) -> Iterator[Sequence[Item]]:
    """Few enough for one query and for the driver's memory, whatever the array's size."""
    return (items[start : start + _BATCH] for start in range(0, len(items), _BATCH))


def current_runs(session: Session, cooldown: Cooldown, resonator_ids: Sequence[int]) -> dict[int, list[Run]]:
    """The runs that each resonator is trained on, in the order of their ingest. Nothing else decides this."""
    query = select(Run).where(
        Run.cooldown_id == cooldown.id, Run.resonator_id.in_(resonator_ids), ~Run.superseded
    )
    runs: dict[int, list[Run]] = defaultdict(list)
    for run in session.scalars(query.order_by(Run.id)):
        runs[run.resonator_id].append(run)
    return runs


def training_runs(
    session: Session, cooldown: Cooldown, resonator_ids: Sequence[int]
) -> dict[int, dict[int, RunRef]]:
    """`current_runs` as a worker needs them, by `Run.id`."""
    runs = current_runs(session, cooldown, resonator_ids)
    return {key: {run.id: run.ref for run in runs[key]} for key in resonator_ids}


class Shape(NamedTuple):
    """The form of a resonator's records. Resonators of one shape share a geometry and a prior."""

    sample_rate_hz: float
    samples: int
    signals: int

    @classmethod
    def of(cls, runs: Iterable[Run | RunRef | Row]) -> Self | None:
        """That of the shortest pulse records, to which the others are cut. None without a pulse run."""
        pulses = (run for run in runs if run.kind == Kind.PULSES)
        run = min(pulses, key=lambda run: (not run.records, run.samples / run.sample_rate_hz), default=None)
        return None if run is None else cls(run.sample_rate_hz, run.samples, run.signals)


@dataclass(frozen=True)
class Plan:
    due: dict[int, Shape | None]  # by `Resonator.id`, in the order of training
    scope: frozenset[str]  # the names of all that were asked for, due or not
    held: int  # masked or pinned
    lacking_runs: int
    # Rounds of training on earlier lasers. Each has the `Run.id`s of one set, by `Resonator.id`.
    earlier: list[dict[int, list[int]]]

    @property
    def size(self) -> int:
        """How many models are to be trained."""
        return len(self.due) + sum(map(len, self.earlier))

    @property
    def up_to_date(self) -> int:
        return len(self.scope) - len(self.due) - self.held - self.lacking_runs


def make_plan(
    session: Session,
    cooldown: Cooldown,
    request: Request,
    backbones: Mapping[Shape, str],
    resumed: Job | None,
    lacking_runs: Collection[int],
) -> Plan:
    """`backbones` holds the `uid` of each shape's shared backbone, where one is wanted and exists."""
    query = (
        select(
            *(Resonator.id, Resonator.name, Resonator.masked, Deployment.pinned),
            *(Outcome.key, Outcome.state, Outcome.job_id),
            Outcome.calibration_id.is_distinct_from(Deployment.calibration_id).label("not_deployed"),
            Outcome.calibration_id.is_(None).label("untrained"),
        )
        .outerjoin(
            Deployment, and_(Deployment.resonator_id == Resonator.id, Deployment.cooldown_id == cooldown.id)
        )
        .outerjoin(Outcome, Outcome.id == Deployment.outcome_id)
        .where(in_cooldown(cooldown))
    )
    rows = {row.name: row for row in session.execute(query)}
    if request.resonators is None:
        names = sorted(rows, key=natural_order)
    else:
        names = [resonator.name for resonator in find_resonators(session, cooldown.array, request.resonators)]
        if absent := [repr(name) for name in names if name not in rows]:
            raise FleetError(f"Cooldown {cooldown.number} has no runs of resonator {some(absent)}.")

    free = [rows[name] for name in names if not (rows[name].masked or rows[name].pinned)]
    ready = [row for row in free if row.id not in lacking_runs]
    due = {}
    for batch in batches(ready):
        runs = current_runs(session, cooldown, [row.id for row in batch])
        for row in batch:
            shape, checksums = Shape.of(runs[row.id]), [run.checksum for run in runs[row.id]]
            done = row.key == request.result_key(checksums, shape and backbones.get(shape))
            # Records that were flagged before any training would be flagged under a backbone too.
            if not done and row.state == State.FLAGGED and row.untrained:
                done = row.key == request.result_key(checksums, None)
            done = done and row.state != State.ERROR
            # A backbone that is still to be trained will change the key.
            if request.shared_backbone and shape not in backbones and row.state == State.CALIBRATED:
                done = False
            if request.force or (request.replace and row.not_deployed):
                done = done and resumed is not None and row.job_id == resumed.id
            if not done:
                due[row.id] = shape
    earlier = earlier_rounds(session, cooldown, request, [row.id for row in free])
    return Plan(due, frozenset(names), len(names) - len(free), len(free) - len(ready), earlier)


def earlier_rounds(
    session: Session, cooldown: Cooldown, request: Request, resonator_ids: Sequence[int]
) -> list[dict[int, list[int]]]:
    """`Plan.earlier` for these resonators, the newest lasers first."""
    rounds: dict[int, dict[int, list[int]]] = defaultdict(dict)
    candidates = with_earlier_runs(session, cooldown)
    for batch in batches([key for key in resonator_ids if key in candidates]):
        for key, sets in untrained_sets(session, cooldown, request, batch).items():
            for age, run_ids in enumerate(sets):
                rounds[age][key] = run_ids
    return list(rounds.values())
