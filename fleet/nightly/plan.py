"""Who is retrained tonight, in which order, and which runs no longer count.

All of it follows from the catalog as it stands, so a night that was killed or ran out of time loses nothing.
"""

from dataclasses import dataclass, field
from enum import StrEnum

from sqlalchemy import update

from ...model.outcome import Reason
from ..catalog.detectors import Cooldown, natural_order
from ..catalog.nights import DRIFT_VERDICTS, DriftVerdict
from ..catalog.runs import Run
from ..home import Home
from ..outcomes import State
from ..recalibration.plan import batches
from ..store import Kind
from .resonators import ResonatorRuns, lines_of, load_resonators

# Flags that more pulses of the same kind would not cure.
_BAD_RUNS = (
    *(Reason.NO_PULSES, Reason.LINES_NOT_SEPARATED, Reason.NON_MONOTONIC),
    *(Reason.SATURATED, Reason.PILE_UP, Reason.UNUSABLE_RECORDS),
)


class Cause(StrEnum):
    """Why a resonator is retrained, the most urgent first."""

    NEW = "new"
    DRIFTED = "drifted"
    ERROR = "error"
    RUNS_CHANGED = "runs_changed"
    FLAGGED = "flagged"
    """Flagged before, with new runs. It comes last, so that dead pixels do not use up the budget."""


@dataclass(frozen=True)
class Item:
    id: str
    cause: Cause
    severity: float = 0.0
    detail: str = ""


@dataclass
class NightPlan:
    items: list[Item] = field(default_factory=list)  # worst first
    # Drifted, and not retrained: what each needs from a person.
    stuck: dict[str, str] = field(default_factory=dict)
    superseded: int = 0


def plan_night(home: Home, cooldown: Cooldown) -> NightPlan:
    """This also marks the runs that are superseded."""
    plan, ranks = NightPlan(), {}
    for resonators in load_resonators(home, cooldown):
        outdated = []
        for resonator in resonators:
            last = resonator.drifts[-1] if resonator.drifts else None
            if last and last.verdict in DRIFT_VERDICTS and resonator.pinned:
                plan.stuck[resonator.name] = f"{last.detail}. It is pinned."
            elif last and last.verdict == DriftVerdict.NEEDS_RUNS and not _was_replaced(resonator):
                plan.stuck[resonator.name] = f"{last.detail}. Take a full set of lines."
            elif not resonator.pinned:
                for run in _outdated_runs(resonator):
                    run.superseded = True
                    outdated.append(run.id)
                if item := _item(resonator):
                    plan.items.append(item)
                    # An error that leaves a channel without a model is as bad as never having had one.
                    urgency = (
                        Cause.NEW if item.cause == Cause.ERROR and not resonator.deployed else item.cause
                    )
                    ranks[item.id] = list(Cause).index(urgency), -item.severity, natural_order(item.id)
        for batch in batches(outdated):
            with home.session() as session:
                session.execute(update(Run).where(Run.id.in_(batch)).values(superseded=True))
        plan.superseded += len(outdated)
    plan.items.sort(key=lambda item: ranks[item.id])
    return plan


def _outdated_runs(resonator: ResonatorRuns) -> list[Run]:
    if resonator.drifts:
        last = resonator.drifts[-1]
        if last.verdict == DriftVerdict.DRIFTED:
            since = min(run.ingested_at for run in resonator.runs if run.id >= min(last.run_ids))
            return [
                run
                for run in resonator.current
                if run.id <= last.last_run_id
                and (run.ingested_at < since if run.kind == Kind.NOISE else run.id not in last.run_ids)
            ]
        if last.verdict in (DriftVerdict.STEADY, DriftVerdict.NEW_LINE):
            # It is back where it was calibrated, so the runs of its excursion would only mislead.
            strayed = {
                key for drift in resonator.drifts if drift.verdict in DRIFT_VERDICTS for key in drift.run_ids
            }
            return [run for run in resonator.current if run.id in strayed and run.id not in last.run_ids]
    elif resonator.outcome and resonator.outcome.reason in _BAD_RUNS:
        new = [run for run in resonator.untrained if run.kind == Kind.PULSES]
        taken_again = {line for run in new for line in lines_of(run)}
        old = [run for run in resonator.current if run.kind == Kind.PULSES and run not in new]
        return [run for run in old if taken_again.issuperset(lines_of(run))]
    return []


def _was_replaced(resonator: ResonatorRuns) -> bool:
    """Whether some of the runs of its last model no longer count."""
    return bool(
        resonator.tried and set(resonator.tried.run_checksums) - {run.checksum for run in resonator.current}
    )


def _item(resonator: ResonatorRuns) -> Item | None:
    outcome, last = resonator.outcome, resonator.drifts[-1] if resonator.drifts else None
    if outcome is None:
        return Item(resonator.name, Cause.NEW)
    if last and last.verdict == DriftVerdict.DRIFTED:
        return Item(resonator.name, Cause.DRIFTED, last.severity, last.detail)
    if outcome.state == State.ERROR:
        return Item(resonator.name, Cause.ERROR, detail=outcome.detail)
    if _was_replaced(resonator):
        return Item(resonator.name, Cause.RUNS_CHANGED, detail="runs of its last model have been superseded")
    if new_line := next(
        (drift for drift in resonator.drifts if drift.verdict == DriftVerdict.NEW_LINE), None
    ):
        return Item(resonator.name, Cause.RUNS_CHANGED, detail=new_line.detail)
    if resonator.untrained and (outcome.state == State.FLAGGED or not resonator.deployed):
        return Item(resonator.name, Cause.FLAGGED if outcome.last_run_id else Cause.NEW)
    return None
