"""A user's own table of which resonator is on which channel."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..firmware_export.settings import FirmwareSettings
from .boards import Wiring, in_feedline_order
from .readers.cells import Notation, identifier
from .readers.errors import InputError, quoted, together
from .readers.formats import naming
from .readers.sheets import Workbook, read_sheet
from .status import ResonatorStatus

_NEEDED = {"resonator", "channel"}
_DELIMITERS = (",", ";", "\t", None)


def read_channel_map(
    path: Path, statuses: Sequence[ResonatorStatus], settings: FirmwareSettings
) -> list[Wiring]:
    """From a table of `resonator`, `channel` and optionally `board`; by default a feedline is a board."""
    with naming(str(path)):
        if not (rows := list(_rows(path))):
            raise InputError("it has a header, but no rows.")
    known = {status.id: status for status in statuses}
    feedline_boards = {name: n for n, name in enumerate(in_feedline_order(s.feedline for s in statuses))}
    boards: dict[int, dict[int, ResonatorStatus]] = defaultdict(dict)
    listed_in: dict[str, int] = {}
    problems = []
    for number, cells in rows:
        try:
            with naming(f"{path}, row {number}"):
                name = identifier(cells["resonator"], "resonator")
                if name not in known:
                    raise InputError(f"this cooldown has no resonator {quoted(name)}.")
                if listed_in.setdefault(name, number) != number:
                    raise InputError(f"resonator {quoted(name)} is in row {listed_in[name]} already.")
                board = feedline_boards[known[name].feedline]
                if "board" in cells:
                    board = Notation().count(cells["board"].removeprefix("board"), "board")
                _place(known[name], Notation().count(cells["channel"], "channel"), boards[board], settings)
        except InputError as problem:
            problems.append(problem)
    if problems:
        raise together(problems, "Nothing was exported.")
    return [Wiring(f"board{board}", boards[board]) for board in sorted(boards)]


def _place(
    status: ResonatorStatus, channel: int, board: dict[int, ResonatorStatus], settings: FirmwareSettings
) -> None:
    if channel >= settings.channels_per_board:
        raise InputError(
            f"channel is {channel}, but a board has channels 0 to {settings.channels_per_board - 1}."
        )
    if channel in board:
        raise InputError(
            f"channel {channel} of that board is taken by resonator {quoted(board[channel].id)}."
        )
    board[channel] = status


def _rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's number, and its cells by heading."""
    sheet = read_sheet(path)
    readings = (
        map(iter, sheet.sheets.values()) if isinstance(sheet, Workbook) else map(sheet.rows, _DELIMITERS)
    )
    for rows in readings:
        headings = [cell.casefold() for cell in next(rows, (0, []))[1]]
        if _NEEDED.issubset(headings):
            for number, cells in rows:
                yield number, dict.fromkeys(headings, "") | dict(zip(headings, cells, strict=False))
            return
    raise InputError("its first row must name the columns resonator and channel, and may name board.")
