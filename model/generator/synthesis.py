"""Synthetic pulses at any energy, and the reference that their statistics imply.

The reference is the generalised least-squares energy of a pulse with coefficients c, about its own energy E:

    Ê = E + μ′ᵀΣ⁻¹(c - μ) / μ′ᵀΣ⁻¹μ′,    with variance 1 / μ′ᵀΣ⁻¹μ′
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from scipy.special import ndtri

from ..recipe import GeneratorRecipe
from . import pulse_statistics

_GRID = 256
_REFERENCE_STEPS = 3
_DOUBT_FACTOR = 2.0  # a Gaussian process takes its own smoothness as known, and so errs by more than it says
_THIN_MARGIN = 0.27  # beyond the outer lines, so that `MEASURED_MARGIN` has pulses on both sides
_THIN_SHARE = 0.07  # of the pulses, on each side


def with_margin(lines_ev: np.ndarray, margin: float) -> tuple[float, float]:
    return float(lines_ev[0] * (1 - margin)), float(lines_ev[-1] * (1 + margin))


@dataclass(frozen=True)
class Synthetic:
    windows: np.ndarray  # (pulses, window, 2) float32
    energy_ev: np.ndarray  # as drawn
    reference_ev: np.ndarray  # what the reference makes of the pulse
    reference_variance: np.ndarray  # in eV²


@dataclass(frozen=True)
class PulseGenerator:
    """pulse = origin + (μ(E) + L(E)·z) @ synthesis + residual noise, with μ and L on a grid of energies."""

    lines_ev: np.ndarray
    pulses: int  # that it was fitted to
    grid_ev: np.ndarray  # the centres of equal cells
    even_ev: tuple[float, float]  # the range in which most energies are drawn
    signals: int
    origin: np.ndarray
    analysis: np.ndarray
    colouring: np.ndarray  # (components + size, size): the synthesis vectors, then the residual's
    explained: np.ndarray  # (components,) share of the pulses' variance in each
    mean: np.ndarray  # (grid, components)
    slope: np.ndarray  # (grid, components), per eV
    cholesky: np.ndarray  # (grid, components, components)
    gain: np.ndarray  # (grid, components): Σ⁻¹μ′ / μ′ᵀΣ⁻¹μ′, in eV
    variance: np.ndarray  # (grid,): 1 / μ′ᵀΣ⁻¹μ′ and the doubt beyond the lines, in eV²

    @classmethod
    def fit(
        cls,
        windows: np.ndarray,
        energy_ev: np.ndarray,
        recipe: GeneratorRecipe,
        signals: int = 2,
        rest: complex = 0,
        noise: np.ndarray | None = None,
        drift: float = 0.0,
    ) -> Self:
        """From (pulses, window, 2) windows that lie at `rest` without a photon, and any of noise alone.

        `drift` is how far the level of later windows may stray from `rest`, as a standard deviation.
        """

        def flattened(some: np.ndarray) -> np.ndarray:
            return some[..., :signals].reshape(len(some), -1)

        lines_ev = np.unique(energy_ev)
        reach = max(recipe.energy_margin, _THIN_MARGIN * recipe.denoise)
        low, high = with_margin(lines_ev, reach)
        grid_ev = low + (high - low) * (np.arange(_GRID) + 0.5) / _GRID
        lines = [flattened(windows[energy_ev == line]) for line in lines_ev]
        if recipe.denoise:
            origin = np.tile([rest.real, rest.imag][:signals], windows.shape[1])
            quiet = None if noise is None else flattened(noise)
            found = pulse_statistics.denoised(
                lines, lines_ev, grid_ev, recipe.components, signals, origin, quiet, drift
            )
        else:
            found = pulse_statistics.interpolated(lines, lines_ev, grid_ev, recipe.components, signals)

        matched = np.linalg.solve(found.covariance, found.slope[..., None])[..., 0]
        # Where the response goes flat, the reference knows no more than the range does.
        variance = 1 / np.maximum((matched * found.slope).sum(axis=1), 1 / high**2)
        gain = matched * variance[:, None]
        # Beyond the outer lines the response is a guess, and σ grows by as much as that is less certain.
        doubt = np.sqrt((gain**2 * found.uncertainty).sum(axis=1))
        doubt = np.maximum(doubt - np.interp(grid_ev.clip(*lines_ev[[0, -1]]), grid_ev, doubt), 0)
        return cls(
            lines_ev=lines_ev,
            pulses=len(windows),
            grid_ev=grid_ev,
            even_ev=with_margin(lines_ev, recipe.energy_margin),
            signals=signals,
            origin=found.origin.astype(np.float32),
            analysis=found.analysis,
            colouring=np.concatenate([found.synthesis, found.residual], dtype=np.float32),
            explained=found.explained,
            mean=found.mean,
            slope=found.slope,
            cholesky=np.linalg.cholesky(found.covariance).astype(np.float32),
            gain=gain,
            variance=variance + (_DOUBT_FACTOR * doubt) ** 2,
        )

    @property
    def window(self) -> int:
        return len(self.origin) // self.signals

    @property
    def components(self) -> int:
        return self.mean.shape[1]

    def sample(self, count: int, rng: np.random.Generator, beyond: bool = True) -> Synthetic:
        """Pulses in random order, spread evenly over `even_ev`, and if `beyond` thinly over the rest."""
        half_cell = (self.grid_ev[1] - self.grid_ev[0]) / 2
        edges_ev = self.grid_ev[0] - half_cell, *self.even_ev, self.grid_ev[-1] + half_cell
        thin = _THIN_SHARE * (beyond and self.grid_ev[0] < self.even_ev[0])
        return self.at(np.interp(rng.random(count), [0, thin, 1 - thin, 1], edges_ev), rng)

    def at(self, energy_ev: np.ndarray, rng: np.random.Generator) -> Synthetic:
        cell, components = self._cell(energy_ev), self.components
        draws = _normals((len(energy_ev), len(self.colouring)), rng)
        scatter = np.einsum("nij,nj->ni", self.cholesky[cell], draws[:, :components])
        beyond = (energy_ev - self.grid_ev[cell])[:, None]
        draws[:, :components] = self.mean[cell] + self.slope[cell] * beyond + scatter
        reference_ev = energy_ev + (self.gain[cell] * scatter).sum(axis=1)
        return Synthetic(self._windows(draws), energy_ev, reference_ev, self.variance[cell])

    def mean_windows(self, energy_ev: np.ndarray) -> np.ndarray:
        """(energies, window, 2), without scatter or noise."""
        cell = self._cell(energy_ev)
        mean = self.mean[cell] + self.slope[cell] * (energy_ev - self.grid_ev[cell])[:, None]
        return self._windows(mean.astype(np.float32))

    def _windows(self, coefficients: np.ndarray) -> np.ndarray:
        windows = coefficients @ self.colouring[: coefficients.shape[1]]
        windows += self.origin
        windows = windows.reshape(len(windows), self.window, self.signals)
        return np.concatenate([windows, np.zeros_like(windows)], axis=2) if self.signals == 1 else windows

    def reference(self, windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Energy and σ in eV by generalised least squares, linear about each pulse's own energy."""
        coefficients = (windows[..., : self.signals].reshape(len(windows), -1) - self.origin) @ self.analysis
        to_unit = np.linalg.inv(self.cholesky[_GRID // 2]).T
        curve = self.mean @ to_unit
        cell = np.argmax(coefficients @ to_unit @ curve.T - (curve**2).sum(axis=1) / 2, axis=1)
        energy_ev = self.grid_ev[cell]
        for _ in range(_REFERENCE_STEPS):
            cell = self._cell(energy_ev)
            energy_ev = self.grid_ev[cell] + (self.gain[cell] * (coefficients - self.mean[cell])).sum(axis=1)
        return energy_ev, np.sqrt(self.variance[cell])

    def _cell(self, energy_ev: np.ndarray) -> np.ndarray:
        place = (energy_ev - self.grid_ev[0]) / (self.grid_ev[1] - self.grid_ev[0])
        return np.rint(place).clip(0, _GRID - 1).astype(np.intp)


def _normals(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Each is one of 65,536 equally likely quantiles, which is several times quicker than NumPy's way."""
    count = shape[0] * shape[1]
    bits = rng.bit_generator.random_raw(count // 4 + 1).view(np.uint16)
    return _quantiles().take(bits[:count], mode="wrap").reshape(shape)


@cache
def _quantiles() -> np.ndarray:
    return ndtri((np.arange(2**16) + 0.5) / 2**16).astype(np.float32)
