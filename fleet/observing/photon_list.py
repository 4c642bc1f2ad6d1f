"""The parts as one list of photons: resonator by resonator, on one clock, and each photon once."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from ..catalog.detectors import natural_order
from . import intervals
from .coincidences import Coincidences, find_coincidences
from .crosstalk import measure_crosstalk
from .models import Models
from .overlaps import Distinct, distinct
from .parts import Part
from .plan import PlannedFile
from .result import Crosstalk, ObservedResonator, Use
from .segments import Segment

_MANY_PHOTONS = 30  # more than a dark stream's strays


@dataclass(frozen=True)
class PhotonList:
    files: list[str]
    start_unix_s: float | None
    resonators: list[ObservedResonator]  # in the natural order of their names
    segments: dict[str, list[Segment]]  # of each resonator, by their starts
    coincidences: Coincidences
    crosstalk: list[Crosstalk]
    scratch: Path  # a folder for temporary files

    @classmethod
    def of(
        cls, models: Models, files: Sequence[PlannedFile], parts: Mapping[str, Part], folder: Path
    ) -> Self:
        """A channel that does not say when it began is taken to begin with the earliest that does."""
        starts = [channel.start_unix_s for part in parts.values() for channel in part.channels]
        origin = min((start for start in starts if start is not None), default=None)
        listed, written = _segments(files, parts, folder, origin or 0.0), [file.name for file in files]
        found = {
            name: distinct(listed[name], written) for name in sorted(models.resonators, key=natural_order)
        }
        resonators = {
            name: models.described(
                models.resonators[name], [(s.choice, s.span_unix_s) for s in each.segments]
            )
            for name, each in found.items()
        }
        _note_shared_samples(found)
        coincidences = find_coincidences((each.segments for each in found.values()), folder)
        for each in found.values():
            each.segments = [replace(s, coincidences_s=coincidences.times_s) for s in each.segments]
        segments, crosstalk = {name: each.segments for name, each in found.items()}, []
        if not coincidences.pulsed:
            crosstalk, notes = measure_crosstalk([resonators[name] for name in found], segments)
            for name, texts in notes.items():
                found[name].notes += texts
        counted = [
            _counted(resonators[name], each, written, origin is not None) for name, each in found.items()
        ]
        return cls(written, origin, counted, segments, coincidences, crosstalk, folder)

    @property
    def span_s(self) -> tuple[float, float]:
        spans = [span for each in self.segments.values() for segment in each if (span := segment.span_s)]
        return min([0.0, *(first for first, _ in spans)]), max([0.0, *(last for _, last in spans)])

    @property
    def range_ev(self) -> tuple[float, float] | None:
        """Of the photons with flag 0."""
        ends = [end for each in self.segments.values() for s in each for end in s.channel.range_ev or ()]
        return (min(ends), max(ends)) if ends else None

    @property
    def untimed(self) -> int:
        """How many photons with flag 0 have no time."""
        return sum(segment.channel.untimed for each in self.segments.values() for segment in each)

    @cached_property
    def good_times(self) -> dict[str, np.ndarray]:
        """Each resonator's intervals, without the coincidences. Resonators with the same share one array."""
        found, shared = {}, dict[bytes, np.ndarray]()
        for resonator in self.resonators:
            recorded_s = intervals.union(resonator.good_times_s)
            if (key := recorded_s.tobytes()) not in shared:
                shared[key] = intervals.without(recorded_s, self.coincidences.times_s)
            found[resonator.id] = shared[key]
        return found

    @cached_property
    def any_good_s(self) -> np.ndarray:
        """The good times of any resonator."""
        return intervals.union(*{id(each): each for each in self.good_times.values()}.values())

    def blocks(self) -> Iterator[tuple[int, int, np.ndarray]]:
        """The number of a resonator, that of a file, and some of the rows that they share."""
        for number, resonator in enumerate(self.resonators):
            for segment in self.segments[resonator.id]:
                yield from ((number, segment.file, rows) for rows in segment.rows())


def _segments(
    files: Sequence[PlannedFile], parts: Mapping[str, Part], folder: Path, origin_unix_s: float
) -> dict[str, list[Segment]]:
    """Each resonator's, by their starts."""
    segments: dict[str, list[Segment]] = defaultdict(list)
    contents = {
        file.path: " ".join(sorted(parts[file.key].sha256.values())) for file in files if file.checksummed
    }
    for number, file in enumerate(files):
        part, content = parts[file.key], contents[file.path]
        for index, channel in enumerate(part.channels):
            if choice := file.choices[index]:
                offset_s = 0.0 if channel.start_unix_s is None else channel.start_unix_s - origin_unix_s
                origin = content and f"{content} {channel.column or choice.resonator}"
                segment = Segment(number, folder / file.key, index, channel, choice, offset_s, origin)
                segments[file.resonators[index]].append(segment)
    for each in segments.values():
        each.sort(key=lambda segment: segment.span_s[0] if segment.span_s else math.inf)
    return segments


def _note_shared_samples(found: Mapping[str, Distinct]) -> None:
    owners: dict[str, str] = {}
    for name, each in found.items():
        for segment in each.segments:
            if segment.origin and (owner := owners.setdefault(segment.origin, name)) != name:
                each.notes.append(f"the manifest gives the same samples to another resonator too: {owner}")


def _counted(
    resonator: ObservedResonator, found: Distinct, files: Sequence[str], dated: bool
) -> ObservedResonator:
    if not (segments := found.segments):
        return resonator
    channels = [segment.channel for segment in segments]
    errors = [channel.error for channel in channels if channel.error]
    mismatches = [text for channel in channels for text in channel.mismatches]
    all_flagged = [
        f"no photon of a file has flag 0: {segment.channel.photons:,} in {files[segment.file]}"
        for segment in segments
        if segment.channel.photons >= _MANY_PHOTONS
        and not (segment.channel.kept or segment.channel.mismatches)
    ]
    doubts = [*(text for channel in channels for text in channel.problems), *found.problems]
    notes = [*resonator.notes, *(text for channel in channels for text in channel.notes), *found.notes]
    if dated and any(channel.span_s and channel.start_unix_s is None for channel in channels):
        notes.append("a file has no start_unix_s, and is taken to begin with the earliest that has one")
    return replace(
        resonator,
        state=Use.FAILED if len(errors) == len(channels) else Use.OBSERVED,
        photons=sum(segment.counts[0] for segment in segments),
        kept=sum(segment.counts[1] for segment in segments),
        # Files that hold different photons each count in full, even if their clocks overlap.
        exposure_s=sum(intervals.total(intervals.without(s.good_s, s.coincidences_s)) for s in segments),
        good_times_s=intervals.union(*(segment.good_s for segment in segments)).tolist(),
        scale_error=max(
            filter(None, [resonator.scale_error, *(c.scale_error for c in channels)]), default=None
        ),
        mismatched=bool(mismatches),
        problems=[*resonator.problems, *errors, *mismatches, *all_flagged, *doubts],
        notes=list(dict.fromkeys(notes)),
    )
