"""A person overruling the gate: rollback, pinning and masking."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Select, select, update
from sqlalchemy.orm import Session

from ..catalog.base import now
from ..catalog.calibrations import Calibration, Deployment, deploy
from ..catalog.detectors import (
    Cooldown,
    Resonator,
    find_array,
    find_cooldown,
    find_resonator,
    find_resonators,
    natural_order,
)
from ..catalog.jobs import Change, Job, JobKind, JobState
from ..errors import FleetError, UnavailableError, some
from ..home import Home
from ..jobs import exclusive, new_job
from ..outcomes import Decision
from ..registry.publishing import publish

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Restored:
    id: str
    from_version: int | None
    to_version: int | None
    has_model: bool


@dataclass(frozen=True)
class Rollback:
    array: str
    cooldown: int
    job_id: int
    resonators: list[Restored]


def rollback(
    home: Home,
    cooldown: int | None = None,
    array: str | None = None,
    *,
    resonator: str | None = None,
    to_version: int | None = None,
    job: int | None = None,
) -> Rollback:
    """Undo, in one transaction, all that a `job` deployed, or the last change to one `resonator`.

    `to_version` deploys that MLflow version of the resonator instead, even one that the gate refused.
    """
    if (resonator is None) == (job is None) or (job is not None and to_version is not None):
        raise FleetError("Name a job to roll back, or a resonator and, if you wish, a version of it.")
    with home.session() as session:
        found = find_cooldown(session, cooldown, array) if job is None else _cooldown_of(session, job)
        if cooldown not in (None, found.number) or array not in (None, found.array.name):
            raise FleetError(f"Job {job} worked on cooldown {found.number} of array {found.array.name!r}.")
    with exclusive(home, found), home.session() as session:
        if job is not None:
            targets = _before(undone := _changes_of_job(session, found, job, _withdraw_earlier(session, job)))
        elif to_version is None:
            row = find_resonator(session, found.array, str(resonator))
            targets = _before(undone := _last_changes(session, found, row))
        else:
            row = find_resonator(session, found.array, str(resonator))
            targets, undone = {row.id: _find_version(session, found, row, to_version)}, []
        result = _restore(session, found, targets, undone)
    publish_or_warn(home)
    return result


def pin(
    home: Home,
    resonators: Sequence[str],
    cooldown: int | None = None,
    array: str | None = None,
    *,
    on: bool = True,
) -> None:
    """Keep these resonators' deployed models of one cooldown, whatever data arrives; or release them."""
    with home.session() as session:
        found = find_cooldown(session, cooldown, array)
        for resonator in find_resonators(session, found.array, resonators):
            deployment = session.get(Deployment, (found.id, resonator.id))
            if on and not (deployment and deployment.calibration_id):
                raise FleetError(
                    f"Resonator {resonator.name!r} has no model to pin in cooldown {found.number}. "
                    "Nothing was changed."
                )
            if deployment:
                deployment.pinned = on


def mask(home: Home, resonators: Sequence[str], array: str | None = None, *, on: bool = True) -> None:
    """Leave these resonators out of training and disable their channels, in every cooldown; or undo that."""
    with home.session() as session:
        for resonator in find_resonators(session, find_array(session, array), resonators):
            resonator.masked = on
            deployments = update(Deployment).filter_by(resonator_id=resonator.id)
            session.execute(deployments.values(unpublished=Deployment.unpublished + 1))
    publish_or_warn(home)


def _cooldown_of(session: Session, job_id: int) -> Cooldown:
    job = session.get(Job, job_id)
    if job is None:
        raise FleetError(f"There is no job {job_id}. `venom-fleet list jobs` shows them.")
    return session.get_one(Cooldown, job.cooldown_id)


def _changes_in_force(cooldown: Cooldown) -> Select[Change]:
    """Each resonator's changes form a stack, from which a rollback takes the top."""
    return select(Change).join(Job).where(Job.cooldown_id == cooldown.id, ~Change.undone).order_by(Change.id)


def _withdraw_earlier(session: Session, job_id: int) -> bool:
    """Take a job's models of earlier lasers out of use. Returns whether it had any."""
    models = session.scalars(select(Calibration).filter_by(job_id=job_id, decision=Decision.EARLIER)).all()
    for model in models:
        model.decision, model.decision_reason = Decision.REFUSED, f"{model.decision_reason} Rolled back."
    return bool(models)


def _changes_of_job(session: Session, cooldown: Cooldown, job_id: int, may_lack: bool) -> Sequence[Change]:
    changes = session.scalars(_changes_in_force(cooldown).where(Change.job_id == job_id)).all()
    if not (changes or may_lack):
        raise FleetError(
            f"Job {job_id} has no change to undo: it deployed nothing, or was rolled back already."
        )
    touched = select(Change.resonator_id).where(Change.job_id == job_id, ~Change.undone)
    since = _changes_in_force(cooldown).where(Change.job_id > job_id, Change.resonator_id.in_(touched))
    if later := session.scalars(since).all():
        raise FleetError(
            f"Job {later[-1].job_id} has since replaced models of job {job_id}. Roll that back first, or "
            "choose resonators one by one. Nothing was changed."
        )
    return changes


def _last_changes(session: Session, cooldown: Cooldown, resonator: Resonator) -> list[Change]:
    changes = session.scalars(_changes_in_force(cooldown).where(Change.resonator_id == resonator.id)).all()
    last = [change for change in changes if change.job_id == changes[-1].job_id]
    if not last or last[0].before_id is None:
        raise FleetError(
            f"Resonator {resonator.name!r} has no earlier model in cooldown {cooldown.number}. "
            "`venom-fleet mask` takes it out of use."
        )
    return last


def _before(changes: Sequence[Change]) -> dict[int, int | None]:
    return {change.resonator_id: change.before_id for change in reversed(changes)}


def _find_version(session: Session, cooldown: Cooldown, resonator: Resonator, version: int) -> int:
    query = select(Calibration.version, Calibration.id).filter_by(
        cooldown_id=cooldown.id, resonator_id=resonator.id
    )
    known = {number: key for number, key in session.execute(query.order_by(Calibration.id)) if number}
    if version not in known:
        raise FleetError(
            f"Resonator {resonator.name!r} has no version {version} in cooldown {cooldown.number}. "
            f"It has: {', '.join(map(str, known)) or 'none'}."
        )
    return known[version]


def _restore(
    session: Session, cooldown: Cooldown, targets: Mapping[int, int | None], undone: Sequence[Change]
) -> Rollback:
    """`targets` maps a `Resonator.id` to the calibration to deploy."""
    query = select(Resonator.name, Deployment).join(Deployment).where(Deployment.cooldown_id == cooldown.id)
    deployments = {name: row for name, row in session.execute(query) if row.resonator_id in targets}
    query = select(Calibration.id, Calibration.version, Calibration.pruned).filter_by(cooldown_id=cooldown.id)
    calibrations: dict[int | None, Any] = {row.id: row for row in session.execute(query)}
    wanted = {
        name: calibrations.get(targets[deployment.resonator_id]) for name, deployment in deployments.items()
    }
    if pinned := [name for name, deployment in deployments.items() if deployment.pinned]:
        raise FleetError(f"Pinned: {some(pinned)}. `venom-fleet unpin` comes first. Nothing was changed.")
    if pruned := [name for name, target in wanted.items() if target and target.pruned]:
        raise FleetError(f"The model to restore has been pruned for {some(pruned)}. Nothing was changed.")

    session.add(job := new_job(cooldown, JobKind.ROLLBACK, state=JobState.FINISHED, finished_at=now()))
    session.flush()
    restored = []
    for name in sorted(deployments, key=natural_order):
        before, after = calibrations.get(deployments[name].calibration_id), wanted[name]
        restored.append(Restored(name, before and before.version, after and after.version, after is not None))
        # An undoing is history, but not itself on the stack: the next rollback goes further back.
        deploy(session, job, deployments[name], after and after.id).undone = bool(undone)
    for change in undone:
        change.undone = True
    return Rollback(cooldown.array.name, cooldown.number, job.id, restored)


def publish_or_warn(home: Home) -> None:
    try:
        publish(home)
    except UnavailableError as error:
        log.warning("%s\nThe catalog has the change, and the next job will bring MLflow level.", error)
