"""An array's resonators on MKIDPipeline's grid of pixels, with its flags."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..catalog.detectors import natural_order
from .models import Position
from .result import ObservedResonator, Use

# A flag's bit is its place here. The pipeline's later steps refuse a table that lacks one of theirs.
_BEAM_FLAGS = ("noDacTone", "failed", "yFailed", "xFailed", "double", "wrongFeedline", "duplicatePixel")
_WAVECAL_FLAGS = (
    *("bad", "failed_validation", "failed_convergence", "not_monotonic", "not_enough_histogram_fits"),
    *("not_attempted", "no_histograms", "histogram_fit_problems", "linear", "quadratic"),
)
FLAGS = (
    *(f"beammap.{name}" for name in _BEAM_FLAGS),  # a beam map's flags 1 to 7
    *(f"wavecal.{name}" for name in _WAVECAL_FLAGS),
    *("pixcal.hot", "pixcal.cold", "pixcal.dead", "flatcal.bad", "flatcal.not_all_weights_valid"),
    *("venom.masked", "venom.stale", "venom.mismatched"),
)

_LARGEST_GRID = 2**22
_INSTRUMENTS = {"MEC": (140, 146), "XKID": (80, 125)}  # their columns and rows, as the pipeline has them
_NAMES = {"mec": "MEC", "xkid": "XKID", "darkness": "XKID"}
_MOST_OF_AXIS = 0.8


@dataclass(frozen=True)
class Grid:
    """Every cell has a resID of its own, as the pipeline needs, and every resonator a cell."""

    instrument: str
    res_ids: dict[str, int]
    cells: dict[str, tuple[int, int]]
    map: np.ndarray  # (x, y)
    flag: np.ndarray
    notes: list[str]

    @classmethod
    def of(
        cls, resonators: Sequence[ObservedResonator], beam_map: Mapping[str, Position], array: str
    ) -> Self:
        observed = {resonator.id: resonator for resonator in resonators}
        names = sorted(observed.keys() | beam_map.keys(), key=natural_order)
        res_ids = {name: int(name) for name in names if _is_res_id(name)}
        # Pipelines take resID // 10000 for the feedline, so spare ones begin a feedline of their own.
        spare = itertools.count((max(res_ids.values(), default=0) // 10_000 + 1) * 10_000)
        renamed = [name for name in names if name not in res_ids]
        res_ids |= zip(renamed, spare, strict=False)
        instrument, size = _instrument(array, beam_map)
        cells, homeless = _cells(names, beam_map, size)
        shape = [max(axis) + 1 for axis in zip(*cells.values(), (size[0] - 1, size[1] - 1), strict=True)]
        grid, flag = np.zeros(shape, np.int64), np.full(shape, _bit("beammap.noDacTone"), np.int64)
        taken = np.zeros(shape, bool)
        for name, cell in cells.items():
            beam_flag = beam_map[name].flag if name in beam_map else 0
            grid[cell], taken[cell], flag[cell] = res_ids[name], True, _flags(observed.get(name))
            if 0 < beam_flag <= len(_BEAM_FLAGS):
                flag[cell] |= 1 << (beam_flag - 1)
            elif beam_flag or (beam_map and name in homeless):
                flag[cell] |= _bit("beammap.failed")
        grid[~taken] = list(itertools.islice(spare, int((~taken).sum())))
        notes = []
        if renamed:
            first = f"{renamed[0]} is {res_ids[renamed[0]]}"
            notes.append(f"IDs that are no whole numbers, and were given resIDs: {len(renamed):,}. {first}.")
        if homeless:
            notes.append(f"Resonators with no pixel of their own, put in spare cells: {len(homeless):,}.")
        if size == _INSTRUMENTS[instrument] != tuple(shape):
            notes.append(
                f"There are more resonators than {instrument} has pixels, so its grid has extra rows."
            )
        return cls(instrument, res_ids, cells, grid, flag, notes)


def _is_res_id(name: str) -> bool:
    return name.isascii() and name.isdecimal() and str(int(name)) == name and int(name) < 2**31


def _instrument(array: str, beam_map: Mapping[str, Position]) -> tuple[str, tuple[int, int]]:
    """The instrument, known by the array's name or size, and its grid. Other arrays get one that just fits.

    Only measured positions count, as beam maps park their failed pixels anywhere.
    """
    measured = [(x, y) for x, y, flag in beam_map.values() if not flag and max(x, y) ** 2 < _LARGEST_GRID]
    columns, rows = (max(int(max(axis)) + 1, 0) for axis in zip(*measured, (-1, -1), strict=True))
    named = _NAMES.get(re.split(r"[^a-z]", array.casefold())[0])
    for instrument, (width, height) in _INSTRUMENTS.items():
        fills = min(columns / width, rows / height) > _MOST_OF_AXIS
        if columns <= width and rows <= height and (named == instrument or (fills and not named)):
            return instrument, (width, height)
    return named or "MEC", (columns, rows)


def _cells(
    names: Sequence[str], beam_map: Mapping[str, Position], size: tuple[int, int]
) -> tuple[dict[str, tuple[int, int]], set[str]]:
    """Measured positions come first. Whoever is left fills the gaps, and then further rows."""
    owners: dict[tuple[int, int], str] = {}
    for name in sorted(
        (name for name in names if name in beam_map), key=lambda name: beam_map[name].flag != 0
    ):
        x, y, _ = beam_map[name]
        if 0 <= x < size[0] and 0 <= y < size[1]:
            owners.setdefault((int(x), int(y)), name)
    cells = {name: cell for cell, name in owners.items()}
    homeless = [name for name in names if name not in cells]
    width = size[0] or math.ceil(math.sqrt(len(names)))
    free = (cell for y in itertools.count() for x in range(width) if (cell := (x, y)) not in owners)
    return cells | dict(zip(homeless, free, strict=False)), set(homeless)


def _bit(name: str) -> int:
    return 1 << FLAGS.index(name)


def _flags(resonator: ObservedResonator | None) -> int:
    if resonator is None:
        return _bit("beammap.noDacTone")
    raised = {
        "wavecal.bad": resonator.state != Use.OBSERVED,
        "wavecal.failed_validation": resonator.stale or resonator.mismatched,
        "venom.masked": resonator.state == Use.MASKED,
        "venom.stale": resonator.stale,
        "venom.mismatched": resonator.mismatched,
    }
    return sum(_bit(name) for name, on in raised.items() if on)
