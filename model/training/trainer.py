"""One round of training on fresh synthetic pulses, for any architecture and backend."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..generator.synthesis import PulseGenerator, Synthetic
from ..network.backend import FixedWindows, backend_for
from ..network.loss import HUBER, MSE, NLL, Loss
from ..network.weights import Weights
from ..recipe import Recipe, TrainingRecipe
from .optimiser import Optimiser

_PULSES_AT_ONCE = 448
_CURVE_POINTS = 25
_FIXED_PULSES = 768

GOOD_EXCESS = 0.025
# From a start that has learnt other resonators or cooldowns, up to this is enough. Part of what it lacks is
# the reference's fit to the noise in its own pulses, and copying that gains no R.
WARM_EXCESS = 0.045
_NOISE_FIT = 25  # that part, times the number of those pulses


@dataclass(frozen=True)
class EnergyUnit:
    """The network's μ is (energy - centre_ev) / scale_ev."""

    centre_ev: float
    scale_ev: float

    @classmethod
    def for_lines(cls, lines_ev: np.ndarray, recipe: Recipe) -> Self:
        low, high = float(lines_ev[0]), float(lines_ev[-1])
        if recipe.front_end.coordinates == "paper":
            return cls(0.0, 10.0 ** math.floor(math.log10(high)))  # electronvolts, for optical photons
        margin = recipe.generator.energy_margin
        return cls((low + high) / 2, (high * (1 + margin) - low * (1 - margin)) / 2)


class TrainingSet:
    """One resonator's supply of training pulses, and a fixed set of them to measure progress on."""

    good_excess: float  # a warm start that comes this near the reference is done
    poor_excess = 0.10  # and one that stays this far from it is tried again from cold

    def __init__(self, generator: PulseGenerator, recipe: Recipe, stream: int = 0) -> None:
        self.unit = EnergyUnit.for_lines(generator.lines_ev, recipe)
        self.window = generator.window
        self.good_excess = min(GOOD_EXCESS + _NOISE_FIT / generator.pulses, WARM_EXCESS)
        self.generator, self._rng = generator, np.random.default_rng([recipe.seed, stream, 1])
        self._towards_reference = recipe.training.target == "reference"
        self.fixed_pulses = generator.sample(_FIXED_PULSES, self._rng, self._towards_reference)
        self.fixed_windows = FixedWindows(self.fixed_pulses.windows, recipe.training.device)

    def draw(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Windows, and (count, 2) targets: a value and its variance, in the network's unit."""
        pulses = self.generator.sample(count, self._rng, self._towards_reference)
        return pulses.windows, self._targets(pulses, self._towards_reference)

    def excess(self, weights: Weights) -> float:
        """The variance that a network adds to the reference's, as a share of it: R falls by half as much.

        A quadratic is allowed for, since the energy correction will take that out.
        """
        mu = self.fixed_windows.outputs(weights)[:, 0].astype(np.float64)
        if not np.isfinite(mu).all():
            return math.inf
        energy_ev = self.fixed_pulses.energy_ev
        judged = energy_ev == energy_ev.clip(*self.generator.even_ev)
        mu, (target, variance) = mu[judged], self._targets(self.fixed_pulses, True)[judged].T
        design = np.vander(mu, 3) / np.sqrt(variance)[:, None]
        scaled = target / np.sqrt(variance)
        return float(np.mean((scaled - design @ np.linalg.lstsq(design, scaled)[0]) ** 2))

    def watch(self, flat: np.ndarray, rate: float, loss: float) -> None:
        """Called after every step, for a subclass that records training curves."""

    def _targets(self, pulses: Synthetic, towards_reference: bool) -> np.ndarray:
        energy_ev = pulses.reference_ev if towards_reference else pulses.energy_ev
        variance = pulses.reference_variance * towards_reference / self.unit.scale_ev**2
        return np.stack(
            [(energy_ev - self.unit.centre_ev) / self.unit.scale_ev, variance], axis=1, dtype=np.float32
        )


def loss_for(recipe: TrainingRecipe) -> Loss:
    kind = {"nll": NLL, "beta-nll": NLL, "mse": MSE, "huber": HUBER}[recipe.loss]
    beta = recipe.beta if recipe.loss == "beta-nll" else 0.0
    return Loss(kind, beta, recipe.huber_delta, recipe.log_variance_floor, recipe.log_variance_ceiling)


def batches(training_set: TrainingSet, batch: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    while True:
        windows, targets = training_set.draw(batch * max(1, _PULSES_AT_ONCE // batch))
        for start in range(0, len(windows), batch):
            yield windows[start : start + batch], targets[start : start + batch]


def learning_rates(pulses: int, peak: float, recipe: TrainingRecipe) -> np.ndarray:
    """A linear warm-up, then a cosine down to zero."""
    steps = math.ceil(pulses / recipe.batch)
    warmup = int(steps * recipe.warmup_fraction)
    cosine = (1 + np.cos(np.pi * np.arange(steps - warmup) / (steps - warmup))) / 2
    return peak * np.concatenate([np.arange(1, warmup + 1) / (warmup + 1), cosine])


def train(
    start: Weights,
    training_set: TrainingSet,
    recipe: TrainingRecipe,
    pulses: int,
    peak_rate: float,
    trained: Collection[str] | None = None,
) -> tuple[Weights, tuple[float, ...]]:
    """The weights after a round, and its loss curve. Only the tensors in `trained`, or all, change."""
    architecture, flat = start.architecture, start.flat.copy()
    backend, loss = backend_for(architecture, training_set.window, recipe.device), loss_for(recipe)
    optimiser = Optimiser(architecture, trained or [tensor.name for tensor in architecture.tensors], recipe)
    losses = []
    rates = learning_rates(pulses, peak_rate, recipe).tolist()
    for rate, batch in zip(rates, batches(training_set, recipe.batch), strict=False):
        value, gradient = backend.gradient(flat, *batch, loss)
        if not (math.isfinite(value) and optimiser.step(flat, gradient, rate)):
            break
        losses.append(value)
        training_set.watch(flat, rate, value)
    parts = np.array_split(np.array(losses), max(1, min(_CURVE_POINTS, len(losses))))
    return Weights(architecture, flat), tuple(float(part.mean()) for part in parts if part.size)
