"""Golden vectors: raw records for some of a board's channels, and the photon that each must give."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..model.measuring.estimator import Prediction
from .board import Assignment, BoardImage, Deployed
from .exact import predict_exactly
from .manifest import Board
from .memory_map import LANES, Layout

GOLDEN_INPUT = "golden_input.txt"
GOLDEN_OUTPUT = "golden_output.txt"
TOLERANCE_EV = 1e-5

_SPREAD_CHANNELS = 16


@dataclass(frozen=True)
class Vectors:
    """Those of one channel."""

    spans: np.ndarray  # (vectors, geometry.before + geometry.after, signals) float32
    expected: Prediction


@dataclass(frozen=True)
class Golden:
    channels: Mapping[int, Vectors]

    @classmethod
    def make(cls, board: Board, assignments: Mapping[int, Assignment]) -> Self:
        """The answers come from the models as they were before packing, so they test the packing too."""
        channels = {}
        for channel in chosen_channels(board):
            if deployed := assignments[channel].deployed:
                spans = stimuli(deployed, np.random.default_rng(channel))
                channels[channel] = Vectors(spans, predict_exactly(deployed.model.span_estimator, spans))
        return cls(channels)

    @classmethod
    def parse(cls, inputs: str, outputs: str, board: Board) -> Self:
        samples = board.geometry.before + board.geometry.after
        rows = defaultdict(list)
        for given, answer in zip(inputs.splitlines(), outputs.splitlines(), strict=True):
            channel, *values = given.split()
            if answer.split()[0] != channel:
                raise ValueError("an answer is for another channel than its record")
            span = np.array(values, np.float32).reshape(samples, -1)
            rows[int(channel)].append((span, *map(float, answer.split()[1:])))
        channels = {}
        for channel, vectors in rows.items():
            spans, energy_ev, sigma_ev, flag = map(np.array, zip(*vectors, strict=True))
            channels[channel] = Vectors(spans, Prediction(energy_ev, sigma_ev, flag.astype(np.uint8)))
        return cls(channels)

    def __len__(self) -> int:
        return sum(len(vectors.spans) for vectors in self.channels.values())

    def files(self) -> dict[str, bytes]:
        inputs, outputs = [], []
        for channel, vectors in self.channels.items():
            answers = vectors.expected
            for index, span in enumerate(vectors.spans):
                inputs.append(f"{channel} {' '.join(f'{value:.9g}' for value in span.ravel().tolist())}\n")
                energy_ev, sigma_ev = answers.energy_ev[index], answers.sigma_ev[index]
                outputs.append(f"{channel} {energy_ev:.7f} {sigma_ev:.7f} {answers.flag[index]}\n")
        return {GOLDEN_INPUT: "".join(inputs).encode(), GOLDEN_OUTPUT: "".join(outputs).encode()}

    def failing_channels(self, image: BoardImage) -> list[int]:
        """Those whose model in the image does not give the golden answers."""
        failing = []
        for channel, vectors in self.channels.items():
            found, expected = (
                predict_exactly(image.model(channel).span_estimator, vectors.spans),
                vectors.expected,
            )
            errors_ev = np.abs([found.energy_ev - expected.energy_ev, found.sigma_ev - expected.sigma_ev])
            if not (np.all(errors_ev <= TOLERANCE_EV) and np.array_equal(found.flag, expected.flag)):
                failing.append(channel)
        return failing


def chosen_channels(board: Board) -> list[int]:
    """The first and last of every memory, where addressing goes wrong, and an even spread of the rest."""
    enabled, groups = board.enabled, defaultdict(list)
    for channel in enabled:
        groups[channel.channel % LANES, channel.state].append(channel.channel)
        if board.layout == Layout.SHARED and channel.weights_slot:
            groups["full weights"].append(channel.channel)
    spread = np.linspace(0, len(enabled) - 1, min(len(enabled), _SPREAD_CHANNELS)).round().astype(int)
    ends = {group[end] for group in groups.values() for end in (0, -1)}
    return sorted(ends | {enabled[index].channel for index in spread})


def stimuli(deployed: Deployed, rng: np.random.Generator) -> np.ndarray:
    """The lowest line, the highest line, pile-up, an empty record, a clipped pulse, a moved quiescent point
    and a pulse that is turned."""
    front_end = deployed.estimator.front_end
    geometry = front_end.geometry
    means = deployed.mean_records[[0, -1]].astype(np.float64)
    baselines = means[:, : geometry.baseline_samples].mean(axis=1, keepdims=True)
    low, high = means - baselines
    late = np.zeros_like(high)
    late[geometry.after // 3 :] = high[: len(high) - geometry.after // 3]

    turned = high @ np.array([[0.8, 0.6], [-0.6, 0.8]]) if front_end.signals == 2 else -high

    spans = baselines[0] + np.stack([low, high, low + late, np.zeros_like(low), high, high, turned])
    spans += rng.normal(scale=deployed.noise, size=spans.shape)
    reach = 0.6 * np.abs(high).max()
    spans[4] = spans[4].clip(baselines[0] - reach, baselines[0] + reach)
    spans[5] += reach
    # Converter counts stay whole, so that a test bench can drive them onto an integer bus.
    return (spans.round() if deployed.noise >= 1 else spans).astype(np.float32)
