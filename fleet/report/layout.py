"""Which cell of the pixel map each resonator takes."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ..queries.boards import in_feedline_order
from ..queries.status import ResonatorStatus

_ASPECT = 1.8  # columns per row
_MOST_CELLS_EACH = 16  # an emptier grid would be unreadable


@dataclass(frozen=True)
class Band:
    """A labelled range of rows."""

    label: str
    first_row: int
    rows: int


@dataclass(frozen=True)
class Layout:
    name: str
    x_title: str
    y_title: str
    x0: float  # the x of column 0
    dx: float
    y0: float
    square: bool
    bands: list[Band]
    column: list[int]  # of each resonator
    row: list[int]


def layouts(statuses: Sequence[ResonatorStatus], unplaced: Collection[str]) -> list[Layout]:
    """The beam map, if it places any pixel, then the feedlines. It failed to place those in `unplaced`."""
    return [layout for layout in (_beam_map(statuses, unplaced), _by_feedline(statuses)) if layout]


def _beam_map(statuses: Sequence[ResonatorStatus], unplaced: Collection[str]) -> Layout | None:
    """Resonators with no position, or with one that is taken, go in rows below the array."""
    owners: dict[tuple[int, int], int] = {}
    for index, status in enumerate(statuses):
        if status.pixel_x is not None and status.pixel_y is not None and status.id not in unplaced:
            owners.setdefault((math.floor(status.pixel_x), math.floor(status.pixel_y)), index)
    if not owners:
        return None
    (x0, x1), (y0, y1) = ((min(axis), max(axis)) for axis in zip(*owners, strict=True))
    if (x1 - x0 + 1) * (y1 - y0 + 1) > max(_MOST_CELLS_EACH * len(statuses), 2**16):
        return None
    rest = sorted(set(range(len(statuses))) - set(owners.values()))
    width = max(x1 - x0 + 1, math.isqrt(len(rest)))
    bands = [Band("not placed", 0, math.ceil(len(rest) / width))] if rest else []
    lift = bands[0].rows + 1 + (y1 - y0) // 50 if rest else 0
    cells = {index: (x - x0, y - y0 + lift) for (x, y), index in owners.items()}
    cells |= {index: (place % width, place // width) for place, index in enumerate(rest)}
    column, row = zip(*(cells[index] for index in range(len(statuses))), strict=True)
    return Layout("Beam map", "x (pixels)", "y (pixels)", x0, 1, y0 - lift, True, bands, [*column], [*row])


def _by_feedline(statuses: Sequence[ResonatorStatus]) -> Layout | None:
    """Each feedline is a band, in which resonators of nearly one frequency are stacked."""
    members: dict[str | None, list[int]] = defaultdict(list)
    for index in sorted(range(len(statuses)), key=lambda i: statuses[i].frequency_hz or math.inf):
        members[statuses[index].feedline].append(index)
    if not members:
        return None
    longest = max(map(len, members.values()))
    columns = min(math.ceil(math.sqrt(_ASPECT * len(statuses))), longest)

    frequency_ghz = np.array([status.frequency_hz or np.nan for status in statuses]) / 1e9
    if (span := float(np.ptp(frequency_ghz))) > 0:
        low, step = float(frequency_ghz.min()), span / columns
        column = np.minimum((frequency_ghz - low) // step, columns - 1).astype(int).tolist()
        layout = _stack(members, column, "Frequency (GHz)", low + step / 2, step)
        if columns * (max(layout.row) + 1) <= _MOST_CELLS_EACH * len(statuses):
            return layout

    column, depth = [0] * len(statuses), math.ceil(longest / columns)
    for indices in members.values():
        for place, index in enumerate(indices):
            column[index] = place // depth
    return _stack(members, column, "Place on the feedline, by frequency or else ID (count)", 1, depth)


def _stack(
    members: dict[str | None, list[int]], column: list[int], title: str, x0: float, dx: float
) -> Layout:
    row, bands, first_row = [0] * len(column), [], 0
    for feedline in in_feedline_order(members):
        heights: Counter[int] = Counter()
        for index in members[feedline]:
            row[index] = first_row + heights[column[index]]
            heights[column[index]] += 1
        bands.append(Band(feedline or "none", first_row, max(heights.values())))
        first_row += bands[-1].rows + 1
    return Layout("Feedline and frequency", title, "Feedline", x0, dx, 0, False, bands, column, row)
