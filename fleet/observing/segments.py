"""One resonator's photons from one file, on the observation's clock."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from ...model.flags import FLAG, PhotonFlag
from . import intervals
from .calibrations import Choice
from .parts import ChannelPart, read_rows


@dataclass(frozen=True, eq=False)
class Segment:
    file: int  # in `PhotonList.files`
    folder: Path
    index: int
    channel: ChannelPart
    choice: Choice
    offset_s: float  # from the observation's start to its own
    origin: str = ""  # The same for the same channel of files with the same bytes.
    # The times for which another segment lists the same photons, and those of hits on the whole array.
    repeated_s: np.ndarray = field(default_factory=lambda: intervals.NO_TIME)
    coincidences_s: np.ndarray = field(default_factory=lambda: intervals.NO_TIME)

    @property
    def span_s(self) -> tuple[float, float] | None:
        span = self.channel.span_s
        return (span[0] + self.offset_s, span[1] + self.offset_s) if span else None

    @property
    def span_unix_s(self) -> tuple[float, float] | None:
        start_unix_s, (first_s, last_s) = self.channel.start_unix_s, self.channel.span_s or (0.0, 0.0)
        return None if start_unix_s is None else (start_unix_s + first_s, start_unix_s + last_s)

    @cached_property
    def recorded_s(self) -> np.ndarray:
        """The times whose photons it lists."""
        return intervals.without(intervals.union(self.channel.good_s) + self.offset_s, self.repeated_s)

    @cached_property
    def good_s(self) -> np.ndarray:
        """Those in which photons could be measured, coincidences included."""
        if self.channel.mismatches and not self.channel.kept:
            return intervals.NO_TIME
        return intervals.without(self.recorded_s, intervals.union(self.channel.refused_s) + self.offset_s)

    @cached_property
    def counts(self) -> tuple[int, int]:
        """Of all its photons, and of those with flag 0."""
        if not (len(self.repeated_s) or len(self.coincidences_s)):
            return self.channel.photons, self.channel.kept
        blocks = [(len(rows), int(np.count_nonzero(rows["flag"] == 0))) for rows in self.rows()]
        return sum(photons for photons, _ in blocks), sum(kept for _, kept in blocks)

    def rows(self) -> Iterator[np.ndarray]:
        for stored in read_rows(self.folder, self.index, self.channel.photons):
            rows = stored.copy()
            rows["time_s"] += self.offset_s
            if len(self.repeated_s):
                rows = rows[~intervals.holds(self.repeated_s, rows["time_s"])]
            if len(self.coincidences_s):
                rows["flag"][intervals.holds(self.coincidences_s, rows["time_s"])] |= FLAG(
                    PhotonFlag.COINCIDENT
                )
            if len(rows):
                yield rows
