"""The taps whose lowest output separates energies best.

The board reports the lowest output within a hold-off, so the taps h are judged by that, in the mean over the
lines of R = E (d height / dE) / FWHM. For windows of the phase with covariance Cₗ and slope sₗ = dμ/dE at
line l, the R is stationary where

    h ∝ (Σ aₗ Cₗ)⁻¹ Σ bₗ sₗ,    bₗ = Eₗ / σₗ,    aₗ = bₗ (h · sₗ) / σₗ²,    σₗ² = hᵀ Cₗ h

That takes account of jitter, and of noise and shapes that change with the pulse. Where those matter little,
the textbook filter is better, since it is less affected by chance. Both are tried at each place of the pulse
within the taps.
"""

import numpy as np
import scipy.linalg
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from .boards import convolved
from .phases import Phases

_MOST_PULSES = 4000


def best_taps(phases: Phases, length: int, zero_sum: bool) -> np.ndarray:
    """In convolution order and of any scale, such that pulses come out negative."""
    search = _Search(phases, length, zero_sum)
    places = range(phases.cutter.before - length + 3, min(phases.cutter.before - 1, search.outputs - 2))
    matched = [search.matched(place) for place in places]
    # Neighbouring places differ little, so their merits are averaged.
    merits = scipy.ndimage.convolve1d([search.merit(taps) for taps in matched], [0.25, 0.5, 0.25])
    solved = max((search.solved(place) for place in places[:: length // 7]), key=search.merit)
    # Each tap that is fitted to n pulses flatters R on those by about 1 / n.
    significant = search.merit(solved) > merits.max() * (1 + length / len(search.line))
    return solved if significant else matched[int(merits.argmax())]


class _Search:
    def __init__(self, phases: Phases, length: int, zero_sum: bool) -> None:
        some = np.arange(0, len(phases.line), len(phases.line) // _MOST_PULSES + 1)
        self.line, self._lines_ev, self._on_board = phases.line[some], phases.lines_ev, phases.on_board
        self._pulses = phases.pulses[some] - phases.rest[self.line, None].astype(np.float32)
        self._windows = sliding_window_view(self._pulses, length, axis=1)
        self._members = [np.flatnonzero(self.line == each) for each in range(len(self._lines_ev))]
        self.outputs = self._windows.shape[1]
        self._basis = scipy.linalg.null_space(np.ones((1, length))) if zero_sum else np.eye(length)

        # The noise is stationary, so its covariance follows from the mean squared change over each lag.
        products = phases.noise.T @ phases.noise / len(phases.noise)
        changes = np.add.outer(products.diagonal(), products.diagonal()) / 2 - products
        lags = products.diagonal().mean() - np.array([changes.diagonal(lag).mean() for lag in range(length)])
        values, vectors = np.linalg.eigh(self._basis.T @ scipy.linalg.toeplitz(lags) @ self._basis)
        self._noise = (vectors * values.clip(1 / 12 + 0.01 * abs(np.median(values)))) @ vectors.T
        # From the lines' means to their slopes, through a polynomial that passes through zero.
        powers = np.arange(1, 3 + (len(self._lines_ev) > 5))
        energy, weight = self._lines_ev[:, None] / self._lines_ev[-1], np.sqrt(phases.counts)
        self._slopes = (
            powers * energy ** (powers - 1) @ np.linalg.pinv(weight[:, None] * energy**powers) * weight
        )

    def matched(self, place: int) -> np.ndarray:
        """The textbook filter, for the mean pulse in stationary noise."""
        return self._against(self._noise, self._windows[:, place].mean(axis=0, dtype=np.float64))[::-1]

    def solved(self, place: int) -> np.ndarray:
        windows = self._windows[:, place].astype(np.float64)
        means = np.array([windows[each].mean(axis=0) for each in self._members])
        slopes = self._slopes @ means
        residuals = (windows - means[self.line]) @ self._basis
        signal = self._lines_ev @ slopes
        taps = self._against(self._denoised(residuals), signal)
        outputs = residuals @ (taps @ self._basis)
        variance = np.array([np.mean(outputs[each] ** 2) for each in self._members]) + 1e-9
        along = self._lines_ev / np.sqrt(variance)
        across = along * np.abs(slopes @ taps) / variance
        weighted = residuals * np.sqrt(across / across.mean())[self.line, None]
        return self._against(self._denoised(weighted), along @ slopes)[::-1]

    def _denoised(self, residuals: np.ndarray) -> np.ndarray:
        """Their covariance, with no more detail than their number supports.

        Relative to the stationary noise, chance alone spreads its eigenvalues between the Marchenko-Pastur
        edges. Those are levelled, and the others are moved back by as much as chance has pushed them out.
        """
        values, vectors = scipy.linalg.eigh(residuals.T @ residuals / len(residuals), self._noise)
        level, ratio = max(float(np.median(values)), 1e-9), min(len(values) / len(residuals), 0.5)
        middle = values.clip(1e-3 * level) / level + 1 - ratio
        spread = np.sqrt(np.maximum(middle**2 - 4 * values.clip(1e-3 * level) / level, 0))
        kept = np.where(spread > 0, (middle + np.sign(middle - 2) * spread) / 2, 1)
        coloured = self._noise @ vectors
        return (coloured * kept) @ coloured.T

    def merit(self, taps: np.ndarray) -> float:
        """In proportion to R."""
        outputs = convolved(self._pulses, taps)
        heights = -outputs.min(axis=1).astype(np.float64)
        means, sigmas = np.array([(heights[each].mean(), heights[each].std()) for each in self._members]).T
        sigmas = self._on_board(sigmas, taps, int(outputs.mean(axis=0).argmin()))
        return float(np.mean(self._lines_ev * (self._slopes @ means) / (sigmas + 1e-9)))

    def _against(self, covariance: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """The window's weights, oldest sample first and of unit length, that make `signal` negative."""
        weights = -self._basis @ np.linalg.solve(covariance, signal @ self._basis)
        return weights / (np.linalg.norm(weights) or 1)
