"""Ingesting the manifests that have come into the inbox. Nothing there is ever moved or changed."""

import hashlib
import logging
import re
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import Self

from sqlalchemy import select

from ..catalog.detectors import Cooldown, find_cooldown
from ..catalog.nights import Delivery
from ..errors import FleetError, UnavailableError
from ..home import Home
from ..ingest import ingest
from ..readers.errors import IncompleteFileError
from ..readers.manifest import read_manifest

_SUFFIXES = (".csv", ".tsv", ".xlsx")
_COOLDOWN_FOLDER = re.compile(r"cooldown[-_ ]?([0-9]{1,9})", re.IGNORECASE)

log = logging.getLogger(__name__)


class Receipt(StrEnum):
    INGESTED = "ingested"
    WAITING = "waiting"
    """Its files have not finished arriving."""
    STALLED = "stalled"
    """Still incomplete, and nothing more has come for a long time."""
    REFUSED = "refused"


@dataclass(frozen=True)
class Arrival:
    manifest: str  # relative to the inbox
    state: Receipt
    cooldown: int | None
    runs_added: int = 0
    detail: str = ""


@dataclass(frozen=True)
class _Manifest:
    path: Path
    files: frozenset[Path]
    checksum: str
    written_ns: int
    changed_ns: int  # the last time that it or one of its files was written

    @classmethod
    def look_at(cls, path: Path) -> Self:
        """What is wrong with it is for `ingest` to say."""
        files, checksum, written_ns = frozenset[Path](), "", _written_ns(path)
        with suppress(FleetError, OSError):
            with path.open("rb") as file:
                checksum = hashlib.file_digest(file, "sha256").hexdigest()
            files = frozenset(entry.path for entry in read_manifest(path).entries)
        return cls(path, files, checksum, written_ns, max([written_ns, *map(_written_ns, files)]))

    def is_same_as(self, delivery: Delivery) -> bool:
        """Files that were cleared away after their ingest are not missed."""
        cleared = self.changed_ns < delivery.changed_ns and not all(map(_written_ns, self.files))
        return self.checksum == delivery.checksum and (self.changed_ns == delivery.changed_ns or cleared)


def _written_ns(path: Path) -> int:
    try:
        return path.stat().st_mtime_ns
    except (OSError, ValueError):
        return 0


def take_in(home: Home, inbox: Path, cooldown: int | None, array: str | None) -> list[Arrival]:
    """Oldest first. One that is not ingested is tried again each time, and holds up no other."""
    with home.session() as session:
        query = select(Delivery, Cooldown).join(Cooldown)
        known = {row.Delivery.path: (row.Delivery, row.Cooldown) for row in session.execute(query)}
    arrivals = []
    for manifest in _manifests(inbox):
        delivery, earlier = known.get(_key(home, manifest.path), (None, None))
        if delivery and manifest.is_same_as(delivery):
            continue
        name = manifest.path.relative_to(inbox)
        number = _cooldown_in(name)
        arrival = _take(
            home, manifest, _text(name.as_posix()), cooldown if number is None else number, array, earlier
        )
        arrivals.append(replace(arrival, detail=_text(arrival.detail)))
    return arrivals


def _manifests(inbox: Path) -> list[_Manifest]:
    found = [
        _Manifest.look_at(path)
        for path in inbox.rglob("*")
        if path.suffix.lower() in _SUFFIXES
        # Copying programs and spreadsheets give such names to their temporary files.
        and not any(part.startswith((".", "~$")) for part in path.relative_to(inbox).parts)
        and path.is_file()
    ]
    data = {file for manifest in found for file in manifest.files - {manifest.path}}
    return sorted((each for each in found if each.path not in data), key=lambda m: (m.written_ns, m.path))


def _key(home: Home, path: Path) -> str:
    name = path.relative_to(home.path) if path.is_relative_to(home.path) else path
    return _text(name.as_posix())


def _text(text: str) -> str:
    """A file's name need not be valid UTF-8, as JSON and SQL must."""
    return text.encode(errors="backslashreplace").decode()


def _cooldown_in(name: Path) -> int | None:
    matches = (_COOLDOWN_FOLDER.fullmatch(folder) for folder in reversed(name.parent.parts))
    return next((int(match[1]) for match in matches if match), None)


def _take(
    home: Home,
    manifest: _Manifest,
    name: str,
    number: int | None,
    array: str | None,
    earlier: Cooldown | None,
) -> Arrival:
    settings = home.settings.nightly
    age_s = time.time() - manifest.changed_ns / 1e9
    if 0 <= age_s < settings.settle_s:
        time.sleep(settings.settle_s - age_s + 0.05)
    try:
        number = _latest(home, array) if number is None else number
        options = {"revive": False, "settle_s": settings.settle_s}
        # A manifest that was only touched or copied must not carry old runs into a new cooldown.
        if earlier and earlier.number != number:
            again = ingest(home, manifest.path, earlier.number, earlier.array.name, dry_run=True, **options)
            if again.already_stored:
                number, array = earlier.number, earlier.array.name
        log.info("Ingesting %s.", name)
        report = ingest(home, manifest.path, number, array, **options)
    except IncompleteFileError as error:
        stalled = manifest.changed_ns and age_s > 3600 * settings.stalled_hours
        return Arrival(name, Receipt.STALLED if stalled else Receipt.WAITING, number, detail=str(error))
    except UnavailableError:
        raise
    except FleetError as error:
        return Arrival(name, Receipt.REFUSED, number, detail=str(error))
    except Exception as error:  # A reader's bug on one odd file must not cost the others their night.
        log.exception("%s met a fault of venom-fleet.", name)
        return Arrival(name, Receipt.REFUSED, number, detail=f"{type(error).__name__}: {error}")
    with home.session() as session:
        session.merge(
            Delivery(
                path=_key(home, manifest.path),
                cooldown_id=find_cooldown(session, report.cooldown, report.array).id,
                checksum=manifest.checksum,
                changed_ns=manifest.changed_ns,
            )
        )
    return Arrival(name, Receipt.INGESTED, report.cooldown, report.added, " ".join(report.notes))


def _latest(home: Home, array: str | None) -> int:
    with home.session() as session:
        if session.scalar(select(Cooldown.id).limit(1)) is None:
            raise FleetError(
                "This home has no cooldown yet. Give --cooldown, or put it in a folder such as cooldown-1."
            )
        return find_cooldown(session, None, array).number
