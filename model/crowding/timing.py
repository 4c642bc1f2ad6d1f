"""A photon's arrival, to a fraction of a sample. T, h and g are as in `tail_screen`."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from .halves import half_constants
from .stream import TailFrontEnd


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
            scatter = scipy.optimize.nnls(variances * weight[:, None] ** 2, squares * weight**2)[0]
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
