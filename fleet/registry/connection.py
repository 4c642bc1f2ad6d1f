"""Opening MLflow, embedded or on a server. Importing this module imports MLflow, which takes seconds."""

import logging
import os
import sqlite3
import uuid
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
# MLflow would repeat a request whose answer was lost, and so register a version twice.
os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")

from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
from sqlalchemy.exc import DBAPIError

from ..catalog.connection import choose_journal
from ..home import Home, sqlite_url
from ..home.embedded_registry import embedded_artifacts, embedded_database, unavailable
from .entries import Experiment

# MLflow narrates every call, and logs with a traceback each failure that it also raises.
logging.getLogger("mlflow").setLevel(logging.WARNING)
logging.getLogger("mlflow.store.db.utils").setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class Registry:
    client: MlflowClient
    # Where new experiments keep their files; None on a server, which decides that itself.
    artifacts: Path | None
    _experiments: dict[str, str] = field(default_factory=dict)

    def experiment_id(self, experiment: Experiment) -> str:
        """It is created, or taken out of the bin, if need be."""
        name = experiment.name
        if name not in self._experiments:
            found = self.client.get_experiment_by_name(name)
            if found is None:
                location = self.artifacts and (self.artifacts / uuid.uuid4().hex[:12]).as_uri()
                self._experiments[name] = self.client.create_experiment(name, location, experiment.tags)
            else:
                if found.lifecycle_stage == "deleted":
                    self.client.restore_experiment(found.experiment_id)
                self._experiments[name] = found.experiment_id
        return self._experiments[name]

    def store_files(self, run: Run, files: Mapping[str, bytes]) -> None:
        """Put files at the top of a run's artifact folder."""
        repository = get_artifact_repository(str(run.info.artifact_uri), self.client.tracking_uri)
        with TemporaryDirectory() as folder:
            for name, content in files.items():
                (Path(folder) / name).write_bytes(content)
            repository.log_artifacts(folder)


@contextmanager
def open_registry(home: Home) -> Iterator[Registry]:
    """The home's registry. Any failure of MLflow inside the block becomes an `UnavailableError`."""
    embedded = home.settings.mlflow_uri is None
    try:
        if embedded:
            _create_embedded(home)
            home.adapt_registry(home.settings.patience_s)
        uri = home.mlflow_uri
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", str(max(round(home.settings.patience_s), 5)))
        on_server = uri.startswith(("http://", "https://"))
        yield Registry(MlflowClient(uri, uri), None if on_server else embedded_artifacts(home.path))
    except (MlflowException, DBAPIError, sqlite3.Error, OSError) as error:
        raise unavailable(home.mlflow_uri, error) from error


def is_missing(error: MlflowException) -> bool:
    return error.error_code == "RESOURCE_DOES_NOT_EXIST"


def _create_embedded(home: Home) -> None:
    """MLflow builds its tables in many steps and cannot resume them, so they are built aside."""
    database = embedded_database(home.path)
    if database.exists():
        return
    with home.lock("mlflow-tables", wait=True):
        if database.exists():
            return
        database.parent.mkdir(exist_ok=True)
        for left_over in [*database.parent.glob("new-*"), *database.parent.glob(f"{database.name}-*")]:
            left_over.unlink()
        staged = database.with_name(f"new-{uuid.uuid4().hex}.db")
        MlflowClient(sqlite_url(staged), sqlite_url(staged)).get_experiment("0")
        with closing(sqlite3.connect(staged)) as connection:
            with connection:
                default = (embedded_artifacts(home.path) / "0").as_uri()
                connection.execute("UPDATE experiments SET artifact_location = ?", [default])
            choose_journal(connection, new=True)
        staged.rename(database)
