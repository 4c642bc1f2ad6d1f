"""From a filtered pulse's height to its photon's energy and σ."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import Polynomial

from .boards import UnfitError

POINTS = 64

_REACH = 2.0  # of the table, in energies of the highest line
_BEYOND = 0.3  # Energies are measured this far outside the lines, and never less than `_LINE_SIGMAS`.
_LINE_SIGMAS = 4.0
# The prior width of each term of E / height, as a share of it, in powers of E / (the middle energy) - 1.
_TERMS = np.array([10, 10, 0.15, 0.08, 0.04])
_LEAST_ERROR = 0.001  # of a line's mean height


@dataclass(frozen=True)
class Curve:
    """A table to interpolate in. A height is positive: the depth of the filter's lowest output."""

    height: np.ndarray  # (POINTS,), ascending
    energy_ev: np.ndarray
    sigma_ev: np.ndarray
    range_ev: np.ndarray  # the lowest and the highest energy that can be believed

    @classmethod
    def fit(cls, lines_ev: np.ndarray, heights: np.ndarray, sigmas: np.ndarray, counts: np.ndarray) -> Self:
        """From each line's mean height and its scatter. Raises UnfitError unless heights rise with energy.

        E / height is fitted by a polynomial in E, which suits a phase that saturates as an arctangent does.
        σ includes the error of that fit, which grows outside the lines.
        """
        if heights.min() <= 0:
            raise UnfitError("its pulses do not show in the board's phase. Check the centre")
        middle_ev, ratios = (lines_ev[0] + lines_ev[-1]) / 2, lines_ev / heights
        errors = np.hypot(sigmas / np.sqrt(counts) / heights, _LEAST_ERROR) * ratios

        def terms(energy_ev: np.ndarray) -> np.ndarray:
            return np.vander(energy_ev / middle_ev - 1, len(_TERMS), increasing=True) * _TERMS * ratios.mean()

        design = terms(lines_ev) / errors[:, None]
        covariance = np.linalg.inv(design.T @ design + np.eye(len(_TERMS)))
        weights = covariance @ design.T @ (ratios / errors)

        energy_ev = np.linspace(0, _REACH * lines_ev[-1], 8 * POINTS)
        step = np.diff(energy_ev / np.maximum(terms(energy_ev) @ weights, 1e-12))
        stalls = np.flatnonzero(step < 0.05 * heights[-1] * energy_ev[1] / lines_ev[-1])
        top_ev = energy_ev[stalls[0] if stalls.size else -1]
        if top_ev <= lines_ev[-1] or terms(energy_ev[:1]) @ weights <= 0:
            raise UnfitError("the board's heights do not rise with energy. Check the centre")
        energy_ev = np.linspace(0, top_ev, POINTS)
        ratio = terms(energy_ev) @ weights
        height = energy_ev / ratio
        height_error = (
            height / ratio * np.sqrt(np.sum(terms(energy_ev) @ covariance * terms(energy_ev), axis=1))
        )

        scatter = Polynomial.fit(
            lines_ev, sigmas, min(len(lines_ev) - 1, 1 + (len(lines_ev) > 5)), w=counts**0.5
        )
        within_ev = energy_ev.clip(lines_ev[0], lines_ev[-1])
        sigma = np.hypot(np.maximum(scatter(within_ev), sigmas.min() / 2), height_error)
        sigma_ev = sigma / np.gradient(height, energy_ev)
        ends_ev = lines_ev[[0, -1]]
        margin_ev = np.maximum(_BEYOND * ends_ev, _LINE_SIGMAS * np.interp(ends_ev, energy_ev, sigma_ev))
        return cls(height, energy_ev, sigma_ev, (ends_ev + [-1, 1] * margin_ev).clip(0, energy_ev[-2]))

    def energy(self, height: np.ndarray) -> np.ndarray:
        """Past the table's end it goes on in proportion, so that a large pulse still reads as large."""
        beyond = np.maximum(height / self.height[-1], 1)
        return np.interp(height, self.height, self.energy_ev) * beyond

    def sigma(self, energy_ev: np.ndarray) -> np.ndarray:
        return np.interp(energy_ev, self.energy_ev, self.sigma_ev)

    def slope(self, energy_ev: np.ndarray) -> np.ndarray:
        """Height per eV."""
        return np.interp(energy_ev, self.energy_ev, np.gradient(self.height, self.energy_ev))
