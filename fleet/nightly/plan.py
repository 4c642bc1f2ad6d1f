"""Who is retrained tonight, and in which order.

All of it follows from the catalog as it stands, so a night that was killed or ran out of time loses nothing.
"""

from collections.abc import Collection
from dataclasses import dataclass
from enum import StrEnum

from sqlalchemy import select

from ..catalog.detectors import Cooldown, natural_order
from ..catalog.nights import DriftVerdict
from ..catalog.overrules import Action, Overrule
from ..home import Home
from ..outcomes import State
from ..recalibration.drift.resonators import ResonatorRuns, load_resonators
from ..recalibration.earlier import untrained_sets
from ..recalibration.request import Request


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


def plan_night(home: Home, cooldown: Cooldown, request: Request) -> list[Item]:
    """Worst first."""
    ranked = []
    for resonators in load_resonators(home, cooldown):
        ids = [resonator.id for resonator in resonators]
        overruled = select(Overrule.outcome_id).where(
            Overrule.resonator_id.in_(ids), Overrule.action != Action.ACCEPTED
        )
        with home.session() as session:
            outdated = set(session.scalars(overruled))
            dated = [resonator.id for resonator in resonators if any(run.earlier for run in resonator.runs)]
            earlier = untrained_sets(session, cooldown, request, dated) if dated else {}
        for resonator in resonators:
            item = None if resonator.lacks_runs else _item(resonator, outdated)
            if item is None and resonator.id in earlier:
                item = Item(
                    resonator.name, Cause.RUNS_CHANGED, detail="it has earlier lasers without a model"
                )
            if item and not resonator.pinned:
                # An error that leaves a channel without a model is as bad as never having had one.
                urgency = Cause.NEW if item.cause == Cause.ERROR and not resonator.deployed else item.cause
                ranked.append(((list(Cause).index(urgency), -item.severity, natural_order(item.id)), item))
    return [item for _, item in sorted(ranked, key=lambda pair: pair[0])]


def _item(resonator: ResonatorRuns, outdated: Collection[int | None]) -> Item | None:
    """`outdated` are the outcomes since which a run has been left out or brought back."""
    outcome, last = resonator.outcome, resonator.last_drift
    if outcome is None:
        return Item(resonator.name, Cause.NEW)
    if last and last.verdict == DriftVerdict.DRIFTED:
        return Item(resonator.name, Cause.DRIFTED, last.severity, last.detail)
    if outcome.state == State.ERROR:
        return Item(resonator.name, Cause.ERROR, detail=outcome.detail)
    if outcome.id in outdated:
        return Item(resonator.name, Cause.RUNS_CHANGED, detail="a run has been left out or brought back")
    if resonator.tried and resonator.was_replaced:
        return Item(resonator.name, Cause.RUNS_CHANGED, detail="runs of its last model have been superseded")
    if new_line := next(
        (drift for drift in resonator.drifts if drift.verdict == DriftVerdict.NEW_LINE), None
    ):
        return Item(resonator.name, Cause.RUNS_CHANGED, detail=new_line.detail)
    if resonator.untrained and (outcome.state == State.FLAGGED or not resonator.deployed):
        return Item(resonator.name, Cause.FLAGGED if outcome.last_run_id else Cause.NEW)
    if resonator.sweeps and all(run.id > outcome.last_run_id for run in resonator.sweeps):
        return Item(resonator.name, Cause.RUNS_CHANGED, detail="it has a sweep, which its model has not seen")
    return None
