"""The AXI4-Lite port, and the directory through which it stops a channel before changing any of its words.

A directory entry says whether a channel is enabled, and from which sample on. The lanes hold a channel at its
start until then, and a photon is given out only if it is no older. So a photon that was on its way during a
write is dropped, and the host need not wait for anything.
"""

from collections.abc import Mapping

from amaranth.hdl import Const, Mux, Signal

from ..dataflow.records import Record
from ..fixed.core import DIRECTORY, TIME_BITS, CorePlan, Register
from .addresses import Address
from .parts import Bits, Circuit, Write, delayed, joined, memory
from .readback import OKAY, SLVERR, Readback

BUS_OUTPUTS = ("rdata", "bresp", "rresp", "awready", "wready", "bvalid", "arready", "rvalid")


def bus_widths(plan: CorePlan) -> dict[str, int]:
    widths = {"awaddr": plan.address_bits, "araddr": plan.address_bits, "wdata": 32, "rdata": 32, "wstrb": 4}
    handshakes = (f"{channel}{end}" for channel in ("aw", "w", "b", "ar", "r") for end in ("valid", "ready"))
    return widths | {"bresp": 2, "rresp": 2} | dict.fromkeys(handshakes, 1)


class Bus:
    def __init__(self, m: Circuit, plan: CorePlan) -> None:
        self._m, self._plan = m, plan
        self.ports: dict[str, Bits] = {
            name: Signal(width, name=f"s_axi_{name}") for name, width in bus_widths(plan).items()
        }
        self._address, self._readback = Address(plan), Readback(m, plan)
        self._data: Bits = Signal(32, reset_less=True)
        self._writes: Bits = Signal()
        self._entry: Bits = Signal(1 + TIME_BITS)
        self._entry_lanes: Bits = Signal(plan.size.lanes)
        self._entry_group: Bits = Signal(range(max(plan.size.groups, 2)))

    def memory(self, record: Record, row: Bits, used: Bits, lane: int | None = None) -> Bits:
        """A copy of one of the image's memories, as `parts.memory`. The bus writes all copies.

        `used` says whether the core needs this clock's read. If it does not, the host may take the port.
        """
        m, address, bits = self._m, self._address, record.offsets[-1]
        [held] = (each for each in self._plan.memories if (each.record, each.lane) == (record.name, lane))
        if record is DIRECTORY:
            write = Write(self._entry_lanes[lane], self._entry_group, self._entry, len(self._entry))
        else:
            mine = delayed(m, self._writes & address.names(record, lane))
            words = delayed(m, joined(mine & (address.word == word) for word in range(record.words)))
            data = delayed(m, self._data).replicate(record.words)[:bits]
            write = Write(words, delayed(m, address.row_in(lane)), data, 32)
        return self._readback.tapped(
            record, lane, row, used, lambda row: memory(m, held.rows, row, write, f"{held.name}.mem")
        )

    def serve(self, frame: Bits, registers: Mapping[Register, Bits]) -> None:
        """`frame` is the number of the sample that the lanes are taking."""
        self._serve_writes(frame)
        self._readback.serve(self.ports, registers)

    def _serve_writes(self, frame: Bits) -> None:
        m, plan, port, address = self._m, self._plan, self.ports, self._address
        whole, any_enabled = Signal(), Signal(init=1)
        allowed = delayed(m, delayed(m, address.words_named()).any() & whole)
        of_weights = delayed(
            m, joined(address.names(record) for record in plan.on_bus if record.of == "weights").any()
        )
        own_lane = joined(address.lane == lane for lane in range(plan.size.lanes))
        m.d.sync += [self._entry_lanes.eq(0), self._entry.eq(0)]
        with m.FSM():
            with m.State("idle"):
                # Taken in every idle clock, so that no pin has to enable these wide registers.
                m.d.sync += [address.bits.eq(port["awaddr"]), self._data.eq(port["wdata"])]
                m.d.sync += whole.eq(port["wstrb"].all() & (port["awaddr"][:2] == 0))
                with m.If(port["awvalid"] & port["wvalid"]):
                    m.next = "accept"
            with m.State("accept"):
                m.d.comb += [port["awready"].eq(1), port["wready"].eq(1)]
                m.next = "decode"
            with m.State("decode"):
                m.next = "stop one"
            with m.State("stop one"):
                m.d.sync += port["bresp"].eq(Mux(allowed, OKAY, SLVERR))
                with m.If(~allowed):
                    m.next = "respond"
                with m.Elif(~of_weights):
                    m.d.sync += [self._entry_lanes.eq(own_lane), self._entry_group.eq(address.group)]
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
                with m.If(address.names(DIRECTORY) & self._data[0]):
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
