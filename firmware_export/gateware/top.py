"""`venom_logic`: the parts joined, the photons given out, the counters and the reset.

`fixed.stages` has the outline. `core.v` and `gen3.v` put two sets of ports round it.
"""

import functools
from pathlib import Path

from amaranth.back import verilog
from amaranth.hdl import ClockDomain, Const, Module, ResetInserter, Signal

from ..dataflow.schedule import READ_CLOCKS
from ..fixed.core import DIRECTORY, PHOTONS_QUEUED, WINDOWS_QUEUED, CorePlan, Register
from ..fixed.model import OUTPUT
from ..fixed.resources import schedules
from .bus import Bus, is_running
from .engines import network
from .lanes import Lanes
from .parts import Bits, Circuit, Queue, all_delayed, chosen, delayed
from .pipeline import Pipeline
from .reader import Reader
from .shells import filled

_SPARE_CLOCKS = 16  # for the registers between a pipeline and the queue that follows it


@functools.lru_cache(4)
def core_verilog(plan: CorePlan) -> str:
    """All its modules. They read the image's `.mem` files by their bare names."""
    lane, cutter, engine, head = pipelines = [
        Pipeline(kernel, schedule, plan.size.groups if kernel.name == "lane" else 0)
        for kernel, schedule in zip(plan.kernels.all, schedules(plan.kernels), strict=True)
    ]
    outer, on_bus, m = list[Circuit](Module() for _ in range(3))
    reset, flushing, holding = Signal(name="reset"), Signal(), Signal()
    outer.submodules += [ResetInserter(reset)(on_bus), ResetInserter(flushing)(m)]
    has_room, busy = Signal(), Signal(name="busy")
    bus = Bus(on_bus, plan)
    lanes = Lanes(m, plan, bus, lane, holding)
    _restart(outer, reset, lanes.ends, max(each.latency for each in pipelines), flushing, holding)
    reader = Reader(m, plan, lanes, has_room)
    measured = network(m, plan, bus, cutter.place(m, "cutter", reader.steps, bus.memory), engine, head)

    most = plan.size.engines * WINDOWS_QUEUED
    times = Queue(m, {"sample": reader.sample}, reader.starts, most)
    m.d.comb += times.pop.eq(measured.valid)
    m.d.sync += has_room.eq(times.level < most)

    photon, lane_bits = measured.values | times.first, (plan.size.beat - 1).bit_length()
    entries = [
        bus.memory(DIRECTORY, photon["channel"][lane_bits:], measured.valid, number)
        for number in range(plan.size.lanes)
    ]
    entry = delayed(m, chosen(delayed(m, photon["channel"][:lane_bits], READ_CLOCKS), entries))
    photon, valid = all_delayed(m, photon, READ_CLOCKS + 1), delayed(m, measured.valid, READ_CLOCKS + 2)
    current = delayed(m, is_running(entry, photon["sample"]))
    out = Queue(m, all_delayed(m, photon), valid & current, PHOTONS_QUEUED)
    m.d.sync += busy.eq(lanes.busy | reader.busy | times.has_first | out.has_first)

    def count(events: Bits) -> Bits:
        total = Signal(32)
        m.d.sync += total.eq(total + delayed(m, events))
        return total

    registers = {
        Register.MAP_ID: Const(plan.map_id, 32),
        Register.SAMPLES: lanes.frame,
        Register.PHOTONS: count(valid & current & out.has_room),
        Register.DROPPED_OVERLOAD: count(lanes.lost + reader.drops),
        Register.DROPPED_RELOAD: count(valid & ~current),
        Register.DROPPED_UNREAD: count(valid & current & ~out.has_room),
        Register.STREAM_FAULTS: count(lanes.faults),
    }
    bus.serve(lanes.frame, registers)
    ports = [reset, *lanes.ports.values(), *_output_ports(m, out, flushing), *bus.ports.values(), busy]
    return "\n".join([filled("core.v", plan), verilog_of(outer, "venom_logic", ports, pipelines)])


def verilog_of(m: Circuit, name: str, ports: list[Bits], pipelines: list[Pipeline]) -> str:
    """A module, with the pipelines and the parts that it uses."""
    modules = [_module(m, name, ports), *(_module(each.module, each.name, each.ports) for each in pipelines)]
    return "\n".join([*modules, Path(__file__).with_name("parts.v").read_text()])


def _restart(m: Circuit, reset: Bits, frame_ends: Bits, latency: int, flushing: Bits, holding: Bits) -> None:
    """The pipelines have no reset, so their surroundings are kept in reset until they have run empty.

    One whole frame of `holding` clears every channel's state, and `flushing` lasts `latency` clocks longer.
    The channels then start together, with the next frame.
    """
    ends_left, clocks_left = Signal(range(3)), Signal(range(latency + _SPARE_CLOCKS + 1))
    with m.If(reset):
        m.d.sync += [ends_left.eq(2), clocks_left.eq(latency + _SPARE_CLOCKS), flushing.eq(1), holding.eq(1)]
    with m.Elif(ends_left != 0):
        m.d.sync += ends_left.eq(ends_left - frame_ends)
    with m.Elif(clocks_left != 0):
        m.d.sync += clocks_left.eq(clocks_left - 1)
    with m.Else():
        m.d.sync += [flushing.eq(0), holding.eq(holding & ~frame_ends)]


def _output_ports(m: Circuit, queue: Queue, flushing: Bits) -> list[Bits]:
    data: Bits = Signal(8 * OUTPUT.itemsize, name="m_axis_tdata")
    valid, ready = Signal(name="m_axis_tvalid"), Signal(name="m_axis_tready")
    for name, (kind, byte, *_) in (OUTPUT.fields or {}).items():
        m.d.comb += data[8 * byte : 8 * (byte + kind.itemsize)].eq(queue.first[name])
    m.d.comb += [valid.eq(queue.has_first & ~flushing), queue.pop.eq(ready)]
    return [data, valid, ready]


def _module(m: Circuit, name: str, ports: list[Bits]) -> str:
    m.domains.sync = domain = ClockDomain(reset_less=True)
    return verilog.convert(
        m, name=name, ports=[domain.clk, *ports], emit_src=False, strip_internal_attrs=True
    )
