"""Where a home keeps its own MLflow registry. Nothing here imports MLflow."""

import re
import sqlite3
from contextlib import closing
from pathlib import Path

from ..catalog.connection import choose_journal
from ..errors import UnavailableError, hide_passwords

_PATH_COLUMNS = {
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
}
_NAMES_A_PATH = re.compile(r"source|.*(location|path|uri)")


def sqlite_url(file: Path) -> str:
    """No more is quoted than must be: an older MLflow also makes the folder that the quoted path spells."""
    return "sqlite:///" + str(file).replace("%", "%25").replace("?", "%3F")


def embedded_database(home: Path) -> Path:
    return home / "mlflow" / "mlflow.db"


def embedded_artifacts(home: Path) -> Path:
    return home / "mlflow" / "artifacts"


def follow_move(home: Path, patience_s: float) -> None:
    """MLflow stores absolute paths. If the home has moved, point them to it, and suit its new disk.

    MLflow's tables are not a public interface, so they are written only while they keep their paths in the
    columns that are known here.
    """
    database = embedded_database(home)
    if not database.exists():
        return
    new = embedded_artifacts(home).as_uri()
    try:
        with closing(sqlite3.connect(database, timeout=patience_s)) as connection, connection:
            choose_journal(connection, new=False)
            default = connection.execute("SELECT * FROM experiments WHERE experiment_id = 0").fetchone() or ()
            if f"{new}/0" in default:
                return
            old = _old_place(connection, database)
            for table, column in _PATH_COLUMNS:
                connection.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE substr({column}, 1, length(:old) + 1) = :old || '/'",
                    {"old": old, "new": new},
                )
    except sqlite3.Error as error:
        raise unavailable(database, error) from error


def _old_place(connection: sqlite3.Connection, database: Path) -> str:
    """The folder of artifacts that the registry names, which is read from MLflow's default experiment."""
    found = {
        (table, column)
        for table, _ in _PATH_COLUMNS
        for [column] in connection.execute("SELECT name FROM pragma_table_info(?)", [table])
        if _NAMES_A_PATH.fullmatch(column)
    }
    if unknown := sorted(".".join(each) for each in found ^ _PATH_COLUMNS):
        problem = f"this version of MLflow keeps paths in other columns ({', '.join(unknown)})"
    else:
        query = "SELECT artifact_location FROM experiments WHERE experiment_id = 0"
        if default := connection.execute(query).fetchone():
            return default[0].removesuffix("/0")
        problem = "its default experiment is missing"
    raise UnavailableError(
        f"The MLflow registry at {database} cannot follow its home to this folder, and was not changed: "
        f"{problem}. Move the folder {database.parent} away, and `venom-fleet doctor --repair` rebuilds it."
    )


def unavailable(place: str | Path, error: Exception) -> UnavailableError:
    cause = str(error).strip().partition("\n")[0]
    return UnavailableError(hide_passwords(f"The MLflow registry at {place} cannot be used: {cause}"))
