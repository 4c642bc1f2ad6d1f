"""What a core takes of a chip, counted from its kernels and memories. `benchmarks/core.py` checks it."""

import functools
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

from ..allocation import Blocks
from ..dataflow.kernel import Port, fetched
from ..dataflow.nodes import Op
from ..dataflow.schedule import Schedule, schedule
from ..settings import Resources
from .core import (
    FASTEST_FRAME,
    PHOTONS_QUEUED,
    TIME_BITS,
    URAM_VALUES,
    WINDOWS_QUEUED,
    CorePlan,
)
from .kernels import CORE_PORTS, Kernels

LANE_QUEUE = 32

_PARTS, _ADAPTER = ("weights", "constants", "state", "buffers"), ("embedding", "head2")
# Fitted to Yosys 0.23, on a full board of InHf-like detectors: LUTs for each bit, and those outside kernels.
_LUTS_PER = {"carry": 0.95, "select": 0.7, "equal": 0.3, "table": 1.7, "delay": 0.85}
_LUTS_PER |= {"carry with a constant": 0.3, "select a constant": 0.15}
_READBACK_LUTS_PER_BIT = 0.4  # An estimate, of the multiplexers that pick one word of a row.
_CONTROL_LUTS, _LANE_LUTS, _ENGINE_LUTS = 1000, 350, 380


def in_luts(rows: int) -> bool:
    """Whether a memory is too shallow for a block RAM."""
    return rows <= 64


def circles(bits: int, clocks: int) -> bool:
    """Whether a delay is better made of a memory than of shift registers."""
    return clocks > 4 and bits > 11


@functools.lru_cache(16)
def schedules(kernels: Kernels) -> list[Schedule]:
    return [
        schedule(kernel, CORE_PORTS[kernel.name], FASTEST_FRAME - 1 if kernel.name == "lane" else None)
        for kernel in kernels.all
    ]


NO_CORE = "The core needs a d_model of 16 or 32, and a window at least as long. Recalibrate with those."


def buildable(kernels: Kernels) -> bool:
    """A step's rows must outlast its recurrence, and photons must reach the head no faster than it works."""
    return kernels.engine.rows in (16, 32) and kernels.front_end.steps >= kernels.head.rows


@dataclass(frozen=True)
class CoreCost:
    weights: Blocks  # the backbones, in every engine, and the adapters
    constants: Blocks
    state: Blocks  # what the lanes carry from sample to sample
    buffers: Blocks  # the rings and the queues
    bram36: int
    uram: int
    dsp: int
    lut: int  # an estimate

    @classmethod
    def of(cls, plan: CorePlan) -> Self | None:
        """None if no core can run such models."""
        if not buildable(plan.kernels):
            return None
        size, front_end, halves = plan.size, plan.kernels.front_end, Counter[str]()
        dsp, lut = (size.lanes + 1) * (size.groups.bit_count() > 1), 0.0

        def memory(part: str, copies: int, rows: int, bits: int, word: int = 32) -> None:
            nonlocal lut
            if in_luts(rows):
                lut += copies * _memory_luts(rows, bits, word)
            else:
                halves[part] += copies * _half_blocks(rows, bits, word)

        copies = size.lanes, 1, size.engines, 1
        for kernel, timed, count in zip(plan.kernels.all, schedules(plan.kernels), copies, strict=True):
            dsp += count * sum(node.op == Op.MULTIPLY for node in timed.stages)
            lut += count * _kernel_luts(timed)
            for column in timed.columns:
                memory("state", count, size.groups, sum(piece.bits for piece in column.pieces), 36)
            for record in kernel.records(CORE_PORTS[kernel.name]):
                if record.of != "table":
                    part = "weights" if record.of == "weights" or record.name in _ADAPTER else "constants"
                    memory(
                        part,
                        count,
                        size.groups if plan.by_lane(record) else plan.rows(record),
                        record.offsets[-1],
                    )
        memory("constants", 2 * size.lanes, size.groups, 1 + TIME_BITS, 1 + TIME_BITS)

        lane, cutter = front_end.lane.ports, front_end.cutter.ports
        value = sum(lane["value"].values[part].node.bits for part in ("x0", "x1"))
        photon = _bits(lane["photon"]) + TIME_BITS + (size.channels - 1).bit_length()
        if (rest := size.groups * front_end.ring - size.ring_urams * URAM_VALUES) > 0:
            memory("buffers", size.lanes, rest, value, value)
        for count, rows, bits in (
            (size.lanes, LANE_QUEUE, photon),
            (1, plan.photons_queued, photon),
            (size.engines, WINDOWS_QUEUED * front_end.window, _bits(cutter["window"])),
            (size.engines, WINDOWS_QUEUED, _bits(cutter["header"])),
            (1, WINDOWS_QUEUED * size.engines, _bits(cutter["summary"])),
            (1, WINDOWS_QUEUED * size.engines, TIME_BITS),
            (1, PHOTONS_QUEUED, _bits(plan.kernels.head.ports["photon"]) + TIME_BITS),
        ):
            memory("buffers", count, rows, bits, bits)
        lut += _CONTROL_LUTS + size.lanes * _LANE_LUTS + size.engines * _ENGINE_LUTS
        on_bus = (plan.records[each.record] for each in plan.memories if each.address is not None)
        lut += _READBACK_LUTS_PER_BIT * sum(record.offsets[-1] for record in on_bus)

        uram = size.lanes * size.ring_urams
        parts = {part: Blocks(-(-halves[part] // 2), uram * (part == "buffers")) for part in _PARTS}
        bram36 = sum(part.bram36 for part in parts.values())
        return cls(**parts, bram36=bram36, uram=uram, dsp=dsp, lut=int(round(lut, -2)))

    def beyond(self, free: Resources) -> list[str]:
        """What it needs more of than is free."""
        needs = {"BRAM36": (self.bram36, free.bram36), "URAM": (self.uram, free.uram)}
        needs |= {"DSP slices": (self.dsp, free.dsp), "LUTs": (self.lut, free.lut or 0)}
        return [
            f"{needed:,} {name} of {there:,}" for name, (needed, there) in needs.items() if needed > there
        ]


def _bits(port: Port) -> int:
    return sum(value.node.bits for value in port.values.values())


def _half_blocks(rows: int, bits: int, word: int) -> int:
    """Half a block RAM is 2,048 bytes of 9 bits, at most four to a row. Each word starts on a byte."""
    whole, rest = divmod(bits, word)
    row_bytes = whole * -(-word // 9) + -(-rest // 9)
    return -(-row_bytes * 512 * -(-rows // 512) // 2048)


def _memory_luts(rows: int, bits: int, word: int) -> int:
    """Eight LUTs hold 32 rows of 14 bits, or 64 of 7."""
    whole, rest = divmod(bits, word)
    width, deep = (14, 1) if rows <= 32 else (7, -(-rows // 64))
    return 8 * deep * (whole * -(-word // width) + -(-rest // width))


def _kernel_luts(timed: Schedule) -> float:
    found = Counter[str]()
    for node, stage in timed.stages.items():
        varying = [arg.bits for arg in node.args[-2:] if arg.op != Op.CONSTANT]
        if node.op in (Op.ADD, Op.SUBTRACT, Op.LESS, Op.EQUAL, Op.TOTAL):
            kind = (
                "equal" if node.op == Op.EQUAL else "carry" if len(varying) == 2 else "carry with a constant"
            )
            found[kind] += max(varying)
        elif node.op == Op.SELECT:
            found["select" if len(varying) == 2 else "select a constant"] += node.bits
        elif node.op == Op.FETCH and fetched(node)[0].of == "table":
            found["table"] += node.bits * -(-fetched(node)[0].rows // 64)
        for earlier, later in pairwise(sorted({stage, *timed.uses[node]})):
            clocks = later - earlier
            if circles(node.bits, clocks):
                found["delay"] += _memory_luts(clocks - 1, node.bits, node.bits) + 4
            elif clocks > 2:
                found["delay"] += node.bits * -(-clocks // 32)
    return sum(_LUTS_PER[kind] * count for kind, count in found.items())
