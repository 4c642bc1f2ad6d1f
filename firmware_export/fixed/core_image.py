"""A fixed-point image's words: from its channels' integer models, and back."""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..memory_files import WORD, Words
from .core import DIRECTORY, CoreMemory, CorePlan
from .model import IntegerModel

_EMBEDDING = "embedding"  # its first value is the channel's set of weights


def weights_key(model: IntegerModel) -> bytes:
    """Equal for models on one backbone."""
    return b"".join(
        model.records[r.name].tobytes() for r in model.kernels.records.values() if r.of == "weights"
    )


@dataclass(frozen=True)
class CoreImage:
    plan: CorePlan
    words: Words

    @classmethod
    def of(cls, plan: CorePlan, models: Mapping[int, IntegerModel], slots: Mapping[int, int]) -> Self:
        """`models` and their `slots` among the sets of weights are by channel. Others are disabled."""
        words, packed = np.zeros(plan.memories[-1].span.stop, WORD), set[int]()
        for record in plan.records.values():
            if record.of == "table":
                words[plan.span(record)] = record.pack(record.integers())
        for channel, model in models.items():
            own = {
                **model.records,
                DIRECTORY.name: DIRECTORY.integers(),
                _EMBEDDING: model.records[_EMBEDDING].copy(),
            }
            own[_EMBEDDING][0] = slot = slots[channel]
            for record in plan.on_bus:
                if record.of == "channel" or slot not in packed:
                    words[plan.span(record, channel if record.of == "channel" else slot)] = record.pack(
                        own[record.name]
                    )
            packed.add(slot)
        return cls(plan, words)

    def spans(self, channel: int) -> dict[str, slice]:
        """Every stretch of the words that an enabled channel uses."""
        plan = self.plan
        embedding = plan.records[_EMBEDDING]
        slot = int(self.words[plan.span(embedding, channel).start]) & embedding.formats[0].high
        index = {"channel": channel, "weights": slot, "table": 0}
        return {name: plan.span(record, index[record.of]) for name, record in plan.records.items()}

    def records(self, channel: int) -> dict[str, np.ndarray]:
        return {
            name: self.plan.records[name].unpack(self.words[span])
            for name, span in self.spans(channel).items()
        }

    def crc32(self, channel: int) -> int | None:
        """None unless the channel is enabled."""
        if channel >= self.plan.size.channels or not self.words[self.plan.span(DIRECTORY, channel)].any():
            return None
        return zlib.crc32(b"".join(self.words[span].tobytes() for span in self.spans(channel).values()))

    def memory_files(self) -> Iterator[tuple[str, bytes]]:
        """For `$readmemh`: a row to a line, with as many digits as it has bits for."""
        for memory in self.plan.memories:
            rows, digits = self._rows(memory)[:, ::-1], -(-self.plan.records[memory.record].offsets[-1] // 4)
            text = np.frombuffer(rows.astype(">u4").tobytes().hex().encode(), np.uint8).reshape(len(rows), -1)
            yield (
                f"{memory.name}.mem",
                np.pad(text[:, -digits:], ((0, 0), (0, 1)), constant_values=10).tobytes(),
            )

    def writes(self, loaded: "CoreImage | None" = None) -> list[tuple[int, int]]:
        """The addresses and words that turn a core with `loaded`, or with anything, into this image.

        Each channel's words come together, so that it stands still only while they are written.
        """
        plan, changed = (
            self.plan,
            np.ones(len(self.words), bool) if loaded is None else self.words != loaded.words,
        )
        weights, channels = [], {channel: [] for channel in range(plan.size.channels)}
        for memory in plan.memories:
            if memory.address is None:
                continue
            rows, marked = self._rows(memory), changed[memory.span].reshape(memory.rows, -1).copy()
            own = np.arange(memory.rows) * (1 if memory.lane is None else plan.size.lanes) + (
                memory.lane or 0
            )
            if memory.record == DIRECTORY.name:
                marked[:, 0] |= [bool(weights or channels[channel]) for channel in own.tolist()]
            for row, word in np.argwhere(marked).tolist():
                write = memory.address + row * memory.stride + 4 * word, int(rows[row, word])
                (weights if plan.records[memory.record].of == "weights" else channels[own[row]]).append(write)
        return weights + [write for each in channels.values() for write in each]

    def _rows(self, memory: CoreMemory) -> Words:
        return self.words[memory.span].reshape(memory.rows, memory.row_words)
