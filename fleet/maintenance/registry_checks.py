"""MLflow against the catalog, from which all of it can be made again."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from sqlalchemy import select, update

from ...model.measuring.estimator import Estimator
from ..catalog.artifact import decode, encode
from ..catalog.calibrations import Calibration, Deployment, Prior
from ..catalog.detectors import Array, Cooldown, Resonator
from ..catalog.jobs import Job
from ..errors import FleetError, hide_passwords
from ..home import Home
from ..home.embedded_registry import embedded_database
from ..jobs import running_job
from ..recalibration.plan import batches
from ..registry.aliases import expected_labels, is_ours
from ..registry.backlog import is_behind
from ..registry.entries import calibration_entries, prior_entries
from ..registry.names import backbone_name, model_name
from ..registry.publishing import publish
from .findings import Check, Finding, Level

if TYPE_CHECKING:
    from mlflow.entities.model_registry import ModelVersion

    from ..registry.connection import Registry


@dataclass(frozen=True)
class _Row:
    """A calibration or a prior, as the catalog believes it to be registered."""

    table: type[Calibration | Prior]
    id: int
    uid: str
    model: str
    version: int | None
    pruned: bool

    def __str__(self) -> str:
        return f"{self.model}/{self.version}"


def check_registry(home: Home, check: Check, quick: bool) -> Iterator[Finding]:
    place = hide_passwords(home.mlflow_uri)
    if home.settings.mlflow_uri is None and not embedded_database(home.path).exists() and not _rows(home):
        yield check.ok(f"{place}, which is empty so far.")
        return
    from ..registry.connection import open_registry
    from ..registry.old_tags import update_gate_tags

    with home.session() as session:
        busy = any(
            running_job(home, session, cooldown) for cooldown in session.scalars(select(Cooldown)).all()
        )
    behind = is_behind(home) and not busy
    with open_registry(home) as registry, home.lock("registry", wait=True):
        findings = [*_versions(home, registry, check, quick), *_aliases(home, registry, check)]
    if check.repair:
        publish(home)
        update_gate_tags(home)
    yield from findings
    if behind:
        level = Level.REPAIRED if check.repair else Level.PROBLEM
        yield Finding(check.name, level, "The catalog has results that MLflow was not sent.", repairable=True)
    count = sum(row.version is not None and not row.pruned for row in _rows(home))
    yield check.ok(f"{place}: {count:,} versions of models and priors, and their aliases, match the catalog.")


def _rows(home: Home) -> list[_Row]:
    calibrations = (
        select(
            Calibration.id,
            Calibration.uid,
            Calibration.version,
            Calibration.pruned,
            Array.name,
            Resonator.name,
        )
        .join(Resonator, Resonator.id == Calibration.resonator_id)
        .join(Array)
    )
    priors = select(Prior.id, Prior.uid, Prior.version, Array.name).join(Array)
    with home.session() as session:
        return [
            _Row(Calibration, key, uid, model_name(array, name), version, pruned)
            for key, uid, version, pruned, array, name in session.execute(calibrations)
        ] + [
            _Row(Prior, key, uid, backbone_name(array), version, False)
            for key, uid, version, array in session.execute(priors)
        ]


def _versions(home: Home, registry: Registry, check: Check, quick: bool) -> Iterator[Finding]:
    from .inventory import delete_version, versions_by_uid

    found = versions_by_uid(registry)
    rows, whole, lost, pruned, repeated = _rows(home), [], [], [], []
    for row in rows:
        versions = [version for version in found.get(row.uid, []) if version.name == row.model]
        if row.pruned:
            pruned += versions
        elif same := [version for version in versions if int(version.version) == row.version]:
            whole.append((row, same[0]))
            repeated += [other for other in versions if other is not same[0]]
        elif row.version is not None:
            lost.append(row)

    yield from check.mendable(
        "Versions that MLflow lacks", list(map(str, lost)), lambda: _register_again(home, lost)
    )
    yield from check.mendable(
        "Versions that were registered twice",
        _named(repeated),
        lambda: [registry.client.delete_model_version(each.name, each.version) for each in repeated],
    )
    yield from check.mendable(
        "Versions that were pruned from the catalog only",
        _named(pruned),
        lambda: [delete_version(registry, version) for version in pruned],
    )
    ours, known = {row.model for row in rows}, {row.uid for row in rows}
    foreign = [each for uid in sorted(found.keys() - known) for each in found[uid] if each.name in ours]
    advice = "They come from another home, or from after the backup that was restored, and are left alone."
    yield from check.listing(Level.NOTE, "Versions that the catalog does not know", _named(foreign), advice)
    if not quick:
        damaged = [
            name for batch in batches(whole) for name in _damaged_files(home, registry, batch, check.repair)
        ]
        yield from check.mendable("Versions whose files are missing or altered", damaged, lambda: None)


def _named(versions: Sequence[ModelVersion]) -> list[str]:
    return [f"{version.name}/{version.version}" for version in versions]


def _register_again(home: Home, lost: Sequence[_Row]) -> None:
    """Put them back among the results that await MLflow. They may be given other version numbers."""
    forgotten = {"version": None, "mlflow_run_id": None, "registration_begun": True}
    with home.session() as session:
        for batch in batches(lost):
            for table in (Calibration, Prior):
                ids = [row.id for row in batch if row.table is table]
                session.execute(update(table).where(table.id.in_(ids)).values(forgotten))
            ids = [row.id for row in batch if row.table is Calibration]
            owners = session.scalars(select(Calibration.resonator_id).where(Calibration.id.in_(ids))).all()
            session.execute(
                update(Deployment)
                .where(Deployment.resonator_id.in_(owners))
                .values(unpublished=Deployment.unpublished + 1)
            )
            # A new registry may give their numbers to others.
            pruned = update(Calibration).where(Calibration.resonator_id.in_(owners), Calibration.pruned)
            session.execute(pruned.values(version=None))
            jobs = select(Calibration.job_id).where(Calibration.id.in_(ids))
            session.execute(update(Job).where(Job.id.in_(jobs)).values(published=False))


def _damaged_files(
    home: Home, registry: Registry, batch: Sequence[tuple[_Row, ModelVersion]], repair: bool
) -> Iterator[str]:
    from .inventory import read_file

    with home.session() as session:
        calibrations = [session.get_one(Calibration, row.id) for row, _ in batch if row.table is Calibration]
        priors = [session.get_one(Prior, row.id) for row, _ in batch if row.table is Prior]
        entries = calibration_entries(session, calibrations) + prior_entries(session, priors)
    files_of = {entry.run.uid: entry.files for entry in entries}
    with TemporaryDirectory() as scratch:
        for row, version in batch:
            files = files_of[row.uid](str(version.run_id))
            if not all(
                _is_whole(name, read_file(registry, version, name, scratch), files[name]) for name in files
            ):
                if repair:
                    registry.store_files(registry.client.get_run(str(version.run_id)), files)
                yield str(row)


def _is_whole(name: str, stored: bytes | None, expected: bytes) -> bool:
    """MLmodel names the release that wrote it, and an earlier release wrote a model in an earlier format."""
    if not stored or stored == expected or name == "MLmodel":
        return bool(stored)
    try:
        return encode(decode(stored, Estimator)) == expected
    except FleetError:
        return False


def _aliases(home: Home, registry: Registry, check: Check) -> Iterator[Finding]:
    from ..registry.writing import ClientWriter
    from .inventory import aliases_by_model

    found = aliases_by_model(registry)
    with home.session() as session:
        waiting = select(Deployment.resonator_id).where(Deployment.unpublished > 0)
        ids = session.scalars(select(Resonator.id).where(Resonator.id.not_in(waiting))).all()
        expected = [labels for batch in batches(ids) for labels in expected_labels(session, batch)]
        # A result that arrived meanwhile is not in MLflow yet, and rightly so.
        query = select(Array.name, Resonator.name).join(Resonator).where(Resonator.id.in_(waiting))
        changing = {model_name(array, name) for array, name in session.execute(query)}
    wrong = [
        labels
        for labels in expected
        if labels.name not in changing
        and labels.aliases != {alias: n for alias, n in found.get(labels.name, {}).items() if is_ours(alias)}
    ]
    yield from check.mendable(
        "Models whose aliases differ from the catalog",
        [labels.name for labels in wrong],
        lambda: ClientWriter(registry).write_labels(wrong),
    )
