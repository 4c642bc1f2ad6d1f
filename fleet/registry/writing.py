"""Writing through MLflow's client, in which nothing is atomic, so that a second attempt mends the first."""

from collections.abc import Sequence
from dataclasses import dataclass

from mlflow.entities import Metric, Param, Run, RunTag
from mlflow.exceptions import MlflowException

from .aliases import ModelLabels, is_ours
from .connection import Registry, is_missing
from .entries import GATE_TAG, UID_TAG, RunEntry, VersionEntry, milliseconds


@dataclass(frozen=True)
class ClientWriter:
    registry: Registry

    def write_run(self, entry: RunEntry) -> str:
        return self._run(entry, again=True).info.run_id

    def write_versions(self, attempts: Sequence[tuple[VersionEntry, bool]]) -> list[tuple[str, int]]:
        return [self._version(entry, again) for entry, again in attempts]

    def write_labels(self, models: Sequence[ModelLabels]) -> list[str]:
        return [labels.name for labels in models if not self._labels(labels)]

    def _run(self, entry: RunEntry, again: bool) -> Run:
        client, experiment = self.registry.client, self.registry.experiment_id(entry.experiment)
        found = client.search_runs([experiment], f"tags.{UID_TAG} = '{entry.uid}'") if again else []
        tags, started = entry.tags | {UID_TAG: entry.uid}, milliseconds(entry.started_at)
        run = found[0] if found else client.create_run(experiment, started, tags, entry.name)
        ended = milliseconds(entry.ended_at)
        client.log_batch(
            run.info.run_id,
            metrics=[Metric(name, value, ended, step=0) for name, value in entry.metrics.items()],
            params=[
                Param(name, text) for name, text in entry.parameters.items() if name not in run.data.params
            ],
            tags=[RunTag(*tag) for tag in entry.tags.items() if run.data.tags.get(tag[0]) != tag[1]],
            synchronous=True,
        )
        client.set_terminated(run.info.run_id, "FINISHED" if entry.completed else "KILLED", ended)
        return run

    def _version(self, entry: VersionEntry, again: bool) -> tuple[str, int]:
        """The version is made last of all, so that it is whole once it is seen."""
        client = self.registry.client
        if again:
            query = f"name = '{entry.model}' AND tags.{UID_TAG} = '{entry.run.uid}'"
            for version in client.search_model_versions(query):
                return str(version.run_id), int(version.version)
        run = self._run(entry.run, again)
        run_id = run.info.run_id
        self.registry.store_files(run, entry.files(run_id))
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

    def _labels(self, labels: ModelLabels) -> bool:
        client = self.registry.client
        try:
            model = client.get_registered_model(labels.name)
            present = {alias: int(version) for alias, version in model.aliases.items() if is_ours(alias)}
            for alias in present.keys() - labels.aliases.keys():
                client.delete_registered_model_alias(labels.name, alias)
            for alias, version in labels.aliases.items() - present.items():
                client.set_registered_model_alias(labels.name, alias, str(version))
            for key, value in labels.tags.items() - model.tags.items():
                client.set_registered_model_tag(labels.name, key, value)
            for version in client.search_model_versions(f"name = '{labels.name}'"):
                gate = labels.gates.get(int(version.version))
                if gate and gate != version.tags.get(GATE_TAG):
                    self._tag_run(str(version.run_id), gate)
                    client.set_model_version_tag(labels.name, version.version, GATE_TAG, gate)
        except MlflowException as error:
            if not is_missing(error):
                raise
            return False
        return True

    def _tag_run(self, run_id: str, gate: str) -> None:
        """A run that somebody has deleted takes no tag, and must not hold up the rest."""
        try:
            self.registry.client.set_tag(run_id, GATE_TAG, gate, synchronous=True)
        except MlflowException as error:
            if not is_missing(error) and error.error_code != "INVALID_PARAMETER_VALUE":
                raise
