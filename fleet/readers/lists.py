"""MazinLab beam maps and frequency lists: rows of numbers whose columns are known by their count."""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import TypeVar

from . import limits
from .cells import (
    FREQUENCY,
    Notation,
    is_blank,
    is_number,
    is_units_row,
    out_of_range,
    starts_comment,
    unit_in,
    unit_power,
)
from .errors import InputError, quoted, together
from .formats import naming
from .sheets import Row, Text, Workbook, read_sheet, require_known_spelling
from .tables import heading_key

_IDS_PER_FEEDLINE = 10_000
_BEAM_FLAGS = range(8)  # an enumeration, in which 0 is good
_NOT_PLACED = 2
_SURVEYED_ROWS = 50_000  # for the decimal mark
_GOOD_TONE = 0b01  # a bit of a frequency list's flag, in which 0 is bad
_SWITCHED_OFF_DB = 99

_FREQUENCY_LIKE = re.compile(r"\d{9}|[eE]")
_FREQUENCY_HEADINGS = {
    stem + unit: power for stem in ("freq", "frequency") for unit, power in {"": 0, **FREQUENCY.units}.items()
}

_BEAM_MAP = {3: ("id", "x", "y"), 4: ("id", "flag", "x", "y")}
_REVIEWED = ("id", "flag", "wsfreq", "mlfreq", "mlatten", "freq", "atten", "", "")
_FREQUENCY_LIST = {
    2: ("id", "freq"),
    3: ("id", "freq", "atten"),
    5: ("id", "freq", "atten", "", ""),
    7: (*_REVIEWED[:5], "", ""),
    9: _REVIEWED,
    11: (*_REVIEWED, "", ""),
}
_HEADINGS = {
    **{name: name for name in ("id", "flag", "x", "y", "wsfreq", "mlfreq", "mlatten", "freq", "atten")},
    **dict.fromkeys(("rid", "resid", "resonator", "resonatorid"), "id"),
    **dict.fromkeys(_FREQUENCY_HEADINGS, "freq"),
    **dict.fromkeys(("attenuation", "attendb", "attenuationdb"), "atten"),
    **{"rflag": "flag", "beamflag": "flag", "xcoord": "x", "ycoord": "y", "pixelx": "x", "pixely": "y"},
}


@dataclass(frozen=True, slots=True)
class Pixel:
    place: str
    id: str
    feedline: str | None
    flag: int
    x: float | None
    y: float | None


@dataclass(frozen=True, slots=True)
class ListedTone:
    place: str
    id: str
    feedline: str | None
    file: str
    frequency_hz: float  # NaN for a resonator that was never found
    attenuation_db: float | None
    played: bool


Item = TypeVar("Item", Pixel, ListedTone)


@dataclass(frozen=True)
class _Line:
    """One row, with what is needed to understand it."""

    path: Path
    place: str
    cells: dict[str, str]
    notation: Notation
    declared_feedline: str | None
    unit_hz: int

    def number(self, *columns: str) -> float:
        """The first of these columns that has a value, else NaN."""
        values = (self.notation.number(self.cells.get(column, ""), column) for column in columns)
        return next((value for value in values if math.isfinite(value)), math.nan)

    def identity(self) -> tuple[str, str | None]:
        """The ID and its feedline."""
        name = self.notation.identifier(self.cells["id"], "the ID")
        feedline, declared = feedline_of(name), self.declared_feedline
        if feedline and declared and feedline != declared:
            raise InputError(f"ID {name} is on feedline {feedline}, but the header says {declared}.")
        return name, feedline or declared


def feedline_of(name: str) -> str | None:
    """The lab's IDs are 10000 × feedline + index."""
    return (
        str(int(name) // _IDS_PER_FEEDLINE) if name.isdecimal() and int(name) >= _IDS_PER_FEEDLINE else None
    )


def read_beam_maps(paths: Sequence[Path]) -> list[Pixel]:
    return _read(paths, _BEAM_MAP, {"id", "x", "y"}, _pixel)


def read_frequency_lists(paths: Sequence[Path]) -> list[ListedTone]:
    """In the order of the rows, which is the order of the channels."""
    return _read(paths, _FREQUENCY_LIST, {"id", "freq"}, _tone)


def _pixel(line: _Line) -> Pixel:
    x, y = line.number("x"), line.number("y")
    placed = abs(x) < 1e5 and abs(y) < 1e5
    flag = 0 if placed and min(x, y) > -1 else _NOT_PLACED
    if "flag" in line.cells:
        flag = line.notation.count(line.cells["flag"], "flag")
    if flag not in _BEAM_FLAGS:
        raise InputError(f"flag is {flag}, but a beam map's flags run from 0 (good) to {_BEAM_FLAGS[-1]}.")
    if flag == 0 and not (placed and min(x, y) > -1):
        raise InputError(f"the pixel is flagged as good, but ({x:g}, {y:g}) is no position.")
    return Pixel(line.place, *line.identity(), flag, x if placed else None, y if placed else None)


def _tone(line: _Line) -> ListedTone:
    frequency_hz = round(line.number("freq", "mlfreq", "wsfreq") * line.unit_hz, 4)
    attenuation_db = line.number("atten", "mlatten")
    good = "flag" not in line.cells or bool(line.notation.count(line.cells["flag"], "flag") & _GOOD_TONE)
    on = 0 < attenuation_db < _SWITCHED_OFF_DB or not {"atten", "mlatten"} & set(line.cells)
    played = good and on and math.isfinite(frequency_hz)
    if not FREQUENCY.low <= frequency_hz <= FREQUENCY.high:
        if played:
            raise out_of_range(FREQUENCY, frequency_hz)
        frequency_hz = math.nan
    attenuation = attenuation_db if math.isfinite(attenuation_db) else None
    return ListedTone(line.place, *line.identity(), line.path.name, frequency_hz, attenuation, played)


def _read(
    paths: Sequence[Path],
    layouts: Mapping[int, Sequence[str]],
    needed: set[str],
    parse: Callable[[_Line], Item],
) -> list[Item]:
    items: dict[str, Item] = {}
    problems = []
    for path in dict.fromkeys(paths):
        try:
            with naming(str(path)):
                preamble, rows, delimiter = _split(sheet := read_sheet(path))
                columns, unit_hz = _columns(preamble, rows, delimiter, layouts, needed)
        except InputError as error:
            problems.append(error)
            continue
        notation = Notation.of((cell for _, cells in rows[:_SURVEYED_ROWS] for cell in cells[1:]), delimiter)
        declared = re.search(r"feedline\s*=\s*0*(\d{1,9})", " ".join(" ".join(cells) for cells in preamble))
        numbered = any(cells[0].isdecimal() for _, cells in rows)
        for number, cells in rows:
            place = f"{path.name}, row {number}"
            try:
                # A spreadsheet leaves an empty cell for a NaN; white space cannot.
                if len(cells) > len(columns) or (
                    len(cells) < len(columns) and (not delimiter or len(cells) < 3)
                ):
                    raise InputError(f"it has {len(cells)} columns, and the other rows {len(columns)}.")
                named = dict.fromkeys(columns, "") | dict(zip(columns, cells, strict=False))
                item = parse(_Line(path, place, named, notation, declared[1] if declared else None, unit_hz))
                require_known_spelling(sheet, item.id)
                if numbered and not re.search(r"\d", item.id):
                    raise InputError(
                        f"{quoted(item.id)} is not an ID like those of the other rows. Remove it."
                    )
                if (other := items.setdefault(item.id, item)) is not item:
                    raise InputError(f"ID {item.id} is also in {other.place}. IDs must be unique.")
            except InputError as error:
                problems.append(InputError(f"{place}: {error}"))
            if len(problems) >= limits.PROBLEMS:
                raise together(problems, f"{path.name} was read no further than row {number:,}.")
    if problems:
        raise together(problems, "Nothing was imported.")
    return list(items.values())


def _is_data(cells: list[str], pairs: bool) -> bool:
    """A title may hold a number, but neither starts with one nor holds a frequency."""
    if starts_comment(cells[0]) or len(cells) < 3 - pairs:
        return False
    if len(cells) == 2:
        return is_number(cells[1]) and bool(
            re.fullmatch(r"\S*\d\S*", cells[0]) or _FREQUENCY_LIKE.search(cells[1])
        )
    filled = [cell for cell in cells[1:] if not is_blank(cell)]
    numbers = [cell for cell in filled if is_number(cell)]
    if 2 * len(numbers) != len(filled):
        return 2 * len(numbers) > len(filled)
    return bool(numbers) and (is_number(cells[0]) or any(map(_FREQUENCY_LIKE.search, numbers)))


def _split(sheet: Text | Workbook) -> tuple[list[list[str]], list[Row], str | None]:
    """The rows above the data, the rows of data, and what separates their cells."""
    if isinstance(sheet, Workbook):
        samples: dict[str | None, list[Row]] = {
            "cells": [row for rows in sheet.sheets.values() for row in rows[:500]]
        }
    else:
        start = Text(sheet.content[:20_000].replace('"', " "))
        samples = {mark: list(start.rows(mark)) for mark in (";", "\t", ",", "|", None)}

    def score(reading: tuple[str | None, bool]) -> float:
        """Rows of two cells count only where there are few others, as a title may look like one."""
        mark, pairs = reading
        return (
            sum(_is_data(cells, pairs) for _, cells in samples[mark])
            * (1 if mark else 0.9)
            * (0.3 if pairs else 1)
        )

    delimiter, pairs = max(product(samples, (False, True)), key=score)
    if isinstance(sheet, Workbook):
        sheets = [rows for rows in sheet.sheets.values() if any(_is_data(cells, pairs) for _, cells in rows)]
        if len(sheets) > 1:
            raise InputError("several sheets hold rows of numbers. Keep one, or hide the others.")
    else:
        # An open quote in a comment must not swallow the rows below it.
        sheets = [list(Text(sheet.content.replace('"', " ")).rows(delimiter))]
    for rows in sheets:
        first = next((index for index, (_, cells) in enumerate(rows) if _is_data(cells, pairs)), None)
        if first is None:
            break
        # A row that starts with an ID is no title, however damaged the rest of it is.
        while first and re.match(r"\d{5,6}\b", rows[first - 1][1][0]):
            first -= 1
        preamble = [cells for _, cells in rows[:first]]
        data = [
            (n, cells) for n, cells in rows[first:] if not (starts_comment(cells[0]) or cells in preamble)
        ]
        return preamble, [(n, _uncommented(cells)) for n, cells in data], delimiter
    raise InputError("it has no rows of an ID and numbers, as a beam map or a frequency list has.")


def _uncommented(cells: list[str]) -> list[str]:
    return cells[: next((index for index, cell in enumerate(cells) if starts_comment(cell)), None)]


def _headings(cells: list[str]) -> list[str]:
    """Split at spaces, `Freq (MHz)` is two cells."""
    headings: list[str] = []
    for cell in cells:
        if cell.startswith(("(", "[")) and headings and heading_key(headings[-1]) in _HEADINGS:
            headings[-1] += cell
        elif cell != "#":
            headings.append(cell)
    return headings


def _frequency_power(headings: list[str], units: list[str]) -> int:
    # White space keeps no empty cells, so the unit is found by what it is and not by where.
    under = next((unit for unit in units if unit_in(unit) in FREQUENCY.units), "")
    keys = [key for key in map(heading_key, headings) if key.endswith("hz") and key in _FREQUENCY_HEADINGS]
    return unit_power(FREQUENCY, _FREQUENCY_HEADINGS[keys[0]] if keys else None, under) or 0


def _kind_of(named: list[str], rows: list[Row], width: int) -> Mapping[int, Sequence[str]] | None:
    """The layouts of what a file seems to be. Three columns may be either, and then the numbers tell."""
    if {"x", "y"} <= set(named) or (width == 4 and "freq" not in named):
        return _BEAM_MAP
    if width != 3:
        return _FREQUENCY_LIST if width in _FREQUENCY_LIST else None
    second = [cells[1] for _, cells in rows[:100] if len(cells) > 1 and is_number(cells[1])]
    if "freq" in named or any(abs(Notation(".").number(cell, "")) >= FREQUENCY.low for cell in second):
        return _FREQUENCY_LIST
    pixels = all(re.fullmatch(r"\d{1,3}", cell) for cell in second)
    return _BEAM_MAP if pixels and not any(named) else None


def _columns(
    preamble: list[list[str]],
    rows: list[Row],
    delimiter: str | None,
    layouts: Mapping[int, Sequence[str]],
    needed: set[str],
) -> tuple[Sequence[str], int]:
    """What each column holds, and the unit of the frequencies in hertz."""
    widths = Counter(len(cells) for _, cells in rows)
    width = widths.most_common(1)[0][0]
    # The lab's own headers do not always match the rows under them, so a header counts only if it fits.
    units: list[str] = []
    if len(preamble) > 1 and is_units_row(last := _headings(preamble[-1])):
        preamble, units = preamble[:-1], last
    headings = _headings(preamble[-1]) if preamble else []
    named = [_HEADINGS.get(heading_key(heading), "") for heading in headings]
    plain = bool(preamble) and not starts_comment(preamble[-1][0])
    if plain and needed <= set(named[: max(widths)]):
        named = named[: max(widths)]  # Last columns that no row fills are as good as absent.
    if needed <= set(named) and (len(named) == width or (plain and len(named) > width)):
        return named, 10 ** _frequency_power(headings, units)
    if plain and needed <= set(named) and delimiter == ",":
        raise InputError(
            f"its rows have {width} cells, and its header {len(named)}. Do its numbers hold commas?"
        )
    if _kind_of(named, rows, width) not in (None, layouts):
        other = (
            "a frequency list: use import-tones" if layouts is _BEAM_MAP else "a beam map: use import-beammap"
        )
        raise InputError(f"its rows have {width} columns. It looks like {other}.")
    if width == 7 and any(
        len(cells) == 7 and len(re.findall(r"\d", cells[5].split(".")[0])) > 5 for _, cells in rows
    ):
        width = 9  # The sixth column is a frequency and not a score: the scores were blank.
    if width not in layouts:
        raise InputError(
            f"its rows have {width} columns, where {' or '.join(map(str, layouts))} are expected."
        )
    if (
        len(named) == width
        and any(name not in ("", usual) for name, usual in zip(named, layouts[width], strict=True))
        and plain
    ):
        raise InputError(f"its header has no column named {' or '.join(sorted(needed - set(named)))}.")
    return layouts[width], 1
