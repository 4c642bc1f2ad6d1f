"""Each resonator's task, and where its training starts: its own last model, else the prior, else cold."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

from sqlalchemy import Row, select
from sqlalchemy.orm import Session

from ..catalog.calibrations import Calibration, Deployment, StoredModel
from ..catalog.detectors import Cooldown
from ..catalog.jobs import Change, Job
from ..catalog.laser_sets import Span, calibration_span
from ..catalog.overrules import Overrule
from ..catalog.runs import Run
from ..catalog.staleness import stale_models
from ..outcomes import Start
from ..store import Kind
from .earlier import earlier_key
from .plan import Plan, Shape, batches, current_runs
from .request import Request
from .shared_parts import SharedParts
from .worker import DeployedModel, ResonatorTask, is_readable

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Provenance:
    """What a result is made from."""

    resonator_id: int
    key: str
    run_checksums: list[str]
    last_run_id: int
    start: Start
    start_calibration_id: int | None
    start_prior_id: int | None
    span: Span | None  # of its lasers
    earlier: bool  # The resonator has later lasers.


def shapes_in_need_of_prior(shared_parts: SharedParts, plan: Plan) -> set[Shape]:
    request = shared_parts.request
    if not (request.shared_backbone or request.recipe.training.warm_start):
        return set()
    shapes = set()
    for batch in batches(list(plan.due)):
        with shared_parts.home.session() as session:
            own = _own_starts(shared_parts, _deployed(session, shared_parts.cooldown, batch))
        shapes |= {shape for key in batch if key not in own and (shape := plan.due[key])}
    return shapes


def make_tasks(
    shared_parts: SharedParts,
    resonator_ids: Sequence[int],
    check_models: bool = False,
    earlier: Mapping[int, Sequence[int]] | None = None,
) -> Iterator[tuple[ResonatorTask, Provenance]]:
    """Lazily, with a few queries a batch. Unless `check_models`, it is the worker that finds one damaged.

    `earlier` is a round of `Plan.earlier`, whose runs take the place of the current ones.
    """
    home, cooldown, request = shared_parts.home, shared_parts.cooldown, shared_parts.request
    use_prior = request.shared_backbone or request.recipe.training.warm_start
    with home.session() as session:
        stale = stale_models(session, cooldown.id) if resonator_ids else {}
    generator = request.recipe.generator.model_dump(mode="json")

    def incumbent(row: Row, content: bytes) -> DeployedModel:
        # Another generator may have fitted the training pulses more closely, and a stale model had better go.
        on_all = row.resonator_id not in stale and (row.recipe or {}).get("generator") == generator
        return DeployedModel(content, row.validation_fraction, on_all, row.resonator_id in stale)

    for batch in batches(resonator_ids):
        with home.session() as session:
            runs = (
                _runs_among(session, [earlier[key] for key in batch])
                if earlier
                else current_runs(session, cooldown, batch)
            )
            accepted, left_out = _overruled(session, cooldown, batch)
            deployed = _deployed(session, cooldown, batch)
            starts = _own_starts(shared_parts, deployed)
            incumbents = {
                row.resonator_id: row
                for row in deployed
                if row.cooldown_id == cooldown.id
                and not (request.replace or earlier)
                and _same_count_rate(row, request)
                and left_out[row.resonator_id].isdisjoint(row.run_checksums)
                and not (row.resonator_id in stale and _is_of_another_time(row, runs[row.resonator_id]))
            }
            contents = _contents(
                session, {*starts.values(), *(row.id for row in incumbents.values())}, check_models
            )
        starts = {key: own for key, own in starts.items() if own in contents}
        incumbents = {key: row for key, row in incumbents.items() if row.id in contents}
        for key in batch:
            refs = [run.ref for run in runs[key]]
            pulses = {run.checksum for run in refs if run.kind == Kind.PULSES}
            shape, own, row = Shape.of(refs), starts.get(key), incumbents.get(key)
            prior = shared_parts.priors.get(shape) if shape and use_prior and not own else None
            if prior:
                start, weights = Start.BACKBONE if request.shared_backbone else Start.PRIOR, prior.content
            else:
                start, weights = (Start.OWN, contents[own]) if own else (Start.COLD, None)
            task = ResonatorTask(
                resonator_id=key,
                pulse_dir=home.pulse_dir,
                runs=refs,
                recipe=request.recipe,
                geometry=shape and shared_parts.geometries.get(shape),
                start=start,
                start_content=weights,
                incumbent=incumbent(row, contents[row.id]) if row else None,
                limits=request.limits,
                wander=shape and shared_parts.wander.get(shape),
                accept=any(pulses <= checksums for checksums in accepted[key]),
            )
            checksums, backbone = [run.checksum for run in refs], shape and shared_parts.backbones.get(shape)
            provenance = Provenance(
                resonator_id=key,
                key=earlier_key(request, runs[key]) if earlier else request.result_key(checksums, backbone),
                run_checksums=checksums,
                last_run_id=max((run.id for run in runs[key]), default=0),
                start=start,
                start_calibration_id=own,
                start_prior_id=prior and prior.id,
                span=calibration_span(runs[key]),
                earlier=earlier is not None,
            )
            yield task, provenance


def _runs_among(session: Session, sets: Sequence[Sequence[int]]) -> dict[int, list[Run]]:
    runs = defaultdict(list)
    for run in session.scalars(select(Run).where(Run.id.in_(chain(*sets))).order_by(Run.id)):
        runs[run.resonator_id].append(run)
    return runs


def _overruled(
    session: Session, cooldown: Cooldown, resonator_ids: Sequence[int]
) -> tuple[dict[int, list[set[str]]], dict[int, set[str]]]:
    """The checksums of each set of runs whose flag was accepted, and of the runs that were left out."""
    accepted, left_out = defaultdict(list), defaultdict(set)
    query = (
        select(Overrule.resonator_id, Calibration.run_checksums)
        .join(Calibration, Calibration.id == Overrule.calibration_id)
        .join(Change, Change.after_id == Calibration.id)
        .where(Overrule.cooldown_id == cooldown.id, Overrule.resonator_id.in_(resonator_ids), ~Change.undone)
    )
    for key, checksums in session.execute(query):
        accepted[key].append(set(checksums))
    runs = select(Run.resonator_id, Run.checksum).filter_by(cooldown_id=cooldown.id, left_out=True)
    for key, checksum in session.execute(runs.where(Run.resonator_id.in_(resonator_ids))):
        left_out[key].add(checksum)
    return accepted, left_out


def _is_of_another_time(deployed: Row, runs: Sequence[Run]) -> bool:
    """A model of earlier lasers stays in use for their time, so a new one takes nothing from it."""
    span = calibration_span(runs)
    return bool(span and deployed.end_unix_s is not None and deployed.end_unix_s < span.start_unix_s)


def _same_count_rate(deployed: Row, request: Request) -> bool:
    """The gate compares lone pulses, which cannot show what another rate gains: that is a first model."""
    return (deployed.recipe or {}).get("count_rate_hz") == request.recipe.count_rate_hz


def _contents(session: Session, calibration_ids: set[int], check: bool) -> dict[int, bytes]:
    """A model that is lost or damaged must not stand in the way of its successor."""
    query = select(StoredModel.calibration_id, StoredModel.content).where(
        StoredModel.calibration_id.in_(calibration_ids)
    )
    contents = {key: content for key, content in session.execute(query) if not check or is_readable(content)}
    for key in sorted(calibration_ids - contents.keys()):
        log.warning("The model of calibration %d is damaged, so its successor is trained without it.", key)
    return contents


def _deployed(session: Session, cooldown: Cooldown, resonator_ids: Sequence[int]) -> Sequence[Row]:
    """The resonators' deployed models in this cooldown and the earlier ones, oldest first."""
    query = (
        select(
            *(
                Deployment.resonator_id,
                Deployment.cooldown_id,
                Calibration.run_checksums,
                Calibration.end_unix_s,
            ),
            *(Calibration.id, Calibration.weights_key, Calibration.validation_fraction, Job.recipe),
        )
        .join(Calibration, Calibration.id == Deployment.calibration_id)
        .join(Job, Job.id == Calibration.job_id)
        .join(Cooldown, Cooldown.id == Deployment.cooldown_id)
        .where(Deployment.resonator_id.in_(resonator_ids), Cooldown.number <= cooldown.number)
        .order_by(Cooldown.number)
    )
    return session.execute(query).all()


def _own_starts(shared_parts: SharedParts, deployed: Sequence[Row]) -> dict[int, int]:
    request = shared_parts.request
    if request.shared_backbone or not request.recipe.training.warm_start:
        return {}
    return {row.resonator_id: row.id for row in deployed if row.weights_key == request.weights_key}
