"""Small parts that the rest of the core is built from: registers, memories and queues."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from amaranth.hdl import Cat, ClockSignal, Const, Instance, Shape, Signal, Value
from amaranth.lib.fifo import SyncFIFOBuffered

from ..fixed.resources import circles, in_luts

# An Amaranth module and an Amaranth value. Their statements and operators are beyond a type checker.
Circuit = Any
Bits = Any

Bundle = Mapping[str, Bits]


def joined(*values: Bits) -> Bits:
    """The first in the lowest bits."""
    return Cat(*values)


def instance(module: str, **pins: Any) -> Instance:
    return Instance(module, i_clk=ClockSignal(), **pins)


def register_like(value: Bits, name: str) -> Bits:
    """A register for data, which needs no reset."""
    return Signal(Value.cast(value).shape(), name=name, reset_less=True)


def delayed(m: Circuit, value: Bits, clocks: int = 1, later: Bits = None) -> Bits:
    """The value so many clocks later. A reset leaves these registers alone: they empty by themselves."""
    if not clocks:
        return value
    later = register_like(value, "delayed") if later is None else later
    if clocks > 2:
        sizes = {"p_WIDTH": len(later), "p_CLOCKS": clocks, "p_IN_MEMORY": int(circles(len(later), clocks))}
        m.submodules += instance("venom_delay", i_now=value, o_later=later, **sizes)
    else:
        m.d.sync += later.eq(delayed(m, value, clocks - 1))
    return later


def all_delayed(m: Circuit, values: Bundle, clocks: int = 1) -> dict[str, Bits]:
    return {name: delayed(m, value, clocks) for name, value in values.items()}


def chosen(index: Bits, values: list[Bits]) -> Bits:
    width = len(values[0])
    return joined(values).word_select(index, width) if len(values) > 1 else values[0]


@dataclass(frozen=True)
class Write:
    """A memory's write port. `parts` has an enable for each `part` bits of the data."""

    parts: Bits
    row: Bits
    data: Bits
    part: int


def memory(m: Circuit, rows: int, read_row: Bits, write: Write, file: str = "", style: str = "") -> Bits:
    """What `read_row` held two clocks ago. `file` has the first contents, which are otherwise zeros."""
    data, row_bits = Signal(len(write.data), name="read"), max((rows - 1).bit_length(), 1)

    def sized(row: Bits) -> Bits:
        return joined(row, Const(0, row_bits))[:row_bits]

    m.submodules += instance(
        "venom_memory",
        p_WIDTH=len(data),
        p_PART=write.part,
        p_DEPTH=rows,
        p_STYLE=style or ("distributed" if in_luts(rows) else "block"),
        i_write_parts=write.parts,
        i_write_row=sized(write.row),
        i_write_data=write.data,
        i_read_row=sized(read_row),
        o_read_data=data,
        **({"p_FILE": file} if file else {}),
    )
    return data


class Queue:
    """First in, first out, of bundles like `given`. What is pushed while it is full is lost."""

    def __init__(self, m: Circuit, given: Bundle, push: Bits, depth: int) -> None:
        shapes: dict[str, Shape] = {name: Value.cast(value).shape() for name, value in given.items()}
        self.first: dict[str, Bits] = {name: Signal(shape, name=name) for name, shape in shapes.items()}
        fifo: Any = SyncFIFOBuffered(width=len(joined(given.values())), depth=depth + 1)
        m.submodules += fifo
        m.d.comb += [fifo.w_data.eq(joined(given.values())), fifo.w_en.eq(push)]
        m.d.comb += joined(self.first.values()).eq(fifo.r_data)
        self.has_room, self.has_first, self.pop, self.level = fifo.w_rdy, fifo.r_rdy, fifo.r_en, fifo.level
