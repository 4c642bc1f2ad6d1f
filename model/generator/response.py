"""A detector's mean response as a smooth function of energy, from noisy means at a few lines.

Interpolating the means would turn their noise into slope: two close lines of 250 pulses each fix the slope
between them only to 5%. So each component is x · g(x), which passes through zero as a detector must. The
Gaussian process g has its smoothness and size chosen by marginal likelihood.

With t the energy over the highest line's, x = (1 + bend) t / (1 + bend · t). A resonator's loop saturates in
that way, so a bend of 1 carries the curve well beyond the outer lines. It is taken unless the lines clearly
favour none.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

_LENGTHS = np.array([0.25, 0.35, 0.5, 1, 2, 4, 8, 16])  # in x
_RUN_SCATTERS = np.array([1e-5, 1e-3, 3e-3, 1e-2, 0.1, 3])  # of one line from the curve, relative to its size
# Six lines cannot tell scatter from a sharp bend. A curve that follows scatter has the wrong slopes, which
# costs a broad detector up to a tenth of R. One that misses a real bend puts a sharp detector's lines
# several widths off. So the best gentle curve is taken, unless it misses a line by so many σ of a pulse.
_LARGEST_MISS = 0.75
# A run whose gain was a few per cent off also misses so, and a curve through it can halve R. Such a curve is
# told from a real bend by its slope, which differs from the gentle one's by more than this share.
_LARGEST_SWING = 0.4
_GROSS_MISS = 3.0  # A detector that is missed by this many σ is sharp enough to bear any slope.
_GENTLE_LENGTH = 0.5
_SCATTER_COST = 25.0  # what scatter must then gain over a bend, in -2 ln(likelihood)
_STRAIGHT_COST = 4.0  # and what a bend of 0 must gain over one of 1
_SIZES = 10 ** np.arange(-3, 1.6, 0.5)  # relative to the largest response / x


@dataclass(frozen=True)
class ResponseCurve:
    lines_ev: np.ndarray
    bend: float
    lengths: np.ndarray  # (components,)
    sizes: np.ndarray  # (components,) the standard deviation of g before the lines are seen
    coefficients: np.ndarray  # (components, lines)
    whitening: np.ndarray  # (components, lines, lines): of g at the lines, in units of its size
    cost: float  # -2 ln(likelihood)

    @classmethod
    def fit(cls, lines_ev: np.ndarray, means: np.ndarray, variances: np.ndarray, counts: np.ndarray) -> Self:
        """`means` and their squared standard errors are (lines, components), from `counts` pulses a line."""
        bent, straight = (cls._fit(lines_ev, bend, means, variances, counts) for bend in (1.0, 0.0))
        return straight if straight.cost + _STRAIGHT_COST < bent.cost else bent

    @classmethod
    def _fit(
        cls, lines_ev: np.ndarray, bend: float, means: np.ndarray, variances: np.ndarray, counts: np.ndarray
    ) -> Self:
        x = _axis(lines_ev / lines_ev[-1], bend)[0]
        ratio = (means / x[:, None]).T
        unit = np.abs(ratio).max(axis=1, keepdims=True) + 1e-300
        error = np.sqrt(np.maximum((variances / x[:, None] ** 2).T / unit**2, 1e-14))

        # In units of the errors the covariance is size² · kernel + 1, and one eigensystem serves every size.
        smooth = np.exp(-0.5 * (np.subtract.outer(x, x) / _LENGTHS[:, None, None]) ** 2)
        kernels = smooth[:, None] + _RUN_SCATTERS[:, None, None] ** 2 * np.eye(len(lines_ev))
        kernels = kernels.reshape(1, -1, *smooth.shape[1:]) / (error[:, :, None] * error[:, None])[:, None]
        values, vectors = np.linalg.eigh(kernels)  # (components, kernels, lines) and (…, lines, lines)
        along = np.einsum("cklm,cl->ckm", vectors, ratio / unit / error)
        spread = _SIZES[:, None] ** 2 * np.maximum(values, 0)[:, :, None] + 1
        cost = (along[:, :, None] ** 2 / spread + np.log(spread)).sum(axis=-1)

        def likeliest(penalty: np.ndarray) -> Self:
            """Each component has its own row of penalties, one for each kernel."""
            each, total = np.arange(len(ratio)), (cost + penalty[..., None]).reshape(len(ratio), -1)
            kernel, size = np.unravel_index(total.argmin(axis=1), cost.shape[1:])
            widths, sizes = np.sqrt(spread[each, kernel, size]), _SIZES[size] * unit[:, 0]
            whitening = vectors[each, kernel] * (_SIZES[size, None] / error)[:, :, None] / widths[:, None]
            solved = np.einsum("clm,cm->cl", whitening, along[each, kernel] / widths) * sizes[:, None]
            lengths = _LENGTHS[kernel // len(_RUN_SCATTERS)]
            return cls(lines_ev, bend, lengths, sizes, solved, whitening, float(total.min(axis=1).sum()))

        only_gentle = np.repeat(np.where(_LENGTHS < _GENTLE_LENGTH, np.inf, 0), len(_RUN_SCATTERS))
        little_scatter = _SCATTER_COST * np.tile(_RUN_SCATTERS[0] < _RUN_SCATTERS, len(_LENGTHS))
        gentle = likeliest(only_gentle)
        squares = (gentle.at(lines_ev)[0] - means) ** 2
        # With few pulses, a line's own mean is not known that well.
        missed = np.asarray((squares > variances * (_LARGEST_MISS**2 * counts[:, None] + 9)).any(axis=0))
        if not missed.any():
            return gentle
        closer = likeliest(np.where(missed[:, None], little_scatter, only_gentle))
        between_ev = np.linspace(lines_ev[0], lines_ev[-1], 4 * len(lines_ev))
        slope, other = (curve.at(between_ev)[1] for curve in (gentle, closer))
        swing = np.linalg.norm(other - slope, axis=1) / np.maximum(np.linalg.norm(slope, axis=1), 1e-300)
        far_off = (squares > variances * (_GROSS_MISS**2 * counts[:, None] + 9)).any()
        return closer if far_off or swing.max() <= _LARGEST_SWING else gentle

    def at(self, energy_ev: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The response and its derivative by energy, each (energies, components)."""
        x, x_per_ev, distance = self._distances(energy_ev)
        terms = np.exp(-0.5 * distance**2) * self.coefficients
        ratio, ratio_slope = terms.sum(axis=-1), -(terms * distance).sum(axis=-1) / self.lengths
        return x * ratio, (ratio + x * ratio_slope) * x_per_ev

    def variance(self, energy_ev: np.ndarray) -> np.ndarray:
        """(energies, components): how uncertain the lines leave the response."""
        x, _, distance = self._distances(energy_ev)
        near = np.exp(-0.5 * distance**2).transpose(1, 0, 2)
        known = ((near @ self.whitening) ** 2).sum(axis=-1).T
        return (x * self.sizes) ** 2 * np.maximum(1 - known, 0)

    def _distances(self, energy_ev: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Columns of x and of dx/dE, and (energies, components, lines) distances in the kernels' lengths."""
        top_ev = self.lines_ev[-1]
        x, slope = _axis(energy_ev[:, None] / top_ev, self.bend)
        distance = (x - _axis(self.lines_ev / top_ev, self.bend)[0])[:, None] / self.lengths[:, None]
        return x, slope / top_ev, distance


def _axis(t: np.ndarray, bend: float) -> tuple[np.ndarray, np.ndarray]:
    """x and dx/dt."""
    return (1 + bend) * t / (1 + bend * t), (1 + bend) / (1 + bend * t) ** 2
