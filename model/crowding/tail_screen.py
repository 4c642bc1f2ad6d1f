"""The flags of a photon in crowded data that do not depend on its estimator.

T is the tail under it, h its edge's height and a its amplitude, each in units of the highest line, and g the
response's `noise_gain`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from .. import robust
from ..flags import FLAG, PhotonFlag
from .halves import half_constants
from .stream import TailFrontEnd

BRIGHTER = 1.5  # times the trained rate, which the running mean of the gaps fixes to a tenth
FEWEST_BOXES = 2  # clear of any rise, on each side of a photon
NOISE_TOLERANCE, NOISE_ERRORS = 0.2, 4.0  # the noise may differ by 0.2 + 4 / √(quiet samples) of itself

_FALSE_ALARMS = 0.002  # of synthetic photons, for each limit
_EDGE_SIGMAS = 3.1
SURELY_TWO = 1.25  # times that
_MISFIT_MARGIN = 1.15  # real tails are not quite the synthetic ones


@dataclass(frozen=True)
class TailScreen:
    misfit_limit: float  # + misfit_slope · g(T + h)
    misfit_slope: float
    lead_limit: float  # + lead_slope · T
    lead_slope: float
    # Two photons on one edge make it lower than their amplitude, and blunter than its height, should give.
    edge_per_amplitude: float  # h = edge_per_amplitude · a + edge_per_tail · T
    edge_per_tail: float
    edge_limit: float  # + edge_slope · g(T + h)
    edge_slope: float
    sharpness: float  # per h, + sharpness_slope / g(T + h)
    sharpness_slope: float
    blunt_limit: float  # + blunt_slope · g(T + h)
    blunt_slope: float
    empty_limit: float
    amplitude_min: float
    amplitude_max: float
    tail_max: float
    moved_limit: float  # of |gain · (rest - the calibration's)|
    noise: float

    @classmethod
    def fit(cls, front_end: TailFrontEnd, synthetic: np.ndarray, lone: np.ndarray, line: np.ndarray) -> Self:
        """Limits from `synthetic` edges of one photon each, widened to suit each line's real `lone` ones.

        The quiescent point is left free to move.
        """
        lines, synthetic = np.unique(line), synthetic[measurable(synthetic, front_end)]

        def usual(values: np.ndarray, regressor: np.ndarray) -> np.ndarray:
            """The mean of the values, as a straight line that does not fall."""
            design = np.c_[np.ones(len(values)), regressor]
            weight = 1 / np.maximum(design @ scipy.optimize.nnls(design, values)[0], 0.2 * values.mean())
            return scipy.optimize.nnls(design * weight[:, None], values * weight)[0] + [
                0.02 * values.mean(),
                0,
            ]

        def misfit_limit(name: str, regressor: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            mean = usual(synthetic[name], regressor(synthetic))
            made, real = (edges[name] / (mean[0] + mean[1] * regressor(edges)) for edges in (synthetic, lone))
            wider = max(np.percentile(real[line == each], 75) for each in lines) / np.percentile(made, 75)
            return mean * np.quantile(made, 1 - _FALSE_ALARMS) * max(wider, _MISFIT_MARGIN)

        def shortfall_limit(name: str, terms: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            """The coefficients that give the expected value, and the limit on falling short of it."""
            weight = 1 / (1 + gain(synthetic))
            expected = np.linalg.lstsq(terms(synthetic) * weight[:, None], synthetic[name] * weight, 1e-3)[0]
            made, real = (terms(edges) @ expected - edges[name] for edges in (synthetic, lone))
            sigma = 1.253 * usual(np.abs(made), gain(synthetic))
            centres, widths = robust.by_line(real / (sigma[0] + sigma[1] * gain(lone)), line, lines)
            sigmas = max(_EDGE_SIGMAS, centres.max() + (_EDGE_SIGMAS - 0.5) * widths[centres.argmax()])
            return np.r_[expected, sigmas * sigma]

        def gain(edges: np.ndarray) -> np.ndarray:
            return _gain_at_top(edges, front_end)

        amplitudes, sigmas = robust.by_line(lone["amplitude"], line, lines)
        return half_constants(
            cls,
            *misfit_limit("misfit", gain),
            *misfit_limit("lead_misfit", lambda edges: edges["tail"]),
            *shortfall_limit("height", lambda edges: np.c_[edges["amplitude"], edges["tail"]]),
            *shortfall_limit(
                "sharpness", lambda edges: np.c_[edges["height"], edges["height"] / gain(edges)]
            ),
            0.3 * amplitudes.min(),
            np.min(0.6 * amplitudes - 4 * sigmas),
            np.max(1.25 * amplitudes + 4 * sigmas),
            max(np.quantile(synthetic["tail"], 1 - _FALSE_ALARMS), amplitudes.max()),
            np.inf,
            np.median(lone["noise"]),
        )

    def shape_flags(self, edges: np.ndarray, front_end: TailFrontEnd) -> np.ndarray:
        """The flags of photons that are not one whole pulse."""
        gain, amplitude, tail = _gain_at_top(edges, front_end), edges["amplitude"], edges["tail"]
        low, blunt = self._edge_shortfalls(edges, gain)
        unresolved = (
            ~measurable(edges, front_end) | (low > 1) | (low < -2) | (blunt > 1) | (tail > self.tail_max)
        )
        misfit = (edges["misfit"] > self.misfit_limit + self.misfit_slope * gain) | (
            edges["lead_misfit"] > self.lead_limit + self.lead_slope * tail
        )
        return _flags(
            (PhotonFlag.PILE_UP, unresolved),
            (PhotonFlag.EMPTY, amplitude < self.empty_limit),
            (PhotonFlag.SATURATED, edges["clipped"]),
            (PhotonFlag.SHAPE, misfit),
        )

    def doubled(self, edges: np.ndarray, front_end: TailFrontEnd) -> np.ndarray:
        """Whether each edge is surely that of two photons, which are then both counted."""
        wide = np.maximum(*self._edge_shortfalls(edges, _gain_at_top(edges, front_end))) > SURELY_TWO
        return (
            wide
            & measurable(edges, front_end)  # else a neighbour with a row of its own may have done that
            & ~edges["clipped"]
            & (edges["amplitude"] > 2 * self.empty_limit)
            & (edges["amplitude"] < 2 * self.amplitude_max)
        )

    def _edge_shortfalls(self, edges: np.ndarray, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the edges' height and of their sharpness, each over its limit."""
        low = (
            self.edge_per_amplitude * edges["amplitude"]
            + self.edge_per_tail * edges["tail"]
            - edges["height"]
        )
        blunt = edges["height"] * (self.sharpness + self.sharpness_slope / gain) - edges["sharpness"]
        limits = self.edge_limit + self.edge_slope * gain, self.blunt_limit + self.blunt_slope * gain
        return low / np.maximum(limits[0], 1e-9), blunt / np.maximum(limits[1], 1e-9)

    def flags(self, edges: np.ndarray, front_end: TailFrontEnd) -> np.ndarray:
        """All the flags that do not depend on the estimator."""
        geometry, quiet = front_end.geometry, edges["quiet"]
        response = front_end.response
        moved = abs(response.gain) * np.hypot(
            edges["rest_re"] - response.rest_re, edges["rest_im"] - response.rest_im
        )
        tolerance = NOISE_TOLERANCE + NOISE_ERRORS / np.sqrt(np.maximum(quiet, 1))
        elsewhere = (
            (quiet < geometry.settling_samples)
            | ~(moved <= self.moved_limit)
            | (np.abs(edges["noise"] - self.noise) > tolerance * self.noise)
        )
        lone = (edges["gap"] >= geometry.lone_samples) & (edges["after"] == geometry.window - geometry.lead)
        bright = edges["mean_gap"] * BRIGHTER < front_end.trigger.trained_gap
        outside = (edges["amplitude"] < self.amplitude_min) | (edges["amplitude"] > self.amplitude_max)
        return self.shape_flags(edges, front_end) | _flags(
            (PhotonFlag.OUT_OF_RANGE, outside),
            (PhotonFlag.OPERATING_POINT, elsewhere),
            (PhotonFlag.TOO_BRIGHT, bright & ~lone),
        )


def measurable(edges: np.ndarray, front_end: TailFrontEnd) -> np.ndarray:
    return (edges["lead"] >= FEWEST_BOXES) & (edges["after"] >= front_end.geometry.rise_boxes + FEWEST_BOXES)


def _gain_at_top(edges: np.ndarray, front_end: TailFrontEnd) -> np.ndarray:
    return front_end.response.noise_gain(edges["tail"] + edges["height"])


def _flags(*conditions: tuple[PhotonFlag, np.ndarray]) -> np.ndarray:
    return np.bitwise_or.reduce([holds * FLAG(flag) for flag, holds in conditions])
