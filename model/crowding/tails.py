"""From what the front end finds to a photon's flags, its time, and the corrections for the tail under it.

Every value in these classes is exactly a float16, as an image stores it. T is the tail, h the edge's height
and a the amplitude, each in units of the highest line, and g the response's `noise_gain`.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Self, TypeVar

import numpy as np
from scipy.optimize import nnls

from .. import robust
from ..front_end.screen import PhotonFlag
from .stream import TailFrontEnd

BRIGHTER = 1.5  # times the trained rate, which the running mean of the gaps fixes to a tenth
FEWEST_BOXES = 2  # clear of any rise, on each side of a photon
NOISE_TOLERANCE, NOISE_ERRORS = 0.2, 4.0  # the noise may differ by 0.2 + 4 / √(quiet samples) of itself

WIDEST_SIGMA = 1.3  # of a photon with flag 0, over a lone one's

_FALSE_ALARMS = 0.002  # of synthetic photons, for each limit
_EDGE_SIGMAS = 3.1
_SURELY_TWO = 1.25  # times that
_MISFIT_MARGIN = 1.15  # real tails are not quite the synthetic ones
_OVERLAP_PRIOR = 0.1  # how far real tails may move an energy from the synthetic ones' answer, as a share of T
_OVERLAP_EVIDENCE = 9.2  # the χ² of two terms that chance exceeds once in a hundred

Constants = TypeVar("Constants")


def half_constants(kind: type[Constants], *values: float) -> Constants:
    return kind(*np.clip(values, -6e4, 6e4).astype(np.float16).tolist())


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
            weight = 1 / np.maximum(design @ nnls(design, values)[0], 0.2 * values.mean())
            return nnls(design * weight[:, None], values * weight)[0] + [0.02 * values.mean(), 0]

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
        """The flags of photons that are not one whole pulse, as uint8."""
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
        wide = np.maximum(*self._edge_shortfalls(edges, _gain_at_top(edges, front_end))) > _SURELY_TWO
        return (
            wide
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


@dataclass(frozen=True)
class EdgeTiming:
    """A larger pulse, or one on a tail, rings down sooner, so its edge peaks earlier:

    arrival = sample + fraction - delay - tail_delay / g(T) - top_delay / g(T + h)
    σ² = variance + (inner_variance + outer_variance · g(T + h / 2)²) / h²
    """

    delay: float
    tail_delay: float
    top_delay: float
    variance: float
    inner_variance: float
    outer_variance: float

    @classmethod
    def fit(cls, front_end: TailFrontEnd, edges: np.ndarray, arrival: np.ndarray) -> Self:
        """From synthetic photons and their true arrivals."""
        delays, variances = cls._terms(edges, front_end)
        late, weight = edges["sample"] - arrival + edges["fraction"], np.ones(len(edges))
        walk = scatter = np.zeros(3)
        for _ in range(3):
            # The last rows hold the walk at zero where the loop is too straight to show it.
            design = np.vstack([delays * weight[:, None], 0.1 * np.eye(3)[1:]])
            walk = np.linalg.lstsq(design, np.r_[late * weight, 0, 0])[0]
            squares = (late - delays @ walk) ** 2
            squares = np.minimum(squares, 20 * np.mean(squares * weight**2) / weight**2)
            scatter = nnls(variances * weight[:, None] ** 2, squares * weight**2)[0]
            weight = 1 / np.sqrt(variances @ scatter + 1e-4)
        return half_constants(cls, *walk, *scatter)

    def arrivals(self, edges: np.ndarray, front_end: TailFrontEnd) -> tuple[np.ndarray, np.ndarray]:
        """Each photon's arrival and its σ, in samples."""
        (_, tail, top), (_, inner, outer) = (terms.T for terms in self._terms(edges, front_end))
        late = self.delay + self.tail_delay * tail + self.top_delay * top
        variance = self.variance + self.inner_variance * inner + self.outer_variance * outer
        return edges["sample"] + (edges["fraction"] - late), np.sqrt(variance)

    @staticmethod
    def _terms(edges: np.ndarray, front_end: TailFrontEnd) -> tuple[np.ndarray, np.ndarray]:
        tail, gain = edges["tail"].astype(np.float64), front_end.response.noise_gain
        height, ones = np.maximum(edges["height"], front_end.trigger.threshold), np.ones(len(edges))
        delays = np.array([ones, 1 / gain(tail), 1 / gain(tail + height)])
        return delays.T, np.array([ones, 1 / height**2, (gain(tail + height / 2) / height) ** 2]).T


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
        priors = np.diag([10.0, 10, 10, 0, 0, 0, 0])[:3]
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


@dataclass(frozen=True)
class Tails:
    """All that an estimator trained for a count rate has beside its weights and its energy scale."""

    front_end: TailFrontEnd
    screen: TailScreen
    timing: EdgeTiming
    correction: TailCorrection
    baseline: BaselineCorrection

    def corrected(self, outputs: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An estimator's outputs for these photons, corrected, and their flags."""
        outputs = self.baseline.apply(outputs, edges)
        corrected, too_wide = self.correction.apply(outputs, np.minimum(edges["tail"], self.screen.tail_max))
        return corrected, self.screen.flags(edges, self.front_end) | _flags((PhotonFlag.PILE_UP, too_wide))


def measurable(edges: np.ndarray, front_end: TailFrontEnd) -> np.ndarray:
    return (edges["lead"] >= FEWEST_BOXES) & (edges["after"] >= front_end.geometry.rise_boxes + FEWEST_BOXES)


def _gain_at_top(edges: np.ndarray, front_end: TailFrontEnd) -> np.ndarray:
    return front_end.response.noise_gain(edges["tail"] + edges["height"])


def _tail_terms(tail: np.ndarray, mu: np.ndarray) -> np.ndarray:
    return np.c_[tail, tail * mu, tail**2]


def _flags(*conditions: tuple[PhotonFlag, np.ndarray]) -> np.ndarray:
    return np.bitwise_or.reduce([holds * np.uint8(flag) for flag, holds in conditions])
