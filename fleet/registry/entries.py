"""What MLflow is told about a calibration, a prior and a job: names, tags, parameters and metrics."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session, joinedload

from ...model.measuring.estimator import Estimator
from ...model.pulses import line_name
from ..catalog.calibrations import Calibration, Prior
from ..catalog.detectors import Cooldown, Resonator
from ..catalog.jobs import Job
from ..catalog.models import load_estimators
from ..catalog.summary import summarise_job
from . import presentation
from .names import backbone_name, calibrations_experiment, model_name, model_uri
from .pyfunc import model_files

UID_TAG = "uid"
GATE_TAG = "gate"
# Of an experiment. Without it, the gate tags are those of the day of each job.
LIVE_GATES_TAG = "gate_follows_catalog"

_NOTE_TAG = "mlflow.note.content"
_LINE_METRICS = ("r", "r_error", "r_kde", "filter_r", "bias")


@dataclass(frozen=True)
class Experiment:
    name: str
    description: str
    views: tuple[presentation.View, ...] = ()

    @property
    def tags(self) -> dict[str, str]:
        own = {_NOTE_TAG: self.description, "mlflow.experimentKind": "custom_model_development"}
        return own | {LIVE_GATES_TAG: "true"} | dict(view.as_tag() for view in self.views)


@dataclass(frozen=True)
class RunEntry:
    uid: str
    experiment: Experiment
    name: str
    started_at: datetime
    ended_at: datetime
    tags: dict[str, str]
    parameters: dict[str, str]
    metrics: dict[str, float]
    completed: bool = True


@dataclass(frozen=True)
class VersionEntry:
    run: RunEntry
    model: str
    model_description: str
    model_tags: dict[str, str]
    description: str
    tags: dict[str, str]
    files: Callable[[str], Mapping[str, bytes]]  # given the run's ID


def milliseconds(moment: datetime) -> int:
    return round(moment.timestamp() * 1000)


def calibration_entries(session: Session, calibrations: Sequence[Calibration]) -> list[VersionEntry]:
    query = select(Resonator).where(Resonator.id.in_({row.resonator_id for row in calibrations}))
    resonators = {row.id: row for row in session.scalars(query.options(joinedload(Resonator.feedline)))}
    query = select(Job).where(Job.id.in_({row.job_id for row in calibrations}))
    jobs = {job.id: (job, session.get_one(Cooldown, job.cooldown_id)) for job in session.scalars(query)}
    own = _versions(session, Calibration, {row.start_calibration_id for row in calibrations})
    priors = _versions(session, Prior, {row.start_prior_id for row in calibrations})
    estimators = dict(load_estimators(session, [row.id for row in calibrations]))
    return [
        _calibration_entry(
            row,
            estimators[row.id],
            resonators[row.resonator_id],
            *jobs[row.job_id],
            start_version=own.get(row.start_calibration_id) or priors.get(row.start_prior_id),
        )
        for row in calibrations
    ]


def _versions(
    session: Session, table: type[Calibration | Prior], ids: set[int | None]
) -> dict[Any, int | None]:
    query = select(table.id, table.version).where(table.id.in_(ids - {None}))
    return {key: version for key, version in session.execute(query)}


def _calibration_entry(
    calibration: Calibration,
    estimator: Estimator,
    resonator: Resonator,
    job: Job,
    cooldown: Cooldown,
    start_version: int | None,
) -> VersionEntry:
    name = model_name(cooldown.array.name, resonator.name)
    provenance = {"start": calibration.start.value, "inputs": calibration.key}
    if start_version:
        parent = name if calibration.start_calibration_id else backbone_name(cooldown.array.name)
        provenance["start_model"] = model_uri(parent, start_version)
    tags = {
        "cooldown": str(cooldown.number),
        GATE_TAG: calibration.decision.value,
        "job": str(job.id),
        "recipe": str(job.recipe_name),
        "weights": "adapter" if calibration.backbone_id else "full",
    }
    training = {
        f"training.{key}": str(value) for key, value in calibration.training.items() if key != "losses"
    }
    metadata = {"recipe": job.recipe, "run_checksums": calibration.run_checksums, **provenance}
    runs = {"runs": " ".join(checksum[:12] for checksum in calibration.run_checksums[-400:])}
    metrics = {key: getattr(calibration, key) for key in (*_LINE_METRICS, "scale_error", "stock_r")}
    if calibration.r and calibration.filter_r:
        metrics["gain_over_filter"] = calibration.r / calibration.filter_r
    for line in calibration.lines:
        metrics |= {f"{key}/{line_name(line['energy_ev'])}": line[key] for key in _LINE_METRICS}
    return VersionEntry(
        run=RunEntry(
            uid=calibration.uid,
            experiment=Experiment(
                calibrations_experiment(cooldown.array.name),
                presentation.CALIBRATIONS,
                presentation.CALIBRATION_VIEWS,
            ),
            name=f"{resonator.name}, cooldown {cooldown.number}, job {job.id}",
            started_at=calibration.created_at,
            ended_at=calibration.created_at,
            tags=identity_tags(resonator) | tags,
            parameters=_recipe_parameters(job) | provenance | training | runs,
            metrics=_known(metrics),
        ),
        model=name,
        model_description=presentation.describe_model(cooldown.array.name, resonator.name),
        model_tags=identity_tags(resonator) | {"cooldown": str(cooldown.number), "outcome": "calibrated"},
        description=presentation.describe_version(calibration, cooldown.number, estimator),
        tags=tags | {"gate_reason": calibration.decision_reason, "start": calibration.start.value},
        files=lambda run_id: model_files(estimator, run_id, metadata),
    )


def prior_entries(session: Session, priors: Sequence[Prior]) -> list[VersionEntry]:
    return [_prior_entry(session, prior) for prior in priors]


def _prior_entry(session: Session, prior: Prior) -> VersionEntry:
    job = session.get_one(Job, prior.job_id)
    cooldown = session.get_one(Cooldown, job.cooldown_id)
    array, content = cooldown.array.name, prior.content
    tags = {"array": array, "cooldown": str(cooldown.number), "job": str(job.id)}
    return VersionEntry(
        run=RunEntry(
            uid=prior.uid,
            experiment=_jobs_experiment(array),
            name=f"backbone, cooldown {cooldown.number}",
            started_at=prior.created_at,
            ended_at=prior.created_at,
            tags=tags,
            parameters=_recipe_parameters(job) | {"members": " ".join(prior.members)},
            metrics={},
        ),
        model=backbone_name(array),
        model_description=presentation.describe_backbone(array),
        model_tags={"array": array},
        description=f"Trained on {len(prior.members)} resonators of cooldown {cooldown.number}.",
        tags=tags | {"recipe": str(job.recipe_name)},
        files=lambda _: {"backbone.safetensors": content},
    )


def job_entry(session: Session, job: Job) -> RunEntry:
    cooldown = session.get_one(Cooldown, job.cooldown_id)
    summary = summarise_job(session, job)
    metrics = {
        "calibrated": summary.calibrated,
        "flagged": summary.flagged,
        "errors": summary.errors,
        "models_changed": summary.changed,
        "kept_by_gate": summary.kept,
        "median_r": summary.median_r,
        "median_filter_r": summary.median_filter_r,
        "worker_s": summary.worker_s,
    } | {f"reason/{group.reason}": len(group.resonators) for group in summary.attention}
    return RunEntry(
        uid=f"job-{job.id}-{job.started_at:%Y%m%d%H%M%S%f}",
        experiment=_jobs_experiment(cooldown.array.name),
        name=f"job {job.id}: {job.kind} cooldown {cooldown.number}",
        started_at=job.started_at,
        ended_at=job.finished_at or job.started_at,
        tags={
            "array": cooldown.array.name,
            "cooldown": str(cooldown.number),
            "job": str(job.id),
            _NOTE_TAG: presentation.describe_job(summary),
        },
        parameters=_recipe_parameters(job),
        metrics=_known(metrics),
        completed=job.state == "finished",
    )


def identity_tags(resonator: Resonator) -> dict[str, str]:
    tags = {"array": resonator.array.name, "resonator": resonator.name}
    return tags | ({"feedline": resonator.feedline.name} if resonator.feedline else {})


def _jobs_experiment(array: str) -> Experiment:
    return Experiment(f"{array} jobs", presentation.JOBS, presentation.JOB_VIEWS)


def _recipe_parameters(job: Job) -> dict[str, str]:
    return {f"recipe.{section}": json.dumps(value) for section, value in (job.recipe or {}).items()}


def _known(metrics: Mapping[str, Any]) -> dict[str, float]:
    return {name: float(value) for name, value in metrics.items() if value is not None}
