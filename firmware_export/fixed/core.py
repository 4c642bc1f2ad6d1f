"""The sizes of a board's core, and where its memories lie on the bus and in the image."""

import json
import math
import zlib
from dataclasses import asdict, dataclass
from enum import IntEnum
from functools import cached_property
from typing import Self

from ...model.front_end.geometry import Geometry
from ...model.network.weights import Architecture
from ..dataflow.numbers import BIT
from ..dataflow.records import Field, Record
from .kernels import Kernels, kernels_for

FASTEST_FRAME = 96  # the fewest clocks between a channel's samples: a lane must have finished with the last
TIME_BITS = 48  # of a count of samples: 8 years at 1 MS/s
URAM_VALUES = 8192  # of a ring, two to a row
WINDOWS_QUEUED = 16  # for each engine
PHOTONS_QUEUED = 512  # at the output

_PHOTONS_PER_S = 500 * 1.2  # that the engines are to take from each channel, with a margin
FEWEST_SETS = (4, 32)  # that LUTs hold, and that a block RAM does

DIRECTORY = Record("directory", "channel", (Field("enabled", BIT, lambda _: 1),))


class Register(IntEnum):
    """Byte addresses. The counters wrap."""

    MAP_ID = 0
    SAMPLES = 4  # the low 32 bits of the number of the frame that is coming in
    PHOTONS = 8  # given out
    DROPPED_OVERLOAD = 12  # for want of room in the queue, or of time before their samples were overwritten
    DROPPED_RELOAD = 16  # because their channel was rewritten
    DROPPED_UNREAD = 20  # because the output was not taken
    STREAM_FAULTS = 24  # beats out of order, and frames that came too soon


@dataclass(frozen=True)
class CoreSize:
    channels: int  # the first so many of the stream's
    beat: int  # channels in a beat of the stream
    engines: int
    weight_sets: int
    clock_hz: float
    ring_urams: int = 0  # in each lane

    @classmethod
    def choose(
        cls,
        kernels: Kernels,
        sample_rate_hz: float,
        channels: int,
        stream_channels: int,
        weight_sets: int,
        clock_hz: float,
        engines: int | None = None,
    ) -> Self:
        """There is room for more sets of weights where that is free, so that a night may bring some."""
        beat = _power_of_two(stream_channels / max(int(clock_hz / sample_rate_hz), 1))
        channels = -(-channels // beat) * beat if channels > beat else channels
        load = channels * _PHOTONS_PER_S * kernels.front_end.window * kernels.engine.rows / clock_hz
        sets = next((room for room in FEWEST_SETS if weight_sets <= room), _power_of_two(weight_sets))
        return cls(channels, beat, engines or math.ceil(load), sets, clock_hz)

    @property
    def lanes(self) -> int:
        return min(self.beat, self.channels)

    @property
    def groups(self) -> int:
        """The channels of each lane."""
        return self.channels // self.lanes


def _power_of_two(least: float) -> int:
    return 1 << (max(math.ceil(least), 1) - 1).bit_length()


@dataclass(frozen=True)
class CoreMemory:
    """Row n starts at word `base` + n · `row_words` of `image.bin`, and at byte `address` + n · `stride`."""

    name: str
    record: str
    base: int
    row_words: int
    rows: int
    stride: int
    address: int | None = None  # None for a table, which never changes
    lane: int | None = None  # it then has a row for each of that lane's channels

    @property
    def span(self) -> slice:
        return slice(self.base, self.base + self.rows * self.row_words)


@dataclass(frozen=True)
class CorePlan:
    geometry: Geometry
    architecture: Architecture
    size: CoreSize

    @property
    def kernels(self) -> Kernels:
        return kernels_for(self.geometry, self.architecture)

    @property
    def frame_clocks(self) -> int:
        """From one sample of a channel to its next, at least. One is spare, for a stream that jitters."""
        return int(self.size.clock_hz / self.geometry.sample_rate_hz) - 1

    @property
    def photons_per_s(self) -> float:
        """The most that its engines, and its one cutter, can take."""
        front_end = self.kernels.front_end
        engine_clocks = front_end.window * self.kernels.engine.rows + 1
        return self.size.clock_hz / max(engine_clocks / self.size.engines, front_end.steps + 5)

    @property
    def photons_queued(self) -> int:
        """Before the cutter. Lone pulses also wait there for the rest of their samples."""
        return PHOTONS_QUEUED * (1 if self.geometry.tails else 4)

    @cached_property
    def records(self) -> dict[str, Record]:
        return {DIRECTORY.name: DIRECTORY} | self.kernels.records

    @cached_property
    def on_bus(self) -> list[Record]:
        """An address is a record's place here, counted from 1, then its row, its word, and the byte."""
        return [record for record in self.records.values() if record.of != "table"]

    @property
    def word_bits(self) -> int:
        return (max(record.words for record in self.on_bus) - 1).bit_length()

    @property
    def row_bits(self) -> int:
        return (max(map(self.rows, self.on_bus)) - 1).bit_length()

    @property
    def address_bits(self) -> int:
        return 2 + self.word_bits + self.row_bits + len(self.on_bus).bit_length()

    def rows(self, record: Record) -> int:
        """In all lanes together."""
        return (
            record.rows
            * {"channel": self.size.channels, "weights": self.size.weight_sets, "table": 1}[record.of]
        )

    def by_lane(self, record: Record) -> bool:
        return record.name in (DIRECTORY.name, "sample")

    @cached_property
    def memories(self) -> tuple[CoreMemory, ...]:
        """The directory comes last, because writing it starts the channels."""
        memories, base, stride = [], 0, 4 << self.word_bits
        for record in sorted(self.records.values(), key=lambda record: record is DIRECTORY):
            lanes = self.size.lanes if self.by_lane(record) else 1
            for lane in range(lanes) if self.by_lane(record) else [None]:
                name, address = record.name + ("" if lane is None else f"_lane{lane}"), None
                if record in self.on_bus:
                    address = stride * ((self.on_bus.index(record) + 1 << self.row_bits) + (lane or 0))
                rows = self.rows(record) // lanes
                memories.append(
                    CoreMemory(name, record.name, base, record.words, rows, lanes * stride, address, lane)
                )
                base = memories[-1].span.stop
        return tuple(memories)

    def span(self, record: Record, index: int = 0) -> slice:
        """The words in `image.bin` of a channel's record, a set of weights or a table."""
        index, lane = divmod(index, self.size.lanes) if self.by_lane(record) else (index, None)
        start = self._bases[record.name, lane] + index * record.rows * record.words
        return slice(start, start + record.rows * record.words)

    @cached_property
    def _bases(self) -> dict[tuple[str, int | None], int]:
        return {(memory.record, memory.lane): memory.base for memory in self.memories}

    @cached_property
    def map_id(self) -> int:
        """Equal for an image and the cores that can load it."""
        formats = [[asdict(format_) for format_ in record.formats] for record in self.records.values()]
        geometry = asdict(self.geometry)
        if not self.geometry.short_baseline:
            del geometry["short_baseline"]  # Images of format 2 made their ID without this key.
        facts = geometry, asdict(self.architecture), list(map(asdict, self.memories)), formats
        return zlib.crc32(json.dumps([*facts, self.size.beat]).encode()) >> 1
