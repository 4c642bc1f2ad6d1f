"""One board's image, built from its channels' models."""

import zlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..model.measuring.estimator import Estimator
from ..model.measuring.trigger import Trigger
from ..model.network.weights import VENOM
from .allocation import Allocation, Demand, allocate, state_words
from .budget import Budget, explain_refusal
from .errors import ImageError
from .fixed.core_image import CoreImage
from .fixed.photons import FixedChannel
from .headers import map_id
from .manifest import Board, Channel
from .memory_files import WORD, Words
from .memory_map import LANES, TIERS, Entry, Layout, Region, State
from .records import ChannelModel, RecordFormat
from .settings import FirmwareSettings

_Records = Mapping[Region, Words]

_NOISE = 0.5  # of the baseline scatter that would flag a record, for a model that does not know its noise


@dataclass(frozen=True)
class Deployed:
    """A resonator's model, and where it came from."""

    estimator: Estimator
    mean_records: np.ndarray  # (lines, geometry.before + geometry.after, signals), raw, lowest line first
    name: str | None  # in the registry, like the version
    version: int | None

    @property
    def model(self) -> ChannelModel:
        geometry = self.estimator.front_end.geometry
        return ChannelModel(self.estimator, Trigger.fit(self.mean_records[0], geometry))

    @property
    def noise(self) -> float:
        """Of one sample of one signal, in the records' units."""
        front_end, checks = self.estimator.front_end, self.estimator.checks
        rms = checks.noise_rms if checks else _NOISE * self.estimator.screen.baseline_rms_limit
        return rms / abs(front_end.gain) / front_end.signals**0.5


@dataclass(frozen=True)
class Assignment:
    """A resonator on a channel, with its model or the reason why it has none."""

    resonator: str
    deployed: Deployed | None
    reason: str | None = None
    frequency_hz: float | None = None


@dataclass(frozen=True)
class BoardImage:
    board: Board
    words: Words  # in floating point
    core: CoreImage | None = None  # of a fixed-point image: what its board holds instead

    def model(self, channel: int) -> ChannelModel:
        """An enabled channel's model, read back from the words."""
        spans = self.board.map.records_of(channel, self.board.channels[channel].entry)
        model = self.board.format.unpack({region: self.words[span] for region, span in spans.items()})
        if not (self.core and self.board.fixed):
            return model
        return FixedChannel(
            model.estimator, model.trigger, self.board.fixed.counts_per_unit, self.core.records(channel)
        )


def common_format(assignments: Iterable[Assignment], layout: Layout) -> RecordFormat | None:
    """The format that the models of one board share; None if there is no model."""
    formats: dict[RecordFormat, list[str]] = {}
    for assignment in assignments:
        if assignment.deployed:
            estimator = assignment.deployed.estimator
            key = RecordFormat(layout, estimator.weights.architecture, estimator.front_end.geometry)
            formats.setdefault(key, []).append(assignment.resonator)
    if not formats:
        return None
    usual, *others = sorted(formats, key=lambda key: -len(formats[key]))
    if others:
        odd = [name for key in others for name in formats[key]]
        raise ImageError(
            f"A board's channels must share one sample rate, window and network, but {_some(odd)} "
            f"differ{'s' * (len(odd) == 1)} from {_some(formats[usual])}. "
            "Recalibrate them all with one recipe, all with --count-rate or none, "
            "or part them with --channel-map."
        )
    for option in ("backbone", "gate", "pooling"):
        if (value := getattr(usual.architecture, option)) != getattr(VENOM, option):
            raise ImageError(
                f"The image format holds VENOM at any size, but the models of {_some(formats[usual])} have "
                f"{option} = {value}. Recalibrate with {option} = {getattr(VENOM, option)}."
            )
    return usual


def build_board(
    name: str,
    feedline: str | None,
    assignments: Mapping[int, Assignment],
    format_: RecordFormat,
    settings: FirmwareSettings,
) -> BoardImage:
    """`assignments` is by channel. Raises ImageError if they do not fit the device."""
    records = {
        channel: format_.pack(assignment.deployed.model)
        for channel, assignment in sorted(assignments.items())
        if assignment.deployed
    }
    weight_sets = _distinct_weights(records) if format_.layout == Layout.SHARED else {}
    held, allocation = _allocate(sorted(assignments), list(records), weight_sets, format_, settings)
    entries = dict.fromkeys(assignments, Entry(State.DISABLED))
    entries |= _enabled_entries(held, records, weight_sets, allocation.bram_slots)

    words, channels = np.zeros(allocation.map.words, WORD), []
    for channel in range(settings.channels_per_board):
        entry = entries.get(channel, Entry())
        spans = allocation.map.records_of(channel, entry)
        for region, span in spans.items():
            words[span] = entry.word if region == Region.DIRECTORY else records[channel][region]
        channels.append(_describe(channel, entry, assignments.get(channel), crc32(words, spans)))

    identity = map_id(format_, allocation.map)
    words[allocation.map.memories[0].span] = format_.board_record(identity)
    board = Board(
        name=name,
        feedline=feedline,
        layout=format_.layout,
        map_id=identity,
        geometry=format_.geometry,
        architecture=format_.architecture,
        budget=Budget.of(allocation, format_, len(records), settings.free()),
        memories=allocation.map.memories,
        channels=tuple(channels),
    )
    return BoardImage(board, words)


def crc32(words: Words, spans: Mapping[Region, slice]) -> int:
    return zlib.crc32(b"".join(words[span].tobytes() for span in spans.values()))


def _distinct_weights(records: Mapping[int, _Records]) -> dict[int, int]:
    """Each channel's place among the distinct Tier 1 and 2 records. The most used, the backbone, is 0."""
    contents = {channel: b"".join(own[tier].tobytes() for tier in TIERS) for channel, own in records.items()}
    place = {content: index for index, (content, _) in enumerate(Counter(contents.values()).most_common())}
    return {channel: place[content] for channel, content in contents.items()}


def _allocate(
    assigned: Sequence[int],
    enabled: Sequence[int],
    weight_sets: Mapping[int, int],
    format_: RecordFormat,
    settings: FirmwareSettings,
) -> tuple[Sequence[int], Allocation]:
    """The channels that hold a slot, and the memories.

    Disabled channels keep theirs where that is cheap, so that one that fails or recovers moves no other.
    """

    def demand(channels: Sequence[int]) -> Demand:
        lanes = Counter(channel % LANES for channel in channels)
        slots = [lanes[lane] for lane in range(LANES)]
        state = state_words(format_.architecture)
        return Demand(format_.layout, format_.words, state, slots, len(set(weight_sets.values())))

    if len(assigned) <= 2 * len(enabled):
        allocation = allocate(demand(assigned), settings)
        if allocation and not allocation.weights.uram:
            return assigned, allocation
    if allocation := allocate(demand(enabled), settings):
        return enabled, allocation
    raise ImageError(
        explain_refusal(demand(enabled), settings, format_.architecture, bool(format_.geometry.tails))
    )


def _enabled_entries(
    held: Sequence[int], records: Mapping[int, _Records], weight_sets: Mapping[int, int], bram_slots: int
) -> dict[int, Entry]:
    entries, next_slot = {}, [0] * LANES
    for channel in held:
        slot = next_slot[channel % LANES]
        next_slot[channel % LANES] += 1
        if channel in records and slot < bram_slots:
            entries[channel] = Entry(State.ENABLED, slot, weight_sets.get(channel, slot))
        elif channel in records:
            entries[channel] = Entry(State.ENABLED_URAM, slot, slot - bram_slots)
    return entries


def _describe(channel: int, entry: Entry, assignment: Assignment | None, checksum: int) -> Channel:
    facts: dict[str, object] = {"channel": channel, "state": entry.state.name.lower()}
    if assignment:
        facts |= {"resonator": assignment.resonator, "frequency_hz": assignment.frequency_hz}
        if deployed := assignment.deployed:
            facts |= {"model": deployed.name, "model_version": deployed.version}
            facts |= {"slot": entry.slot, "weights_slot": entry.weights_slot, "crc32": checksum}
        else:
            facts["reason"] = assignment.reason
    return Channel.model_validate(facts)


def _some(resonators: Sequence[str]) -> str:
    more = f" and {len(resonators) - 5:,} more" if len(resonators) > 5 else ""
    return f"resonator{'s' * (len(resonators) > 1)} {', '.join(map(repr, resonators[:5]))}{more}"
