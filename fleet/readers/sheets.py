"""Rows of cells from a text file or a workbook, however it was saved."""

import codecs
import csv
import io
import stat
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import limits
from .arrays import ZIP_MAGIC, open_zip
from .errors import IncompleteFileError, InputError, quoted

# The code pages of Windows, for a file that does not say which it uses.
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "cp850", "mac_roman"),
)

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_OLD_WORKBOOK_MAGIC = b"\xd0\xcf\x11\xe0"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))

Row = tuple[int, list[str]]  # its number as an editor shows it, and its trimmed cells


class Exact(str):
    """A number from a workbook's cell, so that its point is certainly a decimal point."""


@dataclass(frozen=True)
class Text:
    content: str
    code_page_guessed: bool = False

    def rows(self, delimiter: str | None) -> Iterator[Row]:
        """The rows that are not blank. Without a delimiter, white space separates the cells."""
        lines = io.StringIO(self.content, newline=None)
        if delimiter is None:
            parsed = (line.split(None, limits.TABLE_COLUMNS) for line in lines)
            yield from kept_rows(enumerate(parsed, start=1))
            return
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            yield from kept_rows((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
        except csv.Error as error:
            raise InputError(
                f"row {reader.line_num} cannot be read ({error}). Is a quote left open?"
            ) from None


@dataclass(frozen=True)
class Workbook:
    sheets: dict[str, list[Row]]


def read_sheet(path: Path, encoding: str | None = None) -> Text | Workbook:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError("it is not a regular file.")
    limits.check(status.st_size, limits.TABLE_BYTES, "bytes")
    content = path.read_bytes()
    if not content:
        raise IncompleteFileError("it is empty.")
    if content.startswith(ZIP_MAGIC):
        return _read_workbook(path)
    if content.startswith(_OLD_WORKBOOK_MAGIC):
        raise InputError("it is an old or an encrypted Excel workbook. Save it as .xlsx or as CSV.")
    text = decode(content, encoding)
    if "\0" in text.content:
        raise InputError("it is not text, nor an .xlsx workbook.")
    limits.check(max(text.content.count("\n"), text.content.count("\r")) - 1, limits.TABLE_ROWS, "rows")
    return text


def decode(content: bytes, encoding: str | None = None) -> Text:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if not (marked or encoding):
        # Without a mark, UTF-16 shows by the zero in every other byte of mostly Latin text.
        even, odd = content[:400:2], content[1:400:2]
        if max(even.count(0), odd.count(0)) > len(even) / 2:
            marked = "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    try:
        return Text(content.decode(marked or encoding or "utf-8").translate(_INVISIBLE))
    except LookupError:
        raise InputError(f"there is no text encoding {quoted(encoding)}. One example is cp1252.") from None
    except UnicodeError:
        if marked or encoding:
            raise InputError(f"it is not valid {marked or encoding} text. Save it again as UTF-8.") from None
    return Text(content.decode("cp1252", errors="replace").translate(_INVISIBLE), code_page_guessed=True)


def require_known_spelling(sheet: Text | Workbook, name: str) -> str:
    """`name`, unless its letters depend on a code page that had to be guessed."""
    if isinstance(sheet, Text) and sheet.code_page_guessed and not name.isascii():
        raise InputError(
            f"it is not UTF-8, and what {quoted(name)} says depends on the code page. Save it as UTF-8."
        )
    return name


def kept_rows(rows: Iterator[Row]) -> Iterator[Row]:
    for number, cells in rows:
        while cells and not cells[-1]:
            cells.pop()
        limits.check(len(cells), limits.TABLE_COLUMNS, f"cells in row {number}")
        if cells and not (len(cells) == 1 and cells[0].startswith("```")):  # a code fence, copied with it
            yield number, cells


def _read_workbook(path: Path) -> Workbook:
    with open_zip(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("it is an archive, but not an .xlsx workbook.")
        size = sum(member.file_size for member in archive.infolist())
        limits.check(size, limits.TABLE_BYTES, "bytes once decompressed")
    try:
        sheets = _cells(path, values=False)
        formulas = [
            (title, number, column)
            for title, rows in sheets.items()
            for number, cells in rows.items()
            for column, cell in enumerate(cells)
            if cell is None
        ]
        if formulas:
            sheets = _cells(path, values=True)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no one exception for a damaged file.
        raise InputError(f"the workbook is damaged ({str(error)[:200]}).") from None
    for title, number, column in formulas:
        if sheets[title][number][column] is None:
            raise InputError(
                f"row {number} of sheet {quoted(title)} has a formula without a saved value. "
                "Open the workbook in a spreadsheet and save it."
            )
    return Workbook(
        {
            title: list(kept_rows((number, [cell or "" for cell in cells]) for number, cells in rows.items()))
            for title, rows in sheets.items()
        }
    )


def _cells(path: Path, values: bool) -> dict[str, dict[int, list[str | None]]]:
    """Each visible sheet's rows by number. None stands for a formula or, with `values`, for no value."""
    import openpyxl

    sheets, count = {}, 0
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        workbook: Any = openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)
        for sheet in workbook.worksheets:
            if sheet.sheet_state != "visible":
                continue
            sheet.reset_dimensions()  # Many writers declare a wrong size.
            sheets[sheet.title] = rows = {}
            for number, cells in enumerate(sheet.iter_rows(), start=1):
                count += 1
                # A sheet that is formatted to its end has 2**20 rows.
                limits.check(count, limits.TABLE_ROWS + 2**20, "rows")
                if cells:
                    rows[number] = [_shown(cell, values) for cell in cells[: limits.TABLE_COLUMNS + 1]]
    return sheets


def _shown(cell: Any, values: bool) -> str | None:
    value = cell.value
    if cell.data_type == "f" or (values and value is None and cell.data_type != "str"):
        return None
    if isinstance(value, int | float) and not isinstance(value, bool):
        if not float(value).is_integer() or abs(value) >= 1e15:
            return Exact(value)
        padded = set(cell.number_format) == {"0"}  # as in 007
        return Exact(str(int(value)).zfill(len(cell.number_format) if padded else 0))
    return "" if value is None else str(value).translate(_INVISIBLE).strip()
