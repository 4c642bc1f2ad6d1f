"""Numbers and names as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import repeat, zip_longest
from typing import Self

from ..catalog.detectors import NAME_LENGTH
from .errors import InputError, quoted
from .sheets import Exact

_BLANKS = {"", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "none", "null"}
_SPREADSHEET_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|N/A)")
_LONGEST_NUMBER = 40
# 1,310 and 1.310 are each a fraction in some countries and a whole number in others.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = r"[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
_WRITTEN = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|{_GROUPED.format(f'[{other}]')})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d{{1,3}})?"
    )
    for mark, other in (".,", ",.")
}
_GROUP_GAP = re.compile(r"(?<=\d)['’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_VALUE = re.compile(
    r"([+-]?[.,]?\d(?:[\d.,]*\d)?\.?(?:[eE][+-]?\d+)?)\s*([^\W\d_]+(?:/s)?)?(?:\s*[;,/+&]\s*|\s+|$)"
)


@dataclass(frozen=True)
class Quantity:
    name: str
    units: Mapping[str, int]  # powers of ten, by lower-case symbol
    low: float
    high: float
    advice: str


WAVELENGTH = Quantity(
    "wavelength_nm",
    {"nm": 0, "um": 3, "μm": 3, "micron": 3, "microns": 3, "m": 9, "å": -1},
    50,
    1e6,
    "Wavelengths are in nanometres",
)
ENERGY = Quantity("energy_ev", {"ev": 0, "kev": 3}, 1e-4, 1e8, "Energies are in electronvolts")
_HERTZ = {"hz": 0, "khz": 3, "mhz": 6, "ghz": 9}
FREQUENCY = Quantity("frequency_hz", _HERTZ, 1e5, 1e12, "Frequencies are in hertz")
SAMPLE_RATE = Quantity(
    "sample_rate_hz", _HERTZ | {"s/s": 0, "ks/s": 3, "ms/s": 6, "msps": 6}, 100, 1e11, "Rates are in hertz"
)
_SPELLED_OUT = {"nanometre": "nm", "micrometre": "um", "electronvolt": "ev", "hertz": "hz"}
_UNITS = {*WAVELENGTH.units, *ENERGY.units, *SAMPLE_RATE.units, "db", "s", "samples", "px", "pixels"} - {"m"}


def is_blank(cell: str) -> bool:
    return cell.casefold() in _BLANKS


def unit_in(cell: str) -> str:
    """A unit's symbol as `Quantity.units` has it, from `[µm]`, `(GHz)` or `in nm`."""
    unit = unicodedata.normalize("NFKC", cell).casefold().strip("[]() ").removeprefix("in ")
    return _SPELLED_OUT.get(unit.removesuffix("s").replace("meter", "metre"), unit)


def is_units_row(cells: Sequence[str], names: Sequence[bool] = ()) -> bool:
    """Whether the row under a header gives units. Data has a digit or a file's name somewhere.

    `names` marks the columns of names, in which `s` is no unit.
    """
    if any(re.search(r"\d|\.\w", cell) for cell in cells):
        return False
    units = {unit_in(cell) for cell, name in zip_longest(cells, names[: len(cells)]) if not name}
    nameless = all(is_blank(cell) for cell, name in zip(cells, names or repeat(True), strict=False) if name)
    return nameless or bool(units & _UNITS) or all(cell[:1] in "[(" for cell in cells)


def unit_power(quantity: Quantity, in_heading: int | None, under_it: str) -> int | None:
    """The power of ten of a column's unit, which its heading or the row of units may give."""
    if is_blank(unit := unit_in(under_it)):
        return in_heading
    if unit not in quantity.units:
        raise InputError(
            f"the unit under {quantity.name} is {quoted(under_it)}, not one of {', '.join(quantity.units)}."
        )
    if in_heading not in (None, quantity.units[unit]):
        raise InputError(
            f"the unit under {quantity.name} is {quoted(under_it)}, but its heading has another."
        )
    return quantity.units[unit]


def starts_comment(cell: str) -> bool:
    return cell.startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cell)


def is_number(cell: str) -> bool:
    return bool(_readings(_tidy(cell, spaces=True)))


@dataclass(frozen=True)
class Notation:
    """How one file writes its numbers."""

    decimal_mark: str | None = None  # where its numbers show it
    semicolons: bool = False  # which a spreadsheet writes where the comma is the decimal mark

    @classmethod
    def of(cls, cells: Iterable[str], delimiter: str | None) -> Self:
        marks = set()
        for cell in cells:
            if ("." in cell or "," in cell) and not isinstance(cell, Exact):
                for word in cell.split():
                    if len(readings := _readings(word)) == 1:
                        marks |= set(readings)
        return cls(marks.pop() if len(marks) == 1 else None, delimiter == ";")

    def number(self, cell: str, name: str) -> float:
        """A bare number, or NaN for a blank."""
        if is_blank(cell):
            return math.nan
        values = self._candidates(_tidy(cell, spaces=True), isinstance(cell, Exact))
        if not values:
            raise InputError(f"{name} is {quoted(cell)}, which is not a number.")
        if len(values) > 1:
            raise _ambiguous(name, cell, [[float(value)] for value in values])
        return float(values[0])

    def seconds(self, cell: str, name: str) -> float:
        """A number, with or without that unit."""
        bare = re.sub(r"(?<=[\d.])\s*(?:s|secs?|seconds?)$", "", cell, flags=re.IGNORECASE)
        return self.number(cell if bare == cell else bare, name)

    def count(self, cell: str, name: str, least: int = 0) -> int:
        word = _tidy(cell, spaces=True)
        values = [value for value in _readings(word).values() if value == value.to_integral_value()]
        if len(set(values)) > 1:
            values = [Decimal(self.number(cell, name))]
        if not values or not least <= values[0] < 2**31:
            raise InputError(f"{name} is {quoted(cell)}, but must be a whole number, {least} or more.")
        return int(values[0])

    def identifier(self, cell: str, name: str) -> str:
        """Where the comma is the decimal mark, 10.042 is how a spreadsheet may show the ID 10042."""
        commas = self.decimal_mark == "," or (self.decimal_mark is None and self.semicolons)
        if commas and re.fullmatch(_GROUPED.format(r"\."), cell) and not isinstance(cell, Exact):
            raise InputError(
                f"{name} is {quoted(cell)}, and in a file like this one a point groups digits. Write "
                f"{cell.replace('.', '')} or, if the point belongs to the ID, save the file with commas "
                "between cells and points in numbers."
            )
        return identifier(cell, name)

    def measures(self, cell: str, quantity: Quantity, power: int | None = 0) -> list[float]:
        """A cell's values in the quantity's own unit. Bare ones are in 10**power of it; None forbids them."""
        several = quantity in (WAVELENGTH, ENERGY)
        text, parts, position = _tidy(cell, spaces=not several), [], 0
        while position < len(text) and (match := _VALUE.match(text, position)):
            parts.append((match[1], (match[2] or "").casefold()))
            position = match.end()
        if position < len(text) or not parts or (len(parts) > 1 and not several):
            raise InputError(f"{quantity.name} is {quoted(cell)}, which is not a number.")
        # In "808 920 nm" the last unit serves for all.
        units = [unit or parts[-1][1] for _, unit in parts]
        if unknown := [unit for unit in units if unit and unit not in quantity.units]:
            raise InputError(
                f"{quantity.name} is {quoted(cell)}. {quantity.advice}, not {quoted(unknown[0])}."
            )
        values = []
        for (word, _), unit in zip(parts, units, strict=True):
            scale = quantity.units[unit] if unit else power
            if scale is None:
                raise InputError(f"{quoted(cell)} has no unit. Name its column {quantity.name}.")
            values += self._plausible(word, isinstance(cell, Exact), quantity, scale, several)
        return values

    def _plausible(
        self, word: str, exact: bool, quantity: Quantity, scale: int, several: bool
    ) -> list[float]:
        candidates = self._candidates(word, exact)
        readings = [[float(value.scaleb(scale))] for value in candidates]
        listed = several and not self.semicolons and self.decimal_mark != ","
        if listed and len(candidates) != 1 and re.fullmatch(r"\d+(\.\d+)?(,\d+(\.\d+)?)+", word):
            readings.append([float(f"{part}e{scale}") for part in word.split(",")])
        plausible = [found for found in readings if all(quantity.low <= v <= quantity.high for v in found)]
        if len(plausible) == 1:
            return plausible[0]
        if plausible:
            raise _ambiguous(quantity.name, word, plausible)
        if not readings:
            raise InputError(f"{quantity.name} is {quoted(word)}, which is not a number.")
        raise out_of_range(quantity, readings[0][0])

    def _candidates(self, word: str, exact: bool) -> list[Decimal]:
        readings = _readings(word)
        if len(set(readings.values())) < 2:
            return list(readings.values())[:1]
        if exact or (self.decimal_mark is None and "." in word):
            return [readings["."]]
        mark = self.decimal_mark or ("," if self.semicolons else None)
        return [readings[mark]] if mark else list(readings.values())


def out_of_range(quantity: Quantity, value: float) -> InputError:
    usual = {"wavelength_nm": (100, 30_000), "frequency_hz": (1e9, 2e10), "sample_rate_hz": (1e5, 1e8)}
    low, high = usual.get(quantity.name, (0, 0))
    meant = [value * 10**power for power in (3, 6, 9) if low < value * 10**power < high]
    hint = f"; did you mean {meant[0]:.10g}?" if meant else f", from {quantity.low:g} to {quantity.high:g}."
    return InputError(f"{quantity.name} is {value:.10g}. {quantity.advice}{hint}")


def identifier(cell: str, name: str) -> str:
    """An ID as text, without what a spreadsheet adds to one that looks like a number."""
    text = unicodedata.normalize("NFC", cell).replace("\u00a0", " ")
    if match := re.fullmatch(r"""=?"(\d+)"|'(\d+)|(\d+)[.,]0+""", text):
        text = match[1] or match[2] or (text if _EITHER.fullmatch(text) else match[3])
    # An exponent does no harm while every digit is there, as in the files of numpy.savetxt.
    if match := re.fullmatch(r"([1-9])[.,](\d+)[eE]\+(\d\d)", text):
        digits, places = match[2], int(match[3])
        if len(digits) >= places and not digits[places:].strip("0"):
            text = match[1] + digits[:places]
    if re.fullmatch(r"\d([.,]\d+)?[eE]\+\d+|[1-9]\d{0,2}([,' \u202f]\d{3})+|[1-9]\d{0,2}\.000", text):
        raise InputError(
            f"{name} is {quoted(text)}, which looks like an ID that a spreadsheet has formatted as a number. "
            "Format the column as text and enter it again."
        )
    if _SPREADSHEET_ERROR.fullmatch(text):
        raise InputError(f"{name} is {text}, which a spreadsheet writes for a formula that has failed.")
    if not text:
        raise InputError(f"{name} is empty.")
    if len(text) > NAME_LENGTH or not text.isprintable():
        raise InputError(f"{name} is {quoted(text)}. An ID has at most {NAME_LENGTH} printable characters.")
    return text


def _tidy(cell: str, spaces: bool) -> str:
    """Without the gaps that group digits, and in ordinary characters."""
    text = unicodedata.normalize("NFKC", _GROUP_GAP.sub("", cell)).replace("−", "-").removeprefix("'")
    return re.sub(r"(?<=\d) (?=\d{3}(?!\d))", "", text) if spaces else text


def _readings(word: str) -> dict[str, Decimal]:
    """The word's value under each decimal mark that makes it a number."""
    if len(word) > _LONGEST_NUMBER:
        return {}
    return {
        mark: Decimal(word.replace(other, "").replace(mark, "."))
        for mark, other in (".,", ",.")
        if _WRITTEN[mark].fullmatch(word)
    }


def _ambiguous(name: str, cell: str, readings: list[list[float]]) -> InputError:
    choices = " or ".join(" ".join(f"{value:.12g}" for value in reading) for reading in readings)
    return InputError(f"{name} is {quoted(cell)}, which could mean {choices}. Write it in one of those ways.")
