"""A board's memories, and the directory entry that leads from a channel to its records in them."""

from dataclasses import dataclass
from enum import IntEnum, StrEnum
from functools import cached_property

LANES = 4  # as in MKIDGen3: lane = channel mod 4, set = channel // 4

SLOT_BITS = 12
WEIGHTS_SLOT_SHIFT = SLOT_BITS
STATE_SHIFT = 2 * SLOT_BITS


class Layout(StrEnum):
    PER_CHANNEL = "per-channel"
    SHARED = "shared"


class Region(StrEnum):
    """What a memory holds, in the order of the `.bin` file."""

    BOARD = "board"
    DIRECTORY = "directory"
    CONSTANTS = "constants"
    ADAPTER = "adapter"
    TIER1 = "tier1"
    TIER2 = "tier2"


TIERS = (Region.TIER1, Region.TIER2)


class State(IntEnum):
    UNUSED = 0  # no resonator
    DISABLED = 1  # a resonator without a model
    ENABLED = 2
    ENABLED_URAM = 3  # with its Tier 1 and Tier 2 records in URAM


@dataclass(frozen=True)
class Entry:
    """A channel's word in the directory."""

    state: State = State.UNUSED
    slot: int = 0  # its record in its lane's constants and adapters
    weights_slot: int = 0  # its record in the Tier 1 and Tier 2 memories

    @property
    def enabled(self) -> bool:
        return self.state >= State.ENABLED

    @property
    def word(self) -> int:
        return self.state << STATE_SHIFT | self.weights_slot << WEIGHTS_SLOT_SHIFT | self.slot


def bram36_blocks(words: int) -> int:
    """As 1,024 words of 32 bits; an AXI BRAM controller cannot use the parity bits."""
    return -(-words // 1024)


URAM_WORDS = 8192  # 4,096 rows of 64 bits


def uram_blocks(words: int) -> int:
    return -(-words // URAM_WORDS)


def memory_name(region: Region, lane: int | None, uram: bool = False) -> str:
    return region + ("" if lane is None else f"_lane{lane}") + ("_uram" if uram else "")


@dataclass(frozen=True)
class Memory:
    """An array of equal records of 32-bit words."""

    name: str
    region: Region
    run_time_load_only: bool  # it is URAM, which a bitstream cannot fill
    base: int  # in words from the start of the `.bin` file
    record_words: int
    records: int
    lane: int | None = None  # None serves all lanes

    @property
    def depth(self) -> int:
        return self.records * self.record_words

    @property
    def span(self) -> slice:
        return slice(self.base, self.base + self.depth)

    def record(self, index: int) -> slice:
        start = self.base + index * self.record_words
        return slice(start, start + self.record_words)


@dataclass(frozen=True)
class MemoryMap:
    memories: tuple[Memory, ...]

    @property
    def words(self) -> int:
        return sum(memory.depth for memory in self.memories)

    def find(self, region: Region, lane: int, uram: bool = False) -> Memory | None:
        """The memory that serves a lane, if the image has one."""
        return self._by_place.get((region, lane, uram)) or self._by_place.get((region, None, uram))

    def records_of(self, channel: int, entry: Entry) -> dict[Region, slice]:
        """Every stretch of the `.bin` file that a channel uses."""
        index = {Region.DIRECTORY: channel // LANES}
        if entry.enabled:
            index |= dict.fromkeys((Region.CONSTANTS, Region.ADAPTER), entry.slot)
            index |= dict.fromkeys(TIERS, entry.weights_slot)
        spilt = entry.state == State.ENABLED_URAM
        found = {region: self.find(region, channel % LANES, spilt and region in TIERS) for region in index}
        return {region: memory.record(index[region]) for region, memory in found.items() if memory}

    @cached_property
    def _by_place(self) -> dict[tuple[Region, int | None, bool], Memory]:
        return {(memory.region, memory.lane, memory.run_time_load_only): memory for memory in self.memories}
