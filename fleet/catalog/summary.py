"""Counts by outcome and reason, for a cooldown or for one job."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any, Self

from sqlalchemy import func, null, select
from sqlalchemy.orm import Session

from ...model.outcome import PILED_UP, Reason
from ..outcomes import Decision, State, advice
from .calibrations import Calibration
from .detectors import Resonator, natural_order
from .jobs import Change, Job, Outcome
from .slips import feedline_sizes, slip

_FEWEST_FOR_SCATTER = 8


@dataclass(frozen=True)
class Attention:
    """The resonators that are flagged, or in error, for one reason and one suspect run."""

    state: State
    reason: str
    advice: str | None
    resonators: list[str]
    first_detail: str
    run: str | None
    slip: str | None  # says so, if most of a feedline shares it


@dataclass(frozen=True)
class Noted:
    """The resonators whose models have one kind of note."""

    resonators: list[str]
    first_note: str
    slip: str | None


@dataclass(frozen=True)
class Tally:
    calibrated: int
    flagged: int
    errors: int
    pending: int
    median_r: float | None
    median_filter_r: float | None
    # The median of each resonator's R over its optimal filter's, less 1, and the error of that median.
    gain: float | None
    gain_error: float | None
    attention: list[Attention]  # errors first, then the commonest
    notes: list[Noted]  # the commonest first
    stale: dict[str, str]  # why, by resonator
    median_scale_error: float | None
    # Of the best taps for a stock Gen3 board, and the median of each resonator's R over theirs.
    median_stock_r: float | None
    stock_ratio: float | None

    @property
    def gain_in_words(self) -> str | None:
        if self.gain is None or self.gain_error is None:
            return None
        digits = 1 if self.gain_error >= 0.001 else 2
        return f"{self.gain:+.{digits}%} ± {self.gain_error:.{digits}%}"

    @classmethod
    def of(cls, rows: Sequence[Any], among: Sequence[Any] | None = None, **more: Any) -> Self:
        """Each row is like a `ResonatorStatus`. `among` is the whole array, if `rows` are only a part."""
        counts = Counter(row.state for row in rows)
        good = [row for row in rows if row.state == State.CALIBRATED]
        tried = [
            row for row in (rows if among is None else among) if row.state != State.PENDING and not row.masked
        ]
        return cls(
            calibrated=counts[State.CALIBRATED],
            flagged=counts[State.FLAGGED],
            errors=counts[State.ERROR],
            pending=counts[State.PENDING],
            median_r=_median([row.r for row in good]),
            median_filter_r=_median([row.filter_r for row in good]),
            median_scale_error=_median([row.scale_error for row in good]),
            median_stock_r=_median([row.stock_r for row in good]),
            stock_ratio=_median([row.r / row.stock_r for row in good if row.r and row.stock_r]),
            **_gain(good),
            attention=_attention(rows, tried),
            notes=_notes(good, [row for row in tried if row.state == State.CALIBRATED]),
            stale={row.id: row.stale for row in rows if row.stale},
            **more,
        )


def _gain(rows: Sequence[Any]) -> dict[str, float | None]:
    scored = [row for row in rows if row.r and row.filter_r]
    if not scored:
        return {"gain": None, "gain_error": None}
    gains = [row.r / row.filter_r - 1 for row in scored]
    centre = median(gains)
    if len(gains) >= _FEWEST_FOR_SCATTER:
        scatter = 1.4826 * median(abs(gain - centre) for gain in gains)
    else:  # The error of R itself errs on the safe side, since both are scored on the same pulses.
        scatter = median((row.r_error or 0) / row.filter_r for row in scored)
    efficiency = math.sqrt(math.pi / 2) if len(gains) > 2 else 1  # of a median, against a mean
    return {"gain": centre, "gain_error": efficiency * scatter / math.sqrt(len(gains))}


def _attention(rows: Sequence[Any], tried: Sequence[Any]) -> list[Attention]:
    groups, by_run = defaultdict(list), defaultdict(list)
    for row in rows:
        if row.reason:
            groups[row.state, row.reason, row.run].append(row)
            by_run[row.run].append(row)
    sizes = feedline_sizes(tried)
    # A dead pixel could not have shown what is wrong with one run.
    live_sizes = feedline_sizes(row for row in tried if row.state == State.CALIBRATED or row.run)
    found = []
    for (state, reason, run), group in groups.items():
        shared = None
        if run:  # One slip can earn different reasons on different detectors.
            feedlines = {row.feedline for row in group}
            shared = slip([row for row in by_run[run] if row.feedline in feedlines], live_sizes, run)
        elif reason in set(Reason):
            shared = slip(group, sizes)
        names = [row.id for row in group]
        found.append(Attention(state, reason, advice(reason), names, group[0].detail, run, shared))
    return sorted(found, key=lambda a: (a.state != State.ERROR, -len(a.resonators), a.reason, a.run or ""))


def _notes(rows: Sequence[Any], calibrated: Sequence[Any]) -> list[Noted]:
    groups, first = defaultdict(dict), {}
    for row in rows:
        for note in row.notes or ():
            kind = note.partition(":")[0]  # a resonator's own figures follow the colon
            groups[kind][row.id] = row
            first.setdefault(kind, note)
    sizes = feedline_sizes(calibrated)
    found = [
        Noted(list(group), first[kind], None if kind == PILED_UP else slip([*group.values()], sizes))
        for kind, group in groups.items()
    ]
    return sorted(found, key=lambda noted: -len(noted.resonators))


@dataclass(frozen=True)
class JobTally(Tally):
    """The last outcome of each resonator that a job tried. R is that of the new models."""

    changed: int  # resonators whose deployed model it replaced
    kept: int  # resonators whose deployed model the gate kept in favour of the new one
    worker_s: float


def summarise_job(session: Session, job: Job) -> JobTally:
    """Staleness and slips belong to the cooldown as a whole, and are left out."""
    last = (
        select(func.max(Outcome.id))
        .where(Outcome.job_id == job.id, ~Outcome.earlier)
        .group_by(Outcome.resonator_id)
    )
    query = (
        select(
            *(Resonator.name.label("id"), Outcome.state, Outcome.reason, Outcome.detail, Outcome.run),
            *(Outcome.worker_s, null().label("stale"), null().label("feedline")),
            *(
                Calibration.r,
                Calibration.r_error,
                Calibration.filter_r,
                Calibration.scale_error,
                Calibration.stock_r,
                Calibration.notes,
                Calibration.decision,
            ),
        )
        .join(Resonator, Resonator.id == Outcome.resonator_id)
        .outerjoin(Calibration, Calibration.id == Outcome.calibration_id)
        .where(Outcome.id.in_(last))
    )
    rows = sorted(session.execute(query), key=lambda row: natural_order(row.id))
    changed = select(func.count(Change.resonator_id.distinct())).where(Change.job_id == job.id)
    return JobTally.of(
        rows,
        among=[],
        changed=session.scalar(changed),
        kept=sum(row.state == State.CALIBRATED and row.decision == Decision.REFUSED for row in rows),
        worker_s=sum(row.worker_s for row in rows),
    )


def _median(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return median(known) if known else None
