"""Deleting old versions of models. Their rows stay in the catalog, as history."""

import logging
import shutil
import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from sqlalchemy import delete, func, select, union, update
from sqlalchemy.orm import Session

from ..catalog.base import now
from ..catalog.calibrations import Calibration, Deployment, StoredModel
from ..catalog.detectors import Cooldown, Resonator, find_array, find_cooldown
from ..catalog.exports import ExportedModel
from ..catalog.jobs import Change, Job
from ..catalog.models import withheld_models
from ..catalog.timeline import calibrations_in_force
from ..errors import FleetError
from ..home import Home
from ..home.embedded_registry import embedded_artifacts, embedded_database
from ..jobs import exclusive
from ..recalibration.plan import batches
from ..registry.bulk import open_bulk_writer
from ..registry.names import model_name
from ..registry.publishing import publish

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PrunedVersion:
    resonator: str
    cooldown: int
    version: int | None  # None for full weights that waited in vain for space on the board
    calibration_id: int
    size_bytes: int  # in the catalog


@dataclass(frozen=True)
class Pruning:
    array: str
    dry_run: bool
    versions: list[PrunedVersion]


def prune(
    home: Home,
    cooldown: int | None = None,
    array: str | None = None,
    *,
    keep: int = 3,
    older_than_days: float = 0,
    dry_run: bool = False,
) -> Pruning:
    """Delete all but the newest `keep` versions of each resonator in one cooldown, or in each cooldown.

    A version always stays if it is deployed, was ever exported, is the one that a rollback would restore,
    serves the data of an earlier night, waits to be accepted, or has an alias in MLflow.
    """
    if keep < 0 or not 0 <= older_than_days < 1e5:
        raise FleetError("keep and older_than_days cannot be negative, nor the days more than 99,999.")
    from ..registry.connection import open_registry
    from .inventory import aliases_by_model, delete_version, versions_by_uid

    with home.session() as session:
        owner = find_array(session, array)
        every = select(Cooldown).filter_by(array_id=owner.id).order_by(Cooldown.number)
        cooldowns = (
            session.scalars(every).all() if cooldown is None else [find_cooldown(session, cooldown, array)]
        )
    if not dry_run:
        publish(home)
    pruned = []
    with home.lock("maintenance", wait=True), _unobserved(home, dry_run), open_registry(home) as registry:
        aliased = {
            (name, n) for name, aliases in aliases_by_model(registry).items() for n in aliases.values()
        }
        for each in cooldowns:
            with exclusive(home, each), home.lock("export", wait=True), home.session() as session:
                old = _old_versions(session, each, keep, timedelta(days=older_than_days))
                old = [
                    row for row in old if (model_name(owner.name, row.resonator), row.version) not in aliased
                ]
                for batch in batches([] if dry_run else [row.calibration_id for row in old]):
                    session.execute(update(Calibration).where(Calibration.id.in_(batch)).values(pruned=True))
                    session.execute(delete(StoredModel).where(StoredModel.calibration_id.in_(batch)))
            pruned += old
        if not dry_run:
            with home.session() as session:
                uids = set(session.scalars(select(Calibration.uid).where(Calibration.pruned)))
            with home.lock("registry", wait=True):
                for uid, versions in versions_by_uid(registry).items():
                    if uid in uids:
                        for version in versions:
                            delete_version(registry, version)
                _erase_runs(home)
            _compact(home)
    return Pruning(owner.name, dry_run, pruned)


@contextmanager
def _unobserved(home: Home, dry_run: bool) -> Iterator[None]:
    """An observation loads its models file by file, so none may go while it runs."""
    with nullcontext(True) if dry_run else home.models_lock(deleting=True) as taken:
        if not taken:
            raise FleetError("An observation is using this home's models. Prune when it has ended.")
        yield


def _erase_runs(home: Home) -> None:
    """What is left in the home of the runs of pruned versions, whenever they were pruned."""
    with home.session() as session:
        query = select(Calibration.mlflow_run_id).where(Calibration.pruned)
        run_ids = {run_id for run_id in session.scalars(query) if run_id}
    for folder in embedded_artifacts(home.path).glob("*/*"):
        if folder.name in run_ids:
            shutil.rmtree(folder, ignore_errors=True)
    with open_bulk_writer(home) as writer:
        if writer:
            writer.erase_runs(run_ids)


def _compact(home: Home) -> None:
    """SQLite keeps freed space in its file. Rewriting that shuts out writers, so the home must be idle."""
    files = [embedded_database(home.path)] if home.settings.mlflow_uri is None else []
    if home.engine.dialect.name == "sqlite":
        files.append(Path(str(home.engine.url.database)))
    with home.session() as session:
        locks = ["ingest", "registry", *(f"cooldown-{key}" for key in session.scalars(select(Cooldown.id)))]
    with ExitStack() as stack:
        if not all(stack.enter_context(home.lock(name)) for name in locks):
            log.warning("Another command is at work, so the files keep their size until the next prune.")
            return
        for file in files:
            try:
                with closing(sqlite3.connect(file, timeout=home.settings.patience_s)) as database:
                    if database.execute("PRAGMA freelist_count").fetchone()[0]:
                        database.execute("VACUUM")
                        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            except sqlite3.Error as error:
                log.warning(
                    "%s could not be made smaller (%s). Its freed space will be used again.", file, error
                )


def _old_versions(session: Session, cooldown: Cooldown, keep: int, age: timedelta) -> list[PrunedVersion]:
    last_changes = (
        select(func.max(Change.id))
        .join(Job)
        .where(Job.cooldown_id == cooldown.id, ~Change.undone)
        .group_by(Change.resonator_id)
    )
    last_jobs = select(Change.resonator_id, Change.job_id).where(Change.id.in_(last_changes)).subquery()
    replaced = select(Change.before_id).join(
        last_jobs, (last_jobs.c.job_id == Change.job_id) & (last_jobs.c.resonator_id == Change.resonator_id)
    )
    in_use = (
        select(Deployment.calibration_id),
        select(Deployment.reserve_id),
        select(ExportedModel.calibration_id),
    )
    protected = set(session.scalars(union(*in_use, replaced)))
    protected |= {
        *calibrations_in_force(session, cooldown.id),
        *withheld_models(session, cooldown.id).values(),
    }
    query = (
        select(
            Resonator.name,
            Calibration.id,
            Calibration.version,
            Calibration.created_at,
            func.length(StoredModel.content),
        )
        .join(Calibration, Calibration.resonator_id == Resonator.id)
        .join(StoredModel)
        .where(Calibration.cooldown_id == cooldown.id)
        .order_by(Calibration.id.desc())
    )
    seen, old, before = Counter[str](), [], now() - age
    for name, key, version, created_at, size in session.execute(query):
        seen[name] += 1
        if seen[name] > keep and key not in protected and created_at <= before:
            old.append(PrunedVersion(name, cooldown.number, version, key, size))
    return old[::-1]
