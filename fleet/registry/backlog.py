"""Sending MLflow what the catalog has and it has not, a batch at a time."""

import logging
from collections.abc import Callable
from typing import TypeVar

from sqlalchemy import Select, select, update
from sqlalchemy.orm import Session

from ..catalog.calibrations import Calibration, Prior, Standing
from ..home import Home
from .aliases import expected_labels, write_labels
from .connection import Registry
from .entries import VersionEntry, calibration_entry, job_entry, prior_entry
from .publishing import UNLABELLED, UNPUBLISHED_JOBS, UNREGISTERED, UNREGISTERED_PRIORS
from .writing import write_run, write_version

_BATCH = 32

Row = TypeVar("Row", Calibration, Prior)

log = logging.getLogger(__name__)


def send_batch(home: Home, registry: Registry) -> bool:
    """Returns whether there was anything to send. No catalog transaction stays open while MLflow is called."""
    with home.lock("registry", wait=True):
        if _register(home, registry, UNREGISTERED_PRIORS, prior_entry):
            return True
        registered = _register(home, registry, UNREGISTERED, calibration_entry)
        return _label(home, registry) or registered or _log_jobs(home, registry)


def _register(
    home: Home, registry: Registry, query: Select[Row], describe: Callable[[Session, Row], VersionEntry]
) -> bool:
    with home.session() as session:
        rows = session.scalars(query.limit(_BATCH)).all()
        attempts = [(row, describe(session, row), row.registration_begun) for row in rows]
        for row in rows:
            row.registration_begun = True
    for row, entry, again in attempts:
        row.mlflow_run_id, row.version = write_version(registry, entry, again)
    with home.session() as session:
        session.add_all(rows)
    return bool(rows)


def _label(home: Home, registry: Registry) -> bool:
    with home.session() as session:
        waiting = select(Calibration.resonator_id).where(UNREGISTERED.whereclause)
        standings = session.scalars(
            UNLABELLED.where(Standing.resonator_id.not_in(waiting)).limit(_BATCH)
        ).all()
        models = expected_labels(session, {standing.resonator_id for standing in standings})
    for labels in models:
        if not write_labels(registry, labels):
            log.warning(
                "%s lacks a version in MLflow. `venom-fleet doctor --repair` restores it.", labels.name
            )
    with home.session() as session:
        for standing in standings:
            session.execute(
                update(Standing)
                .filter_by(cooldown_id=standing.cooldown_id, resonator_id=standing.resonator_id)
                .values(unpublished=Standing.unpublished - standing.unpublished)
            )
    return bool(standings)


def _log_jobs(home: Home, registry: Registry) -> bool:
    with home.session() as session:
        job = session.scalars(UNPUBLISHED_JOBS.limit(1)).first()
        if job is None:
            return False
        entry = job_entry(session, job)
    run_id = write_run(registry, entry, again=True).info.run_id
    with home.session() as session:
        job = session.get_one(type(job), job.id)
        job.mlflow_run_id, job.published = run_id, job.finished_at == entry.ended_at
    return True
