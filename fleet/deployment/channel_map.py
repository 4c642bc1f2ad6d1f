"""A user's own table of which resonator is on which channel."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ...firmware_export.settings import FirmwareSettings
from ..queries.boards import Wiring, in_feedline_order
from ..queries.status import ResonatorStatus
from ..readers.cells import Notation, identifier
from ..readers.errors import InputError, quoted, together
from ..readers.formats import naming
from ..readers.sheets import read_sheet
from ..readers.tables import find_table


def read_channel_map(
    path: Path, statuses: Sequence[ResonatorStatus], settings: FirmwareSettings
) -> list[Wiring]:
    """From a table of `resonator`, `channel` and optionally `board`; by default a feedline is a board."""
    with naming(str(path)):
        table = find_table(read_sheet(path), ("resonator", "channel"))
    known = {status.id: status for status in statuses}
    feedline_boards = {name: n for n, name in enumerate(in_feedline_order(s.feedline for s in statuses))}
    boards: dict[int, dict[int, ResonatorStatus]] = defaultdict(dict)
    listed_in: dict[str, int] = {}
    problems, names_boards = [], any(table.cells("board"))
    for number, row in table.rows:
        try:
            with naming(f"{path}, row {number}"):
                cells = table.by_column(row)
                name = identifier(cells["resonator"], "resonator")
                if name not in known:
                    raise InputError(f"this cooldown has no resonator {quoted(name)}.")
                if listed_in.setdefault(name, number) != number:
                    raise InputError(f"resonator {quoted(name)} is in row {listed_in[name]} already.")
                board = feedline_boards[known[name].feedline]
                if names_boards:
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
