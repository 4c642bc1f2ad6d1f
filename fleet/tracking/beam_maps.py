"""Pixel positions and feedlines, from beam maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..catalog.detectors import ensure_array, ensure_feedlines, ensure_resonators, find_cooldown
from ..catalog.identities import resolve_ids
from ..home import Home
from ..readers.lists import read_beam_maps


@dataclass(frozen=True)
class BeamMapReport:
    array: str
    dry_run: bool
    pixels: int
    good: int  # with flag 0, and so with a measured position
    feedlines: int
    changed: int  # resonators that are new, or whose position or flag was another
    notes: list[str]


def import_beammap(
    home: Home,
    files: Sequence[Path | str],
    array: str | None = None,
    *,
    cooldown: int | None = None,
    dry_run: bool = False,
) -> BeamMapReport:
    """Record each pixel's position, flag and feedline, creating the resonators that are missing.

    The IDs are the resonators' names or, with `cooldown`, those of that cooldown's frequency lists.
    """
    pixels = read_beam_maps([Path(file).expanduser() for file in files])
    with home.lock("ingest", wait=True), home.session() as session:
        found = None if cooldown is None else find_cooldown(session, cooldown, array)
        owner = ensure_array(session, array)
        names, notes = resolve_ids(session, owner, found, [pixel.id for pixel in pixels], skip_stale=True)
        feedlines = ensure_feedlines(session, owner, (pixel.feedline for pixel in pixels if pixel.feedline))
        resonators = ensure_resonators(session, owner, names.values())
        changed = 0
        for pixel in (pixel for pixel in pixels if pixel.id in names):
            resonator, position = resonators[names[pixel.id]], (pixel.x, pixel.y, pixel.flag)
            changed += (resonator.pixel_x, resonator.pixel_y, resonator.beam_flag) != position
            resonator.pixel_x, resonator.pixel_y, resonator.beam_flag = position
            if pixel.feedline:
                resonator.feedline_id = feedlines[pixel.feedline].id
        good = sum(pixel.flag == 0 for pixel in pixels)
        feedline_count = len({pixel.feedline for pixel in pixels} - {None})
        report = BeamMapReport(owner.name, dry_run, len(pixels), good, feedline_count, changed, notes)
        if dry_run:
            session.rollback()
    return report
