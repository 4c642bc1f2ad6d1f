"""Writing runs and versions to MLflow, in which nothing is atomic, so that a second attempt mends the first."""

from datetime import datetime

from mlflow.entities import Metric, Param, Run
from mlflow.exceptions import MlflowException

from .connection import Registry
from .entries import RunEntry, VersionEntry

UID_TAG = "uid"


def write_run(registry: Registry, entry: RunEntry, again: bool) -> Run:
    """Log a run. With `again`, complete the one that an earlier attempt may have left."""
    client = registry.client
    experiment = registry.experiment_id(entry.experiment.name, entry.experiment.description)
    found = client.search_runs([experiment], f"tags.{UID_TAG} = '{entry.uid}'") if again else []
    tags = entry.tags | {UID_TAG: entry.uid}
    run = found[0] if found else client.create_run(experiment, _ms(entry.started_at), tags, entry.name)
    ended = _ms(entry.ended_at)
    client.log_batch(
        run.info.run_id,
        metrics=[Metric(name, value, ended, step=0) for name, value in entry.metrics.items()],
        params=[
            Param(name, value) for name, value in entry.parameters.items() if name not in run.data.params
        ],
        synchronous=True,
    )
    client.set_terminated(run.info.run_id, "FINISHED" if entry.completed else "KILLED", ended)
    return run


def write_version(registry: Registry, entry: VersionEntry, again: bool) -> tuple[str, int]:
    """Register a version, last of all, so that it is whole once it is seen. Returns run ID and version."""
    client = registry.client
    if again:
        query = f"name = '{entry.model}' AND tags.{UID_TAG} = '{entry.run.uid}'"
        for version in client.search_model_versions(query):
            return str(version.run_id), int(version.version)
    run = write_run(registry, entry.run, again)
    run_id = run.info.run_id
    registry.store_files(run, entry.files(run_id))
    try:
        client.create_registered_model(entry.model, entry.model_tags, entry.model_description)
    except MlflowException as error:
        if error.error_code != "RESOURCE_ALREADY_EXISTS":
            raise
    version = client.create_model_version(
        entry.model,
        str(run.info.artifact_uri),
        run_id,
        tags=entry.tags | {UID_TAG: entry.run.uid},
        description=entry.description,
        await_creation_for=0,
    )
    return run_id, int(version.version)


def _ms(moment: datetime) -> int:
    return round(moment.timestamp() * 1000)
