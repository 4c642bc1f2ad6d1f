"""Later jobs and nights for `tiny_array`, written into its catalog with the figures that a test wants."""

from sqlalchemy import select, update
from venom_fleet.fleet.catalog.base import now
from venom_fleet.fleet.catalog.calibrations import (
    Calibration,
    Deployment,
    StoredModel,
    deploy,
    mark_unpublished,
)
from venom_fleet.fleet.catalog.detectors import Resonator, Tone, ensure_cooldown, find_array
from venom_fleet.fleet.catalog.jobs import JobKind, JobState, Outcome
from venom_fleet.fleet.catalog.nights import Drift, Night
from venom_fleet.fleet.jobs import new_job


def add_job(home, results, cooldown=1):
    """A resonator's result is an R to deploy, "refused", "error", or the reason for a flag."""
    with home.session() as session:
        found = ensure_cooldown(session, find_array(session), cooldown)
        session.add(job := new_job(found, JobKind.RECALIBRATE, state=JobState.FINISHED, finished_at=now()))
        first = session.scalars(select(Calibration).order_by(Calibration.id)).first()
        for channel, (name, result) in enumerate(results.items()):
            key = session.scalar(select(Resonator.id).filter_by(name=name))
            place = {"cooldown_id": found.id, "resonator_id": key}
            if not session.get(Tone, place):
                session.add(Tone(**place, frequency_hz=4e9 + channel * 2e6, channel=channel))
            outcome = Outcome(job_id=job.id, resonator_id=key, key="", last_run_id=10**6, state="calibrated")
            if result == "refused" or not isinstance(result, str):
                outcome.calibration_id = _copy(session, first, job, place, result)
            elif result == "error":
                outcome.state, outcome.reason, outcome.detail = "error", "io", "<b>the disk</b> is gone"
            else:
                outcome.state, outcome.reason = "flagged", result
            session.add(outcome)
            session.flush()
            deployment = session.get(Deployment, place) or Deployment(**place)
            deployment.outcome_id = outcome.id
            if not isinstance(result, str):
                deploy(session, job, deployment, outcome.calibration_id)
            mark_unpublished(deployment)
            session.add(deployment)


def _copy(session, original, job, place, result):
    columns = {column.name: getattr(original, column.name) for column in Calibration.__table__.columns}
    for name in ("id", "uid", "created_at", "version", "mlflow_run_id", "registration_begun"):
        del columns[name]
    own = {"decision": "refused"} if result == "refused" else {"r": result, "r_error": 0.1}
    session.add(copy := Calibration(**columns | place | own | {"job_id": job.id}))
    session.flush()
    session.add(StoredModel(calibration_id=copy.id, content=session.get(StoredModel, original.id).content))
    return copy.id


def add_night(home, gain_shifts):
    """A shift of 1% or more is a drift."""
    with home.session() as session:
        session.add(night := Night(cooldown_id=1))
        session.flush()
        for name, shift in gain_shifts.items():
            deployment = session.scalars(
                select(Deployment).join(Resonator).where(Resonator.name == name)
            ).one()
            model = {"resonator_id": deployment.resonator_id, "calibration_id": deployment.calibration_id}
            found = {"verdict": "drifted" if abs(shift) >= 0.01 else "steady", "gain_shift": shift, "r": 8.0}
            unused = {"run_ids": [], "last_run_id": 0, "detail": "", "severity": 0, "pulses": 0}
            session.add(Drift(cooldown_id=1, night_id=night.id, **model, **found, **unused))


def change_resonator(home, old_name, **columns):
    with home.session() as session:
        session.execute(update(Resonator).filter_by(name=old_name).values(columns))
