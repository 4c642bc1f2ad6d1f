"""The parts as one list of photons: resonator by resonator, on one clock."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Self

import numpy as np

from ..catalog.detectors import natural_order
from .parts import ChannelPart, Part, read_rows
from .plan import PlannedFile
from .result import ObservedResonator, Use

_CLOCK_TOLERANCE_S = 1e-3
_MANY_PHOTONS = 30  # more than a dark stream's strays


@dataclass(frozen=True)
class Segment:
    """One resonator's photons from one file."""

    file: int  # in `PhotonList.files`
    folder: Path
    index: int
    channel: ChannelPart
    offset_s: float  # from the observation's start to its own

    @property
    def span_s(self) -> tuple[float, float] | None:
        span = self.channel.span_s
        return (span[0] + self.offset_s, span[1] + self.offset_s) if span else None

    def rows(self) -> Iterator[np.ndarray]:
        for rows in read_rows(self.folder, self.index, self.channel.photons):
            if self.offset_s:
                rows = rows.copy()
                rows["time_s"] += self.offset_s
            yield rows


@dataclass(frozen=True)
class PhotonList:
    files: list[str]
    start_unix_s: float | None
    resonators: list[ObservedResonator]  # in the natural order of their names
    segments: dict[str, list[Segment]]  # of each resonator, by their starts

    @classmethod
    def of(
        cls,
        resonators: Mapping[str, ObservedResonator],
        files: Sequence[PlannedFile],
        parts: Mapping[str, Part],
        folder: Path,
    ) -> Self:
        """A channel that does not say when it began is taken to begin with the earliest that does."""
        starts = [channel.start_unix_s for part in parts.values() for channel in part.channels]
        origin = min((start for start in starts if start is not None), default=None)
        segments: dict[str, list[Segment]] = defaultdict(list)
        for number, file in enumerate(files):
            for index, channel in enumerate(parts[file.key].channels):
                if file.modelled[index]:
                    offset_s = 0.0 if channel.start_unix_s is None else channel.start_unix_s - (origin or 0)
                    segment = Segment(number, folder / file.key, index, channel, offset_s)
                    segments[file.resonators[index]].append(segment)
        names = sorted(resonators, key=natural_order)
        ordered = {name: sorted(segments[name], key=lambda s: s.span_s or (math.inf,)) for name in names}
        written = [file.name for file in files]
        counted = [_counted(resonators[name], ordered[name], written, origin is not None) for name in names]
        return cls(written, origin, counted, ordered)

    @property
    def span_s(self) -> tuple[float, float]:
        spans = [span for each in self.segments.values() for segment in each if (span := segment.span_s)]
        return min([0.0, *(first for first, _ in spans)]), max([0.0, *(last for _, last in spans)])

    @property
    def range_ev(self) -> tuple[float, float] | None:
        """Of the photons with flag 0."""
        ends = [end for each in self.segments.values() for s in each for end in s.channel.range_ev or ()]
        return (min(ends), max(ends)) if ends else None

    def blocks(self) -> Iterator[tuple[int, int, np.ndarray]]:
        """The number of a resonator, that of a file, and some of the rows that they share."""
        for number, resonator in enumerate(self.resonators):
            for segment in self.segments[resonator.id]:
                yield from ((number, segment.file, rows) for rows in segment.rows())


def _counted(
    resonator: ObservedResonator, segments: Sequence[Segment], files: Sequence[str], dated: bool
) -> ObservedResonator:
    if not segments:
        return resonator
    channels = [segment.channel for segment in segments]
    spans = [segment.span_s for segment in segments if segment.span_s]
    errors = [channel.error for channel in channels if channel.error]
    mismatches = [text for channel in channels for text in channel.mismatches]
    all_flagged = [
        f"no photon of a file has flag 0: {segment.channel.photons:,} in {files[segment.file]}"
        for segment in segments
        if segment.channel.photons >= _MANY_PHOTONS
        and not (segment.channel.kept or segment.channel.mismatches)
    ]
    notes = [*resonator.notes, *(text for channel in channels for text in channel.notes)]
    if any(later[0] < earlier[1] - _CLOCK_TOLERANCE_S for earlier, later in pairwise(spans)):
        notes.append("several files cover the same time. If they follow each other, give each a start_unix_s")
    if dated and any(channel.span_s and channel.start_unix_s is None for channel in channels):
        notes.append("a file has no start_unix_s, and is taken to begin with the earliest that has one")
    return replace(
        resonator,
        state=Use.FAILED if len(errors) == len(channels) else Use.OBSERVED,
        photons=sum(channel.photons for channel in channels),
        kept=sum(channel.kept for channel in channels),
        exposure_s=sum(last - first for first, last in spans) - sum(c.missing_s for c in channels),
        mismatched=bool(mismatches),
        problems=[*resonator.problems, *errors, *mismatches, *all_flagged],
        notes=list(dict.fromkeys(notes)),
    )
