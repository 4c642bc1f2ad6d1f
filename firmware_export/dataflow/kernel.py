"""A kernel: what is computed in one step, from that step's inputs, the memories and the last step's state.

A step may have several rows, such as those of a matrix. They all do the same arithmetic, on their own row
of the weights and their own state. Software does them side by side, and a circuit one in each clock.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .nodes import Node, Op, constant, in_order, select
from .numbers import Fixed, Format, where
from .records import Record


@dataclass(frozen=True)
class Port:
    """Values that a kernel gives out in those steps where `when` holds."""

    when: Fixed
    values: dict[str, Fixed]

    @property
    def nodes(self) -> list[Node]:
        return [self.when.node, *(value.node for value in self.values.values())]


class Values:
    """Named values as attributes. `name0`, `name1` and so on are also the list `name`."""

    def __init__(self, values: Mapping[str, Fixed]) -> None:
        self.all = dict(values)

    def list(self, name: str) -> Sequence[Fixed]:
        """Even of one value."""
        return [self.all[name]] if name in self.all else getattr(self, name)

    def __getattr__(self, name: str) -> Any:
        if name in self.all:
            return self.all[name]
        if found := [value for key, value in self.all.items() if key.rstrip("0123456789") == name]:
            return found
        raise AttributeError(name)


def _flat(values: Mapping[str, Fixed | Sequence[Fixed]]) -> dict[str, Fixed]:
    flat = {}
    for name, value in values.items():
        flat |= {name: value} if isinstance(value, Fixed) else {f"{name}{k}": v for k, v in enumerate(value)}
    return flat


class Kernel:
    def __init__(self, name: str, rows: int = 1) -> None:
        self.name, self.rows = name, rows
        self.row = Fixed(Node(Op.ROW, (), 0, rows - 1, by_row=True))
        self.inputs: dict[str, Fixed] = {}
        self.states: dict[str, Fixed] = {}
        self.following: dict[Node, Node] = {}  # each state's next value
        self.ports: dict[str, Port] = {}

    def input(self, name: str, format_: Format) -> Fixed:
        self.inputs[name] = Fixed(Node(Op.INPUT, (), format_.low, format_.high, name), format_.point)
        return self.inputs[name]

    def receive(self, port: Port) -> Values:
        """Another kernel's output, as inputs of the same names."""
        return Values({name: self.input(name, value.format) for name, value in port.values.items()})

    def state(self, name: str, format_: Format) -> Fixed:
        """Zero at first, and then what `keep` was given in the step before."""
        assert name not in self.states, name
        node = Node(Op.STATE, (), format_.low, format_.high, name, by_row=self.rows > 1)
        self.states[name] = Fixed(node, format_.point)
        return self.states[name]

    def keep(self, state: Fixed, value: Fixed) -> Fixed:
        """Returns the value as it is kept: rounded, and saturated."""
        value = value.to(state.format)
        self.following[state.node] = value.node
        return value

    def restart(self, when: Fixed, but: Fixed) -> None:
        """Sets all state so far, `but` one, back to zero for the next step."""
        for state, value in self.following.items():
            if state is not but.node:
                self.following[state] = select(when.node, constant(0), value)

    def history(self, name: str, value: Fixed, steps: int, when: Fixed | None = None) -> list[Fixed]:
        """The value, and then its `steps` earlier ones. With `when`, only those steps count."""
        values = [value]
        for back in range(steps):
            earlier = self.state(f"{name}_{back}", value.format)
            self.keep(earlier, values[-1] if when is None else where(when, values[-1], earlier))
            values.append(earlier)
        return values

    def running_sum(self, name: str, value: Fixed, restart: Fixed, terms: int) -> Fixed:
        """From the last `restart` up to this step. At most `terms` of the values may be other than zero."""
        before = self.state(name, replace(value.format, bits=value.node.bits + (terms - 1).bit_length()))
        return self.keep(before, (where(restart, 0, before) + value).wrap(before.format))

    def running_maximum(self, name: str, value: Fixed, restart: Fixed) -> Fixed:
        before = self.state(name, value.format)
        return self.keep(before, where(restart | (value > before), value, before))

    def each_row(self, value: Fixed) -> list[Fixed]:
        node, args = value.node, (value.node, self.row.node)
        return [replace(value, node=Node(Op.OF_ROW, args, node.low, node.high, k)) for k in range(self.rows)]

    def total(self, value: Fixed) -> Fixed:
        """Over the rows."""
        node, rows = value.node, self.rows
        return replace(value, node=Node(Op.TOTAL, (node, self.row.node), rows * node.low, rows * node.high))

    def emit(self, port: str, when: Fixed, **values: Fixed | Sequence[Fixed]) -> None:
        self.ports[port] = Port(when, _flat(values))
        assert not any(node.by_row for node in self.ports[port].nodes)

    def nodes(self, ports: Iterable[str] | None = None) -> list[Node]:
        """All that these ports need, arguments first."""
        results = [node for name in ports or self.ports for node in self.ports[name].nodes]
        return in_order(results, self.following)

    def records(self, ports: Iterable[str] | None = None) -> list[Record]:
        return list(dict.fromkeys(fetched(node)[0] for node in self.nodes(ports) if node.op == Op.FETCH))


def fetch(record: Record, address: Fixed) -> Values:
    """The record of a channel or a set of weights, or the row of a table."""
    assert record.of != "table" or 0 <= address.node.low <= address.node.high < record.rows
    by_row = address.node.by_row or record.of == "weights"
    values = (
        Fixed(Node(Op.FETCH, (address.node,), f.low, f.high, (record, k), by_row), f.point, address.overflows)
        for k, f in enumerate(record.formats)
    )
    lists = {field.name: [next(values) for _ in range(field.count)] for field in record.fields}
    return Values(_flat({name: each[0] if len(each) == 1 else each for name, each in lists.items()}))


def fetched(node: Node) -> tuple[Record, int]:
    """The record, and the value's place in a row."""
    assert isinstance(node.detail, tuple)
    return node.detail
