"""Grouping a resonator's dated runs into sets of lasers, such as those of dusk and those of dawn."""

from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import NamedTuple, Self

from ..store import Kind
from .base import Dated
from .runs import Run

# A new set begins where a line comes again after so long without any run.
PAUSE_S = 1800.0
# A line with fewer records than this cannot hold up one end of a calibration.
ENOUGH_RECORDS = 50

_SAME_LINE = 1.01


class Span(NamedTuple):
    start_unix_s: float
    end_unix_s: float

    @classmethod
    def of(cls, rows: Iterable[Dated]) -> Self | None:
        """None unless there are rows and all are dated."""
        times = [time for row in rows for time in (row.start_unix_s, row.end_unix_s)]
        known = [time for time in times if time is not None]
        return cls(min(known), max(known)) if known and len(known) == len(times) else None

    @property
    def middle_unix_s(self) -> float:
        return (self.start_unix_s + self.end_unix_s) / 2

    def gap_s(self, other: "Span") -> float:
        """0 where the two touch or overlap."""
        return max(self.start_unix_s - other.end_unix_s, other.start_unix_s - self.end_unix_s, 0.0)

    def __str__(self) -> str:
        return f"{datetime.fromtimestamp(self.start_unix_s, UTC):%Y-%m-%d %H:%M} UTC"


def span_columns(span: Span | None) -> dict[str, float | None]:
    """The values of a `Dated` row."""
    return span._asdict() if span else dict.fromkeys(Span._fields)


class LaserSet(NamedTuple):
    runs: list[Run]  # of pulses
    span: Span

    @property
    def range_ev(self) -> tuple[float, float] | None:
        """The lowest and the highest line that have enough records, if those differ."""
        records = Counter[float | None]()
        for run in self.runs:
            records.update(dict.fromkeys(lines_of(run), run.records // len(lines_of(run))))
        lines = [line for line, count in records.items() if line and count >= ENOUGH_RECORDS]
        return (min(lines), max(lines)) if len(lines) > 1 else None

    def reaches(self, other: "LaserSet | None") -> bool:
        """Whether it can give a model, of no narrower a range of energies than the other's."""
        own, needed = self.range_ev, other and other.range_ev
        if own and needed:
            return own[0] <= needed[0] * _SAME_LINE and own[1] >= needed[1] / _SAME_LINE
        return own is not None


def lines_of(run: Run) -> list[float | None]:
    """Rounded so that runs of one laser agree. A run without labels is on a line of its own, None."""
    return [float(f"{line:.3g}") for line in run.lines_ev] or [None]


def laser_sets(runs: Iterable[Run]) -> list[LaserSet]:
    """Of the pulse runs that are dated, oldest first."""
    spans = {run: span for run in runs if run.kind == Kind.PULSES and (span := Span.of([run]))}
    bursts: list[LaserSet] = []
    for run in sorted(spans, key=spans.__getitem__):
        alone = LaserSet([run], spans[run])
        near = bursts and bursts[-1].span.gap_s(alone.span) <= PAUSE_S
        bursts.append(_joined(bursts.pop(), alone) if near else alone)
    sets: list[LaserSet] = []
    for burst in bursts:
        continues = sets and _lines(sets[-1]).isdisjoint(_lines(burst))
        sets.append(_joined(sets.pop(), burst) if continues else burst)
    return sets


def full_sets(sets: Sequence[LaserSet]) -> list[LaserSet]:
    """Those that are calibrated by themselves. The others, such as one laser at dawn, only check a model."""
    full: list[LaserSet] = []
    for each in sets:
        if each.reaches(full[-1] if full else None):
            full.append(each)
    return full


def check_sets(runs: Iterable[Run]) -> list[LaserSet]:
    """The sets after the last full one that only repeat some of its lines."""
    sets = laser_sets(runs)
    if not (full := full_sets(sets)):
        return []
    return [each for each in sets if each.span > full[-1].span and _lines(each) <= _lines(full[-1])]


def calibration_span(runs: Iterable[Run]) -> Span | None:
    """When the lasers of a model that is trained on these runs were taken. None if any is undated."""
    pulses = [run for run in runs if run.kind == Kind.PULSES and run.records]
    whole = Span.of(pulses)
    return full[-1].span if whole and (full := full_sets(laser_sets(pulses))) else whole


def _lines(lasers: LaserSet) -> set[float | None]:
    return {line for run in lasers.runs for line in lines_of(run)}


def _joined(first: LaserSet, second: LaserSet) -> LaserSet:
    end_unix_s = max(first.span.end_unix_s, second.span.end_unix_s)
    return LaserSet(first.runs + second.runs, Span(first.span.start_unix_s, end_unix_s))
