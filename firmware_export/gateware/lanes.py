"""From the stream of samples to a queue of photons, whose values wait in their channels' rings."""

from functools import partial

from amaranth.hdl import Const, Mux, Signal

from ..dataflow.schedule import READ_CLOCKS
from ..fixed.core import DIRECTORY, TIME_BITS, URAM_VALUES, CorePlan
from ..fixed.resources import LANE_QUEUE
from .bus import Bus, is_running
from .parts import Bits, Circuit, Queue, Write, all_delayed, chosen, delayed, joined, memory, register_like
from .pipeline import Pipeline

RING_CLOCKS = READ_CLOCKS + 4  # from `ring_place` to `ring_value`

_GROUP_BITS = 12


class Lanes:
    def __init__(self, m: Circuit, plan: CorePlan, bus: Bus, lane: Pipeline, holding: Bits) -> None:
        """`holding` stops every channel, as the port `hold` does."""
        self._m, self._plan, size = m, plan, plan.size
        widths = {"tdata": 32 * size.beat, "tuser": _GROUP_BITS, "tlast": 1, "tvalid": 1}
        self.ports: dict[str, Bits] = {
            name: Signal(width, name=f"s_axis_{name}") for name, width in widths.items()
        }
        self.ports["hold"] = Signal(name="hold")
        beat = all_delayed(m, self.ports)
        self.faults = self._faults(beat)
        entries = [
            bus.memory(DIRECTORY, beat["tuser"], beat["tvalid"], number) for number in range(size.lanes)
        ]
        beat = all_delayed(m, beat, READ_CLOCKS)
        self.ends = ends = beat["tvalid"] & beat["tlast"]
        self.frame, self.stored = self._count(ends), self._count(delayed(m, ends, 1 + lane.latency))
        """The sample that the lanes are taking, and the one that they are giving out."""
        stops = [delayed(m, beat["hold"] | holding | ~is_running(entry, self.frame)) for entry in entries]
        valid, beat = delayed(m, beat["tvalid"] & (beat["tuser"] < size.groups)), all_delayed(m, beat)
        group = beat["tuser"][: max((size.groups - 1).bit_length(), 1)]
        later_group, lane_bits = delayed(m, group, lane.latency), (size.beat - 1).bit_length()

        self.ring_channel: Bits = Signal(range(max(size.channels, 2)))
        self.ring_place: Bits = Signal(range(plan.kernels.front_end.ring))
        read = self._address(self.ring_place, self.ring_channel[lane_bits:])
        queues, values, lost, x = [], [], [], []
        for number, stop in enumerate(stops):
            sample = beat["tdata"].word_select(number, 32)
            inputs = {"valid": valid, "channel": group, "i": sample[:16], "q": sample[16:], "stop": stop}
            out = lane.place(m, f"lane{number}", inputs, partial(bus.memory, lane=number))
            value, photon = out["value"], out["photon"]
            x = [value.values["x0"], value.values["x1"]]
            written = self._address(value.values["place"], later_group)
            values.append(self._ring(delayed(m, value.valid, 2), written, delayed(m, joined(x), 2), read))
            found = photon.values | {
                "channel": joined(Const(number, lane_bits), later_group),
                "stamp": self.stored,
            }
            queues.append(Queue(m, found, photon.valid, LANE_QUEUE))
            lost.append(delayed(m, photon.valid & ~queues[-1].has_room))
        self.ring_value: list[Bits] = [register_like(part, "ring_value") for part in x]
        m.d.sync += joined(self.ring_value).eq(
            chosen(delayed(m, self.ring_channel[:lane_bits], RING_CLOCKS - 1), values)
        )
        self.lost = delayed(m, sum(lost))
        self.photons, self.busy = self._merged(queues), joined(queue.has_first for queue in queues).any()

    def _count(self, event: Bits) -> Bits:
        count = Signal(TIME_BITS, reset_less=True)  # The directory holds such counts, and outlasts a reset.
        self._m.d.sync += count.eq(count + event)
        return count

    def _faults(self, beat: dict[str, Bits]) -> Bits:
        m, least = self._m, self._plan.frame_clocks
        expected, left = Signal(_GROUP_BITS, reset_less=True), Signal(range(least), reset_less=True)
        begins = beat["tvalid"] & (beat["tuser"] == 0)
        m.d.sync += left.eq(Mux(begins, least - 1, left - (left != 0)))
        with m.If(beat["tvalid"]):
            m.d.sync += expected.eq(Mux(beat["tlast"], 0, beat["tuser"] + 1))
        return delayed(m, beat["tvalid"] & (beat["tuser"] != expected) | begins & (left != 0))

    def _address(self, place: Bits, group: Bits) -> Bits:
        """The address in a ring of this place and group, two clocks after they are given."""
        m, groups = self._m, self._plan.size.groups
        start = place.shift_left(groups.bit_length() - 1) if groups.bit_count() == 1 else place * groups
        return delayed(m, delayed(m, start) + delayed(m, group))

    def _ring(self, writes: Bits, written: Bits, value: Bits, read: Bits) -> Bits:
        """The value at `read`, a clock later than a memory gives it. URAM has the first addresses."""
        m, size = self._m, self._plan.size
        first, found = size.ring_urams * URAM_VALUES, Const(0, len(value))
        if (rest := size.groups * self._plan.kernels.front_end.ring - first) > 0:
            write = Write(writes & (written >= first), written - first, value, len(value))
            found = memory(m, rest, read - first, write)
        if first:
            halves = joined(writes & (written < first) & (written[0] == half) for half in range(2))
            write = Write(halves, written[1:], joined(value, Const(0, 36 - len(value))).replicate(2), 36)
            pair = memory(m, first // 2, read[1:], write, style="ultra")
            half = pair.word_select(delayed(m, read[0], READ_CLOCKS), 36)[: len(value)]
            found = Mux(delayed(m, read < first, READ_CLOCKS), half, found)
        return delayed(m, found)

    def _merged(self, queues: list[Queue]) -> Queue:
        """Each lane has its turn, one in a clock."""
        m, depth = self._m, self._plan.photons_queued
        turn, room = Signal(range(max(len(queues), 2))), Signal()
        m.d.sync += turn.eq(Mux(turn == len(queues) - 1, 0, turn + 1))
        m.d.comb += [queue.pop.eq(room & (turn == number)) for number, queue in enumerate(queues)]
        taken = {name: register_like(value, name) for name, value in queues[0].first.items()}
        m.d.sync += joined(taken.values()).eq(
            chosen(turn, [joined(queue.first.values()) for queue in queues])
        )
        merged = Queue(
            m, taken, delayed(m, joined(queue.pop & queue.has_first for queue in queues).any()), depth
        )
        m.d.sync += room.eq(merged.level < depth - 4)
        return merged
