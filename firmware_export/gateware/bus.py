"""The AXI4-Lite port, and the directory through which it stops a channel before changing any of its words.

A directory entry says whether a channel is enabled, and from which sample on. The lanes hold a channel at its
start until then, and a photon is given out only if it is no older. So a photon that was on its way during a
write is dropped, and the host need not wait for anything.
"""

from collections.abc import Mapping

from amaranth.hdl import Const, Mux, Signal

from ..dataflow.records import Record
from ..fixed.core import DIRECTORY, TIME_BITS, CorePlan, Register
from .parts import Bits, Circuit, Write, delayed, joined, memory

_OKAY, _SLVERR = 0, 2


class Bus:
    def __init__(self, m: Circuit, plan: CorePlan) -> None:
        self._m, self._plan = m, plan
        address_bits = 2 + plan.word_bits + plan.row_bits + len(plan.on_bus).bit_length()
        widths = {"awaddr": address_bits, "araddr": address_bits, "wdata": 32, "rdata": 32, "wstrb": 4}
        widths |= {"bresp": 2, "rresp": 2}
        widths |= {
            f"{channel}{end}": 1 for channel in ("aw", "w", "b", "ar", "r") for end in ("valid", "ready")
        }
        self.ports: dict[str, Bits] = {
            name: Signal(width, name=f"s_axi_{name}") for name, width in widths.items()
        }
        self._address: Bits = Signal(address_bits)
        self._data: Bits = Signal(32)
        self._writes: Bits = Signal()
        self._entry: Bits = Signal(1 + TIME_BITS)
        self._entry_lanes: Bits = Signal(plan.size.lanes)
        self._entry_group: Bits = Signal(range(max(plan.size.groups, 2)))
        self._word = self._address[2 : 2 + plan.word_bits]
        self._row = self._address[2 + plan.word_bits :][: plan.row_bits]
        self._region = self._address[2 + plan.word_bits + plan.row_bits :]
        lane_bits = (plan.size.beat - 1).bit_length()
        self._lane, self._group = self._row[:lane_bits], self._row[lane_bits:]

    def _names(self, record: Record) -> Bits:
        return self._region == self._plan.on_bus.index(record) + 1

    def memory(self, record: Record, row: Bits, lane: int | None = None) -> Bits:
        """A copy of one of the image's memories, as `parts.memory`. The bus writes all copies."""
        m, plan, bits = self._m, self._plan, record.offsets[-1]
        [held] = (each for each in plan.memories if (each.record, each.lane) == (record.name, lane))
        if record is DIRECTORY:
            write = Write(self._entry_lanes[lane], self._entry_group, self._entry, len(self._entry))
        else:
            mine = delayed(
                m, self._writes & self._names(record) & (1 if lane is None else self._lane == lane)
            )
            words = delayed(m, joined(mine & (self._word == word) for word in range(record.words)))
            written = self._row if lane is None else self._group
            write = Write(
                words, delayed(m, written), delayed(m, self._data).replicate(record.words)[:bits], 32
            )
        return memory(m, held.rows, row, write, f"{held.name}.mem")

    def serve(self, frame: Bits, registers: Mapping[Register, Bits]) -> None:
        """`frame` is the number of the sample that the lanes are taking."""
        self._serve_writes(frame)
        m, port = self._m, self.ports
        m.d.comb += port["arready"].eq(~port["rvalid"])
        with m.If(port["rvalid"]):
            m.d.sync += port["rvalid"].eq(~port["rready"])
        with m.Elif(port["arvalid"]):
            m.d.sync += [port["rvalid"].eq(1), port["rresp"].eq(_SLVERR), port["rdata"].eq(0)]
            with m.Switch(port["araddr"]):
                for register, value in registers.items():
                    with m.Case(int(register)):
                        m.d.sync += [port["rresp"].eq(_OKAY), port["rdata"].eq(value)]

    def _serve_writes(self, frame: Bits) -> None:
        m, plan, port = self._m, self._plan, self.ports
        whole, any_enabled = Signal(), Signal(init=1)
        exists = (
            self._names(record) & (self._row < plan.rows(record)) & (self._word < record.words)
            for record in plan.on_bus
        )
        allowed = delayed(m, delayed(m, joined(exists)).any() & whole)
        of_weights = delayed(
            m, joined(self._names(record) for record in plan.on_bus if record.of == "weights").any()
        )
        own_lane = joined(self._lane == lane for lane in range(plan.size.lanes))
        m.d.sync += [self._entry_lanes.eq(0), self._entry.eq(0)]
        with m.FSM():
            with m.State("idle"), m.If(port["awvalid"] & port["wvalid"]):
                m.d.sync += [self._address.eq(port["awaddr"]), self._data.eq(port["wdata"])]
                m.d.sync += whole.eq(port["wstrb"].all() & (port["awaddr"][:2] == 0))
                m.next = "accept"
            with m.State("accept"):
                m.d.comb += [port["awready"].eq(1), port["wready"].eq(1)]
                m.next = "decode"
            with m.State("decode"):
                m.next = "stop one"
            with m.State("stop one"):
                m.d.sync += port["bresp"].eq(Mux(allowed, _OKAY, _SLVERR))
                with m.If(~allowed):
                    m.next = "respond"
                with m.Elif(~of_weights):
                    m.d.sync += [self._entry_lanes.eq(own_lane), self._entry_group.eq(self._group)]
                    m.next = "stopped"
                with m.Elif(any_enabled):
                    m.d.sync += [self._entry_lanes.eq(-1), self._entry_group.eq(0), any_enabled.eq(0)]
                    m.next = "stop all"
                with m.Else():
                    m.next = "write"
            with m.State("stop all"):
                with m.If(self._entry_group == plan.size.groups - 1):
                    m.next = "stopped"
                with m.Else():
                    m.d.sync += [self._entry_lanes.eq(-1), self._entry_group.eq(self._entry_group + 1)]
            for waiting, following in ("stopped", "seen"), ("seen", "write"), ("written", "respond"):
                with m.State(waiting):
                    m.next = following
            with m.State("write"):
                m.d.comb += self._writes.eq(1)
                with m.If(self._names(DIRECTORY) & self._data[0]):
                    # The whole of the next frame then finds the channel stopped, which clears its state.
                    m.d.sync += [
                        self._entry_lanes.eq(own_lane),
                        self._entry.eq(joined(Const(1, 1), frame + 2)),
                    ]
                    m.d.sync += any_enabled.eq(1)
                m.next = "written"
            with m.State("respond"):
                m.d.comb += port["bvalid"].eq(1)
                with m.If(port["bready"]):
                    m.next = "idle"


def is_running(entry: Bits, sample: Bits) -> Bits:
    return entry[0] & (sample >= entry[1:])
