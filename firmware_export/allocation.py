"""Which records go into which memory, within what the device has free."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..model.network.weights import Architecture
from .memory_map import (
    LANES,
    TIERS,
    URAM_WORDS,
    Layout,
    Memory,
    MemoryMap,
    Region,
    bram36_blocks,
    memory_name,
    uram_blocks,
)
from .settings import FirmwareSettings

_WEIGHTS = (Region.ADAPTER, *TIERS)


@dataclass(frozen=True)
class Blocks:
    bram36: int
    uram: int


@dataclass(frozen=True)
class Demand:
    """What a board must hold."""

    layout: Layout
    record_words: Mapping[Region, int]
    state_words: int
    slots: Sequence[int]  # channels with records, in each lane
    weight_sets: int  # in the shared layout: backbones, and channels with full weights


@dataclass(frozen=True)
class Allocation:
    map: MemoryMap
    bram_slots: int  # in the per-channel layout, a lane's later slots have their weights in URAM
    weights: Blocks
    constants: Blocks
    state: Blocks

    @property
    def total(self) -> Blocks:
        parts = self.weights, self.constants, self.state
        return Blocks(sum(part.bram36 for part in parts), sum(part.uram for part in parts))


def state_words(architecture: Architecture) -> int:
    """What Tier 1 carries from sample to sample, in FP32: h and the convolution's earlier inputs."""
    inner = architecture.expand * architecture.d_model
    return architecture.layers * inner * (architecture.d_state + architecture.d_conv - 1)


def lane_counts(channels: int) -> list[int]:
    """How channels 0 to `channels` - 1 fall into lanes."""
    return [len(range(lane, channels, LANES)) for lane in range(LANES)]


def allocate(demand: Demand, settings: FirmwareSettings) -> Allocation | None:
    """None if it cannot fit. URAM takes the state before any weights, since state starts from zero anyway."""
    free, deepest = settings.free(), max(demand.slots)
    shared = demand.layout == Layout.SHARED
    for bram_slots in [deepest] if shared else range(deepest, -1, -1):
        allocation = lay_out(demand, settings, bram_slots)
        if allocation.weights.uram > free.uram:
            break
        if shared and allocation.weights.bram36 + allocation.constants.bram36 > settings.shared_bram36:
            break
        if allocation.total.bram36 <= free.bram36:
            return allocation
    return None


def lay_out(demand: Demand, settings: FirmwareSettings, bram_slots: int) -> Allocation:
    """The memories and their cost, whether or not they fit."""
    memories = _memories(demand, settings.channels_per_board, bram_slots)
    weights = _blocks([memory for memory in memories if memory.region in _WEIGHTS])
    constants = _blocks([memory for memory in memories if memory.region not in _WEIGHTS])
    free = settings.free()
    left = Blocks(free.bram36 - weights.bram36 - constants.bram36, free.uram - weights.uram)
    return Allocation(MemoryMap(memories), bram_slots, weights, constants, _place_state(demand, left))


def _memories(demand: Demand, channels: int, bram_slots: int) -> tuple[Memory, ...]:
    wanted: list[tuple[Region, int | None, bool, int]] = [(Region.BOARD, None, False, 1)]

    def per_lane(region: Region, records: Sequence[int], uram: bool = False) -> None:
        wanted.extend((region, lane, uram, count) for lane, count in enumerate(records))

    per_lane(Region.DIRECTORY, lane_counts(channels))
    per_lane(Region.CONSTANTS, demand.slots)
    if demand.layout == Layout.SHARED:
        per_lane(Region.ADAPTER, demand.slots)
        wanted.extend((tier, None, False, demand.weight_sets) for tier in TIERS)
    else:
        for tier in TIERS:
            per_lane(tier, [min(slots, bram_slots) for slots in demand.slots])
        for tier in TIERS:
            per_lane(tier, [slots - bram_slots for slots in demand.slots], uram=True)

    memories, base = [], 0
    for region, lane, uram, records in wanted:
        if records > 0:
            name = memory_name(region, lane, uram)
            memories.append(Memory(name, region, uram, base, demand.record_words[region], records, lane))
            base += memories[-1].depth
    return tuple(memories)


def _blocks(memories: Sequence[Memory]) -> Blocks:
    return Blocks(
        bram36=sum(bram36_blocks(memory.depth) for memory in memories if not memory.run_time_load_only),
        uram=sum(uram_blocks(memory.depth) for memory in memories if memory.run_time_load_only),
    )


def _place_state(demand: Demand, left: Blocks) -> Blocks:
    """In BRAM as far as it lasts, moving whole channels of the fullest lane to URAM a block at a time."""
    uram = [0] * LANES
    while True:
        in_bram = [
            max(slots - blocks * URAM_WORDS // demand.state_words, 0)
            for slots, blocks in zip(demand.slots, uram, strict=True)
        ]
        bram36 = sum(bram36_blocks(channels * demand.state_words) for channels in in_bram)
        if bram36 <= max(left.bram36, 0) or sum(uram) >= left.uram:
            return Blocks(bram36, sum(uram))
        uram[in_bram.index(max(in_bram))] += 1
