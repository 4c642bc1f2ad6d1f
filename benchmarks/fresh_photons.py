"""An estimator's true resolving power and bias, from simulated photons that it has never seen."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from venom_fleet.model.calibration.scoring import Predictor, kde_fwhm
from venom_fleet.model.robust import FWHM_PER_SIGMA
from venom_fleet.model.simulation import SimulatedResonator

_STEP = 0.01


@dataclass(frozen=True)
class Truth:
    """Each array has a value for each energy."""

    r: np.ndarray  # slope-corrected
    r_kde: np.ndarray  # the paper's figure, with no correction
    bias: np.ndarray


class FreshPhotons:
    """Pairs of photons 1% either side of each energy. A pair shares its noise, which gives the slope."""

    def __init__(
        self,
        resonator: SimulatedResonator,
        energies_ev: np.ndarray,
        pairs: int,
        samples: int | None = None,
        recorded: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> None:
        self.energies_ev = energies_ev
        self._records = [
            [
                recorded(
                    resonator.records(
                        np.full(pairs, energy_ev * (1 + step)), seed=1000 + index, samples=samples
                    ).traces
                )
                for step in (-_STEP, _STEP)
            ]
            for index, energy_ev in enumerate(energies_ev)
        ]

    def measure(self, predict: Predictor) -> Truth:
        answers = np.array([[predict(side) for side in pair] for pair in self._records])
        slope = (answers[:, 1] - answers[:, 0]).mean(axis=1) / (2 * _STEP * self.energies_ev)
        width = FWHM_PER_SIGMA * np.sqrt(answers.var(axis=2, ddof=1).mean(axis=1))
        kde_width = np.array([[kde_fwhm(side) for side in pair] for pair in answers], float).mean(axis=1)
        bias = answers.mean(axis=(1, 2)) / self.energies_ev - 1
        return Truth(self.energies_ev * slope / width, self.energies_ev / kde_width, bias)


def between(lines_ev: np.ndarray) -> np.ndarray:
    return (lines_ev[1:] + lines_ev[:-1]) / 2
