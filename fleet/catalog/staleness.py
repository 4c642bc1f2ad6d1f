"""Deployed models that the latest evidence speaks against."""

from sqlalchemy import and_, func, or_, select
from sqlalchemy.orm import Session

from ...model.outcome import Reason
from ..outcomes import Decision, State
from .calibrations import Calibration, Deployment
from .jobs import Outcome
from .nights import DRIFT_VERDICTS, Drift, DriftVerdict


def stale_models(session: Session, cooldown_id: int, resonator_id: int | None = None) -> dict[int, str]:
    """Why, in a sentence or two, by `Resonator.id`. It follows from the catalog, so a rollback is covered."""
    chosen = [Deployment.cooldown_id == cooldown_id, Deployment.calibration_id.is_not(None)]
    if resonator_id is not None:
        chosen.append(Deployment.resonator_id == resonator_id)
    # A drift away from a later model also counts against an earlier one that has been restored.
    bears_on_it = or_(
        and_(Drift.calibration_id == Deployment.calibration_id, Drift.verdict != DriftVerdict.UNMEASURED),
        and_(Drift.calibration_id > Deployment.calibration_id, Drift.verdict.in_(DRIFT_VERDICTS)),
    )
    latest = (
        select(func.max(Drift.id))
        .where(Drift.resonator_id == Deployment.resonator_id, Drift.cooldown_id == cooldown_id, bears_on_it)
        .correlate(Deployment)
        .scalar_subquery()
    )
    drifted = Drift.verdict.in_(DRIFT_VERDICTS)
    flagged = and_(
        Outcome.state == State.FLAGGED, Outcome.calibration_id.is_(None), Outcome.reason != Reason.POOR_MODEL
    )
    not_found_steady = func.coalesce(Drift.last_run_id, -1) < Outcome.last_run_id
    query = (
        select(
            *(Deployment.resonator_id, Deployment.pinned, Drift.verdict, Drift.detail.label("change")),
            *(Outcome.state, Outcome.reason, Outcome.detail, Calibration.decision),
            (Outcome.last_run_id >= Drift.last_run_id).label("tried_since"),
            (Outcome.calibration_id == Deployment.calibration_id).label("is_latest"),
        )
        .select_from(Deployment)
        .join(Outcome, Outcome.id == Deployment.outcome_id)
        .outerjoin(Calibration, Calibration.id == Outcome.calibration_id)
        .outerjoin(Drift, Drift.id == latest)
        .where(*chosen, or_(drifted, and_(flagged, not_found_steady)))
    )
    stale = {}
    for row in session.execute(query):
        if row.verdict not in DRIFT_VERDICTS:
            stale[row.resonator_id] = f"Its latest runs were flagged as {row.reason}: {_sentence(row.detail)}"
            continue
        if row.pinned:
            cause = "It is pinned."
        elif not row.tried_since:
            lacks_runs = row.verdict == DriftVerdict.NEEDS_RUNS
            cause = "Take a full set of lines." if lacks_runs else "It waits to be retrained."
        elif row.is_latest:
            cause = "Take a full set of lines."
        elif row.decision == Decision.DEPLOYED:
            cause = "Its successor was rolled back."
        else:
            cause = f"It keeps its old model. {_sentence(row.detail)}"
        stale[row.resonator_id] = f"{_sentence(row.change)} {cause}".strip()
    return stale


def _sentence(words: str) -> str:
    return words and f"{words[0].upper()}{words[1:].rstrip('.')}."
