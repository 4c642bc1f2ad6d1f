"""Where every resonator of a cooldown stands."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import and_, case, func, select
from sqlalchemy.orm import Session

from ..catalog.base import moment
from ..catalog.calibrations import Calibration, Deployment
from ..catalog.detectors import (
    Array,
    Cooldown,
    Feedline,
    Resonator,
    Tone,
    as_names,
    find_cooldown,
    find_resonators,
    natural_order,
)
from ..catalog.jobs import Outcome
from ..catalog.runs import Run, in_cooldown
from ..catalog.staleness import stale_models
from ..catalog.summary import Tally
from ..errors import FleetError, hide_passwords, some
from ..home import Home
from ..jobs import RunningJob, running_job
from ..outcomes import REASONS, State, shown_state
from ..registry.names import model_name, model_uri


@dataclass(frozen=True, slots=True)
class ResonatorStatus:
    """The model's fields describe the deployed one, which a later flag or error does not remove."""

    id: str
    state: State
    reason: str | None
    detail: str
    run: str | None  # the one that a flag suspects
    pulses: int  # superseded ones included
    pulses_in_use: int
    new_data: bool  # runs have arrived since the last outcome
    masked: bool
    pinned: bool
    feedline: str | None
    channel: int | None
    frequency_hz: float | None
    pixel_x: float | None
    pixel_y: float | None
    calibration_id: int | None
    stale: str | None  # why the model may no longer give the right energies
    notes: list[str]  # what was mended in its runs, and caveats
    backbone_id: int | None
    calibrated_at: datetime | None
    r: float | None
    r_error: float | None
    bias: float | None
    filter_r: float | None
    model_name: str | None
    model_version: int | None
    model_uri: str | None
    count_rate_hz: float | None = None  # that the model was trained for
    rate_curve: list[dict[str, Any]] | None = None  # the fields of each `RatePoint`
    scale_error: float | None = None  # the standard error of its energies, as a share of them
    estimator: str | None = None  # the best of its estimators, which `observe` uses unless told another
    stock_r: float | None = None  # of a stock board's filter
    lasers_at: datetime | None = None  # when the model's runs were taken, if they are dated


@dataclass(frozen=True)
class Status:
    array: str | None  # None, like the cooldown, in a home that holds no data yet
    cooldown: int | None
    mlflow_uri: str
    running: RunningJob | None
    summary: Tally
    resonators: list[ResonatorStatus]


def status(
    home: Home,
    cooldown: int | None = None,
    array: str | None = None,
    *,
    states: Collection[str] = (),
    reasons: Collection[str] = (),
    feedlines: Collection[str] = (),
    resonators: Collection[str] = (),
) -> Status:
    """A cooldown's resonators, or those that match every filter given. By default the latest cooldown."""
    mlflow_uri = hide_passwords(home.mlflow_uri)
    states, reasons, feedlines, resonators = map(as_names, (states, reasons, feedlines, resonators))
    with home.session() as session:
        if cooldown is None and array is None and session.scalar(select(Cooldown.id).limit(1)) is None:
            return Status(None, None, mlflow_uri, None, Tally.of([]), [])
        found = find_cooldown(session, cooldown, array)
        names = {row.name for row in find_resonators(session, found.array, resonators)} if resonators else ()
        _require_known("state", states, list(State))
        _require_known("reason", reasons, REASONS)
        known = session.scalars(select(Feedline.name).filter_by(array_id=found.array_id)).all()
        _require_known("feedline", feedlines, sorted(known, key=natural_order))
        everyone = resonator_statuses(session, found)
        rows = [
            row
            for row in everyone
            if (not states or row.state in states)
            and (not reasons or row.reason in reasons)
            and (not feedlines or row.feedline in feedlines)
            and (not names or row.id in names)
        ]
        running = running_job(home, session, found)
        return Status(
            found.array.name, found.number, mlflow_uri, running, Tally.of(rows, among=everyone), rows
        )


def _require_known(kind: str, given: Collection[str], known: Sequence[str]) -> None:
    """A misspelt filter would match nothing, which looks like good news."""
    for value in given:
        if value not in known:
            raise FleetError(f"There is no {kind} {value!r}. Choose from: {some(known, 20) or 'none'}.")


def resonator_statuses(session: Session, cooldown: Cooldown) -> list[ResonatorStatus]:
    """In the natural order of the resonators' names."""
    pulses = case((Run.kind == "pulses", Run.records), else_=0)
    runs = (
        select(
            Run.resonator_id,
            func.sum(pulses).label("pulses"),
            func.sum(case((~Run.superseded, pulses), else_=0)).label("in_use"),
            func.max(case((~Run.superseded, Run.id), else_=0)).label("last_id"),
        )
        .where(Run.cooldown_id == cooldown.id)
        .group_by(Run.resonator_id)
        .subquery()
    )
    query = (
        select(
            *(Resonator.id, Resonator.name, Resonator.masked, Resonator.pixel_x, Resonator.pixel_y),
            *(
                Feedline.name.label("feedline"),
                Tone.channel,
                Tone.frequency_hz,
                runs.c.pulses,
                runs.c.in_use,
                runs.c.last_id,
            ),
            *(Outcome.state, Outcome.reason, Outcome.detail, Outcome.run, Outcome.last_run_id),
            *(Deployment.pinned, Deployment.calibration_id, Calibration.backbone_id, Calibration.created_at),
            *(
                Calibration.r,
                Calibration.r_error,
                Calibration.bias,
                Calibration.filter_r,
                Calibration.version,
                Calibration.notes,
                Calibration.count_rate,
            ),
            *(Calibration.scale_error, Calibration.estimator, Calibration.stock_r, Calibration.start_unix_s),
        )
        .select_from(Resonator)
        .outerjoin(Feedline, Feedline.id == Resonator.feedline_id)
        .outerjoin(Tone, and_(Tone.resonator_id == Resonator.id, Tone.cooldown_id == cooldown.id))
        .outerjoin(runs, runs.c.resonator_id == Resonator.id)
        .outerjoin(
            Deployment, and_(Deployment.resonator_id == Resonator.id, Deployment.cooldown_id == cooldown.id)
        )
        .outerjoin(Outcome, Outcome.id == Deployment.outcome_id)
        .outerjoin(Calibration, Calibration.id == Deployment.calibration_id)
        .where(in_cooldown(cooldown))
    )
    array = session.get_one(Array, cooldown.array_id).name
    stale, statuses = stale_models(session, cooldown.id), []
    for row in session.execute(query):
        state, reason = shown_state(row.state, row.reason, row.masked, row.calibration_id is not None)
        name = model_name(array, row.name) if row.version else None
        statuses.append(
            ResonatorStatus(
                id=row.name,
                state=state,
                reason=reason,
                detail=row.detail or "" if reason == row.reason else "",
                run=row.run if reason == row.reason else None,
                pulses=int(row.pulses or 0),
                pulses_in_use=int(row.in_use or 0),
                new_data=(row.last_id or 0) > (row.last_run_id or 0),
                masked=row.masked,
                pinned=bool(row.pinned),
                feedline=row.feedline,
                channel=row.channel,
                frequency_hz=row.frequency_hz,
                pixel_x=row.pixel_x,
                pixel_y=row.pixel_y,
                calibration_id=row.calibration_id,
                stale=None if row.masked else stale.get(row.id),
                notes=row.notes or [],
                backbone_id=row.backbone_id,
                calibrated_at=row.created_at,
                r=row.r,
                r_error=row.r_error,
                bias=row.bias,
                filter_r=row.filter_r,
                model_name=name,
                model_version=row.version,
                model_uri=name and model_uri(name, row.version),
                count_rate_hz=row.count_rate and row.count_rate["rate_hz"],
                rate_curve=row.count_rate and row.count_rate["curve"],
                scale_error=row.scale_error,
                estimator=row.estimator,
                stock_r=row.stock_r,
                lasers_at=moment(row.start_unix_s),
            )
        )
    return sorted(statuses, key=lambda status: natural_order(status.id))
