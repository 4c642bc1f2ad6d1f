"""Which files are read, and for which resonators."""

import hashlib
import os
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from ...model.measuring.verdicts import Limits
from ..readers.manifest import Entry, Listing
from ..store import Kind
from .calibrations import Choice
from .checksums import Stamps, stamps
from .models import Models


@dataclass(frozen=True)
class PlannedFile:
    """All its channels are one task, so that it is read once."""

    path: Path
    entries: list[Entry]
    resonators: list[str]  # of each entry
    choices: list[Choice | None]  # Without a model, an entry is opened only to learn when it began.
    stamps: Stamps
    key: str

    @property
    def name(self) -> str:
        return self.entries[0].file

    @property
    def modelled(self) -> list[bool]:
        return [choice is not None for choice in self.choices]

    @property
    def bytes(self) -> int:
        return sum(size for _, size, *_ in self.stamps)


def plan_files(listing: Listing, models: Models, estimator: str | None, limits: Limits) -> list[PlannedFile]:
    """In the manifest's order. What is passed over is added to the listing's notes and problems."""
    by_path: dict[Path, dict[tuple[str, str], Entry]] = {}
    repeats = []
    for entry in listing.entries:
        if entry.resonator in models.names and entry.request.kind is not Kind.SWEEP:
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
        choices = models.choose(path, names, [entry.request for entry in entries.values()])
        channels = [
            (request, choice and choice.key) for (_, request), choice in zip(entries, choices, strict=True)
        ]
        key = hashlib.sha256(ascii((release, estimator, limits, path, found, channels)).encode()).hexdigest()[
            :32
        ]
        files.append(PlannedFile(path, [*entries.values()], names, choices, found, key))
    return files
