"""What one calibration makes of a photon: the chance of each measured energy, for each true one.

The weights make up for every photon that is lost to its neighbours, so only the estimator's own scatter and
the cut at the ends of its range are left. The scatter has one shape, that of the lines' own spectra together,
and a width σ(E) with σ² = a + b·E + c·E², none of them negative, fitted to their widths.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from .calibrate import Calibrated
from .pulse_summary import PulseSummary
from .scoring import Score

_NODES = (np.arange(3) + 0.5) / 3  # the true energies within a bin, over which its row is averaged
_DEVIATIONS = np.linspace(-8, 8, 257)  # in σ
_GAUSSIAN_PULSES = 300  # the measured shape is blended with a Gaussian of this many pulses
_CORE_SIGMAS = 3.5
_FEWEST_PULSES = 5  # for a line's spectrum to give its width


def response_matrix(
    calibrated: Calibrated, true_edges_ev: np.ndarray, channel_edges_ev: np.ndarray, name: str = "venom"
) -> np.ndarray:
    """(true bins, channels): the summed weight with flag 0 in a channel, for each photon absorbed in a bin.

    A row adds up to 1 well inside the model's range, and to 0 well outside it. `name` is the estimator's.
    Raises ValueError for edges that do not ascend.
    """
    true_edges_ev, channel_edges_ev = _ascending(true_edges_ev), _ascending(channel_edges_ev)
    lines = _lines(calibrated.pulse_summary)
    variance, cumulative = _variance(lines), _line_shape(lines)
    if name == "optimal-filter":
        # The spectra are the network's. Both were scored on the same pulses, so their ratio is well known.
        variance *= (_relative_width(calibrated.filter_score) / _relative_width(calibrated.score)) ** 2
    kept_edges_ev = channel_edges_ev.clip(*calibrated.estimator.scale.range_ev)
    below = np.zeros((len(true_edges_ev) - 1, len(channel_edges_ev)))
    for node in _NODES:
        true_ev = (true_edges_ev[:-1] + node * np.diff(true_edges_ev))[:, np.newaxis]
        sigma_ev = np.sqrt(variance(np.maximum(true_ev, 0)))
        below += np.interp((kept_edges_ev - true_ev) / sigma_ev, _DEVIATIONS, cumulative)
    return np.diff(below, axis=1).clip(min=0) / len(_NODES)


def _ascending(edges_ev: np.ndarray) -> np.ndarray:
    edges_ev = np.asarray(edges_ev, np.float64)
    if (
        edges_ev.ndim != 1
        or len(edges_ev) < 2
        or not (np.isfinite(edges_ev).all() and (np.diff(edges_ev) > 0).all())
    ):
        raise ValueError("The edges of a response's bins must be two or more finite energies, ascending.")
    return edges_ev


@dataclass(frozen=True)
class _Line:
    """The spectrum of one calibration line, of its training and held-out pulses together."""

    energy_ev: float
    edges_ev: np.ndarray
    counts: np.ndarray
    mean_ev: float
    sigma_ev: float  # of its core, so that a few strays do not widen it

    @classmethod
    def of(cls, energy_ev: float, edges_ev: np.ndarray, counts: np.ndarray) -> Self:
        centres_ev, bin_ev = (edges_ev[1:] + edges_ev[:-1]) / 2, edges_ev[1] - edges_ev[0]
        core, mean_ev, sigma_ev = counts, energy_ev, 2 * bin_ev
        for _ in range(3 if counts.sum() >= _FEWEST_PULSES else 0):
            mean_ev = np.average(centres_ev, weights=core)
            # Bins add a twelfth of their width squared to a variance (Sheppard's correction).
            variance = np.average((centres_ev - mean_ev) ** 2, weights=core) - bin_ev**2 / 12
            sigma_ev = np.sqrt(max(variance, bin_ev**2 / 12))
            core = counts * (np.abs(centres_ev - mean_ev) < _CORE_SIGMAS * sigma_ev)
        return cls(energy_ev, edges_ev, counts, float(mean_ev), float(sigma_ev))


def _lines(summary: PulseSummary) -> list[_Line]:
    spectra = summary.spectra + (0 if summary.training_spectra is None else summary.training_spectra)
    columns = zip(summary.lines_ev, summary.spectrum_edges_ev.astype(np.float64), spectra, strict=True)
    return [_Line.of(*line) for line in columns]


def _variance(lines: list[_Line]) -> np.polynomial.Polynomial:
    """Of the measured energy, as a function of the true one."""
    energy_ev, variance = np.array([(line.energy_ev, line.sigma_ev**2) for line in lines]).T
    precision = np.sqrt([(line.counts.sum() + 1) / 2 for line in lines])
    usual, powers = variance.mean(), np.vander(energy_ev / energy_ev.mean(), 3, increasing=True)
    fitted, terms = variance / usual, np.zeros(3)
    for _ in range(3):
        # Errors that came from the measured variances would favour the lines that chance made narrow. The
        # last rows share the variance evenly among the terms, where the lines do not settle them.
        design = np.vstack([powers * (precision / fitted)[:, np.newaxis], np.eye(3)])
        values = np.append(variance / usual * precision / fitted, np.full(3, 1 / 3))
        terms = scipy.optimize.nnls(design, values)[0] + [1e-6, 0, 0]
        fitted = powers @ terms
    return np.polynomial.Polynomial(usual * terms / energy_ev.mean() ** np.arange(3))


def _line_shape(lines: list[_Line]) -> np.ndarray:
    """The share of a line below each of `_DEVIATIONS`."""
    below = _GAUSSIAN_PULSES * scipy.special.ndtr(_DEVIATIONS)
    for line in lines:
        curve = scipy.interpolate.PchipInterpolator(line.edges_ev, np.append(0, line.counts.cumsum()))
        below += curve((line.mean_ev + line.sigma_ev * _DEVIATIONS).clip(*line.edges_ev[[0, -1]]))
    return (below - below[0]) / (below[-1] - below[0])


def _relative_width(score: Score) -> float:
    """The mean of FWHM / E over the lines, in measured energy."""
    return float(np.mean([line.slope / line.r for line in score.lines if line.r > 0]))
