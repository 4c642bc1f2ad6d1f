"""The paper's hybrid of real and synthetic training, for pulses whose scatter is not Gaussian.

The generator knows only a mean and a covariance, so its reference is best only in Gaussian noise. Measured
pulses show the rest. They lie only at the lines, where a network would learn to snap to them. So each one's
departure from its line's mean is added to the mean pulse of a nearby energy, which is then its target.
"""

import numpy as np

from ..generator.synthesis import PulseGenerator
from ..recipe import Recipe
from .trainer import TrainingSet

PASSES = 40  # pulses in a hybrid round, for each measured one

_REAL_SHARE = 0.5
_REACH = 0.6  # how far a pulse is moved, as a share of the distance between the lines round it
_FEWEST_PULSES = 400  # a network would learn fewer by heart
_LEAST_KURTOSIS = 1.07  # times a Gaussian's


class HybridSet(TrainingSet):
    def __init__(
        self, generator: PulseGenerator, recipe: Recipe, windows: np.ndarray, energy_ev: np.ndarray
    ) -> None:
        super().__init__(generator, recipe)
        self._line_ev, self._departures = energy_ev, _departures(windows, energy_ev)
        self._reach_ev = _REACH * np.interp(energy_ev, generator.lines_ev, np.gradient(generator.lines_ev))

    def draw(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        (windows, targets), rng = super().draw(count), self._rng
        real = rng.random(count) < _REAL_SHARE
        source = rng.integers(len(self._line_ev), size=count)
        energy_ev = self._line_ev[source] + self._reach_ev[source] * rng.uniform(-1, 1, count)
        energy_ev = energy_ev.clip(*self.generator.even_ev)
        windows[real] = (self.generator.mean_windows(energy_ev) + self._departures[source])[real]
        targets[real] = np.c_[(energy_ev - self.unit.centre_ev) / self.unit.scale_ev, np.zeros(count)][real]
        return windows, targets


def far_from_gaussian(generator: PulseGenerator, windows: np.ndarray, energy_ev: np.ndarray) -> bool:
    """Whether the measured pulses can teach what the generator cannot."""
    return len(windows) >= _FEWEST_PULSES and kurtosis(generator, windows, energy_ev) > _LEAST_KURTOSIS


def kurtosis(generator: PulseGenerator, windows: np.ndarray, energy_ev: np.ndarray) -> float:
    """Mardia's, of each line in the generator's components, over what a Gaussian sample of its size has."""
    ratios, counts, size = [], [], generator.components
    coefficients = windows[..., : generator.signals].reshape(len(windows), -1) @ generator.analysis
    for line in (coefficients[energy_ev == line_ev] for line_ev in generator.lines_ev):
        if (count := len(line)) > 2 * size:
            distances = count * (np.linalg.qr(line - line.mean(axis=0)).Q ** 2).sum(axis=1)
            ratios.append(np.mean(distances**2) / (size * (size + 2) * (count - 1) / (count + 1)))
            counts.append(count)
    return float(np.average(ratios, weights=counts)) if ratios else 1.0


def _departures(windows: np.ndarray, energy_ev: np.ndarray) -> np.ndarray:
    lines_ev, line = np.unique(energy_ev, return_inverse=True)
    return windows - np.array([windows[energy_ev == line_ev].mean(axis=0) for line_ev in lines_ev])[line]
