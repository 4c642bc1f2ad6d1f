"""Writing a batch straight into the embedded registry's tables, in one transaction.

MLflow's client has no bulk call, and could not keep up with a few workers (`benchmarks.mirroring`). Its
tables are not a public interface, so this writer is used only while those that it writes have the columns of
one of `KNOWN_LAYOUTS`. Otherwise `writing` does the same work, and a test compares the rows of the two.
"""

import hashlib
import os
import sqlite3
import uuid
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from ..catalog.base import now
from ..home import Home
from ..home.embedded_registry import embedded_artifacts, embedded_database, unavailable
from .aliases import ModelLabels, is_ours
from .entries import GATE_TAG, UID_TAG, Experiment, RunEntry, VersionEntry, milliseconds

KNOWN_LAYOUTS = {"8d3ac8999618", "c4cbcf4fb9d4"}  # by `layout`, of MLflow 3.15 and 3.18
_OF_A_RUN = ("tags", "params", "metrics", "latest_metrics")
TABLES = (
    *("experiments", "experiment_tags", *_OF_A_RUN, "runs", "registered_models", "registered_model_tags"),
    *("model_versions", "model_version_tags", "registered_model_aliases"),
)

_NAMED = "workspace = 'default' AND name = ?"
_NOT_DELETED = "current_stage != 'Deleted_Internal'"


@dataclass(frozen=True)
class BulkWriter:
    database: sqlite3.Connection
    artifacts: Path

    def write_run(self, entry: RunEntry) -> str:
        with self._transaction():
            return self._run(entry)[0]

    def write_versions(self, attempts: Sequence[tuple[VersionEntry, bool]]) -> list[tuple[str, int]]:
        with self._transaction():
            return [
                (again and self._find_version(entry)) or self._version(entry) for entry, again in attempts
            ]

    def write_labels(self, models: Sequence[ModelLabels]) -> list[str]:
        with self._transaction():
            return [labels.name for labels in models if not self._labels(labels)]

    def erase_runs(self, run_ids: Collection[str]) -> None:
        """Those of them that are in MLflow's bin, and the tags that deleted versions leave behind."""
        binned = "SELECT run_uuid FROM runs WHERE run_uuid = ? AND lifecycle_stage = 'deleted'"
        with self._transaction():
            for table in (*_OF_A_RUN, "runs"):
                self.database.executemany(f"DELETE FROM {table} WHERE run_uuid IN ({binned})", zip(run_ids))
            self.database.execute(
                "DELETE FROM model_version_tags WHERE (workspace, name, version) IN "
                f"(SELECT workspace, name, version FROM model_versions WHERE NOT {_NOT_DELETED})"
            )

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self.database:
            self.database.execute("BEGIN IMMEDIATE")
            yield

    def _insert(self, table: str, on_conflict: str = "", **row: object) -> None:
        marks = ", ".join("?" * len(row))
        statement = f"INSERT INTO {table} ({', '.join(row)}) VALUES ({marks}) {on_conflict}"
        self.database.execute(statement, list(row.values()))

    def _set(self, table: str, pairs: Mapping[str, object], **owner: object) -> None:
        """Rows of one of the key and value tables: tags, parameters and metrics."""
        columns, marks = ", ".join(owner), ", ?" * len(owner)
        statement = f"INSERT OR REPLACE INTO {table} (key, value, {columns}) VALUES (?, ?{marks})"
        self.database.executemany(statement, [(*pair, *owner.values()) for pair in pairs.items()])

    def _experiment(self, experiment: Experiment) -> tuple[int, str]:
        query = f"SELECT experiment_id, artifact_location, lifecycle_stage FROM experiments WHERE {_NAMED}"
        found = self.database.execute(query, [experiment.name]).fetchone()
        if found is None:
            moment, location = milliseconds(now()), (self.artifacts / uuid.uuid4().hex[:12]).as_uri()
            self._insert(
                "experiments",
                name=experiment.name,
                artifact_location=location,
                lifecycle_stage="active",
                creation_time=moment,
                last_update_time=moment,
            )
            found = self.database.execute(query, [experiment.name]).fetchone()
            self._set("experiment_tags", experiment.tags, experiment_id=found[0])
        elif found[2] != "active":
            for table, also in (("experiments", ""), ("runs", ", deleted_time = NULL")):
                restore = f"UPDATE {table} SET lifecycle_stage = 'active'{also} WHERE experiment_id = ?"
                self.database.execute(restore, [found[0]])
        return found[:2]

    def _run(self, entry: RunEntry) -> tuple[str, str]:
        """Its ID follows from the `uid`, so a second attempt overwrites the files of the first."""
        experiment_id, location = self._experiment(entry.experiment)
        run_id, ended = hashlib.sha256(entry.uid.encode()).hexdigest()[:32], milliseconds(entry.ended_at)
        folder = f"{location}/{run_id}"
        self._insert(
            "runs",
            "ON CONFLICT DO UPDATE SET status = excluded.status, end_time = excluded.end_time, "
            "lifecycle_stage = 'active', deleted_time = NULL",
            run_uuid=run_id,
            name=entry.name,
            experiment_id=experiment_id,
            status="FINISHED" if entry.completed else "KILLED",
            start_time=milliseconds(entry.started_at),
            end_time=ended,
            artifact_uri=folder,
            lifecycle_stage="active",
            user_id="unknown",
            source_type="UNKNOWN",
            **dict.fromkeys(("source_name", "source_version", "entry_point_name"), ""),
        )
        self._set("tags", entry.tags | {UID_TAG: entry.uid, "mlflow.runName": entry.name}, run_uuid=run_id)
        self._set("params", entry.parameters, run_uuid=run_id)
        for table in ("metrics", "latest_metrics"):
            self._set(table, entry.metrics, run_uuid=run_id, timestamp=ended, step=0, is_nan=0)
        return run_id, folder

    def _find_version(self, entry: VersionEntry) -> tuple[str, int] | None:
        return self.database.execute(
            "SELECT run_id, version FROM model_versions "
            "JOIN model_version_tags USING (workspace, name, version) "
            f"WHERE {_NAMED} AND {_NOT_DELETED} AND key = ? AND value = ?",
            [entry.model, UID_TAG, entry.run.uid],
        ).fetchone()

    def _version(self, entry: VersionEntry) -> tuple[str, int]:
        run_id, folder = self._run(entry.run)
        _store_files(Path(url2pathname(urlparse(folder).path)), entry.files(run_id))
        times = dict.fromkeys(("creation_time", "last_updated_time"), milliseconds(now()))
        query = f"SELECT coalesce(max(version), 0) + 1 FROM model_versions WHERE {_NAMED}"
        [version] = self.database.execute(query, [entry.model]).fetchone()
        self._insert(
            "registered_models",
            "ON CONFLICT DO UPDATE SET last_updated_time = excluded.last_updated_time",
            name=entry.model,
            description=entry.model_description,
            **times,
        )
        if version == 1:
            self._set("registered_model_tags", entry.model_tags, name=entry.model)
        self._insert(
            "model_versions",
            name=entry.model,
            version=version,
            description=entry.description,
            run_id=run_id,
            source=folder,
            storage_location=folder,
            current_stage="None",
            status="READY",
            **times,
        )
        self._set(
            "model_version_tags", entry.tags | {UID_TAG: entry.run.uid}, name=entry.model, version=version
        )
        return run_id, version

    def _labels(self, labels: ModelLabels) -> bool:
        execute, name = self.database.execute, labels.name
        query = f"SELECT version, run_id FROM model_versions WHERE {_NAMED} AND {_NOT_DELETED}"
        runs = dict(execute(query, [name]))
        if not runs or not runs.keys() >= set(labels.aliases.values()):
            return False
        for version in labels.gates.keys() & runs.keys():
            gate = {GATE_TAG: labels.gates[version]}
            self._set("model_version_tags", gate, name=name, version=version)
            execute(
                "UPDATE tags SET value = ? WHERE key = ? AND run_uuid = ?",
                [gate[GATE_TAG], GATE_TAG, runs[version]],
            )
        for (alias,) in execute(
            f"SELECT alias FROM registered_model_aliases WHERE {_NAMED}", [name]
        ).fetchall():
            if is_ours(alias):
                execute(f"DELETE FROM registered_model_aliases WHERE {_NAMED} AND alias = ?", [name, alias])
        for alias, version in labels.aliases.items():
            self._insert("registered_model_aliases", name=name, alias=alias, version=version)
        self._set("registered_model_tags", labels.tags, name=name)
        return True


@contextmanager
def open_bulk_writer(home: Home) -> Iterator[BulkWriter | None]:
    """None unless the registry is embedded, exists, and has a known layout."""
    file = embedded_database(home.path)
    if home.settings.mlflow_uri is not None or not file.exists():
        yield None
        return
    try:
        with closing(sqlite3.connect(file, timeout=home.settings.patience_s)) as database:
            known = layout(database) in KNOWN_LAYOUTS
            yield BulkWriter(database, embedded_artifacts(home.path)) if known else None
    except (sqlite3.Error, OSError) as error:
        raise unavailable(file, error) from error


def layout(database: sqlite3.Connection) -> str:
    """A digest of the columns of `TABLES`. Most of MLflow's new schemas change only other tables."""
    query = """SELECT name, type, "notnull", dflt_value, pk > 0 FROM pragma_table_info(?) ORDER BY name"""
    columns = [database.execute(query, [table]).fetchall() for table in TABLES]
    return hashlib.sha256(repr(columns).encode()).hexdigest()[:12]


def _store_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """On the disk before the version that names them is committed."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        with (folder / name).open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
