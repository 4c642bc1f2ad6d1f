"""The manifest: which file holds which resonator's pulses, and at what energy."""

import difflib
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path, PureWindowsPath

from ...model.pulses import HC_EV_NM
from ..store import Kind
from .cells import ENERGY, FREQUENCY, SAMPLE_RATE, WAVELENGTH, Notation, identifier, is_blank
from .errors import InputError, quoted
from .formats import READERS, naming
from .recording import Request
from .sheets import CODE_PAGES, Row, Text, Workbook, read_sheet

_QUANTITIES = {
    "wavelength": WAVELENGTH,
    "energy": ENERGY,
    "samplerate": SAMPLE_RATE,
    "samplingrate": SAMPLE_RATE,
    "frequency": FREQUENCY,
    "freq": FREQUENCY,
}
_COUNTS = ("channel", "trigger_index", "record_samples")
_NAMES = ("resonator", "file", "feedline")
_OTHERS = (*_NAMES, *_COUNTS, "kind", "format", "monitor_channels")

# A heading's letters and digits -> its column, and the power of ten of its unit. A bare energy has none.
_HEADINGS: dict[str, tuple[str, int | None]] = {
    **{name.replace("_", ""): (name, 0) for name in _OTHERS},
    **{alias: ("resonator", 0) for alias in ("resonatorid", "resid")},
    **{alias: ("file", 0) for alias in ("filename", "filepath")},
    **{stem: (kind.name, None if kind is ENERGY else 0) for stem, kind in _QUANTITIES.items()},
    **{stem + u: (kind.name, power) for stem, kind in _QUANTITIES.items() for u, power in kind.units.items()},
}
_KINDS = {"pulses": Kind.PULSES, "pulse": Kind.PULSES, "noise": Kind.NOISE}
_TITLE_ROWS = 50


@dataclass(frozen=True, slots=True)
class Entry:
    """One file's part in one resonator's data."""

    place: str  # for messages: "runs.csv, row 14"
    resonator: str
    file: str  # as written, with forward slashes
    path: Path
    request: Request
    feedline: str | None = None
    frequency_hz: float | None = None


@dataclass
class Listing:
    entries: list[Entry] = field(default_factory=list)
    problems: list[InputError] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Table:
    headings: list[str]
    rows: list[Row]
    delimiter: str | None

    def cells(self, *columns: str) -> list[str]:
        wanted = [index for index, text in enumerate(self.headings) if _column(text) in columns]
        return [cells[index] for _, cells in self.rows for index in wanted if index < len(cells)]


def read_manifest(path: Path, encoding: str | None = None) -> Listing:
    """The good rows, and a problem for each bad one. A fault of the whole file is raised."""
    listing = Listing()
    with naming(str(path)):
        sheet = read_sheet(path, encoding)
        table = _find_table(sheet)
        if isinstance(sheet, Text) and sheet.code_page_guessed:
            table = _settle_code_page(path, table, listing)
        columns = _columns(table.headings, listing)
        if not table.rows:
            raise InputError("it has a header, but no rows.")
    notation = Notation.of(table.cells(*(kind.name for kind in _QUANTITIES.values())), table.delimiter)
    for number, cells in table.rows:
        place = f"{path.name}, row {number}"
        try:
            if len(cells) > len(table.headings):
                raise InputError(
                    f"it has {len(cells)} cells, and the header {len(table.headings)}. "
                    "Put quotes round a cell that holds the separator."
                )
            given = {
                name: (cells[index], power)
                for name, (index, power) in columns.items()
                if index < len(cells) and (name in _NAMES[:2] or not is_blank(cells[index]))
            }
            listing.entries.append(_entry(place, path.parent, given, notation))
        except InputError as error:
            listing.problems.append(InputError(f"{place}: {error}"))
    return listing


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())


def _column(heading: str) -> str | None:
    return _HEADINGS.get(_key(heading), (None,))[0]


def _find_table(sheet: Text | Workbook) -> _Table:
    if isinstance(sheet, Workbook):
        readings = [(iter(rows), None) for rows in sheet.sheets.values()]
    else:
        readings = [(sheet.rows(delimiter), delimiter) for delimiter in (",", ";", "\t", "|", None)]
    tables, closest, faults = [], (0, []), []
    for rows, delimiter in readings:
        try:
            for _, cells in islice(rows, _TITLE_ROWS):
                known = [name for name in map(_column, cells) if name]
                # Split at spaces, a title could pass for a header.
                prose = isinstance(sheet, Text) and delimiter is None and len(known) < len(cells)
                if {"resonator", "file"} <= set(known) and not prose:
                    tables.append(_Table(cells, list(_body(rows, cells)), delimiter))
                    break
                closest = max(closest, (len(known), cells), key=lambda found: found[0])
        except InputError as error:
            faults.append(error)
        if tables and isinstance(sheet, Text):
            break
    if len(tables) > 1:
        raise InputError("several sheets have resonator and file columns. Keep one, or hide the others.")
    if tables:
        return tables[0]
    if faults:
        raise faults[0]
    missing = [name for name in ("resonator", "file") if name not in map(_column, closest[1])]
    found = f" Its columns are {', '.join(map(quoted, closest[1][:12]))}." if closest[0] else ""
    raise InputError(
        f"it has no column named {' or '.join(missing or ['resonator'])}.{found} "
        "A manifest starts with a header such as resonator,file,wavelength_nm."
    )


def _body(rows: Iterator[Row], headings: list[str]) -> Iterator[Row]:
    """Without comments, and without the header again where two manifests were joined."""
    for number, cells in rows:
        comment = cells[0].startswith("# ") or (cells[0].startswith("#") and len(cells) == 1)
        if not comment and cells != headings:
            yield number, cells


def _settle_code_page(path: Path, table: _Table, listing: Listing) -> _Table:
    """Where the code page matters, the one under which the files that the manifest names exist."""
    foreign = [cell for cell in table.cells(*_NAMES) if not cell.isascii()]
    if not foreign:
        return table
    fitting: dict[tuple[str, ...], tuple[str, _Table]] = {}
    for code_page in CODE_PAGES:
        with suppress(InputError):
            candidate = _find_table(read_sheet(path, code_page))
            files = [cell for cell in candidate.cells("file") if not cell.isascii()]
            if files and all(os.path.exists(_locate(path.parent, file)) for file in files):  # noqa: PTH110
                fitting.setdefault(tuple(candidate.cells(*_NAMES)), (code_page, candidate))
    if len(fitting) != 1:
        raise InputError(
            f"it is not UTF-8, and what {quoted(foreign[0])} says depends on the code page. "
            "Save it as CSV UTF-8, or name its encoding, as in --encoding cp1252."
        )
    [(code_page, table)] = fitting.values()
    listing.notes.append(f"{path.name} was read as {code_page}, in which its file names exist.")
    return table


def _columns(headings: list[str], listing: Listing) -> dict[str, tuple[int, int | None]]:
    """Each column's index, and the power of ten of its unit."""
    columns, ignored = {}, []
    for index, heading in enumerate(headings):
        name, power = _HEADINGS.get(_key(heading), (None, 0))
        if name in columns:
            raise InputError(f"it has two columns for {name}. Remove one.")
        if name:
            columns[name] = (index, power)
        elif heading:
            ignored.append(heading)
    for heading in ignored:
        for close in difflib.get_close_matches(_key(heading)[:40], _HEADINGS, n=1, cutoff=0.85):
            if (meant := _HEADINGS[close][0]) not in columns:
                raise InputError(f"the column {quoted(heading)} is not known; did you mean {meant}?")
    if ignored:
        listing.notes.append(f"Columns that were ignored: {', '.join(map(quoted, ignored))}.")
    return columns


def _entry(place: str, folder: Path, given: dict[str, tuple[str, int | None]], notation: Notation) -> Entry:
    cells = {name: cell for name, (cell, _) in given.items()}
    resonator = identifier(cells.get("resonator", ""), "resonator")
    file = cells.get("file", "").replace("\\", "/")
    if not file or "\n" in file:
        raise InputError("file runs over several lines. Is a quote left open?" if file else "file is empty.")
    wavelengths_nm, energies_ev, rates_hz, frequencies_hz = (
        notation.measures(cells[kind.name], kind, given[kind.name][1]) if kind.name in cells else []
        for kind in (WAVELENGTH, ENERGY, SAMPLE_RATE, FREQUENCY)
    )
    counts = {name: notation.count(cells[name], name) for name in _COUNTS if name in cells}
    if (kind := cells.get("kind", "").casefold()) and kind not in _KINDS:
        raise InputError(f"kind is {quoted(cells['kind'])}, but must be pulses or noise.")
    if (format := cells.get("format", "").casefold()) and format not in READERS:
        raise InputError(f"format is {quoted(cells['format'])}, but must be one of {', '.join(READERS)}.")
    monitors = re.findall(r"[^\s,;]+", cells.get("monitor_channels", ""))
    request = Request(
        format=format or None,
        kind=_KINDS.get(kind),
        channel=counts.get("channel"),
        monitor_channels=tuple(notation.count(word, "monitor_channels") for word in monitors),
        sample_rate_hz=next(iter(rates_hz), None),
        trigger_index=counts.get("trigger_index"),
        record_samples=counts.get("record_samples"),
        lines_ev=_lines(wavelengths_nm, energies_ev),
    )
    feedline = identifier(cells["feedline"], "feedline") if "feedline" in cells else None
    path = _locate(folder, cells["file"])
    return Entry(place, resonator, file, path, request, feedline, next(iter(frequencies_hz), None))


def _lines(wavelengths_nm: list[float], energies_ev: list[float]) -> tuple[float, ...]:
    from_wavelengths, energies_ev = sorted({HC_EV_NM / nm for nm in wavelengths_nm}), sorted(set(energies_ev))
    if from_wavelengths and energies_ev:
        pairs = zip(from_wavelengths, energies_ev, strict=False)
        if len(from_wavelengths) != len(energies_ev) or any(abs(a / b - 1) > 0.01 for a, b in pairs):
            raise InputError("wavelength_nm and energy_ev disagree. Give one of them.")
    return tuple(from_wavelengths or energies_ev)


def _locate(folder: Path, written: str) -> Path:
    """The file that Windows or macOS would have opened, or else the path as it is written."""
    windows = PureWindowsPath(written)
    path = folder / written.replace("\\", "/")
    if os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a name that is too long)
        return path
    # A drive of another machine: the longest end of the path that exists beside the manifest.
    ends = (
        [windows.parts[i:] for i in range(1, min(len(windows.parts), 32))]
        if windows.drive
        else [windows.parts]
    )
    for parts in ends:
        found = folder
        with suppress(OSError, ValueError):
            for part in parts:
                if not (found / part).exists():
                    [part] = [other.name for other in found.iterdir() if _folded(other.name) == _folded(part)]
                found /= part
            return found
    return path


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
