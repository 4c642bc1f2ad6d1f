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
from .cases import Case, lines_of, load_cases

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
class Agenda:
    items: list[Item] = field(default_factory=list)  # worst first
    # Drifted, and not retrained: what each needs from a person.
    stuck: dict[str, str] = field(default_factory=dict)
    superseded: int = 0


def draw_up(home: Home, cooldown: Cooldown) -> Agenda:
    """This also marks the runs that are superseded."""
    agenda, ranks = Agenda(), {}
    for cases in load_cases(home, cooldown):
        outdated = []
        for case in cases:
            last = case.drifts[-1] if case.drifts else None
            if last and last.verdict in DRIFT_VERDICTS and case.pinned:
                agenda.stuck[case.name] = f"{last.detail}. It is pinned."
            elif last and last.verdict == DriftVerdict.NEEDS_RUNS and not _was_replaced(case):
                agenda.stuck[case.name] = f"{last.detail}. Take a full set of lines."
            elif not case.pinned:
                for run in _outdated_runs(case):
                    run.superseded = True
                    outdated.append(run.id)
                if item := _item(case):
                    agenda.items.append(item)
                    # An error that leaves a channel without a model is as bad as never having had one.
                    urgency = Cause.NEW if item.cause == Cause.ERROR and not case.deployed else item.cause
                    ranks[item.id] = list(Cause).index(urgency), -item.severity, natural_order(item.id)
        for batch in batches(outdated):
            with home.session() as session:
                session.execute(update(Run).where(Run.id.in_(batch)).values(superseded=True))
        agenda.superseded += len(outdated)
    agenda.items.sort(key=lambda item: ranks[item.id])
    return agenda


def _outdated_runs(case: Case) -> list[Run]:
    if case.drifts:
        last = case.drifts[-1]
        if last.verdict == DriftVerdict.DRIFTED:
            since = min(run.ingested_at for run in case.runs if run.id >= min(last.run_ids))
            return [
                run
                for run in case.current
                if run.id <= last.last_run_id
                and (run.ingested_at < since if run.kind == Kind.NOISE else run.id not in last.run_ids)
            ]
        if last.verdict in (DriftVerdict.STEADY, DriftVerdict.NEW_LINE):
            # It is back where it was calibrated, so the runs of its excursion would only mislead.
            strayed = {
                key for drift in case.drifts if drift.verdict in DRIFT_VERDICTS for key in drift.run_ids
            }
            return [run for run in case.current if run.id in strayed and run.id not in last.run_ids]
    elif case.outcome and case.outcome.reason in _BAD_RUNS:
        new = [run for run in case.untrained if run.kind == Kind.PULSES]
        taken_again = {line for run in new for line in lines_of(run)}
        old = [run for run in case.current if run.kind == Kind.PULSES and run not in new]
        return [run for run in old if taken_again.issuperset(lines_of(run))]
    return []


def _was_replaced(case: Case) -> bool:
    """Whether some of the runs of its last model no longer count."""
    return bool(case.tried and set(case.tried.run_checksums) - {run.checksum for run in case.current})


def _item(case: Case) -> Item | None:
    outcome, last = case.outcome, case.drifts[-1] if case.drifts else None
    if outcome is None:
        return Item(case.name, Cause.NEW)
    if last and last.verdict == DriftVerdict.DRIFTED:
        return Item(case.name, Cause.DRIFTED, last.severity, last.detail)
    if outcome.state == State.ERROR:
        return Item(case.name, Cause.ERROR, detail=outcome.detail)
    if _was_replaced(case):
        return Item(case.name, Cause.RUNS_CHANGED, detail="runs of its last model have been superseded")
    if new_line := next((drift for drift in case.drifts if drift.verdict == DriftVerdict.NEW_LINE), None):
        return Item(case.name, Cause.RUNS_CHANGED, detail=new_line.detail)
    if case.untrained and (outcome.state == State.FLAGGED or not case.deployed):
        return Item(case.name, Cause.FLAGGED if outcome.last_run_id else Cause.NEW)
    return None
