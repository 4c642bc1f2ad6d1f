"""The clock in which a pipeline does each operation of a kernel, chosen to need the fewest register bits.

Every rule says that one stage is at least so much later than another. A linear program of such rules has a
solution in whole numbers, which the simplex method finds.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from .kernel import Kernel, fetched
from .nodes import Node, Op

READ_CLOCKS = 2  # of any memory
COLUMN_BITS = 36  # of half a block RAM

# Roughly in LUTs. A stage holds one carry chain and a little logic, or one multiplier.
_STAGE = 5
_DEPTHS = {Op.MULTIPLY: _STAGE, Op.ADD: 3, Op.SUBTRACT: 3, Op.LESS: 3, Op.SELECT: 1, Op.AND: 1, Op.OR: 1}
_DEPTHS |= {Op.TOTAL: 4, Op.FETCH: 1}  # before their first register
_LATENCY_WORTH = 64  # register bits, for each clock


@dataclass(frozen=True)
class Piece:
    """Some bits of a state."""

    state: Node
    first: int
    bits: int


@dataclass(frozen=True)
class Column:
    """One memory of the states of a kernel that serves channels in turn."""

    pieces: tuple[Piece, ...]
    read: int  # the stage that has its contents
    write: int  # the stage that has their next values


@dataclass(frozen=True)
class Schedule:
    stages: dict[Node, int]  # the first in which each value is there
    uses: dict[Node, set[int]]  # and those that need it
    latency: int  # the stage of the ports
    columns: tuple[Column, ...]


class LoopError(Exception):
    """Some state takes longer to update than there is between its steps."""


def latency(node: Node, rows: int) -> int:
    """From the stage at which it takes its arguments."""
    return {Op.FETCH: READ_CLOCKS, Op.OF_ROW: rows, Op.TOTAL: rows}.get(node.op, 0)


def together(node: Node) -> Hashable:
    """Equal for the nodes that are one piece of hardware."""
    if node.op == Op.FETCH:
        return fetched(node)[0], node.args[0]
    return (node.op, node.args[0]) if node.op == Op.OF_ROW else node


def state_columns(nodes: Iterable[Node]) -> list[list[Piece]]:
    columns, room = list[list[Piece]](), 0
    for state in (node for node in nodes if node.op == Op.STATE):
        first = 0
        while first < state.bits:
            if not room:
                columns.append([])
                room = COLUMN_BITS
            bits = min(room, state.bits - first)
            columns[-1].append(Piece(state, first, bits))
            first, room = first + bits, room - bits
    return columns


def schedule(kernel: Kernel, ports: Sequence[str], revisit: int | None = None) -> Schedule:
    """With `revisit`, the steps are of many channels, and a channel's come at least so many clocks apart.

    Otherwise they follow each other without a gap, a row in each clock.
    """
    nodes, program = [node for node in kernel.nodes(ports) if node.op != Op.CONSTANT], _Program()

    uses: dict[Node, list[tuple[Hashable, int]]] = {node: [] for node in nodes}

    def use(value: Node, stage: Hashable, early: int = 0, registered: bool = False) -> None:
        if value.op != Op.CONSTANT:
            program.at_least(stage, together(value), early + registered)
            program.at_least(("last use", value), stage, -early)
            uses[value].append((stage, early))

    depths: dict[Node, dict[Node, int]] = {}  # of the logic from each earlier node to the end of this one
    for node in nodes:
        stage, wait = together(node), latency(node, kernel.rows)
        program.costs(node.bits, stage, ("last use", node))
        program.at_least(stage, "start", wait)
        if node.op in (Op.INPUT, Op.ROW):
            program.at_least("start", stage, 0)
        own = _DEPTHS.get(node.op, 1 + (node.args[0].bits > 6) if node.op == Op.EQUAL else 0)
        paths = {}
        for arg in node.args:
            use(arg, stage, wait)
            for earlier, depth in depths.get(arg, {}).items():
                paths[earlier] = max(paths.get(earlier, 0), depth + own)
        for earlier, depth in paths.items():
            if depth > _STAGE:
                program.at_least(stage, together(earlier), wait + 1)
        short = {earlier: depth for earlier, depth in paths.items() if depth <= _STAGE}
        depths[node] = {} if wait else short | ({node: own} if own else {})
        if node.op == Op.TOTAL:  # A multiplexer follows its registers.
            depths[node] = {node: _DEPTHS[Op.SELECT]}
        if node.op == Op.STATE and not revisit:
            use(kernel.following[node], stage, -kernel.rows, registered=True)

    columns = state_columns(nodes) if revisit else []
    for number, pieces in enumerate(columns):
        read, write = ("read", number), ("write", number)
        program.at_least(read, "start", READ_CLOCKS)
        program.at_least(read, write, READ_CLOCKS + 2 - (revisit or 0))
        for piece in pieces:
            program.costs(piece.bits, read, piece.state)
            use(kernel.following[piece.state], write)
    for name in ports:
        for node in kernel.ports[name].nodes:
            use(node, "end", registered=True)
    program.costs(_LATENCY_WORTH, "start", "end")

    at = program.solve()
    return Schedule(
        {node: at[together(node)] for node in nodes},
        {node: {at[stage] - early for stage, early in uses[node]} for node in nodes},
        at["end"],
        tuple(Column(tuple(pieces), at["read", n], at["write", n]) for n, pieces in enumerate(columns)),
    )


class _Program:
    def __init__(self) -> None:
        self._places: dict[Hashable, int] = defaultdict(lambda: len(self._places))
        self._rules: list[tuple[int, int, int]] = []
        self._cost: dict[int, int] = defaultdict(int)

    def at_least(self, later: Hashable, earlier: Hashable, clocks: int) -> None:
        self._rules.append((self._places[later], self._places[earlier], clocks))

    def costs(self, bits: int, earlier: Hashable, later: Hashable) -> None:
        """So many registers for each clock between the two."""
        self.at_least(later, earlier, 0)
        self._cost[self._places[later]] += bits
        self._cost[self._places[earlier]] -= bits

    def solve(self) -> dict[Hashable, int]:
        rules, size = np.array(self._rules), len(self._places)
        rows = np.repeat(np.arange(len(rules)), 2)
        matrix = scipy.sparse.coo_array(
            (np.tile([-1, 1], len(rules)), (rows, rules[:, :2].ravel())), (len(rules), size)
        )
        bounds = [(0, 0 if key == "start" else None) for key in self._places]
        found = scipy.optimize.linprog(
            [self._cost[k] for k in range(size)], matrix, -rules[:, 2], bounds=bounds, method="highs-ds"
        )
        if not found.success:
            raise LoopError(found.message)
        return dict(zip(self._places, np.rint(found.x).astype(int).tolist(), strict=True))
