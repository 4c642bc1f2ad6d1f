"""Listing a photon once, however many of a resonator's files hold it.

Files that claim the same time need not hold the same data: their starts may be missing, rounded or wrong.
So nothing is left out until the photons themselves have been found in both.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from . import intervals
from .parts import ROW
from .segments import Segment

_CLOCK_ERROR_S = 0.1  # by how much the starts of two files may disagree
_SAME_TIME_S, _SAME_SIGMAS = 5e-6, 0.3  # for one photon, as two files give it
_COMPARED, _SEARCHED = 64, 8192  # photons of the later file, and of the earlier
_FEWEST = 5  # that show two files to differ, or to be the same but for a shift


@dataclass
class Distinct:
    """A resonator's segments, of which no two list the same photon."""

    segments: list[Segment] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def distinct(segments: Sequence[Segment], files: Sequence[str]) -> Distinct:
    """`segments` are in the order of their starts, and `files` are the names that they refer to."""
    found = _without_copies(segments, files)
    whole, kept, open_ = list(found.segments), found.segments, []
    for place, segment in enumerate(whole):
        if not (span := segment.span_s):
            continue
        open_ = [(other, stop_s) for other, stop_s in open_ if stop_s > span[0]]
        for other, stop_s in open_:
            earlier, later = whole[other], segment
            shared = intervals.intersection(earlier.recorded_s, later.recorded_s)
            if intervals.total(shared) < _SAME_TIME_S:
                continue
            names = f"{files[earlier.file]} and {files[later.file]}"
            dated = None not in (earlier.channel.start_unix_s, later.channel.start_unix_s)
            first, second = (
                _within(earlier, shared, _CLOCK_ERROR_S, _SEARCHED),
                _within(later, shared, 0, _COMPARED),
            )
            fewer = min(np.count_nonzero(intervals.holds(shared, first["time_s"])), len(second))
            if _same(first, second, fewer) or (dated and not len(first) and not len(second)):
                cut_s = _cut_s(first, second, shared) if stop_s < span[1] else np.inf
                kept[other], kept[place] = _divided(kept[other], kept[place], cut_s)
                cause = "files cover the same time, and each of their photons is listed once"
                found.notes.append(f"{cause}: {intervals.total(shared):.4g} s of {names}")
            elif not dated:
                cause = (
                    "several files cover the same time. If they follow each other, give each a start_unix_s"
                )
                found.notes.append(cause)
                break
            elif fewer >= _FEWEST and intervals.total(shared) > _CLOCK_ERROR_S:
                cause = "files cover the same time with different photons, so a start_unix_s is wrong"
                found.problems.append(f"{cause}: {names}, whose photons are all listed")
                break
        open_.append((place, span[1]))
    return found


def _without_copies(segments: Sequence[Segment], files: Sequence[str]) -> Distinct:
    """A copy has the same bytes, or gave the same rows. One that claims another time is taken at its word."""
    found, originals, copies = Distinct(), dict[object, Segment](), set[Segment]()
    for segment in sorted(segments, key=lambda each: each.channel.start_unix_s is None):
        channel = segment.channel
        if channel.error or not (channel.photons or channel.span_s):
            continue
        marks = [segment.origin or segment, (channel.photons, channel.crc32) if channel.kept else segment]
        original = next((originals[mark] for mark in marks if mark in originals), None)
        if original:
            names = f"{files[segment.file]} repeats {files[original.file]}"
            first_s, last_s = channel.span_s or (0.0, 0.0)
            apart_s = abs(segment.offset_s - original.offset_s)
            if channel.start_unix_s is None or apart_s <= max(last_s - first_s - _SAME_TIME_S, 0):
                found.notes.append(f"copies of a file cover the same time, and are left out: {names}")
                copies.add(segment)
                continue
            found.notes.append(f"files with different starts hold the same samples: {names}")
        originals |= dict.fromkeys(marks, segment)
    found.segments = [segment for segment in segments if segment not in copies]
    return found


def _within(segment: Segment, shared: np.ndarray, margin_s: float, most: int) -> np.ndarray:
    """The first photons with an energy in the shared time, and in a margin about it."""
    near, found = intervals.union(shared + np.array([-margin_s, margin_s])), np.empty(0, ROW)
    for rows in segment.rows():
        found = np.concatenate([found, rows[intervals.holds(near, rows["time_s"]) & (rows["sigma_ev"] > 0)]])
        if len(found) >= most:
            break
    return found[:most]


def _same(first: np.ndarray, second: np.ndarray, fewer: int) -> bool:
    """Whether most photons have a twin of their energy at one delay. Unless that is zero, it takes many."""
    delay_s = second["time_s"][:, None] - first["time_s"]
    alike = np.abs(second["energy_ev"][:, None] - first["energy_ev"]) < _SAME_SIGMAS * first["sigma_ev"]
    delay_s = np.sort(delay_s[alike & (np.abs(delay_s) < _CLOCK_ERROR_S)])
    if fewer and np.count_nonzero(np.abs(delay_s) < _SAME_TIME_S) > fewer / 2:
        return True
    twins = np.searchsorted(delay_s, delay_s + _SAME_TIME_S) - np.arange(len(delay_s))
    return bool(twins.max(initial=0) > max(fewer / 2, _FEWEST))


def _cut_s(first: np.ndarray, second: np.ndarray, shared: np.ndarray) -> float:
    """A time between photons, away from the files' ends, where their measurements are poorer."""
    start_s, stop_s = shared[0, 0], shared[-1, 1]
    seen_s = np.sort(np.r_[start_s, first["time_s"], second["time_s"], stop_s].clip(start_s, stop_s))
    if len(first) == _SEARCHED:
        seen_s = seen_s[seen_s <= first["time_s"].max()]
    middles_s = (seen_s[1:] + seen_s[:-1]) / 2
    room_s = np.diff(seen_s) * np.minimum(middles_s - start_s, stop_s - middles_s)
    return float(middles_s[np.argmax(room_s)]) if len(room_s) else float(start_s)


def _divided(earlier: Segment, later: Segment, cut_s: float) -> tuple[Segment, Segment]:
    """The earlier lists the photons up to the cut, and the later the rest. Each fills the other's gaps."""
    before, after = intervals.union([-np.inf, cut_s]), intervals.union([cut_s, np.inf])
    return (
        replace(
            earlier,
            repeated_s=intervals.union(earlier.repeated_s, intervals.intersection(later.recorded_s, after)),
        ),
        replace(
            later,
            repeated_s=intervals.union(later.repeated_s, intervals.intersection(earlier.recorded_s, before)),
        ),
    )
