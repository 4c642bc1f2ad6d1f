"""How a detector's readings follow its quiescent level, where one signal shows no loop that would say.

A transition-edge sensor that warms rests higher and responds less. Each estimator has its own slope, since
the pulses change their shape too.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from .. import robust
from .operating_point import LevelSlope, OperatingPoint

_NEIGHBOURS = 30  # on each side, which give the slow part of a record's level
_FEWEST = 200
_SURE_SIGMAS = 4.0


def with_level_slopes(
    point: OperatingPoint | None,
    baseline: np.ndarray,
    line_ev: np.ndarray,
    energies: Mapping[str, np.ndarray],
) -> OperatingPoint | None:
    """From the training records, in their order: their baselines, lines, and energies by each estimator."""
    if point is None or point.bend or len(baseline) < _FEWEST:
        return point
    level = np.real((baseline - point.rest) / point.unit)
    # A run's own level says nothing, since its line's reading is fitted to it.
    lines_ev, line = np.unique(line_ev, return_inverse=True)
    level -= robust.by_line(level, line_ev, lines_ev)[0][line]
    sigma = robust.median_and_sigma(level)[1]
    level, count = level.clip(-4 * sigma, 4 * sigma), 2 * _NEIGHBOURS + 1
    slow = (count * uniform_filter1d(level, count) - level) / (count - 1)
    # The noise of a record's own baseline also moves its energy, but is no drift and is not in `slow`.
    if np.diff(level).var() > level.var():
        level = slow
    return replace(
        point, slopes={name: _slope(level, slow, line_ev, each) for name, each in energies.items()}
    )


def _slope(level: np.ndarray, slow: np.ndarray, line_ev: np.ndarray, energy_ev: np.ndarray) -> LevelSlope:
    """Shrunk by its error, which includes how far the slow part of the level gives another slope."""
    lines_ev, line, counts = np.unique(line_ev, return_inverse=True, return_counts=True)
    medians, sigmas = robust.by_line(energy_ev / line_ev, line_ev, lines_ev)
    sigmas = np.maximum(sigmas, 1e-9)
    missed = np.clip((energy_ev / line_ev - medians[line]) / sigmas[line], -3, 3)

    def regression(values: np.ndarray) -> tuple[float, float]:
        x = (values - (np.bincount(line, values) / counts)[line]) / sigmas[line]
        return float(x @ missed / (x @ x + 1e-30)), float(missed.std() / math.sqrt(x @ x + 1e-30))

    (slope, error), (slow_slope, _) = regression(level), regression(slow)
    if abs(slope) < _SURE_SIGMAS * error:
        return LevelSlope(0.0, 0.0)
    variance = error**2 + (slope - slow_slope) ** 2
    share = slope**2 / (slope**2 + variance)
    return LevelSlope(share * slope, math.sqrt(share * variance))
