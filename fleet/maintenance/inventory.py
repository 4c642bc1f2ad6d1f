"""What MLflow holds, read through its client. Importing this module imports MLflow."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from ..registry.connection import Registry, is_missing  # first: it switches off MLflow's telemetry

# isort: split
from mlflow.entities.model_registry import ModelVersion
from mlflow.exceptions import MlflowException
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from ..registry.entries import UID_TAG

_PAGE = 1000


def versions_by_uid(registry: Registry) -> dict[str, list[ModelVersion]]:
    """The versions that venom-fleet registered, oldest first. More than one for a `uid` is a fault."""
    found: dict[str, list[ModelVersion]] = {}
    for version in _every(registry.client.search_model_versions, order_by=["name", "version_number"]):
        if uid := version.tags.get(UID_TAG):
            found.setdefault(uid, []).append(version)
    return found


def aliases_by_model(registry: Registry) -> dict[str, dict[str, int]]:
    return {
        model.name: {alias: int(version) for alias, version in model.aliases.items()}
        for model in _every(registry.client.search_registered_models)
    }


def _every(search: Callable[..., Any], **options: Any) -> Iterator[Any]:
    token = None
    while True:
        page = search(max_results=_PAGE, page_token=token, **options)
        yield from page
        if not (token := page.token):
            return


def local_folder(version: ModelVersion) -> Path | None:
    """None where a server keeps the version's files."""
    address = urlparse(str(version.source))
    return Path(url2pathname(address.path)) if address.scheme in ("", "file") else None


def read_file(registry: Registry, version: ModelVersion, name: str, scratch: str) -> bytes | None:
    if folder := local_folder(version):
        return (folder / name).read_bytes() if (folder / name).is_file() else None
    repository = get_artifact_repository(str(version.source), registry.client.tracking_uri)
    if name not in {file.path for file in repository.list_artifacts("")}:
        return None
    return Path(repository.download_artifacts(name, scratch)).read_bytes()


def delete_version(registry: Registry, version: ModelVersion) -> None:
    """With its files and its run. The version goes last, so that an interrupted deletion is found again."""
    if folder := local_folder(version):
        # A registry that was edited must not be able to name any folder for deletion.
        folder = folder.parent if folder.name == "artifacts" else folder  # as MLflow's client lays it out
        if folder.name == version.run_id:
            shutil.rmtree(folder, ignore_errors=True)
    else:
        with _unless_gone():
            get_artifact_repository(str(version.source), registry.client.tracking_uri).delete_artifacts("")
    with _unless_gone():
        registry.client.delete_run(str(version.run_id))
    registry.client.delete_model_version(version.name, version.version)


@contextmanager
def _unless_gone() -> Iterator[None]:
    try:
        yield
    except MlflowException as error:
        if not is_missing(error):
            raise
