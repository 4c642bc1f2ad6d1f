"""Counts by outcome and reason, for a cooldown or for one job."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any, Self

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from ..outcomes import Decision, State, advice
from .calibrations import Calibration
from .detectors import Resonator, natural_order
from .jobs import Change, Job, Outcome


@dataclass(frozen=True)
class Attention:
    """The resonators that are flagged, or in error, for one reason."""

    state: State
    reason: str
    advice: str | None
    resonators: list[str]
    first_detail: str


@dataclass(frozen=True)
class Tally:
    calibrated: int
    flagged: int
    errors: int
    pending: int
    median_r: float | None
    median_filter_r: float | None
    attention: list[Attention]  # errors first, then the commonest

    @classmethod
    def of(cls, rows: Sequence[Any], **more: Any) -> Self:
        """Each row has a resonator's `id`, `state`, `reason`, `detail`, `r` and `filter_r`."""
        counts = Counter(row.state for row in rows)
        good = [row for row in rows if row.state == State.CALIBRATED]
        groups = defaultdict(list)
        for row in rows:
            if row.reason:
                groups[row.state, row.reason].append(row)
        attention = [
            Attention(state, reason, advice(reason), [row.id for row in group], group[0].detail)
            for (state, reason), group in groups.items()
        ]
        return cls(
            calibrated=counts[State.CALIBRATED],
            flagged=counts[State.FLAGGED],
            errors=counts[State.ERROR],
            pending=counts[State.PENDING],
            median_r=_median([row.r for row in good]),
            median_filter_r=_median([row.filter_r for row in good]),
            attention=sorted(attention, key=lambda a: (a.state != State.ERROR, -len(a.resonators), a.reason)),
            **more,
        )


@dataclass(frozen=True)
class JobTally(Tally):
    """The last outcome of each resonator that a job tried. R is that of the new models."""

    changed: int  # resonators whose deployed model it replaced
    kept: int  # resonators whose deployed model the gate kept in favour of the new one
    worker_s: float


def summarise_job(session: Session, job: Job) -> JobTally:
    last = select(func.max(Outcome.id)).where(Outcome.job_id == job.id).group_by(Outcome.resonator_id)
    query = (
        select(
            *(Resonator.name.label("id"), Outcome.state, Outcome.reason, Outcome.detail, Outcome.worker_s),
            *(Calibration.r, Calibration.filter_r, Calibration.decision),
        )
        .join(Resonator, Resonator.id == Outcome.resonator_id)
        .outerjoin(Calibration, Calibration.id == Outcome.calibration_id)
        .where(Outcome.id.in_(last))
    )
    rows = sorted(session.execute(query), key=lambda row: natural_order(row.id))
    changed = select(func.count(Change.resonator_id.distinct())).where(Change.job_id == job.id)
    return JobTally.of(
        rows,
        changed=session.scalar(changed),
        kept=sum(row.state == State.CALIBRATED and row.decision == Decision.REFUSED for row in rows),
        worker_s=sum(row.worker_s for row in rows),
    )


def _median(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return median(known) if known else None
