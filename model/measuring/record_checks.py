"""Whether a record was taken as the calibration's were, and holds the pulse that its energy implies.

The window, less its offset, is averaged in a few boxes, which give a vector b of real and imaginary parts. At
the estimated energy, mapped to t = -1..1 over the calibrated range, the generator's mean pulse gives m(t), a
polynomial. With W the whitening of the training records' b - m, a record's misfit is

    χ² = |W (b - m(t))|²

Firmware can afford that, and it needs no list of what may go wrong.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import polynomial

from .. import robust
from ..following.evidence import Evidence, cell_samples, with_circle
from ..following.operating_point import OperatingPoint
from ..front_end.geometry import Geometry
from ..front_end.windows import FrontEnd, Windows
from ..generator.synthesis import PulseGenerator
from ..pulses import Pulses

BOXES = 5
TERMS = 5  # of each box's polynomial
FEATURES = 2 * BOXES

_WANDER = 0.04  # of the mean pulse's height: how far the quiescent point may always lie from its place
_WANDER_SIGMAS = 4.5
_QUIETEST = 0.8  # of the usual noise
_NOISE_SIGMAS = 6.0
_MISFIT_SIGMAS = 3.1  # of the cube root of χ², which is nearly normal (Wilson and Hilferty)
_LEAST_SIGMA = 1e-3  # of the highest box, to which half precision holds the polynomial

Range = tuple[float, float]


def box_edges(geometry: Geometry) -> list[int]:
    """The first box holds the rise. The others grow, as the tail flattens."""
    tail, shares = geometry.window - geometry.lead, (2, 7, 16, 32, 64)
    return [0, *(geometry.lead + max(tail * share // 64, k + 1) for k, share in enumerate(shares))]


@dataclass(frozen=True)
class RecordChecks:
    """Each number is exactly a float32, and the arrays are float16, as the firmware image stores them."""

    quiescent: complex  # in the records' units
    quiescent_limit: float  # of the distance from it. This and the noise are in the windows' units.
    noise_rms: float  # of a baseline's samples
    noise_limit: float  # the least of that
    shape: np.ndarray  # (features, terms): m(t), lowest power first
    whitening: np.ndarray  # (features, features), lower triangular
    misfit_limit: float  # of χ², at t = 0
    misfit_slope: float  # of that limit, by t
    # In samples from the front end's trigger: where the lines' mean pulses begin, and what the files called
    # their trigger, which is NaN if they did not say.
    first_onset: float
    last_onset: float
    declared_trigger: float

    @classmethod
    def fit(
        cls,
        front_end: FrontEnd,
        train: Pulses,
        windows: Windows,
        onsets: Range,
        generator: PulseGenerator,
        energy_ev: np.ndarray,
        range_ev: Range,
    ) -> Self:
        """`energy_ev` is as estimated, for the training records. They give all the scatter."""
        grid_ev = np.linspace(*range_ev, 64)
        means = _box_means(generator.mean_windows(grid_ev), front_end)
        shape = polynomial.polyfit(_place(grid_ev, range_ev), means, TERMS - 1).T.astype(np.float16)
        residuals = _residuals(windows, front_end, shape, _place(energy_ev, range_ev))
        whitening = _whitening(residuals, _LEAST_SIGMA * np.abs(means).max())
        places = _place(train.energy_ev, range_ev)
        misfit = _misfit_limit(((residuals @ whitening.T) ** 2).sum(axis=1), places)

        quiescent, wander = _quiescent_point(windows, train.run, front_end)
        noise, sigma = robust.median_and_sigma(windows.baseline_rms)
        quietest = min(_QUIETEST * noise, noise - _NOISE_SIGMAS * sigma)
        declared = np.nan if train.trigger_index is None else train.trigger_index
        timing = np.array([*onsets, declared]) - front_end.trigger_index
        wander, noise, quietest, *rest = np.array([wander, noise, quietest, *misfit, *timing], "f4").tolist()
        return cls(complex(np.complex64(quiescent)), wander, noise, quietest, shape, whitening, *rest)

    def residuals(
        self, windows: Windows, front_end: FrontEnd, energy_ev: np.ndarray, range_ev: Range
    ) -> np.ndarray:
        """(records, features), whitened."""
        found = _residuals(windows, front_end, self.shape, _place(energy_ev, range_ev))
        return found @ self.whitening.T.astype(np.float64)

    def moved(self, windows: Windows, front_end: FrontEnd) -> np.ndarray:
        """For each record, whether its quiescent point or its noise is not the calibration's."""
        distance = abs(front_end.gain) * np.abs(windows.baseline - self.quiescent)
        return (distance > self.quiescent_limit) | (windows.baseline_rms < self.noise_limit)

    def misshapen(
        self, windows: Windows, front_end: FrontEnd, energy_ev: np.ndarray, range_ev: Range
    ) -> np.ndarray:
        return self.beyond_limit(self.residuals(windows, front_end, energy_ev, range_ev), energy_ev, range_ev)

    def beyond_limit(self, residuals: np.ndarray, energy_ev: np.ndarray, range_ev: Range) -> np.ndarray:
        return (residuals**2).sum(axis=1) > self.misfit_limit + self.misfit_slope * _place(
            energy_ev, range_ev
        )

    def operating_point(self, front_end: FrontEnd) -> OperatingPoint:
        """As far as a model that does not store one shows it, in the boxes on its pulses' decay."""
        geometry, gain = front_end.geometry, front_end.gain
        means = np.vander([-0.5, 0, 0.5], TERMS, increasing=True) @ self.shape.T.astype(np.float64)
        points = means.view(np.complex128)[:, 1:4] / gain
        edges = np.array(box_edges(geometry)[1:5]) * geometry.decimation
        fall = np.clip(np.log(np.abs(points[0, 1]) / max(np.abs(points[0, 2]), 1e-30)), 0.2, 3)
        decay_samples, height = float((edges[3] - edges[1]) / 2 / fall), 1.2 * float(np.abs(points).max())
        noise_samples = min(geometry.baseline_samples, cell_samples(decay_samples))
        rough = OperatingPoint(
            self.quiescent, height, self.noise_rms / abs(gain), noise_samples, decay_samples
        )
        # Slow noise adds more to the calibration's long baseline than to a shorter cell.
        rough = replace(rough, noise_error=0.03 - 0.018 * noise_samples / geometry.baseline_samples)
        point = with_circle(rough, [Evidence.of_pulses(points.ravel() / height)], front_end.signals)
        # The mean over an arc lies inside the circle, by the variance of s in the box.
        points += point.bend / point.unit * points**2 * (np.diff(edges) / decay_samples) ** 2 / 12
        return with_circle(rough, [Evidence.of_pulses(points.ravel() / height)], front_end.signals)


def _whitening(residuals: np.ndarray, least_sigma: float) -> np.ndarray:
    """About zero, so that whatever the polynomial misses on the lines counts as scatter. Strays do not."""
    kept, whitening = residuals, np.eye(FEATURES)
    for _ in range(2):
        covariance = kept.T @ kept / len(kept)
        # Few records would make some direction look far quieter than it is.
        covariance += np.diag(np.diag(covariance) * FEATURES / len(kept) + least_sigma**2)
        whitening = np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))
        kept = residuals[((residuals @ whitening.T) ** 2).sum(axis=1) < 5 * FEATURES]
    return whitening.astype(np.float16)


def _misfit_limit(misfit: np.ndarray, place: np.ndarray) -> tuple[float, float]:
    """A straight line in t, since scatter grows with energy. Its value at t = 0, and its slope."""
    mean = misfit.mean()
    slope = np.clip(np.polyfit(place, np.minimum(misfit, 5 * mean), 1)[0], -0.5 * mean, 0.5 * mean)
    level = max(mean - slope * place.mean(), 1.5 * abs(slope))
    centre, sigma = robust.median_and_sigma(np.cbrt(misfit / (level + slope * place)))
    # New records fit worse than those that gave the whitening.
    factor = (centre + _MISFIT_SIGMAS * sigma) ** 3 * (1 + 4 * FEATURES / len(misfit))
    return factor * level, factor * slope


def _quiescent_point(windows: Windows, run: np.ndarray, front_end: FrontEnd) -> tuple[complex, float]:
    """And how far from it a baseline may lie: the wander between runs, and the scatter within one."""
    baseline, gain = windows.baseline, abs(front_end.gain)
    _, which, counts = np.unique(run, return_inverse=True, return_counts=True)
    of_runs = (np.bincount(which, np.real(baseline)) + 1j * np.bincount(which, np.imag(baseline))) / counts
    within = baseline - of_runs[which]
    scatter = np.sqrt(np.linalg.eigvalsh(np.cov(np.real(within), np.imag(within)))[-1])
    quiescent = complex(baseline.mean())
    height = np.linalg.norm(windows.samples.mean(axis=0) - _offset(front_end), axis=1).max()
    wander = max(_WANDER * height, 2 * gain * np.abs(of_runs - quiescent).max())
    return quiescent, float(np.hypot(wander, _WANDER_SIGMAS * gain * scatter))


def _place(energy_ev: np.ndarray, range_ev: Range) -> np.ndarray:
    low, high = range_ev
    return ((2 * energy_ev - low - high) / (high - low)).clip(-1, 1)


def _offset(front_end: FrontEnd) -> np.ndarray:
    return np.array([front_end.offset.real, front_end.offset.imag])


def _box_means(samples: np.ndarray, front_end: FrontEnd) -> np.ndarray:
    """(records, features): each box's real part, then its imaginary part."""
    edges = box_edges(front_end.geometry)
    sums = np.add.reduceat(samples.view(np.complex64)[..., 0], edges[:-1], axis=1).view(np.float32)
    return sums / np.repeat(np.diff(edges), 2) - np.tile(_offset(front_end), BOXES)


def _residuals(windows: Windows, front_end: FrontEnd, shape: np.ndarray, place: np.ndarray) -> np.ndarray:
    expected = np.vander(place, TERMS, increasing=True) @ shape.T.astype(np.float64)
    return _box_means(windows.samples, front_end) - expected
