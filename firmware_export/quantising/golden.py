"""Golden vectors of a fixed-point image: a stream for some channels, and the rows that it must give."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..board import Assignment, BoardImage
from ..fixed.model import RESULT, IntegerModel, IntegerStream
from ..fixed.photons import FixedChannel
from ..golden import GOLDEN_INPUT, GOLDEN_OUTPUT, chosen_channels, stimuli
from ..manifest import Board
from .loss import settled


@dataclass(frozen=True)
class FixedGolden:
    channels: Mapping[int, tuple[np.ndarray, np.ndarray]]  # (samples, 2) counts, and rows of `RESULT`

    @classmethod
    def make(
        cls, board: Board, assignments: Mapping[int, Assignment], models: Mapping[int, IntegerModel]
    ) -> Self:
        """The answers come from the models as they were before packing, so they test the packing too."""
        channels = {}
        for channel in chosen_channels(board):
            if deployed := assignments[channel].deployed:
                rng = np.random.default_rng(channel)
                counts = models[channel].counts(settled(deployed, stimuli(deployed, rng), rng))
                channels[channel] = counts, _answers(models[channel], counts)
        return cls(channels)

    @classmethod
    def parse(cls, inputs: str, outputs: str, board: Board) -> Self:
        answers = np.array([line.split() for line in outputs.splitlines()], np.int64).reshape(
            -1, 1 + RESULT.itemsize // 8
        )
        channels = {}
        for line in inputs.splitlines():
            channel, *counts = map(int, line.split())
            own = np.ascontiguousarray(answers[answers[:, 0] == channel, 1:]).view(RESULT)[:, 0]
            channels[channel] = np.reshape(counts, (-1, 2)), own
        if not set(answers[:, 0].tolist()) <= channels.keys() <= {each.channel for each in board.enabled}:
            raise ValueError("a vector is for a channel that has no stream, or no model")
        return cls(channels)

    def __len__(self) -> int:
        return sum(len(answers) for _, answers in self.channels.values())

    def files(self) -> dict[str, bytes]:
        def line(channel: int, values: list[int]) -> bytes:
            return f"{channel} {' '.join(map(str, values))}\n".encode()

        vectors = self.channels.items()
        return {
            GOLDEN_INPUT: b"".join(
                line(channel, counts.ravel().tolist()) for channel, (counts, _) in vectors
            ),
            GOLDEN_OUTPUT: b"".join(
                line(channel, row) for channel, (_, rows) in vectors for row in rows.tolist()
            ),
        }

    def failing_channels(self, image: BoardImage) -> list[int]:
        """Those whose model in the image does not give the golden answers exactly."""
        failing = []
        for channel, (counts, expected) in self.channels.items():
            model = image.model(channel)
            assert isinstance(model, FixedChannel)
            if not np.array_equal(_answers(model.integers, counts), expected):
                failing.append(channel)
        return failing


def _answers(model: IntegerModel, counts: np.ndarray) -> np.ndarray:
    stream = IntegerStream(model)
    return np.concatenate([stream.feed(counts), stream.finish()])
