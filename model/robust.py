"""Statistics that a few wild values cannot move."""

import math

import numpy as np

FWHM_PER_SIGMA = 2.3548200450309493


def median_and_sigma(values: np.ndarray) -> tuple[float, float]:
    """The median, and the Gaussian σ that the median absolute deviation implies."""
    median = _median(values)
    return median, 1.4826 * _median(np.abs(values - median))


def _median(values: np.ndarray) -> float:
    """As NumPy's, which spends most of its time on preparations when the values are few."""
    ordered = np.sort(values, axis=None)
    if not len(ordered) or np.isnan(ordered[-1]):
        return math.nan
    return (float(ordered[(len(ordered) - 1) // 2]) + float(ordered[len(ordered) // 2])) / 2


def by_line(values: np.ndarray, energy_ev: np.ndarray, lines_ev: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each line's median and σ. A line with a handful of pulses leans on the σ of the others."""
    medians, sigmas = np.array([median_and_sigma(values[energy_ev == line]) for line in lines_ev]).T
    line = np.searchsorted(lines_ev, energy_ev)
    _, pooled = median_and_sigma(values - medians[line])
    counts, borrowed = np.bincount(line) - 1, 8
    return medians, np.sqrt((counts * sigmas**2 + borrowed * pooled**2) / (counts + borrowed))
