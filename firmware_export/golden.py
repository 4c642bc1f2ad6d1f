"""Golden vectors: raw records for some of a board's channels, and the photon that each must give."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..model.estimator import Prediction
from .board import Assignment, BoardImage, Deployed
from .manifest import Board
from .memory_map import LANES, Layout

GOLDEN_INPUT = "golden_input.txt"
GOLDEN_OUTPUT = "golden_output.txt"

_SPREAD_CHANNELS = 16
_NOISE = 0.01  # of the lowest line's height

# 10 µeV, or what FP32 can hold at X-ray energies.
_TOLERANCE_EV, _RELATIVE_TOLERANCE = 1e-5, 2e-6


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
        for channel in _chosen_channels(board):
            if deployed := assignments[channel].deployed:
                spans = _stimuli(deployed, np.random.default_rng(channel))
                channels[channel] = Vectors(spans, deployed.model.predict_spans(spans))
        return cls(channels)

    @classmethod
    def parse(cls, inputs: str, outputs: str, board: Board) -> Self:
        samples = board.geometry.before + board.geometry.after
        rows = defaultdict(list)
        for given, answer in zip(inputs.splitlines(), outputs.splitlines(), strict=True):
            channel, *values = given.split()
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
                outputs.append(f"{channel} {energy_ev:.9g} {sigma_ev:.9g} {answers.flag[index]}\n")
        return {GOLDEN_INPUT: "".join(inputs).encode(), GOLDEN_OUTPUT: "".join(outputs).encode()}

    def failing_channels(self, image: BoardImage) -> list[int]:
        """Those whose model in the image does not give the golden answers."""
        failing = []
        for channel, vectors in self.channels.items():
            found, expected = image.model(channel).predict_spans(vectors.spans), vectors.expected
            tolerance_ev = max(_TOLERANCE_EV, _RELATIVE_TOLERANCE * np.abs(expected.energy_ev).max())
            errors_ev = np.abs([found.energy_ev - expected.energy_ev, found.sigma_ev - expected.sigma_ev])
            if not (np.all(errors_ev <= tolerance_ev) and np.array_equal(found.flag, expected.flag)):
                failing.append(channel)
        return failing


def _chosen_channels(board: Board) -> list[int]:
    """The first and last of every memory, where addressing goes wrong, and an even spread of the rest."""
    enabled, groups = board.enabled, defaultdict(list)
    for channel in enabled:
        groups[channel.channel % LANES, channel.state].append(channel.channel)
        if board.layout == Layout.SHARED and channel.weights_slot:
            groups["full weights"].append(channel.channel)
    spread = np.linspace(0, len(enabled) - 1, min(len(enabled), _SPREAD_CHANNELS)).round().astype(int)
    ends = {group[end] for group in groups.values() for end in (0, -1)}
    return sorted(ends | {enabled[index].channel for index in spread})


def _stimuli(deployed: Deployed, rng: np.random.Generator) -> np.ndarray:
    """The lowest line, the highest line, pile-up, an empty record and a clipped pulse."""
    geometry = deployed.estimator.front_end.geometry
    means = deployed.mean_records[[0, -1]].astype(np.float64)
    baselines = means[:, : geometry.baseline_samples].mean(axis=1, keepdims=True)
    low, high = means - baselines
    late = np.zeros_like(high)
    late[geometry.after // 3 :] = high[: len(high) - geometry.after // 3]

    spans = baselines[0] + np.stack([low, high, low + late, np.zeros_like(low), high])
    spans += rng.normal(scale=_NOISE * np.abs(low).max(), size=spans.shape)
    reach = 0.6 * np.abs(high).max()
    spans[-1] = spans[-1].clip(baselines[0] - reach, baselines[0] + reach)
    return spans.astype(np.float32)
