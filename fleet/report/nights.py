"""The drift that nightly runs have measured in a cooldown."""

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
    STALE = "drifted, model still in use"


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
    """The latest measurement of each resonator that has one."""
    last = (
        select(func.max(Drift.id))
        .join(Night)
        .where(Night.cooldown_id == cooldown.id, Drift.verdict != DriftVerdict.UNMEASURED)
        .group_by(Drift.resonator_id)
    )
    query = select(Resonator.name, Drift.calibration_id, Drift.verdict, Drift.gain_shift, Drift.detail)
    in_use = {status.calibration_id for status in statuses if not status.masked}
    drifts = {}
    for name, model, verdict, shift, detail in session.execute(query.join(Drift).where(Drift.id.in_(last))):
        drifted = Steadiness.STALE if model in in_use else Steadiness.REPLACED
        drifts[name] = LastDrift(drifted if verdict in DRIFT_VERDICTS else Steadiness.STEADY, shift, detail)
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
