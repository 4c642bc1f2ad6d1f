"""A detector's mean response as a smooth function of energy, from noisy means at a few lines.

Interpolating the means would turn their noise into slope: two close lines of 250 pulses each fix the slope
between them only to 5%. So each component is a Gaussian process for response / energy, which passes through
zero as a detector must, with its smoothness and size chosen by marginal likelihood.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

_LENGTHS = np.array([0.25, 0.35, 0.5, 1, 2, 4, 8, 16])  # in units of the highest line
_RUN_SCATTERS = np.array([1e-5, 1e-3, 3e-3, 1e-2, 0.1, 3])  # of one line from the curve, relative to its size
# Six lines cannot tell scatter from a sharp bend. A curve that follows scatter has the wrong slopes, which
# costs a broad detector up to a tenth of R. One that misses a real bend puts a sharp detector's lines
# several widths off. So the best gentle curve is taken, unless it misses a line by so many σ of a pulse.
_LARGEST_MISS = 0.75
_GENTLE_LENGTH = 0.5
_SCATTER_COST = 25.0  # what scatter must then gain over a bend, in -2 ln(likelihood)
_SIZES = 10 ** np.arange(-3, 1.6, 0.5)  # relative to the largest response / energy


@dataclass(frozen=True)
class ResponseCurve:
    lines_ev: np.ndarray
    lengths_ev: np.ndarray  # (components,)
    coefficients: np.ndarray  # (components, lines)

    @classmethod
    def fit(cls, lines_ev: np.ndarray, means: np.ndarray, variances: np.ndarray, counts: np.ndarray) -> Self:
        """`means` and their squared standard errors are (lines, components), from `counts` pulses a line."""
        ratio = (means / lines_ev[:, None]).T
        unit = np.abs(ratio).max(axis=1, keepdims=True) + 1e-300
        ratio = ratio / unit
        error = np.sqrt(np.maximum((variances / lines_ev[:, None] ** 2).T / unit**2, 1e-14))

        # In units of the errors the covariance is size² · kernel + 1, and one eigensystem serves every size.
        lengths_ev = _LENGTHS * lines_ev[-1]
        smooth = np.exp(-0.5 * (np.subtract.outer(lines_ev, lines_ev) / lengths_ev[:, None, None]) ** 2)
        kernels = smooth[:, None] + _RUN_SCATTERS[:, None, None] ** 2 * np.eye(len(lines_ev))
        kernels = kernels.reshape(1, -1, *smooth.shape[1:]) / (error[:, :, None] * error[:, None])[:, None]
        values, vectors = np.linalg.eigh(kernels)  # (components, kernels, lines) and (…, lines, lines)
        along = np.einsum("cklm,cl->ckm", vectors, ratio / error)
        spread = _SIZES[:, None] ** 2 * np.maximum(values, 0)[:, :, None] + 1
        cost = (along[:, :, None] ** 2 / spread + np.log(spread)).sum(axis=-1)

        def likeliest(penalty: np.ndarray) -> Self:
            each, total = np.arange(len(ratio)), cost + penalty[:, None]
            kernel, size = np.unravel_index(total.reshape(len(ratio), -1).argmin(axis=1), cost.shape[1:])
            solved = np.einsum(
                "clm,cm->cl", vectors[each, kernel], along[each, kernel] / spread[each, kernel, size]
            )
            return cls(
                lines_ev,
                lengths_ev[kernel // len(_RUN_SCATTERS)],
                solved / error * _SIZES[size, None] ** 2 * unit,
            )

        gentle = likeliest(np.repeat(np.where(_LENGTHS < _GENTLE_LENGTH, np.inf, 0), len(_RUN_SCATTERS)))
        bent = likeliest(_SCATTER_COST * np.tile(_RUN_SCATTERS[0] < _RUN_SCATTERS, len(_LENGTHS)))
        squares = (gentle.at(lines_ev)[0] - means) ** 2
        # With few pulses, a line's own mean is not known that well.
        missed = np.asarray((squares > variances * (_LARGEST_MISS**2 * counts[:, None] + 9)).any(axis=0))
        return cls(
            lines_ev,
            np.where(missed, bent.lengths_ev, gentle.lengths_ev),
            np.where(missed[:, None], bent.coefficients, gentle.coefficients),
        )

    def at(self, energy_ev: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The response and its derivative by energy, each (energies, components)."""
        lengths_ev = self.lengths_ev[:, None]
        distance = np.subtract.outer(energy_ev, self.lines_ev)[:, None] / lengths_ev
        terms = np.exp(-0.5 * distance**2) * self.coefficients
        ratio, ratio_slope = terms.sum(axis=-1), -(terms * distance / lengths_ev).sum(axis=-1)
        return energy_ev[:, None] * ratio, ratio + energy_ev[:, None] * ratio_slope
