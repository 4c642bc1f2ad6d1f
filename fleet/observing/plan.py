"""Which files are read, and for which resonators."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from itertools import pairwise
from pathlib import Path

from ...model.following.evidence import Evidence
from ...model.measuring.verdicts import Limits
from ..readers.manifest import Entry, Listing
from ..store import Kind
from .calibrations import Choice
from .checksums import Stamps, stamps
from .models import Models

_BYTES_A_CHANNEL = 2**21  # what setting one up costs, as bytes of data


@dataclass(frozen=True)
class PlannedFile:
    """One task: all of a file's channels, so that it is read once, unless it is too large for one worker."""

    path: Path
    entries: list[Entry]
    resonators: list[str]  # of each entry
    choices: list[Choice | None]  # Without a model, an entry is opened only to learn when it began.
    stamps: Stamps
    key: str
    beside: list[Sequence[Evidence]]  # for each entry, of its resonator's other short files
    share: float = 1.0  # of the file's channels
    checksummed: bool = True  # One of a file's tasks does that for all.

    @property
    def name(self) -> str:
        return self.entries[0].file

    @property
    def bytes(self) -> int:
        return sum(size for _, size, *_ in self.stamps)

    @property
    def measured_bytes(self) -> float:
        return self.bytes * self.share * any(self.choices)

    @property
    def cost(self) -> float:
        """In bytes of data."""
        return self.measured_bytes + _BYTES_A_CHANNEL * sum(map(bool, self.choices))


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
        files.append(PlannedFile(path, [*entries.values()], names, choices, found, key, [()] * len(names)))
    return files


def divide(files: Sequence[PlannedFile], workers: int) -> list[PlannedFile]:
    """A file that is more than one worker's share becomes several tasks, each of some of its channels."""
    total, tasks = sum(file.cost for file in files) or 1, []
    for file in files:
        modelled = [index for index, choice in enumerate(file.choices) if choice]
        count = min(round(workers * file.cost / total), len(modelled))
        if count <= 1:
            tasks.append(file)
            continue
        firsts = [0, *(modelled[len(modelled) * number // count] for number in range(1, count))]
        for first, stop in pairwise([*firsts, len(file.entries)]):
            own = {
                name: getattr(file, name)[first:stop]
                for name in ("entries", "resonators", "choices", "beside")
            }
            key = f"{file.key}-{first}-{stop}"
            tasks.append(replace(file, **own, key=key, share=1 / count, checksummed=not first))
    return tasks
