"""Corrections to an estimator's outputs for what a window does not show. T and a are as in `tail_screen`."""

from dataclasses import astuple, dataclass
from typing import Self

import numpy as np

from .. import robust
from .halves import half_constants

WIDEST_SIGMA = 1.2  # of a photon with flag 0, over a lone one's

_OVERLAP_PRIOR = 0.1  # how far real tails may move an energy from the synthetic ones' answer, as a share of T
_OVERLAP_EVIDENCE = 9.2  # the χ² of two terms that chance exceeds once in a hundred


@dataclass(frozen=True)
class TailCorrection:
    """A window has its tail taken out, so what the tail does to an estimator's outputs is put back here:

    μ      += T · (shift + shift_mu · μ + shift_tail · T)
    log σ² += T · (widening + widening_mu · μ + widening_tail · T) + level + level_mu · μ

    A photon is `PILE_UP` if log σ² then exceeds limit + limit_mu · μ + limit_square · μ². On the right, μ is
    the uncorrected one held within `mu_min` and `mu_max`, and T is held below `TailScreen.tail_max`.
    """

    shift: float
    shift_mu: float
    shift_tail: float
    widening: float
    widening_mu: float
    widening_tail: float
    level: float
    level_mu: float
    limit: float
    limit_mu: float
    limit_square: float
    mu_min: float
    mu_max: float

    @classmethod
    def fit(
        cls,
        outputs: np.ndarray,
        tail: np.ndarray,
        whole: np.ndarray,
        absorbed: np.ndarray,
        scatter: np.ndarray,
    ) -> Self:
        """From synthetic photons. `absorbed` and its variance `scatter` are in the unit of μ.

        `whole` marks those whose windows no other photon cuts short.
        """
        mu, log_variance = outputs.astype(np.float64).T
        low, high = np.quantile(absorbed, [0.005, 0.995])
        held, error = mu.clip(low, high), mu - absorbed
        weight = 1 / np.sqrt(np.maximum(np.exp(log_variance) - scatter, 0.1 * np.exp(log_variance)))
        design = np.c_[_tail_terms(tail, absorbed), np.vander(absorbed, 4)]
        # Priors keep the terms small where a low rate leaves few photons on tails.
        priors, solution = np.diag([10.0, 10, 10, 0, 0, 0, 0])[:3], np.zeros(7)
        for _ in range(2):
            solution = np.linalg.lstsq(
                np.vstack([design * weight[:, None], priors]), np.r_[error * weight, 0, 0, 0]
            )[0]
            weight *= np.abs((error - design @ solution) * weight) < 5 * max(1, np.std(error * weight))
        variance = (error - design @ solution) ** 2 + scatter

        # A Gamma regression with a log link, by iterated least squares.
        design, widening = np.c_[_tail_terms(tail, held), np.ones(len(mu)), held], np.zeros(5)
        inverse = np.linalg.inv(design.T @ design + np.diag([0.5, 0.5, 0.5, 0, 0.5]))
        widening[3] = np.log(np.mean(np.minimum(variance / np.exp(log_variance), 25)))
        for _ in range(6):
            ratio = np.minimum(variance / np.exp(log_variance + design @ widening), 25)
            widening += 0.7 * inverse @ design.T @ (ratio - 1)
        lone = whole & (tail <= max(0.03, np.quantile(tail[whole], 0.2)))
        limit = np.polyfit(held[lone], (log_variance + design @ widening)[lone], 2)[::-1]
        limit[0] += 2 * np.log(WIDEST_SIGMA)
        return half_constants(cls, *-solution[:3], *widening, *limit, low, high)

    def with_overlaps(
        self, outputs: np.ndarray, tail: np.ndarray, expected: np.ndarray, scale: float
    ) -> Self:
        """Moved towards what real photons on tails show. `expected` is the μ of each one's line, when lone.

        `scale` is the μ of one unit of T. A change that chance could explain is not made, since a few dozen
        photons would add more error than they remove.
        """
        corrected, too_wide = self.apply(outputs, tail)
        sigma = np.exp(corrected[:, 1] / 2)
        error = (corrected[:, 0] - expected) / sigma
        design = (_tail_terms(tail, expected) / sigma[:, None])[:, :2]
        prior, change = np.eye(2) / (_OVERLAP_PRIOR * scale) ** 2, np.zeros(2)
        near = ~too_wide
        for _ in range(4):
            # A stray photon of another energy is no evidence.
            near = ~too_wide & (np.abs(error - design @ change) < 3.5)
            change = np.linalg.solve(design[near].T @ design[near] + prior, design[near].T @ error[near])
        if change @ design[near].T @ error[near] < _OVERLAP_EVIDENCE:
            return self
        return half_constants(
            type(self), self.shift - change[0], self.shift_mu - change[1], *astuple(self)[2:]
        )

    def apply(self, outputs: np.ndarray, tail: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The corrected outputs, and whether each σ is too wide."""
        mu = outputs[:, 0].astype(np.float64).clip(self.mu_min, self.mu_max)
        shift = tail * (self.shift + self.shift_mu * mu + self.shift_tail * tail)
        widening = tail * (self.widening + self.widening_mu * mu + self.widening_tail * tail)
        corrected = outputs + np.stack([shift, widening + self.level + self.level_mu * mu], axis=1)
        return corrected, ~(corrected[:, 1] <= self.limit + mu * (self.limit_mu + mu * self.limit_square))


@dataclass(frozen=True)
class BaselineCorrection:
    """For records only, whose quiescent point comes from a few hundred samples.

    Those hold the loop's own slow noise. Taken for an offset, it moves the whole loop, which changes a large
    pulse's amplitude a and also takes it off the real axis. So `across` shows how much to put back:

    μ += (across - a · (usual + usual_slope · a)) · (weight + a · (weight_slope + weight_square · a))
    """

    usual: float
    usual_slope: float
    weight: float
    weight_slope: float
    weight_square: float

    @classmethod
    def fit(cls, outputs: np.ndarray, edges: np.ndarray, line: np.ndarray) -> Self:
        """From real lone photons of each line."""
        lines, which, counts = np.unique(line, return_inverse=True, return_counts=True)
        amplitude, mu = edges["amplitude"].astype(np.float64), outputs[:, 0].astype(np.float64)
        centres, sigmas = robust.by_line(mu, line, lines)
        usual = np.linalg.lstsq(np.c_[amplitude, amplitude**2], edges["across"])[0]
        # Each line's own mean amplitude, since a photon's would bring its noise to both sides of the fit.
        size = (np.bincount(which, amplitude) / counts)[which]
        across = edges["across"] - amplitude * (usual[0] + usual[1] * amplitude)
        across -= (np.bincount(which, across) / counts)[which]
        sigma = np.maximum(sigmas, 1e-9)[which]
        design = np.vstack(
            [np.vander(size, 3, increasing=True) * (across / sigma)[:, None], 0.05 * np.eye(3)]
        )
        error = np.clip((mu - centres[which]) / sigma, -4, 4)
        return half_constants(cls, *usual, *np.linalg.lstsq(design, np.r_[-error, 0, 0, 0])[0])

    def unusual(self, edges: np.ndarray) -> np.ndarray:
        a = edges["amplitude"].astype(np.float64)
        return edges["across"] - a * (self.usual + self.usual_slope * a)

    def apply(self, outputs: np.ndarray, edges: np.ndarray) -> np.ndarray:
        a, across = edges["amplitude"].astype(np.float64), self.unusual(edges) * ~edges["tracked"]
        shift = across * (self.weight + a * (self.weight_slope + self.weight_square * a))
        return np.stack([outputs[:, 0] + shift, outputs[:, 1]], axis=1)


def _tail_terms(tail: np.ndarray, mu: np.ndarray) -> np.ndarray:
    return np.c_[tail, tail * mu, tail**2]
