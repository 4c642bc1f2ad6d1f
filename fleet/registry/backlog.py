"""Sending MLflow what the catalog has and it has not, a batch at a time."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile
from typing import Protocol, TypeVar

from sqlalchemy import Select, bindparam, select, update
from sqlalchemy.orm import Session

from ..catalog.calibrations import Calibration, Deployment, Prior
from ..catalog.jobs import Job, JobState
from ..home import Home
from ..home.embedded_registry import embedded_database
from ..outcomes import Decision
from .aliases import ModelLabels, expected_labels
from .bulk import open_bulk_writer
from .entries import RunEntry, VersionEntry, calibration_entries, job_entry, prior_entries

_BATCH = 64

_AWAITS_VERSION = Calibration.version.is_(None), Calibration.decision != Decision.RESERVE, ~Calibration.pruned
_UNREGISTERED = select(Calibration).where(*_AWAITS_VERSION).order_by(Calibration.id)
_UNREGISTERED_PRIORS = select(Prior).where(Prior.version.is_(None)).order_by(Prior.id)
_UNLABELLED = select(Deployment).where(Deployment.unpublished > 0)
_UNPUBLISHED_JOBS = select(Job).where(~Job.published, Job.state != JobState.RUNNING).order_by(Job.id)

Row = TypeVar("Row", Calibration, Prior)

log = logging.getLogger(__name__)


class Writer(Protocol):
    """Every call may be repeated after a failure, and then completes what the first began."""

    def write_run(self, entry: RunEntry) -> str:
        """Returns the run's ID."""
        ...

    def write_versions(self, attempts: Sequence[tuple[VersionEntry, bool]]) -> list[tuple[str, int]]:
        """Each entry comes with whether it has been tried before. Returns run IDs and version numbers."""
        ...

    def write_labels(self, models: Sequence[ModelLabels]) -> list[str]:
        """Returns the models that have been deleted in MLflow, or that lack an aliased version."""
        ...


@contextmanager
def open_writer(home: Home) -> Iterator[Writer]:
    if home.settings.mlflow_uri is None and not embedded_database(home.path).exists():
        from .connection import open_registry

        with open_registry(home):  # MLflow itself makes its tables.
            pass
    home.adapt_registry(home.settings.patience_s)
    with open_bulk_writer(home) as writer:
        if writer:
            yield writer
            return
    from .connection import open_registry
    from .writing import ClientWriter

    with open_registry(home) as registry:
        yield ClientWriter(registry)


def is_behind(home: Home) -> bool:
    with home.session() as session:
        queries = _UNREGISTERED_PRIORS, _UNREGISTERED, _UNLABELLED, _UNPUBLISHED_JOBS
        return any(session.scalar(select(query.order_by(None).exists())) for query in queries)


def send_batch(home: Home, writer: Writer) -> None:
    """No catalog transaction stays open while MLflow is called."""
    with home.lock("registry", wait=True):
        while _register(home, writer, _UNREGISTERED_PRIORS, prior_entries):
            pass
        _register(home, writer, _UNREGISTERED, calibration_entries)
        _label(home, writer)
        _log_job(home, writer)


def _register(
    home: Home,
    writer: Writer,
    query: Select[Row],
    describe: Callable[[Session, Sequence[Row]], list[VersionEntry]],
) -> int:
    with home.session() as session:
        rows = _before_any_child(session.scalars(query.limit(_BATCH)).all())
        if not rows:
            return 0
        attempts = list(zip(describe(session, rows), [row.registration_begun for row in rows], strict=True))
        for row in rows:
            row.registration_begun = True
    for row, registered in zip(rows, writer.write_versions(attempts), strict=True):
        row.mlflow_run_id, row.version = registered
    with home.session() as session:
        session.add_all(rows)
    return len(rows)


def _before_any_child(rows: Sequence[Row]) -> list[Row]:
    """A version names the one that it started from, so it cannot be in the same batch."""
    ids = {row.id for row in rows}
    return list(takewhile(lambda row: getattr(row, "start_calibration_id", None) not in ids, rows))


def _label(home: Home, writer: Writer) -> None:
    with home.session() as session:
        waiting = select(Calibration.resonator_id).where(*_AWAITS_VERSION)
        deployments = session.scalars(
            _UNLABELLED.where(Deployment.resonator_id.not_in(waiting)).limit(_BATCH)
        ).all()
        if not deployments:
            return
        models = expected_labels(session, {deployment.resonator_id for deployment in deployments})
    for name in writer.write_labels(models):
        log.warning("%s lacks a version in MLflow. `venom-fleet doctor --repair` restores it.", name)
    sent = (
        update(Deployment)
        .filter_by(cooldown_id=bindparam("cooldown"), resonator_id=bindparam("resonator"))
        .values(unpublished=Deployment.unpublished - bindparam("sent"))
    )
    with home.session() as session:
        session.connection().execute(
            sent,
            [
                {"cooldown": s.cooldown_id, "resonator": s.resonator_id, "sent": s.unpublished}
                for s in deployments
            ],
        )


def _log_job(home: Home, writer: Writer) -> None:
    with home.session() as session:
        job = session.scalars(_UNPUBLISHED_JOBS.limit(1)).first()
        if job is None:
            return
        entry = job_entry(session, job)
    run_id = writer.write_run(entry)
    with home.session() as session:
        job = session.get_one(Job, job.id)
        job.mlflow_run_id, job.published = run_id, (job.finished_at or job.started_at) == entry.ended_at
