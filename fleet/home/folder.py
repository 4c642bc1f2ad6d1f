"""The home folder: settings, catalog, pulse store and registry, all by paths that survive a move."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from platformdirs import user_data_path
from sqlalchemy import Engine, make_url
from sqlalchemy.orm import Session

from ..arguments import require_type
from ..catalog import schema, tables  # noqa: F401 (mappers refer to each other, so all must be loaded)
from ..catalog.connection import connect, explained_failures, is_read_only
from ..errors import FleetError, UnavailableError
from ..locks import advisory_lock, file_lock, require_advisory_locks, sharable_file_lock
from ..settings import Settings
from .embedded_registry import embedded_database, follow_move, sqlite_url
from .mlflow_schema import fit_to_mlflow, foreign_revision

HOME_VARIABLE = "VENOM_FLEET_HOME"


def home_path(path: str | os.PathLike[str] | None = None) -> Path:
    """`path`, else `VENOM_FLEET_HOME`, else the per-user data folder."""
    return Path(path or os.environ.get(HOME_VARIABLE) or user_data_path("venom-fleet")).expanduser().resolve()


@dataclass(frozen=True)
class Home:
    path: Path
    settings: Settings
    engine: Engine

    @classmethod
    def open(cls, path: str | os.PathLike[str] | None = None) -> Self:
        """Open a home, creating it on first use and upgrading the catalog of an older release."""
        require_type("Home.open", "path", path, str | os.PathLike | None)
        folder = home_path(path)
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            cause = "it is a file" if folder.is_file() else error.strerror
            raise FleetError(f"{folder} cannot be the home folder: {cause}. Choose another.") from None
        settings = Settings.read(folder)
        url = settings.catalog_url.get_secret_value() if settings.catalog_url else None
        home = cls(folder, settings, connect(url or sqlite_url(folder / "catalog.db"), settings.patience_s))
        with explained_failures(home.engine):
            if not schema.is_current(home.engine):
                if is_read_only(home.engine.url):
                    raise FleetError(
                        f"{folder} cannot be written to, and has no catalog of this release's schema. Make "
                        "it writable, or work on a copy of it."
                    )
                with home.lock("schema", wait=True):
                    if not schema.is_current(home.engine):
                        schema.upgrade(home.engine)
        if not is_read_only(home.engine.url):
            with suppress(UnavailableError):  # Whatever needs the registry will meet this again, and say so.
                home.adapt_registry(patience_s=1)
        return home

    def adapt_registry(self, patience_s: float) -> None:
        """Make the embedded registry usable after a change of MLflow's version, or of the home's place."""
        database = embedded_database(self.path)
        if self.settings.mlflow_uri is not None or not database.exists():
            return
        url = make_url(sqlite_url(database))
        try:
            if foreign_revision(url, patience_s):
                with self.lock("registry", wait=True):
                    fit_to_mlflow(url, self.settings.patience_s)
        except UnavailableError as error:
            raise UnavailableError(
                f"{error}\nIf that lasts, move the folder {database.parent} away, and "
                "`venom-fleet doctor --repair` makes it again from the catalog."
            ) from error
        follow_move(self.path, patience_s)

    @property
    def pulse_dir(self) -> Path:
        """The pulse store. A relative `pulse_dir` setting is taken from the home folder."""
        return self.path / (self.settings.pulse_dir or Path("pulses")).expanduser()

    @property
    def mlflow_uri(self) -> str:
        """The tracking and registry URI. It may hold a password."""
        uri = self.settings.mlflow_uri
        return uri.get_secret_value() if uri else sqlite_url(embedded_database(self.path))

    @contextmanager
    def session(self) -> Iterator[Session]:
        """One transaction, committed if the block succeeds. Rows stay readable afterwards."""
        with (
            explained_failures(self.engine),
            Session(self.engine, expire_on_commit=False) as session,
        ):
            yield session
            require_advisory_locks()
            session.commit()

    @contextmanager
    def lock(self, name: str, wait: bool = False) -> Iterator[bool]:
        """Hold the lock `name` against all other users of this catalog; yields whether it was taken."""
        if self.engine.dialect.name == "sqlite":
            lock = file_lock(self.path / "locks" / name, wait)
        else:
            lock = advisory_lock(self.engine, name, wait)
        with explained_failures(self.engine), lock as taken:
            yield taken

    @contextmanager
    def models_lock(self, deleting: bool = False) -> Iterator[bool]:
        """Any number of commands may read stored models under it, or else one may delete some.

        Yields whether it was taken. A reader waits for it, or does without in a home that it cannot write to.
        """
        if self.engine.dialect.name != "sqlite":
            lock = advisory_lock(self.engine, "models", wait=not deleting, shared=not deleting)
        else:
            lock = sharable_file_lock(self.path / "locks" / "models", wait=not deleting, shared=not deleting)
        with explained_failures(self.engine), ExitStack() as stack:
            taken = False
            with nullcontext() if deleting else suppress(OSError):
                taken = stack.enter_context(lock)
            yield taken

    def close(self) -> None:
        self.engine.dispose()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()
