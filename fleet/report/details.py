"""All that the page shows of one resonator when it is clicked."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session

from ...model.calibration.pulse_summary import PulseSummary
from ...model.front_end.geometry import Geometry
from ...model.outcome import Flagged, Reason
from ...model.pulses import line_name
from ..catalog.artifact import decode_parts
from ..catalog.calibrations import Calibration, Deployment, StoredModel
from ..catalog.detectors import Cooldown, Resonator
from ..catalog.jobs import Outcome
from ..catalog.pictures import from_records, from_summary, suspects
from ..catalog.runs import Run
from ..errors import FleetError
from ..home import Home
from ..outcomes import State
from ..queries.history import Event, histories
from ..queries.status import ResonatorStatus
from ..store import Kind, RunRef
from ..store.loading import load_pulses
from .page import Page
from .rounding import rounded

_MOST_EVENTS = 40
_MOST_RUNS, _RECORDS_PER_RUN = 12, 200
_RATE_FIGURES = ("kept", "r", "r_error", "bias", "bias_error")
_OF_AN_EVENT = ("at", "cooldown", "job_id", "what", "reason", "detail", "run")
_SCORES = ("r", "r_error", "filter_r", "r_kde", "bias")


def details(home: Home, page: Page, statuses: Sequence[ResonatorStatus]) -> list[dict[str, Any]]:
    """For a batch of resonators, in a fixed number of queries."""
    cooldown = page.cooldown
    with home.session() as session:
        named = Resonator.name.in_([status.id for status in statuses])
        query = select(Resonator).where(Resonator.array_id == cooldown.array_id, named)
        resonators = {row.name: row for row in session.scalars(query)}
        pasts = {past.id: past for past in histories(session, cooldown.array, list(resonators.values()))}
        ids = {name: row.id for name, row in resonators.items()}
        models = _models(session, cooldown, list(ids.values()))
        # A model's picture is of the data it was trained on, and would hide what has since gone wrong.
        raw = [s for s in statuses if ids[s.id] not in models or _data_at_fault(s)]
        drawn = _stored_pictures(session, cooldown, [ids[s.id] for s in raw if not s.new_data])
        runs = _pulse_runs(session, cooldown, [ids[s.id] for s in raw if ids[s.id] not in drawn])

    found = []
    for status in statuses:
        key, past = ids[status.id], pasts[status.id]
        lines, count_rate, content = models.get(key, ([], None, None))
        shown = {"picture": drawn[key]} if key in drawn else _picture(home, content, runs.get(key))
        if measured := (shown["picture"] or {}).get("runs"):
            misses = [(run["label"], run["sigmas"]) for run in measured]
            for run, suspect in zip(measured, suspects(misses, status.reason, status.run), strict=True):
                run["suspect"] = suspect
        found.append(
            {
                "detail": status.detail,
                "stale": status.stale,
                "lasers_at": status.lasers_at,
                "notes": status.notes,
                "superseded": status.pulses - status.pulses_in_use,
                "drift": page.drifts[status.id].detail if status.id in page.drifts else None,
                "model_name": past.model_name,
                "refused": content is not None and status.calibration_id is None,
                "scores": [_score(line) for line in lines],
                **_rates(count_rate),
                "events": [_event(event) for event in past.events[-_MOST_EVENTS:]],
                "earlier_events": max(len(past.events) - _MOST_EVENTS, 0),
                **shown,
            }
        )
    return found


def _data_at_fault(status: ResonatorStatus) -> bool:
    return status.state == State.FLAGGED and not status.masked and status.calibration_id is not None


def _models(session: Session, cooldown: Cooldown, ids: list[int]) -> dict[int, tuple[list, Any, bytes]]:
    """The lines' scores, rate curve and content of each deployed model or, with none, the last job's."""
    query = (
        select(Deployment.resonator_id, Deployment.calibration_id, Outcome.calibration_id)
        .join(Outcome, Outcome.id == Deployment.outcome_id)
        .where(Deployment.cooldown_id == cooldown.id, Deployment.resonator_id.in_(ids))
    )
    shown = [deployed or last for _, deployed, last in session.execute(query) if deployed or last]
    stored = select(
        Calibration.resonator_id, Calibration.lines, Calibration.count_rate, StoredModel.content
    ).join(StoredModel)
    rows = session.execute(stored.where(Calibration.id.in_(shown)))
    return {key: (lines, count_rate, content) for key, lines, count_rate, content in rows}


def _stored_pictures(session: Session, cooldown: Cooldown, ids: list[int]) -> dict[int, dict[str, Any]]:
    query = (
        select(Deployment.resonator_id, Outcome.picture, Outcome.reason)
        .join(Outcome, Outcome.id == Deployment.outcome_id)
        .where(Deployment.cooldown_id == cooldown.id, Deployment.resonator_id.in_(ids))
    )
    # An earlier release's picture lacks the runs' heights, and is drawn again if there are any.
    return {
        key: picture
        for key, picture, reason in session.execute(query)
        if picture and ("runs" in picture or reason == Reason.NO_PULSES)
    }


def _pulse_runs(session: Session, cooldown: Cooldown, ids: list[int]) -> dict[int, list[RunRef]]:
    query = select(Run).where(Run.cooldown_id == cooldown.id, Run.resonator_id.in_(ids), ~Run.superseded)
    runs = defaultdict(list)
    for run in session.scalars(query.where(Run.kind == Kind.PULSES).order_by(Run.id)):
        runs[run.resonator_id].append(run.ref)
    return runs


def _picture(home: Home, content: bytes | None, runs: list[RunRef] | None) -> dict[str, Any]:
    """Damage to one resonator's data or model is told in its place, and does not stop the report."""
    try:
        if runs:
            pulses = load_pulses(home.pulse_dir, runs[-_MOST_RUNS:], _RECORDS_PER_RUN)
            return {"picture": None if isinstance(pulses, Flagged) else from_records(pulses)}
        if content:
            parts = decode_parts(
                content, {"portrait": PulseSummary, "estimator.front_end.geometry": Geometry}
            )
            return {"picture": from_summary(*parts)}
    except FleetError as error:
        return {"picture": None, "problem": str(error)}
    return {"picture": None}


def _score(line: dict[str, Any]) -> dict[str, Any]:
    figures = dict(zip(_SCORES, rounded([line[name] for name in _SCORES]), strict=True))
    return figures | {
        "pulses": line["pulses"],
        "energy_ev": line["energy_ev"],
        "label": line_name(line["energy_ev"]),
    }


def _rates(count_rate: dict[str, Any] | None) -> dict[str, Any]:
    if not count_rate:
        return {}
    points = [
        point | dict(zip(_RATE_FIGURES, rounded(point[name] for name in _RATE_FIGURES), strict=True))
        for point in count_rate["curve"]
    ]
    return {"count_rate_hz": count_rate["rate_hz"], "rates": points}


def _event(event: Event) -> dict[str, Any]:
    row = {name: getattr(event, name) for name in _OF_AN_EVENT}
    if model := event.model:
        row |= {name: getattr(model, name) for name in ("version", "deployed", "pruned", "r", "r_error")}
    return row
