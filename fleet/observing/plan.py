"""Which files are read, and for which resonators."""

import hashlib
import os
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from ..readers.manifest import Entry, Listing
from .checksums import Stamps, stamps
from .models import Models


@dataclass(frozen=True)
class PlannedFile:
    """All its channels are one task, so that it is read once."""

    path: Path
    entries: list[Entry]
    resonators: list[str]  # of each entry
    modelled: list[bool]  # Without a model, an entry is opened only to learn when it began.
    stamps: Stamps
    key: str

    @property
    def name(self) -> str:
        return self.entries[0].file

    @property
    def bytes(self) -> int:
        return sum(size for _, size, *_ in self.stamps)


def plan_files(listing: Listing, models: Models, estimator: str) -> list[PlannedFile]:
    """In the manifest's order. What is passed over is added to the listing's notes and problems."""
    by_path: dict[Path, dict[tuple[str, str], Entry]] = {}
    repeats = []
    for entry in listing.entries:
        if entry.resonator in models.names:
            # Workers may stand in another folder. Side-cars lie beside a link, so that is not followed.
            entries = by_path.setdefault(Path(os.path.abspath(entry.path)), {})  # noqa: PTH100
            if entries.setdefault((models.names[entry.resonator], repr(entry.request)), entry) is not entry:
                repeats.append(entry.place)
    if repeats:
        listing.notes.append(
            f"Rows that repeat another are left out: {len(repeats):,}, such as {repeats[0]}."
        )
    release, files = version("venom-fleet"), []
    for path, entries in by_path.items():
        names, found = [name for name, _ in entries], stamps(path)
        channels = [(request, models.keys.get(name)) for name, request in entries]
        key = hashlib.sha256(ascii((release, estimator, path, found, channels)).encode()).hexdigest()[:32]
        files.append(
            PlannedFile(path, [*entries.values()], names, [n in models.keys for n in names], found, key)
        )
    return files
