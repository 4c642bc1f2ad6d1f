"""A home as a folder of plain files with their checksums, and back again.

A backup has the layout of an embedded home whatever it was made from, so it can be restored onto PostgreSQL
and an MLflow server, or from them.
"""

import hashlib
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from importlib.metadata import version
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from pydantic import BaseModel, ValidationError
from sqlalchemy import Engine, select

from ...firmware_export.folder import staged
from ..catalog import schema
from ..catalog.base import now
from ..catalog.connection import connect, describe, explained_failures
from ..catalog.copying import copy_catalog
from ..catalog.detectors import Array
from ..catalog.runs import Run
from ..errors import FleetError, some
from ..home import Home, sqlite_url
from ..home.embedded_registry import embedded_artifacts, embedded_database
from ..settings import SETTINGS_FILE, settings_file
from ..settings.toml_files import toml_text
from .findings import Check
from .registry_checks import check_registry

Progress = Callable[[int, int], None]

CONTENTS = "backup.json"

_FORMAT = 1
_CATALOG = "catalog.db"
_PULSES = "pulses/"
_REGISTRY = "mlflow/"
# They may hold passwords, and would tie the restored home to the servers of the first.
_CONNECTIONS = re.compile(
    r"""^[ \t]*["']?(catalog_url|mlflow_uri|ray_address|pulse_dir)["']?[ \t]*="""
    r"""[ \t]*(("{3}|'{3})(?s:.*?)\3)?.*$"""  # a value of several lines, or of one
    r"|^[ \t]*#.*://.*$",  # an address in a comment
    re.MULTILINE,
)


class _Contents(BaseModel):
    format: int
    release: str
    created_at: datetime
    files: dict[str, str]  # the SHA-256 of each


@dataclass(frozen=True)
class Backup:
    folder: Path
    created_at: datetime
    files: int
    size_bytes: int
    has_pulses: bool


def backup(
    home: Home, folder: Path | str, *, pulses: bool = True, progress: Progress = lambda done, total: None
) -> Backup:
    """Copy catalog, pulses, embedded registry and settings to a new folder. Jobs may go on."""
    folder = Path(folder).expanduser().resolve()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FleetError(
            f"{folder} exists and is not an empty folder. A backup never overwrites: name another."
        )
    if folder.is_relative_to(home.pulse_dir) or folder.is_relative_to(home.path / _REGISTRY):
        raise FleetError(f"{folder} is inside what is to be backed up. Name a folder elsewhere.")
    with home.lock("maintenance", wait=True), staged(folder, lambda _: ()) as staging:
        created_at, sources = now(), {}
        # While this is held MLflow does not change, so its copy agrees with the catalog's.
        with home.lock("registry", wait=True), _catalog_file(staging / _CATALOG) as copy:
            copy_catalog(home.engine, copy)
            with copy.connect() as connection:
                packs = {path for path in connection.scalars(select(Run.path).distinct()) if path}
            if home.settings.mlflow_uri is None and embedded_database(home.path).exists():
                embedded_database(staging).parent.mkdir()
                schema.copy_sqlite(embedded_database(home.path), embedded_database(staging))
                sources |= _files_in(embedded_artifacts(home.path), home.path)
        if pulses:
            sources |= _pulse_files(home.pulse_dir, packs)
        _copy_settings(home, staging / SETTINGS_FILE)
        files = {name: _checksum(file) for name, file in _files_in(staging, staging).items()}
        for done, (name, source) in enumerate(sources.items()):
            progress(done, len(sources))
            files[name] = _copy(source, staging / name)
        contents = _Contents(
            format=_FORMAT, release=version("venom-fleet"), created_at=created_at, files=files
        )
        (staging / CONTENTS).write_text(contents.model_dump_json(indent=1), encoding="utf-8")
    return _summary(folder, contents)


def restore(home: Home, folder: Path | str, *, progress: Progress = lambda done, total: None) -> Backup:
    """Fill a home that holds no data from a backup. Its own settings, if it has any, say where things go."""
    folder = Path(folder).expanduser().resolve()
    contents = _read_contents(folder)
    with home.lock("maintenance", wait=True), home.lock("ingest", wait=True):
        with home.session() as session:
            if session.scalar(select(Array.id).limit(1)) is not None:
                raise FleetError(
                    f"The catalog at {describe(home.engine)} holds data, which a restore never overwrites. "
                    "Restore into a new home, with --home."
                )
        _verify(folder, contents, progress)
        with TemporaryDirectory(dir=home.path) as scratch:
            # A copy, since that of an older release is upgraded.
            shutil.copyfile(folder / _CATALOG, Path(scratch, _CATALOG))
            with _catalog_file(Path(scratch, _CATALOG)) as source:
                _restore_files(home, folder, contents)
                # Last, and in one transaction: until then the home is empty, and the restore can be repeated.
                copy_catalog(source, home.engine)
    # A server, or a registry that was not in the backup, is brought level with the catalog.
    try:
        list(check_registry(home, Check("mlflow", repair=True), quick=True))
    except FleetError as error:
        raise FleetError(
            f"{error}\nThe catalog and the pulses are restored. `venom-fleet doctor --repair` does the rest."
        ) from error
    return _summary(folder, contents)


@contextmanager
def _catalog_file(file: Path) -> Iterator[Engine]:
    engine = connect(sqlite_url(file), patience_s=60)
    try:
        with explained_failures(engine):
            if not schema.is_current(engine):
                schema.upgrade(engine)
        yield engine
    finally:
        engine.dispose()


def _files_in(folder: Path, root: Path, prefix: str = "") -> dict[str, Path]:
    return {
        prefix + file.relative_to(root).as_posix(): file
        for file in sorted(folder.rglob("*"))
        if file.is_file()
    }


def _pulse_files(store: Path, packs: set[str]) -> dict[str, Path]:
    if missing := sorted(pack for pack in packs if not (store / pack).is_dir()):
        raise FleetError(
            f"The pulse store {store} lacks {some(missing)}, so no backup was made. "
            "Run `venom-fleet doctor`, or back up the rest with --without-pulses."
        )
    files = {}
    for ingest in sorted({pack.partition("/")[0] for pack in packs}):
        files |= _files_in(store / ingest, store, _PULSES)
    return files


def _copy_settings(home: Home, target: Path) -> None:
    file = settings_file(home.path)
    if file.exists():
        target.write_text(_CONNECTIONS.sub("", toml_text(file)), encoding="utf-8")


def _copy(source: Path, target: Path) -> str:
    """Returns the checksum of what was read."""
    target.parent.mkdir(parents=True, exist_ok=True)
    digest = hashlib.sha256()
    with source.open("rb") as reader, target.open("wb") as writer:
        while block := reader.read(2**22):
            digest.update(block)
            writer.write(block)
    return digest.hexdigest()


def _checksum(file: Path) -> str:
    with file.open("rb") as reader:
        return hashlib.file_digest(reader, "sha256").hexdigest()


def _read_contents(folder: Path) -> _Contents:
    file = folder / CONTENTS
    if not file.is_file():
        raise FleetError(f"{folder} is not a backup: it has no {CONTENTS}.")
    try:
        contents = _Contents.model_validate_json(file.read_bytes())
    except ValidationError:
        raise FleetError(f"{file} is damaged, or from a newer release. Nothing was restored.") from None
    if contents.format > _FORMAT:
        raise FleetError(
            f"{folder} is a backup from a newer release, {contents.release}. Upgrade venom-fleet."
        )
    strays = [
        name
        for name in contents.files
        if name not in (_CATALOG, SETTINGS_FILE)
        and (not name.startswith((_PULSES, _REGISTRY)) or ".." in PurePosixPath(name).parts or "//" in name)
    ]
    if strays or _CATALOG not in contents.files:
        raise FleetError(f"{file} is damaged: it lists {some(strays) or 'no catalog'}. Nothing was restored.")
    return contents


def _verify(folder: Path, contents: _Contents, progress: Progress) -> None:
    damaged = []
    for done, (name, checksum) in enumerate(contents.files.items()):
        progress(done, len(contents.files))
        if not (folder / name).is_file() or _checksum(folder / name) != checksum:
            damaged.append(name)
    if damaged:
        raise FleetError(
            f"The backup in {folder} is damaged. Missing or altered: {some(damaged)}. Nothing was restored."
        )


def _restore_files(home: Home, folder: Path, contents: _Contents) -> None:
    database = embedded_database(home.path)
    registry = home.settings.mlflow_uri is None and any(name.startswith(_REGISTRY) for name in contents.files)
    if registry and database.parent.exists():
        database.parent.rename(home.path / f"mlflow-before-{now():%Y%m%d-%H%M%S-%f}")
    for name, checksum in contents.files.items():
        if name.startswith(_PULSES):
            # A shared store may hold it already, and have readers.
            target = home.pulse_dir / name.removeprefix(_PULSES)
            if not target.is_file() or _checksum(target) != checksum:
                _copy(folder / name, target)
        elif (
            registry
            if name.startswith(_REGISTRY)
            else name == SETTINGS_FILE and not (home.path / name).exists()
        ):
            _copy(folder / name, home.path / name)
    os.sync()


def _summary(folder: Path, contents: _Contents) -> Backup:
    size = sum((folder / name).stat().st_size for name in contents.files)
    has_pulses = any(name.startswith(_PULSES) for name in contents.files)
    return Backup(folder, contents.created_at, len(contents.files), size, has_pulses)
