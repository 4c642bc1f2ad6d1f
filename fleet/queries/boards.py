"""Which resonator is read by which channel of which board."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from ...firmware_export.settings import FirmwareSettings
from ..catalog.detectors import natural_order
from .status import ResonatorStatus


@dataclass(frozen=True)
class Wiring:
    """One board."""

    name: str
    channels: dict[int, ResonatorStatus]

    @property
    def feedline(self) -> str | None:
        """None if it is unknown, or if a channel map mixes several."""
        feedlines = {status.feedline for status in self.channels.values()}
        return feedlines.pop() if len(feedlines) == 1 else None


def wire(statuses: Iterable[ResonatorStatus], settings: FirmwareSettings) -> list[Wiring]:
    """A board for each feedline, or several where it has more channels than one board.

    A resonator takes its place in the imported tone list. Those without one follow, ordered by ID.
    """
    feedlines: dict[str | None, list[ResonatorStatus]] = defaultdict(list)
    for status in sorted(statuses, key=lambda status: natural_order(status.id)):
        feedlines[status.feedline].append(status)

    boards: list[Wiring] = []
    for feedline in in_feedline_order(feedlines):
        parts: dict[int, dict[int, ResonatorStatus]] = defaultdict(dict)
        for place, status in _places(feedlines[feedline]).items():
            part, channel = divmod(place, settings.channels_per_board)
            parts[part][channel] = status
        for part in sorted(parts):
            boards.append(Wiring(f"board{len(boards)}", parts[part]))
    return boards


def in_feedline_order(feedlines: Iterable[str | None]) -> list[str | None]:
    return sorted(set(feedlines), key=lambda name: (name is None, natural_order(name or "")))


def boards_of(statuses: Iterable[ResonatorStatus], settings: FirmwareSettings) -> list[list[str]]:
    """The resonators' IDs, grouped by board."""
    return [[status.id for status in board.channels.values()] for board in wire(statuses, settings)]


def describe_order(statuses: Iterable[ResonatorStatus]) -> str:
    """The order that `wire` gives these resonators, in words."""
    listed = {status.channel is not None for status in statuses}
    if listed == {True, False}:
        return "tone list, then resonator ID"
    return "tone list" if True in listed else "resonator ID"


def _places(statuses: list[ResonatorStatus]) -> dict[int, ResonatorStatus]:
    places = {status.channel: status for status in reversed(statuses) if status.channel is not None}
    others = [status for status in statuses if status.channel is None or places[status.channel] is not status]
    return places | dict(enumerate(others, start=max(places, default=-1) + 1))
