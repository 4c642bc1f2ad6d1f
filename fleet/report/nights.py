"""The drift that has been measured in a cooldown."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

import numpy as np
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from ..catalog.detectors import Cooldown, Resonator
from ..catalog.nights import DRIFT_VERDICTS, Drift, DriftVerdict, Night
from ..queries.status import ResonatorStatus
from .trends import Spread, spread

_MOST_NIGHTS = 60


class Steadiness(StrEnum):
    STEADY = "steady"
    REPLACED = "drifted, model replaced"
    STALE = "stale model"


@dataclass(frozen=True)
class LastDrift:
    steadiness: Steadiness
    gain_shift: float | None
    detail: str


@dataclass(frozen=True)
class NightTrend:
    at: datetime
    trained: bool
    measured: int
    drifted: int
    r: Spread | None  # of the deployed models on the new pulses, before any was retrained


def last_drifts(
    session: Session, cooldown: Cooldown, statuses: Sequence[ResonatorStatus]
) -> dict[str, LastDrift]:
    """The latest measurement of each resonator that has one, and every stale model."""
    last = (
        select(func.max(Drift.id))
        .where(Drift.cooldown_id == cooldown.id, Drift.verdict != DriftVerdict.UNMEASURED)
        .group_by(Drift.resonator_id)
    )
    query = select(Resonator.name, Drift.verdict, Drift.gain_shift, Drift.detail)
    drifts = {}
    for name, verdict, shift, detail in session.execute(query.join(Drift).where(Drift.id.in_(last))):
        steadiness = Steadiness.REPLACED if verdict in DRIFT_VERDICTS else Steadiness.STEADY
        drifts[name] = LastDrift(steadiness, shift, detail)
    for status in statuses:
        if status.stale:
            shift = drifts[status.id].gain_shift if status.id in drifts else None
            drifts[status.id] = LastDrift(Steadiness.STALE, shift, status.stale)
    return drifts


def night_trends(session: Session, cooldown: Cooldown) -> list[NightTrend]:
    """The latest nights, oldest first."""
    query = select(Night).filter_by(cooldown_id=cooldown.id).order_by(Night.id.desc()).limit(_MOST_NIGHTS)
    found = []
    for night in reversed(session.scalars(query).all()):
        measured = Drift.night_id == night.id, Drift.verdict != DriftVerdict.UNMEASURED
        rows = session.execute(select(Drift.verdict, Drift.r).where(*measured)).all()
        drifted, r = (
            sum(row.verdict in DRIFT_VERDICTS for row in rows),
            np.array([row.r for row in rows], float),
        )
        found.append(NightTrend(night.started_at, night.job_id is not None, len(rows), drifted, spread(r)))
    return found
