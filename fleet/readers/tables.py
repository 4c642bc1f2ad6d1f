"""Finding a table with named columns in a sheet, whatever its separator and whatever stands above it."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice

from .cells import is_units_row
from .errors import InputError, quoted
from .sheets import Row, Text, Workbook

_TITLE_ROWS = 50
_DELIMITERS = (",", ";", "\t", "|", None)


def heading_key(heading: str) -> str:
    """A heading's letters and digits: `Wavelength (nm)` and `wavelength_nm` are both `wavelengthnm`."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())


@dataclass(frozen=True)
class Table:
    headings: list[str]  # as written
    columns: list[str | None]  # what each heading stands for
    rows: list[Row]
    delimiter: str | None
    units: list[str] = field(default_factory=list)  # the row of them under the header, if there is one

    def cells(self, *columns: str) -> list[str]:
        wanted = [index for index, column in enumerate(self.columns) if column in columns]
        return [cells[index] for _, cells in self.rows for index in wanted if index < len(cells)]

    @cached_property
    def _numbered_with_hashes(self) -> bool:
        return all(cells[0].startswith("#") for _, cells in self.rows)

    def by_column(self, cells: list[str]) -> dict[str, str]:
        """One row's cells, with an empty one for each column that the row stops short of."""
        if len(cells) > len(self.headings):
            raise InputError(
                f"it has {len(cells)} cells, and the header {len(self.headings)}. "
                "Put quotes round a cell that holds the separator."
            )
        if cells[0].startswith("#") and not self._numbered_with_hashes:
            raise InputError(
                f"it starts with {quoted(cells[0])}, unlike other rows. If it is a comment, put a space "
                "after the #."
            )
        padded = cells + [""] * (len(self.columns) - len(cells))
        return {column: cell for column, cell in zip(self.columns, padded, strict=True) if column}


def find_table(
    sheet: Text | Workbook, needed: Sequence[str], column_of: Callable[[str], str | None] = heading_key
) -> Table:
    """The rows under the first row that has all the `needed` columns."""
    if isinstance(sheet, Workbook):
        readings = [(iter(rows), None) for rows in sheet.sheets.values()]
    else:
        readings = [(sheet.rows(delimiter), delimiter) for delimiter in _DELIMITERS]
    tables, faults, closest = [], [], (0, [])
    for rows, delimiter in readings:
        try:
            for _, cells in islice(rows, _TITLE_ROWS):
                columns = [column_of(cell) for cell in cells]
                # Split at spaces, a title could pass for a header.
                prose = isinstance(sheet, Text) and delimiter is None and not all(columns)
                if (count := len(set(needed) & set(columns))) == len(needed) and not prose:
                    tables.append(Table(cells, columns, list(_body(rows, cells)), delimiter))
                    break
                closest = max(closest, (count, cells), key=lambda found: found[0])
        except InputError as error:
            faults.append(error)
        if tables and isinstance(sheet, Text):
            break
    if len(tables) > 1:
        raise InputError(f"several sheets have {' and '.join(needed)} columns. Keep one, or hide the others.")
    if not tables:
        missing = [name for name in needed if name not in map(column_of, closest[1])] or needed
        found = f" Its columns are {', '.join(map(quoted, closest[1][:12]))}." if closest[0] else ""
        advice = f"It needs a header with {' and '.join(needed)}."
        raise (
            faults[0]
            if faults
            else InputError(f"it has no column named {' or '.join(missing)}.{found} {advice}")
        )
    table = tables[0]
    if twice := [column for column in table.columns if column and table.columns.count(column) > 1]:
        raise InputError(f"it has two columns for {twice[0]}. Remove one.")
    if table.rows and is_units_row(units := table.rows[0][1], [c in needed for c in table.columns]):
        table = replace(table, rows=[row for row in table.rows if row[1] != units], units=units)
    if not table.rows:
        raise InputError("it has a header, but no rows.")
    return table


def _body(rows: Iterator[Row], headings: list[str]) -> Iterator[Row]:
    """Without comments, and without the header again where two files were joined."""
    for number, cells in rows:
        comment = cells[0].startswith("# ") or (cells[0].startswith("#") and len(cells) == 1)
        if not comment and cells != headings:
            yield number, cells
