"""A kernel of the integer model as a pipeline, which takes a step, or a row of one, in every clock."""

import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from amaranth.hdl import Const, Module, Mux, Shape, Signal

from ..dataflow.kernel import Kernel, fetched
from ..dataflow.nodes import Node, Op
from ..dataflow.records import Record
from ..dataflow.schedule import READ_CLOCKS, Column, Schedule, latency, together
from ..fixed.kernels import CORE_PORTS, RECORD_INPUTS
from .parts import Bits, Bundle, Circuit, Write, delayed, instance, joined, memory

_PLAIN: dict[Op, Callable[..., Bits]] = {
    Op.ADD: operator.add,
    Op.SUBTRACT: operator.sub,
    Op.MULTIPLY: operator.mul,
    Op.LESS: operator.lt,
    Op.EQUAL: operator.eq,
    Op.AND: operator.and_,
    Op.OR: operator.or_,
    Op.SELECT: Mux,
    Op.WRAP: lambda value: value,
}
_WIRING = Op.SHIFT, Op.WRAP, Op.FETCH, Op.OF_ROW


def _shape(node: Node) -> Shape:
    return Shape(node.bits, node.low < 0)


@dataclass(frozen=True)
class Output:
    valid: Bits
    values: dict[str, Bits]


class Pipeline:
    """One Verilog module, however many copies the core has. Tables are inside it, and other memories outside.

    With `channels`, it keeps a state for each of so many. Otherwise steps that share state must follow each
    other without a gap, and the row must be 0 between them.
    """

    def __init__(self, kernel: Kernel, schedule: Schedule, channels: int = 0) -> None:
        self.name, self.latency = f"venom_{kernel.name}", schedule.latency
        self.module: Circuit = Module()
        self._kernel, self._schedule, self._channels = kernel, schedule, channels
        self._inputs: dict[str, Bits] = {"valid": Signal(name="valid")}
        self._outputs: dict[str, Bits] = {}
        self._reads: list[tuple[Record, str]] = []
        self._lines: dict[Hashable, dict[int, Bits]] = {"valid": {0: self._inputs["valid"]}}  # by stage
        self._shared: dict[Hashable, Any] = {}
        nodes, m = list(schedule.stages), self.module
        for name, value in kernel.inputs.items():
            self._lines[value.node] = {0: self._input(name, _shape(value.node))}
        if kernel.rows > 1:
            self._lines[kernel.row.node] = {0: self._input("row", _shape(kernel.row.node))}
        for node in nodes:
            if node not in self._lines:
                self._lines[node] = {schedule.stages[node]: self._wire(node)}
        for state in (node for node in nodes if node.op == Op.STATE and not channels):
            stage = schedule.stages[state]
            m.d.comb += self._at(state, stage).eq(self._at(kernel.following[state], stage + kernel.rows))
        for column in schedule.columns:
            self._keep(column)

        end = self.latency
        valid = self._at("valid", end) & (self._at(kernel.row.node, end) == 0 if kernel.rows > 1 else 1)
        for name in CORE_PORTS[kernel.name]:
            port = kernel.ports[name]
            self._output(f"{name}_valid", valid & self._at(port.when.node, end))
            for key, value in port.values.items():
                self._output(f"{name}_{key}", self._at(value.node, end))
        for line in self._lines.values():
            for earlier, later in pairwise(sorted(line)):
                delayed(m, line[earlier], later - earlier, line[later])

    @property
    def ports(self) -> list[Bits]:
        return [*self._inputs.values(), *self._outputs.values()]

    def place(
        self, m: Circuit, name: str, inputs: Bundle, read: Callable[[Record, Bits, Bits], Bits]
    ) -> dict[str, Output]:
        """A copy. `inputs` has the kernel's, `valid` and any `row`. `read` is as `Bus.memory`."""
        outputs = {key: Signal.like(signal, name=f"{name}_{key}") for key, signal in self._outputs.items()}
        given = {**RECORD_INPUTS, **inputs}
        given |= {
            f"{key}_data": read(record, outputs[f"{key}_row"], outputs[f"{key}_used"])
            for record, key in self._reads
        }
        wires = {key: Signal.like(signal, name=f"{name}_{key}") for key, signal in self._inputs.items()}
        m.d.comb += [wire.eq(given[key]) for key, wire in wires.items()]
        pins = {f"i_{key}": wire for key, wire in wires.items()} | {
            f"o_{key}": wire for key, wire in outputs.items()
        }
        m.submodules[name] = instance(self.name, **pins)
        ports = {port: self._kernel.ports[port].values for port in CORE_PORTS[self._kernel.name]}
        return {
            port: Output(outputs[f"{port}_valid"], {key: outputs[f"{port}_{key}"] for key in values})
            for port, values in ports.items()
        }

    def _input(self, name: str, shape: Shape | int) -> Bits:
        self._inputs[name] = Signal(shape, name=name)
        return self._inputs[name]

    def _output(self, name: str, value: Bits) -> None:
        self._outputs[name] = Signal(value.shape(), name=name)
        self.module.d.comb += self._outputs[name].eq(value)

    def _at(self, key: Hashable, stage: int) -> Bits:
        """A value as that stage sees it."""
        if isinstance(key, Node) and key.op == Op.CONSTANT:
            return Const(key.low, _shape(key))
        line = self._lines[key]
        assert stage >= min(line)
        if stage not in line:
            line[stage] = Signal(line[min(line)].shape(), name="delayed")
        return line[stage]

    def _wire(self, node: Node) -> Bits:
        if node.op == Op.STATE:
            return Signal(_shape(node), name=str(node.detail))
        value = self._compute(node)
        # Mere wiring gets no signal, which halves the time that Amaranth takes.
        if node.op in _WIRING and len(value) >= node.bits:
            return value[: node.bits].as_signed() if node.low < 0 else value[: node.bits]
        wire = Signal(_shape(node), name=node.op.name.lower())
        self.module.d.comb += wire.eq(value)
        return wire

    def _compute(self, node: Node) -> Bits:
        m, rows, stage = self.module, self._kernel.rows, self._schedule.stages[node]
        detail: Any = node.detail
        args = [self._at(arg, stage - latency(node, rows)) for arg in node.args]
        match node.op:
            case Op.SHIFT:
                return args[0].shift_left(detail)
            case Op.FETCH:
                record, place = fetched(node)
                if together(node) not in self._shared:
                    self._shared[together(node)] = self._read(record, args[0], stage - READ_CLOCKS)
                return self._shared[together(node)][record.offsets[place] : record.offsets[place + 1]]
            case Op.OF_ROW:
                if together(node) not in self._shared:
                    passing = [self._at(node.args[0], stage - 1 - row) for row in range(rows)]
                    self._shared[together(node)] = [self._at_last_row(value, args[1]) for value in passing]
                return self._shared[together(node)][detail]
            case Op.TOTAL:
                partial = Signal(Shape(node.bits + 1, True), name="partial")
                m.d.sync += partial.eq(Mux(args[1] == 0, 0, partial) + args[0])
                held, whole = Signal.like(partial, name="held"), delayed(m, args[1] == rows - 1)
                with m.If(whole):
                    m.d.sync += held.eq(partial)
                return Mux(whole, partial, held)
        return _PLAIN[node.op](*args)

    def _at_last_row(self, value: Bits, row: Bits) -> Bits:
        held = Signal.like(value, name="held")
        with self.module.If(row == self._kernel.rows - 1):
            self.module.d.sync += held.eq(value)
        return held

    def _read(self, record: Record, address: Bits, stage: int) -> Bits:
        bits = record.offsets[-1]
        if record.of == "table":
            never = Write(Const(0, 1), Const(0, 1), Const(0, bits), bits)
            return memory(self.module, record.rows, address, never, f"{record.name}.mem", "auto")
        key = f"read{len(self._reads)}"
        self._reads.append((record, key))
        self._output(
            f"{key}_row",
            joined(self._at(self._kernel.row.node, stage), address) if record.rows > 1 else address,
        )
        self._output(f"{key}_used", self._at("valid", stage))
        return self._input(f"{key}_data", bits)

    def _keep(self, column: Column) -> None:
        m, channel, following = self.module, self._kernel.inputs["channel"].node, self._kernel.following
        values = []
        for piece in column.pieces:
            value = Signal(_shape(piece.state), name="next")
            m.d.comb += value.eq(self._at(following[piece.state], column.write))
            values.append(value[piece.first : piece.first + piece.bits])
        data, later = delayed(m, joined(values)), column.write + 1
        write = Write(self._at("valid", later), self._at(channel, later), data, len(data))
        found, first = memory(m, self._channels, self._at(channel, column.read - READ_CLOCKS), write), 0
        for piece in column.pieces:
            stage = self._schedule.stages[piece.state]
            bits = delayed(m, found[first : first + piece.bits], stage - column.read)
            m.d.comb += self._at(piece.state, stage)[piece.first : piece.first + piece.bits].eq(bits)
            first += piece.bits
