"""Checking a home from its settings to MLflow's aliases, and mending what the catalog can derive."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import func, select

from ...firmware_export.errors import ImageError
from ...firmware_export.listing import export_checksum
from ...model.calibration.calibrate import Calibrated
from ..catalog.artifact import decode
from ..catalog.calibrations import Calibration, StoredModel
from ..catalog.connection import describe
from ..catalog.detectors import Cooldown, Resonator
from ..catalog.exports import Export
from ..catalog.jobs import Job, JobState
from ..catalog.schema import current_revision
from ..catalog.tables import metadata
from ..cluster.runner import Cluster, available_cores
from ..cluster.survey import survey_nodes
from ..deployment.targets import target_that_wrote
from ..errors import FleetError, hide_passwords
from ..home import Home
from ..jobs import exclusive, running_job
from ..nightly.usual_recipe import configured_recipe
from ..settings import settings_file
from .findings import Check, Finding, Level
from .pulse_checks import check_checksums, check_orphans, stored_folders
from .registry_checks import check_registry

_LEAST_SURVEY_S = 60


@dataclass(frozen=True)
class Diagnosis:
    healthy: bool
    findings: list[Finding]


def doctor(
    home: Home,
    *,
    repair: bool = False,
    quick: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Diagnosis:
    """Run every check, whichever of them fail. `quick` does not read the pulses and the models' files."""
    checks: dict[str, Callable[[Check], Iterator[Finding]]] = {
        "settings": lambda check: _settings(home, check),
        "catalog": lambda check: _catalog(home, check),
        "jobs": lambda check: _jobs(home, check),
        "pulses": lambda check: check_checksums(home, check, quick, progress),
        "orphans": lambda check: check_orphans(home, check),
        "models": lambda check: _models(home, check, quick),
        "mlflow": lambda check: check_registry(home, check, quick),
        "exports": lambda check: _exports(home, check),
        "ray": lambda check: _ray(home, check),
    }
    findings = []
    for name, run in checks.items():
        check, found = Check(name, repair), []
        try:
            for finding in run(check):
                found.append(finding)
        except (FleetError, OSError) as error:
            found.append(check.problem(hide_passwords(str(error))))
        if any(finding.level == Level.PROBLEM for finding in found):
            found = [finding for finding in found if finding.level != Level.OK]
            # With a catalog that cannot be trusted, good files would look like orphans.
            repair = repair and name != "catalog"
        findings += found
    return Diagnosis(all(finding.level != Level.PROBLEM for finding in findings), findings)


def _settings(home: Home, check: Check) -> Iterator[Finding]:
    settings = home.settings
    file = settings_file(home.path)
    if not os.access(home.path, os.W_OK):
        yield check.problem(f"The home folder {home.path} cannot be written by this user.")
    settings.firmware.free()
    configured_recipe(home)
    for name in _unknown_variables(home):
        yield check.note(f"{name} is set, but is not a setting. Is it misspelt?")
    if file.exists() and file.stat().st_mode & 0o044:
        text = file.read_text(errors="replace")
        if hide_passwords(text) != text:
            yield check.note(f"{file} holds a password, and other users can read it. Run chmod 600 on it.")
    yield check.ok(f"Home {home.path}, with {file if file.exists() else 'no settings file'}.")


def _unknown_variables(home: Home) -> list[str]:
    known = {"HOME", "SETTINGS", "COMPLETE", "TEST_DATA"}
    for name, value in home.settings.model_dump().items():
        known.add(name.upper())
        if isinstance(value, dict):
            known |= {f"{name}__{key}".upper() for key in value}
    prefix = "VENOM_FLEET_"
    return sorted(
        name for name in os.environ if name.startswith(prefix) and name[len(prefix) :].upper() not in known
    )


def _catalog(home: Home, check: Check) -> Iterator[Finding]:
    with home.session() as session:
        connection = session.connection()
        if home.engine.dialect.name == "sqlite":
            faults = [
                text for (text,) in connection.exec_driver_sql("PRAGMA integrity_check") if text != "ok"
            ]
            yield from check.listing(Level.PROBLEM, "Damage", faults, "Restore a backup.")
            broken = connection.exec_driver_sql("PRAGMA foreign_key_check")
            rows = [f"{table} row {row}" for table, row, *_ in broken]
            yield from check.listing(Level.PROBLEM, "Rows that refer to lost rows", rows, "Restore a backup.")
        changes = compare_metadata(MigrationContext.configure(connection), metadata)
    # Tables and indexes that a lab has added do no harm.
    changes = [change[0] if isinstance(change, list) else change for change in changes]
    lacking = [_describe_change(change) for change in changes if not change[0].startswith("remove_")]
    yield from check.listing(
        Level.PROBLEM, "Parts of the schema that are lost or altered", lacking, "Restore a backup."
    )
    yield check.ok(f"{describe(home.engine)}, schema {current_revision(home.engine)}.")


def _describe_change(change: tuple) -> str:
    names = [part if isinstance(part, str) else getattr(part, "name", None) for part in change[1:4]]
    return ".".join(name for name in names if name)


def _jobs(home: Home, check: Check) -> Iterator[Finding]:
    with home.session() as session:
        rows = session.execute(select(Job.id, Cooldown).join(Cooldown).where(Job.state == JobState.RUNNING))
        holders = [
            (job_id, cooldown, running_job(home, session, cooldown)) for job_id, cooldown in rows.all()
        ]
    killed = {f"job {job_id}": cooldown for job_id, cooldown, holder in holders if holder is None}

    def close() -> None:
        for cooldown in killed.values():
            with exclusive(home, cooldown):
                pass

    yield from check.mendable("Jobs that were killed and are still marked as running", list(killed), close)
    at_work = [str(holder) for *_, holder in holders if holder]
    yield check.ok(f"Running: {'; '.join(at_work) or 'none'}.")


def _models(home: Home, check: Check, quick: bool) -> Iterator[Finding]:
    query = (
        select(Resonator.name, Calibration.id, func.length(StoredModel.content))
        .join(Calibration, Calibration.resonator_id == Resonator.id)
        .outerjoin(StoredModel)
        .where(~Calibration.pruned)
    )
    count, damaged = 0, []
    with home.session() as session:
        query = query if quick else query.add_columns(StoredModel.content)
        for name, key, size, *content in session.execute(query.execution_options(yield_per=200)):
            count += 1
            if not size or (content and not _decodes(content[0])):
                damaged.append(f"{name} (calibration {key})")
    advice = "Restore a backup, or train them again with `venom-fleet recalibrate --force`."
    yield from check.listing(Level.PROBLEM, "Models that are lost or damaged", damaged, advice)
    yield check.ok(f"{count:,} in the catalog.")


def _decodes(content: bytes) -> bool:
    try:
        decode(content, Calibrated)
    except FleetError:
        return False
    return True


def _exports(home: Home, check: Check) -> Iterator[Finding]:
    """A folder that is gone, or that holds another export, is its owner's business."""
    with home.session() as session:
        last = {row.folder: row.checksum for row in session.scalars(select(Export).order_by(Export.id))}
    whole = 0
    for folder, checksum in last.items():
        try:
            if Path(folder, "manifest.json").exists() and export_checksum(Path(folder)) == checksum:
                target_that_wrote(Path(folder)).verify(Path(folder))
                whole += 1
        except ImageError as error:
            yield check.problem(f"The export in {folder} is damaged: {error} Export it again, or delete it.")
    yield check.ok(f"{whole:,} verified, of {len(last):,} folders exported to.")


def _ray(home: Home, check: Check) -> Iterator[Finding]:
    settings = home.settings
    if not settings.ray_address:
        yield check.ok(
            f"Started on this machine for each job; workers: {settings.workers or available_cores()}."
        )
        return
    folders = [home.pulse_dir / name for name in sorted(stored_folders(home))[-1:]]
    with Cluster.start(settings):
        nodes = survey_nodes(folders, max(settings.patience_s, _LEAST_SURVEY_S))
    if not nodes:
        yield check.problem(f"The cluster at {settings.ray_address} has no node with a CPU. Start a worker.")
    faults = [f"{node.host} {node.fault}" for node in nodes if node.fault]
    advice = "Every node needs this release, and the pulse store at the same path."
    yield from check.listing(Level.PROBLEM, "Nodes that cannot train", faults, advice)
    cpus, gpus = sum(node.cpus for node in nodes), sum(node.gpus for node in nodes)
    if settings.gpus_per_task > max((node.gpus for node in nodes), default=0):
        yield check.problem(f"gpus_per_task is {settings.gpus_per_task:g}, and no node has as many GPUs.")
    yield check.ok(f"{settings.ray_address}: {len(nodes)} nodes that train, {cpus:g} CPUs, {gpus:g} GPUs.")
