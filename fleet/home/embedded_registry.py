"""Where a home keeps its own MLflow registry. Nothing here imports MLflow."""

import sqlite3
from contextlib import closing
from pathlib import Path

from ..catalog.connection import choose_journal
from ..errors import UnavailableError, hide_passwords

_PATH_COLUMNS = [
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
]


def sqlite_url(file: Path) -> str:
    """No more is quoted than must be: an older MLflow also makes the folder that the quoted path spells."""
    return "sqlite:///" + str(file).replace("%", "%25").replace("?", "%3F")


def embedded_database(home: Path) -> Path:
    return home / "mlflow" / "mlflow.db"


def embedded_artifacts(home: Path) -> Path:
    return home / "mlflow" / "artifacts"


def follow_move(home: Path, patience_s: float) -> None:
    """MLflow stores absolute paths. If the home has moved, point them to it, and suit its new disk."""
    database = embedded_database(home)
    if not database.exists():
        return
    new = embedded_artifacts(home).as_uri()
    try:
        with closing(sqlite3.connect(database, timeout=patience_s)) as connection, connection:
            choose_journal(connection, new=False)
            default = connection.execute("SELECT artifact_location FROM experiments WHERE experiment_id = 0")
            old = default.fetchone()[0].removesuffix("/0")
            if old == new:
                return
            for table, column in _PATH_COLUMNS:
                connection.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE substr({column}, 1, length(:old) + 1) = :old || '/'",
                    {"old": old, "new": new},
                )
    except sqlite3.Error as error:
        raise unavailable(database, error) from error


def unavailable(place: str | Path, error: Exception) -> UnavailableError:
    cause = str(error).strip().partition("\n")[0]
    return UnavailableError(hide_passwords(f"The MLflow registry at {place} cannot be used: {cause}"))
