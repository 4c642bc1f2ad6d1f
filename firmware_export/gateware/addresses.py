"""The parts of an address on the bus, as `CorePlan.on_bus` lays them out."""

from amaranth.hdl import Signal

from ..dataflow.records import Record
from ..fixed.core import CorePlan
from .parts import Bits, joined


class Address:
    """A register that holds an address. A reset leaves it alone, so that a write in progress lands whole."""

    def __init__(self, plan: CorePlan) -> None:
        self._plan, lane_bits = plan, (plan.size.beat - 1).bit_length()
        self.bits: Bits = Signal(plan.address_bits, reset_less=True)
        self.word = self.bits[2 : 2 + plan.word_bits]
        self.row = self.bits[2 + plan.word_bits :][: plan.row_bits]
        self.lane, self.group = self.row[:lane_bits], self.row[lane_bits:]
        self._region = self.bits[2 + plan.word_bits + plan.row_bits :]

    def names(self, record: Record, lane: int | None = None) -> Bits:
        named = self._region == self._plan.on_bus.index(record) + 1
        return named if lane is None else named & (self.lane == lane)

    def row_in(self, lane: int | None) -> Bits:
        """The row in a lane's own memory, or in a memory that all lanes share."""
        return self.row if lane is None else self.group

    def words_named(self) -> Bits:
        """A bit for each record, which is set if the address is of one of that record's words."""
        return joined(
            self.names(record) & (self.row < self._plan.rows(record)) & (self.word < record.words)
            for record in self._plan.on_bus
        )
