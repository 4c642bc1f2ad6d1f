"""The manifest: which file holds which resonator's pulses, and at what energy."""

import difflib
import hashlib
import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from pathlib import Path

from ...model.pulses import HC_EV_NM
from ...model.readout.setup import Readout
from ..store import Kind
from . import limits
from .cells import ENERGY, FREQUENCY, SAMPLE_RATE, WAVELENGTH, Notation, identifier, is_blank, unit_power
from .errors import IncompleteFileError, InputError, quoted, together
from .formats import READERS, is_pulse_file, naming, pulse_files_among
from .frames import Frame, as_sheet
from .paths import Locator, is_pattern
from .recording import Request, check_start
from .sheets import CODE_PAGES, Text, read_sheet
from .tables import Table, find_table, heading_key

AnyManifest = str | os.PathLike[str] | Frame

_QUANTITIES = {
    "wavelength": WAVELENGTH,
    "energy": ENERGY,
    "samplerate": SAMPLE_RATE,
    "samplingrate": SAMPLE_RATE,
    "frequency": FREQUENCY,
    "freq": FREQUENCY,
}
_COUNTS = ("channel", "trigger_index", "record_samples")
_NEEDED = ("resonator", "file")
_NAMES = (*_NEEDED, "feedline")
_OTHERS = (*_NAMES, *_COUNTS, "kind", "format", "dataset", "monitor_channels", "peaks", "start_unix_s")
_OTHERS += ("rotation_rad", "centre_i", "centre_q")

# A heading's letters and digits -> its column, and the power of ten of its unit. A bare quantity has none.
_HEADINGS: dict[str, tuple[str, int | None]] = {
    **{name.replace("_", ""): (name, 0) for name in _OTHERS},
    **{alias: ("resonator", 0) for alias in ("resonatorid", "resid")},
    **{alias: ("file", 0) for alias in ("filename", "filepath")},
    **{alias: ("rotation_rad", 0) for alias in ("phaseoffset", "phaseoffsetrad")},
    **{stem + axis: (f"centre_{axis}", 0) for stem in ("center", "loopcenter") for axis in "iq"},
    **{stem: (kind.name, None) for stem, kind in _QUANTITIES.items()},
    **{stem + u: (kind.name, power) for stem, kind in _QUANTITIES.items() for u, power in kind.units.items()},
}
_KINDS = {"pulses": Kind.PULSES, "pulse": Kind.PULSES, "noise": Kind.NOISE, "sweep": Kind.SWEEP}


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
    source: Path = Path()  # the manifest. A DataFrame is given a name in the working directory.
    sha256: str = ""  # of the manifest


def read_manifest(
    manifest: AnyManifest, encoding: str | None = None, most_problems: int | None = None
) -> Listing:
    """The good rows, and a problem for each bad one. A fault of the whole file is raised.

    So are the problems so far, once `most_problems` rows are bad or name no file that exists. The paths in a
    DataFrame start from the working directory.
    """
    is_frame = isinstance(manifest, Frame)
    path = Path.cwd() / "DataFrame" if is_frame else Path(manifest).expanduser()
    listing, locator = Listing(source=path), Locator(path.parent)
    name = "The DataFrame" if is_frame else str(path)
    with naming(name):
        if is_frame:
            sheet = as_sheet(manifest)
            listing.sha256 = hashlib.sha256(ascii(sheet).encode()).hexdigest()
            listing.source = path.with_name(f"{path.name}-{listing.sha256[:12]}")
        else:
            _refuse_pulse_file(path)
            sheet = read_sheet(path, encoding)
            listing.sha256 = hashlib.sha256(path.read_bytes()).hexdigest()
        table = find_table(sheet, _NEEDED, _column)
        if isinstance(sheet, Text) and sheet.code_page_guessed:
            table = _settle_code_page(path, table, listing, locator)
        _check_other_columns(table, listing)
        powers = _unit_powers(table)
    quantities = dict.fromkeys(table.cells(*(kind.name for kind in _QUANTITIES.values())))
    notation, absent = Notation.of(quantities, table.delimiter), []
    for number, row in table.rows:
        place = f"{path.name}, row {number}"
        try:
            cells = {
                column: cell
                for column, cell in table.by_column(row).items()
                if column in _NEEDED or not is_blank(cell)
            }
            entry = _entry(place, locator, cells, powers, notation)
            if not (os.path.isfile(entry.path) or is_pattern(entry.file) or os.path.isdir(entry.path)):  # noqa: PTH112, PTH113
                absent.append(IncompleteFileError(f"{place}: {entry.file}: there is no such file."))
            listing.entries += _each_file(entry, locator, listing.notes)
        except InputError as error:
            listing.problems.append(type(error)(f"{place}: {error}"))
        if most_problems and len(listing.problems) + len(absent) >= most_problems:
            raise together(listing.problems + absent, f"{path.name} was read no further than row {number:,}.")
        with naming(name):
            limits.check(len(listing.entries), limits.TABLE_ROWS, "files")
    return listing


def _refuse_pulse_file(path: Path) -> None:
    if is_pulse_file(path):
        name = f'"{path.name}"' if "," in path.name else path.name
        raise InputError(
            "it is a pulse file. Give a manifest instead: a CSV file beside it that says whose pulses each "
            "file holds, and at what wavelength. For example:\n\n"
            f"    resonator,file,wavelength_nm\n    my-resonator,{name},808\n"
        )


def _unit_powers(table: Table) -> dict[str, int | None]:
    """Of each column of quantities. Only an energy has no usual unit."""
    powers, quantities = {}, {kind.name: kind for kind in _QUANTITIES.values()}
    for heading, unit in zip_longest(table.headings, table.units[: len(table.headings)], fillvalue=""):
        name, power = _HEADINGS.get(heading_key(heading), ("", None))
        if name in quantities:
            power = unit_power(quantities[name], power, unit)
            powers[name] = 0 if power is None and name != ENERGY.name else power
    return powers


def _each_file(entry: Entry, locator: Locator, notes: list[str]) -> list[Entry]:
    """The entry, or one for each pulse file of its folder or pattern."""
    paths = locator.expand(entry.file, entry.path)
    if paths is None:
        return [entry]
    files = pulse_files_among(paths)
    if not files:
        raise IncompleteFileError(f"{entry.file}: no pulse file is there.")
    if others := len(paths) - len(files):
        notes.append(
            f"{entry.file}: {others:,} of the {len(paths):,} things there are no pulse files of their own."
        )
    return [replace(entry, file=locator.as_written(path, entry.file), path=path) for path in files]


def _column(heading: str) -> str | None:
    return _HEADINGS.get(heading_key(heading), (None,))[0]


def _settle_code_page(path: Path, table: Table, listing: Listing, locator: Locator) -> Table:
    """Where the code page matters, the one under which the files that the manifest names exist."""
    foreign = [cell for cell in table.cells(*_NAMES) if not cell.isascii()]
    if not foreign:
        return table
    fitting: dict[tuple[str, ...], tuple[str, Table]] = {}
    for code_page in CODE_PAGES:
        with suppress(InputError):
            candidate = find_table(read_sheet(path, code_page), _NEEDED, _column)
            files = [cell for cell in candidate.cells("file") if not cell.isascii()]
            if files and all(os.path.exists(locator.find(file)) for file in files):  # noqa: PTH110
                fitting.setdefault(tuple(candidate.cells(*_NAMES)), (code_page, candidate))
    if len(fitting) != 1:
        raise InputError(
            f"it is not UTF-8, and what {quoted(foreign[0])} says depends on the code page. "
            "Save it as CSV UTF-8, or name its encoding, as in --encoding cp1252."
        )
    [(code_page, table)] = fitting.values()
    listing.notes.append(f"{path.name} was read as {code_page}, in which its file names exist.")
    return table


def _check_other_columns(table: Table, listing: Listing) -> None:
    ignored = [
        text for text, column in zip(table.headings, table.columns, strict=True) if text and not column
    ]
    for heading in ignored:
        for close in difflib.get_close_matches(heading_key(heading)[:40], _HEADINGS, n=1, cutoff=0.85):
            if (meant := _HEADINGS[close][0]) not in table.columns:
                raise InputError(f"the column {quoted(heading)} is not known; did you mean {meant}?")
    if ignored:
        listing.notes.append(f"Columns that were ignored: {', '.join(map(quoted, ignored))}.")


def _entry(
    place: str, locator: Locator, cells: dict[str, str], powers: dict[str, int | None], notation: Notation
) -> Entry:
    resonator = notation.identifier(cells["resonator"], "resonator")
    file = cells["file"].replace("\\", "/")
    if not file or "\n" in file:
        raise InputError("file runs over several lines. Is a quote left open?" if file else "file is empty.")
    wavelengths_nm, energies_ev, rates_hz, frequencies_hz = (
        notation.measures(cells[kind.name], kind, powers[kind.name]) if kind.name in cells else []
        for kind in (WAVELENGTH, ENERGY, SAMPLE_RATE, FREQUENCY)
    )
    counts = {name: notation.count(cells[name], name) for name in _COUNTS if name in cells}
    if (kind := cells.get("kind", "").casefold()) and kind not in _KINDS:
        raise InputError(f"kind is {quoted(cells['kind'])}, but must be pulses, noise or sweep.")
    if (format := cells.get("format", "").casefold()) and format not in READERS:
        raise InputError(f"format is {quoted(cells['format'])}, but must be one of {', '.join(READERS)}.")
    monitors = re.findall(r"[^\s,;]+", cells.get("monitor_channels", ""))
    peaks = [notation.count(word, "peaks", 1) for word in re.findall(r"[^\s,;]+", cells.get("peaks", ""))]
    if len(set(peaks)) < len(peaks):
        raise InputError(f"peaks is {quoted(cells['peaks'])}. Each line needs a peak of its own.")
    start = cells.get("start_unix_s")
    request = Request(
        format=format or None,
        dataset=cells.get("dataset"),
        kind=_KINDS.get(kind),
        channel=counts.get("channel"),
        monitor_channels=tuple(notation.count(word, "monitor_channels") for word in monitors),
        sample_rate_hz=next(iter(rates_hz), None),
        trigger_index=counts.get("trigger_index"),
        record_samples=counts.get("record_samples"),
        lines_ev=_lines(wavelengths_nm, energies_ev),
        start_unix_s=None if start is None else check_start(notation.seconds(start, "start_unix_s")),
        peaks=tuple(peaks),
        readout=_readout(cells, notation),
    )
    feedline = identifier(cells["feedline"], "feedline") if "feedline" in cells else None
    path = locator.find(cells["file"])
    return Entry(place, resonator, file, path, request, feedline, next(iter(frequencies_hz), None))


def _readout(cells: dict[str, str], notation: Notation) -> Readout:
    bounds = {"rotation_rad": (2 * math.pi, "radians"), "centre_i": (1, "shares of full scale")}
    values = {}
    for name, (limit, unit) in (bounds | {"centre_q": bounds["centre_i"]}).items():
        if name in cells:
            values[name] = notation.number(cells[name], name)
            if not abs(values[name]) <= limit:
                raise InputError(f"{name} is {quoted(cells[name])}. Give {unit}, within ±{limit:.3g}.")
    if ("centre_i" in values) != ("centre_q" in values):
        raise InputError("the centre needs both centre_i and centre_q.")
    centre = complex(values["centre_i"], values["centre_q"]) if "centre_i" in values else None
    return Readout(None, values.get("rotation_rad"), centre)


def _lines(wavelengths_nm: list[float], energies_ev: list[float]) -> tuple[float, ...]:
    from_wavelengths, energies_ev = sorted({HC_EV_NM / nm for nm in wavelengths_nm}), sorted(set(energies_ev))
    if from_wavelengths and energies_ev:
        pairs = zip(from_wavelengths, energies_ev, strict=False)
        if len(from_wavelengths) != len(energies_ev) or any(abs(a / b - 1) > 0.01 for a, b in pairs):
            raise InputError("wavelength_nm and energy_ev disagree. Give one of them.")
    return tuple(from_wavelengths or energies_ev)
