"""A smooth curve through the runs of one resonator, each of which has wandered by its own amount.

Some quantity is measured for each line of each run, and is modelled as

    y = curve + the run's offset + counting noise,    curve = B·c

with Gaussian priors on c and on the offsets, so that y has a covariance K. Line i then differs from what all
the others predict by δ = (K⁻¹y)ᵢ / (K⁻¹)ᵢᵢ, with variance 1 / (K⁻¹)ᵢᵢ, and offsets of covariance W are most
likely W·K⁻¹y (C. E. Rasmussen and C. K. I. Williams, "Gaussian processes for machine learning", sections
5.4.2 and 2.2). The size of the offsets may not be known, and one run may have slipped much further, so the
answers of all such hypotheses are averaged by their probabilities.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np

# Multiples of the expected wander, and how likely each is before the runs are seen.
_SIZES = np.array([0.1, 0.25, 0.5, 1, 1.5, 2.2])
_SIZE_PRIOR = np.array([0.15, 0.15, 0.15, 0.35, 0.15, 0.05])
_SLIP_PRIOR = 0.02  # the chance that a given run has slipped
_BEND_PRIOR = 0.1
_SUSPECTS = 3  # the runs for which a slip is considered


@dataclass(frozen=True)
class Offsets:
    """How far each line's run is believed to lie from the curve."""

    mean: np.ndarray
    error: np.ndarray  # of a line once `mean` is taken from it, with its counting error
    slipped: np.ndarray  # the probability that more than wander has moved it
    wander: float  # the RMS offset of a run that has not slipped


@dataclass(frozen=True)
class Scatter:
    values: np.ndarray  # (lines,)
    errors: np.ndarray  # (lines,) from counting
    curve: np.ndarray  # (lines, lines) the prior covariance of the curve
    same_run: np.ndarray  # (lines, lines)
    bend: np.ndarray | float = 0.0  # the covariance of a further bend, which a few curves have

    @classmethod
    def about(cls, basis: list[np.ndarray], values: np.ndarray, errors: np.ndarray, run: np.ndarray) -> Self:
        """Each term of the `basis` is scaled by the σ of its coefficient."""
        return cls(values, errors, np.transpose(basis) @ np.array(basis), run[:, None] == run)

    def misses(self, wander: float) -> tuple[np.ndarray, np.ndarray]:
        """How far each line lies from what the others predict, and the error of that."""
        inverse = np.linalg.inv(self.curve + self._own(wander))
        precision = np.diag(inverse)
        return inverse @ self.values / precision, precision**-0.5

    def chi_squared(self, wander: float) -> float:
        return float(self.values @ np.linalg.solve(self.curve + self._own(wander), self.values))

    def log_likelihood(self, wander: float) -> float:
        return -(self.chi_squared(wander) + np.linalg.slogdet(self.curve + self._own(wander))[1]) / 2

    def offsets(self, wander: float, slip: float, known: bool = False) -> Offsets:
        """`wander` is the expected RMS offset, or the `known` one. `slip` is that of a run that slipped."""
        sizes, prior = (np.array([wander]), np.ones(1)) if known else (wander * _SIZES, _SIZE_PRIOR)
        suspects = np.argsort(-np.abs(np.divide(*self.misses(wander))))[:_SUSPECTS]
        slips = np.unique(self.same_run[suspects], axis=0)
        moved = np.vstack([np.zeros((2, len(self.values))), slips])
        prior = np.outer(prior, [1 - _BEND_PRIOR, _BEND_PRIOR, *[_SLIP_PRIOR] * len(slips)])
        curve = self.curve + self.bend * (np.arange(len(moved)) == 1)[:, None, None]

        # The leading axes are the hypotheses: the size, and then no slip, a bend or the run that slipped.
        shared = sizes[:, None, None, None] ** 2 * self.same_run + slip**2 * moved[..., None] * moved[:, None]
        own = shared + np.diag(self.errors**2)
        inverse = np.linalg.inv(curve + own)
        pull = inverse @ self.values
        log_chance = np.log(prior) + (np.linalg.slogdet(inverse)[1] - pull @ self.values) / 2
        chance = np.exp(log_chance - log_chance.max())
        chance /= chance.sum()

        mean = np.einsum("sr,srij,srj->i", chance, shared, pull)
        left = np.einsum("srij,srj->sri", own, pull) - mean
        variance = np.einsum("srii->sri", own - own @ inverse @ own) + left**2
        return Offsets(
            mean,
            np.sqrt(np.einsum("sr,sri->i", chance, variance).clip(0)),
            chance.sum(axis=0) @ moved,
            float(np.sqrt(chance.sum(axis=1) @ sizes**2)),
        )

    def _own(self, wander: float) -> np.ndarray:
        return wander**2 * self.same_run + np.diag(self.errors**2)


def median_slope(x: np.ndarray, y: np.ndarray) -> float:
    """The median over all pairs, so that one wrong run cannot tilt it (Theil and Sen)."""
    slopes = [
        (y[i] - y[j]) / (x[i] - x[j]) for i, j in combinations(range(len(x)), 2) if abs(x[i] - x[j]) > 0.02
    ]
    return float(np.median(slopes)) if slopes else 0.0
