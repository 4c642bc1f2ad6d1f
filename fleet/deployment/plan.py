"""What an export target is given, and what it hands back."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...firmware_export.listing import ListedFolder, Listing, verify_listed
from ...firmware_export.settings import FirmwareSettings
from ...firmware_export.verification import Verified
from ..catalog.detectors import Cooldown
from ..home import Home
from ..queries.boards import Wiring
from ..queries.status import ResonatorStatus


@dataclass(frozen=True)
class Built:
    write: Callable[[Path], str]  # writes the folder whole, and returns the SHA-256 of its manifest
    boards: tuple[Any, ...] = ()  # a dataclass for each, with `name` and the number that are `enabled`
    notes: tuple[str, ...] = ()  # in whole sentences
    lossy: dict[str, str] = field(default_factory=dict)  # what too much is lost in fixed point, by resonator
    unfit: dict[str, str] = field(default_factory=dict)  # why it is disabled though calibrated, by resonator


@dataclass(frozen=True)
class Target:
    build: Callable[["Plan"], Built]
    options: frozenset[str] = frozenset()  # the settings and options of its own that it reads
    verify: Callable[[Path], Verified] = verify_listed
    made_with: Callable[[Path, FirmwareSettings], bool] | None = None  # by default, told by `options`

    def is_current(self, folder: Path, settings: FirmwareSettings) -> bool:
        """Whether the export in `folder` was made with these settings."""
        if self.made_with:
            return self.made_with(folder, settings)
        return ListedFolder.open(folder).listing.settings == self.chosen(settings)

    def chosen(self, settings: FirmwareSettings) -> dict[str, Any]:
        return settings.model_dump(mode="json", include=set(self.options))


@dataclass(frozen=True)
class Plan:
    """One cooldown's resonators, each on its channel of a board."""

    home: Home
    cooldown: Cooldown
    array: str
    wirings: Sequence[Wiring]
    channel_order: str
    settings: FirmwareSettings
    name: str  # of the target
    target: Target
    folder: Path | None  # where an earlier export may be
    layout: str | None = None
    since: Path | None = None

    def listing(self, boards: Sequence[dict[str, Any]] = ()) -> Listing:
        return Listing(
            target=self.name,
            array=self.array,
            cooldown=self.cooldown.number,
            channel_order=self.channel_order,
            settings=self.target.chosen(self.settings),
            boards=list(boards),
        )

    def of_files(self, files: Mapping[str, bytes], boards: Sequence[dict[str, Any]] = ()) -> Built:
        """An export of these files, by name, with a manifest of their checksums."""
        return Built(lambda folder: self.listing(boards).write(folder, files, self.target.verify))


def model_id(status: ResonatorStatus) -> int | None:
    """The calibration to export for a resonator, if any."""
    return None if status.masked else status.calibration_id


def why_disabled(status: ResonatorStatus) -> str:
    return f"{status.state}, {status.reason}" if status.reason else str(status.state)


def enabled(wirings: Sequence[Wiring]) -> Iterator[tuple[int, str, int]]:
    """The calibration, board and channel of each resonator that has a model to export."""
    for wiring in wirings:
        for channel, status in wiring.channels.items():
            if calibration_id := model_id(status):
                yield calibration_id, wiring.name, channel
