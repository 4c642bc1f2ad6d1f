"""One channel's model as records of 32-bit words, and back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..model.front_end.geometry import Geometry
from ..model.measuring.estimator import Estimator
from ..model.measuring.meter import Meter
from ..model.measuring.trigger import Trigger
from ..model.network.weights import Architecture, QuantisedWeights, Tensor
from .constants import constants_words, pack_constants, unpack_constants
from .memory_files import WORD, Words
from .memory_map import Layout, Region

MAGIC = int.from_bytes(b"VNOM", "little")
FORMAT_VERSION = 3
BOARD_PREAMBLE = ("magic", "format_version", "map_id")  # the front end's tables follow


@dataclass(frozen=True)
class ChannelModel:
    """All that an image holds for one channel."""

    estimator: Estimator
    trigger: Trigger
    counts_per_unit: float = 1.0  # of the converter, for fixed point

    def meter(self, *, together: bool = True) -> Meter:
        return Meter(self.estimator, self.trigger, together=together)

    @property
    def span_estimator(self) -> Estimator:
        """For records cut to the samples that the front end reads, as firmware buffers them."""
        front_end = self.estimator.front_end
        cut = replace(front_end, trigger_index=front_end.geometry.before)
        return replace(self.estimator, front_end=cut)


@dataclass(frozen=True)
class Placement:
    """Where a tensor lies in its record. An INT8 tensor's scale is the word before its values."""

    tensor: Tensor
    region: Region
    offset: int

    @property
    def end(self) -> int:
        return self.offset + (-(-self.tensor.size // 4) if self.tensor.int8 else self.tensor.size)


@dataclass(frozen=True)
class RecordFormat:
    """What all channels of a board have in common."""

    layout: Layout
    architecture: Architecture
    geometry: Geometry
    version: int = FORMAT_VERSION

    @cached_property
    def placements(self) -> tuple[Placement, ...]:
        return place_tensors(self.architecture, self.layout)

    @cached_property
    def words(self) -> dict[Region, int]:
        tables = sum(map(len, self.tables.values()))
        kind = bool(self.geometry.tails), self.geometry.short_baseline
        return record_words(self.architecture, self.layout, tables, self.version, *kind)

    @cached_property
    def tables(self) -> dict[str, np.ndarray]:
        """What follows the preamble in the board's record, in order."""
        tables = {"taps": self.geometry.taps}
        if tails := self.geometry.tails:
            tables |= {
                "tail_ratio": np.array([tails.ratio]),
                "tail_taps": tails.taps,
                "tail_decay": tails.decay,
            }
        return tables

    def board_record(self, map_id: int) -> Words:
        preamble = np.array([MAGIC, self.version, map_id], WORD)
        return np.concatenate([preamble, *(table.astype("<f4").view(WORD) for table in self.tables.values())])

    def pack(self, model: ChannelModel) -> dict[Region, Words]:
        weights = model.estimator.weights
        records = {Region.CONSTANTS: pack_constants(model.estimator, model.trigger)}
        for place in self.placements:
            if place.region not in records:
                records[place.region] = np.zeros(self.words[place.region], WORD)
            record, tensor = records[place.region], place.tensor
            if tensor.int8:
                record.view("<f4")[place.offset - 1] = weights.scales[tensor.name]
            _values(record, place)[:] = weights.tensors[tensor.name].ravel()
        return records

    def unpack(self, records: Mapping[Region, Words]) -> ChannelModel:
        tensors, scales = {}, {}
        for place in self.placements:
            record, tensor = records[place.region], place.tensor
            if tensor.int8:
                scales[tensor.name] = float(record.view("<f4")[place.offset - 1])
            tensors[tensor.name] = _values(record, place).reshape(tensor.shape).copy()

        weights = QuantisedWeights(self.architecture, tensors, scales)
        return ChannelModel(
            *unpack_constants(records[Region.CONSTANTS], self.version, self.geometry, weights)
        )


def place_tensors(architecture: Architecture, layout: Layout) -> tuple[Placement, ...]:
    placements: list[Placement] = []
    used: dict[Region, int] = {}
    for tensor in architecture.tensors:
        region = Region.TIER1 if tensor.tier == 1 else Region.TIER2
        if tensor.adapter and layout == Layout.SHARED:
            region = Region.ADAPTER
        placements.append(Placement(tensor, region, used.get(region, 0) + tensor.int8))
        used[region] = placements[-1].end
    return tuple(placements)


def record_words(
    architecture: Architecture,
    layout: Layout,
    tables: int,
    version: int = FORMAT_VERSION,
    tails: bool = False,
    short_baseline: bool = False,
) -> dict[Region, int]:
    """The length of a record in each region."""
    fixed = {
        Region.BOARD: len(BOARD_PREAMBLE) + tables,
        Region.DIRECTORY: 1,
        Region.CONSTANTS: constants_words(version, tails, short_baseline),
    }
    tensors = {place.region: place.end for place in place_tensors(architecture, layout)}
    return dict.fromkeys(Region, 0) | fixed | tensors


def _values(record: Words, place: Placement) -> np.ndarray:
    return record[place.offset : place.end].view("i1" if place.tensor.int8 else "<f4")[: place.tensor.size]
