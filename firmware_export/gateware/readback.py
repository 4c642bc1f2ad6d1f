"""The read half of the AXI4-Lite port: the registers, and the words of the image.

A second read port would double the block RAM of the wide memories. So the host borrows a memory's one port in
the clocks when the core has no use for it. A lane that is never idle reads every row once a frame anyway.
"""

import operator
from collections.abc import Callable, Mapping
from functools import reduce

from amaranth.hdl import Const, Mux, Signal

from ..dataflow.records import Record
from ..fixed.core import CorePlan, Register
from .addresses import Address
from .parts import Bits, Circuit, delayed, joined

OKAY, SLVERR = 0, 2

_SETTLING_CLOCKS = 8  # until nothing that was read for the previous address is still on its way
_PATIENCE_BITS = 16  # A stream that is stuck on one beat must not hang the host.


class Readback:
    def __init__(self, m: Circuit, plan: CorePlan) -> None:
        self._m, self._address = m, Address(plan)
        self._answers: dict[tuple[Record, int | None], Bits] = {}  # each is a word, and above it a valid bit

    def tapped(
        self, record: Record, lane: int | None, row: Bits, used: Bits, memory: Callable[[Bits], Bits]
    ) -> Bits:
        """`memory(row)`, which is right only in the clocks that it is `used`. The first copy is read back."""
        if (record, lane) in self._answers:
            return memory(row)
        m, wanted = self._m, self._address.row_in(lane)
        data = memory(row := Mux(used, row, wanted))
        found = delayed(m, (delayed(m, row) == wanted) & delayed(m, self._address.names(record, lane)))
        readable = data[: record.offsets[-1]]
        word = joined(readable, Const(0, -len(readable) % 32)).word_select(self._address.word, 32)
        self._answers[record, lane] = delayed(m, Mux(found, joined(word, Const(1, 1)), 0))
        return data

    def serve(self, port: Mapping[str, Bits], registers: Mapping[Register, Bits]) -> None:
        m, address = self._m, self._address
        answers = [*self._answers.values()]
        for register, value in registers.items():
            named = delayed(m, address.bits == int(register))
            answers.append(Mux(named, joined(value[:32], Const(1, 1)), 0))
        answer = delayed(m, reduce(operator.or_, answers))
        in_image = delayed(m, address.words_named()).any()
        exists = delayed(m, (in_image | (address.bits <= max(Register))) & (address.bits[:2] == 0))
        waited = Signal(_PATIENCE_BITS + 1)
        with m.FSM():
            with m.State("idle"):
                m.d.comb += port["arready"].eq(1)
                m.d.sync += [address.bits.eq(port["araddr"]), waited.eq(0)]
                with m.If(port["arvalid"]):
                    m.next = "settle"
            with m.State("settle"):
                m.d.sync += waited.eq(waited + 1)
                with m.If(waited[_SETTLING_CLOCKS.bit_length() - 1]):
                    m.next = "wait"
            with m.State("wait"):
                found = exists & answer[32]
                m.d.sync += [waited.eq(waited + 1), port["rdata"].eq(Mux(found, answer[:32], 0))]
                m.d.sync += port["rresp"].eq(Mux(found, OKAY, SLVERR))
                with m.If(found | ~exists | waited[_PATIENCE_BITS]):
                    m.next = "respond"
            with m.State("respond"):
                m.d.comb += port["rvalid"].eq(1)
                with m.If(port["rready"]):
                    m.next = "idle"
