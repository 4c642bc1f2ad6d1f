"""The mean and covariance of pulses in a few components, as functions of energy.

A flattened window of energy E is modelled as

    x = origin + c @ synthesis + white noise @ residual,    c ~ N(μ(E), Σ(E))

`interpolated` is the estimate of B. A. Mazin, "Selective state space model for photon energy estimation in
microwave kinetic inductance detectors", made for 10,000 pulses a line: plain PCA, and PCHIP through each
line's μ and Σ. `denoised` spends its parameters sparingly, for the hundreds or tens that a resonator gets:

1. W whitens the stationary noise, so that W(x - mean) has unit covariance (`noise.whitener`).
2. A pulse changes fast only near its rise, and so do the ways in which pulses differ. The rest is fitted
   in a few dozen splines whose knots spread out along the tail, and in what the means clearly hold besides.
3. The m × n matrix of whitened line means, each times √pulses, is a low-rank signal in unit noise. Each
   singular value y above √m + √n shrinks to √((y² - m - n)² - 4mn) / y, and the others to zero (M. Gavish
   and D. L. Donoho, "Optimal shrinkage of singular values").
4. The components are the eigenvectors of (scatter within the lines) + boost · (that signal)² whose
   eigenvalues lie outside the Marchenko-Pastur band. Any further one would only fit noise.
5. μ(E) is a Gaussian process through zero (`response.ResponseCurve`).
6. Σ(E) = Σ_rest(E) + v(E) μ′μ′ᵀ. The variance of the absorbed energy is what a line's least-squares variance
   has beyond unit noise, v = 1 / μ′ᵀΣ⁻¹μ′ - 1 / μ′ᵀμ′, and Σ_rest is averaged over neighbouring lines.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..noise import spectral_colouring, whitener
from .pca import gram, principal_components
from .response import ResponseCurve

_PULSES_PER_COMPONENT = 6
_NEIGHBOURHOOD = 0.4  # lines whose log energies lie about this close share their covariances
_RIDGE = 1e-6  # of the whitened noise
_KNOT_GROWTH = 0.4  # the distance to the next knot, over the time since the rise
_MEAN_BOOST = 100  # puts the directions of the mean pulses ahead of the noise's


@dataclass(frozen=True)
class PulseStatistics:
    """pulse = origin + coefficients @ synthesis + white noise @ residual, for flattened windows."""

    origin: np.ndarray  # (size,)
    analysis: np.ndarray  # (size, components): coefficients = (pulse - origin) @ analysis
    synthesis: np.ndarray  # (components, size)
    residual: np.ndarray  # (size, size)
    explained: np.ndarray  # (components,) share of the pulses' variance in each
    mean: np.ndarray  # (grid, components)
    slope: np.ndarray  # (grid, components), per eV
    covariance: np.ndarray  # (grid, components, components), positive definite
    uncertainty: np.ndarray | float = 0.0  # (grid, components): the variance of the fitted mean


def interpolated(
    lines: Sequence[np.ndarray], lines_ev: np.ndarray, grid_ev: np.ndarray, components: int, signals: int
) -> PulseStatistics:
    """Plain PCA, PCHIP through each line's mean and covariance, and residuals from their cross-spectrum."""
    count = sum(map(len, lines))
    origin = np.sum([line.sum(axis=0, dtype=np.float64) for line in lines], axis=0) / count
    variances, basis = principal_components(gram(lines, [origin] * len(lines)))
    basis = basis[: min(components, max(1, count - len(lines) - 1))]
    coefficients = [(line - origin) @ basis.T for line in lines]
    complement = np.eye(len(origin)) - basis.T @ basis
    residual = spectral_colouring((np.concatenate(lines) - origin) @ complement, signals) @ complement

    scatters, freedom = _scatters(coefficients)
    # A line with too few pulses for a covariance of full rank makes up the number from the others.
    borrowed = np.maximum(2 * len(basis) - freedom, 0)[:, None, None]
    covariances = (scatters + borrowed * scatters.sum(0) / freedom.sum()) / (
        freedom[:, None, None] + borrowed
    )
    pchip = scipy.interpolate.PchipInterpolator  # SciPy imports it only now, which takes a while.
    mean = pchip(lines_ev, [line.mean(axis=0) for line in coefficients])
    covariance = _repaired(pchip(lines_ev, covariances)(grid_ev), covariances)
    explained = variances[: len(basis)] / variances.sum()
    return PulseStatistics(
        origin, basis.T, basis, residual, explained, mean(grid_ev), mean(grid_ev, 1), covariance
    )


def denoised(
    lines: Sequence[np.ndarray],
    lines_ev: np.ndarray,
    grid_ev: np.ndarray,
    components: int,
    signals: int,
    origin: np.ndarray,
    noise: np.ndarray | None,
    drift: float = 0.0,
) -> PulseStatistics:
    """PCA of whitened pulses, a smooth mean through `origin` at zero energy, and shared covariances.

    Each signal's level is given a further scatter of `drift`, which the measured pulses do not show.
    """
    counts = np.array([len(line) for line in lines])
    means = np.array([line.mean(axis=0, dtype=np.float64) for line in lines])
    within, freedom = gram(lines, means), int(counts.sum()) - len(lines)
    if noise is None:
        whitening = whitener(within / freedom, freedom, signals)
    else:
        samples = freedom + len(noise) - 1
        whitening = whitener((within + gram([noise], [noise.mean(axis=0)])) / samples, samples, signals)

    weight = np.sqrt(counts)[:, None]
    whitened = weight * ((means - origin) @ whitening.T)
    shapes = _pulse_shapes(means[0] - origin, whitened, whitening, signals)
    signal, onto_shapes = _without_noise(whitened @ shapes), whitening.T @ shapes
    levels = drift * np.tile(np.eye(signals), len(origin) // signals) @ onto_shapes
    within = onto_shapes.T @ within @ onto_shapes + freedom * levels.T @ levels
    variances, basis = principal_components((within + _MEAN_BOOST * signal.T @ signal) / freedom)
    deviations = np.sqrt(variances) - 1
    if drift:  # Taking away part of a short baseline also leaves a direction with less than the noise.
        deviations = np.abs(deviations)
    beyond_noise = int(np.sum(deviations > np.sqrt(len(within) / freedom)))
    components = min(components, len(within), max(3, min(beyond_noise, freedom // _PULSES_PER_COMPONENT)))
    basis = basis[np.argsort(-deviations)[:components]]
    signal, levels = signal @ basis.T, levels @ basis.T
    basis = basis @ shapes.T
    colouring = scipy.linalg.solve_triangular(whitening, np.eye(len(whitening)), lower=True).T
    analysis, synthesis = whitening.T @ basis.T, basis @ colouring
    coefficients = [(line - origin) @ analysis for line in lines]

    scatters, freedoms = _scatters(coefficients)
    errors = np.einsum("lkk->lk", _shared(scatters, freedoms, lines_ev)) / counts[:, None]
    curve = ResponseCurve.fit(lines_ev, signal / weight, errors, counts)
    mean, slope = curve.at(grid_ev)

    # Scatter of the absorbed energy lies along the curve, and turns with it. Only the rest is shared.
    tangents = curve.at(lines_ev)[1]
    absorbed = _absorbed_variance(scatters / freedoms[:, None, None], tangents)
    rest = _shared(scatters - _along(tangents, absorbed * freedoms), freedoms, lines_ev)
    between = np.array([np.interp(grid_ev, lines_ev, knot) for knot in np.eye(len(lines))]).T
    covariance = np.tensordot(between, rest, 1) + _along(slope, between @ absorbed)
    covariance += levels.T @ levels + _RIDGE * np.eye(components)

    # The synthesis vectors are not orthogonal, so each component's share is what it adds to a regression.
    centred = np.concatenate(lines) - (counts @ means / counts.sum()).astype(np.float32)
    regressors = np.linalg.qr(centred @ analysis.astype(np.float32)).Q
    explained = ((regressors.T @ centred) ** 2).sum(axis=1) / (centred**2).sum()
    residual = colouring - basis.T @ synthesis
    return PulseStatistics(
        origin, analysis, synthesis, residual, explained, mean, slope, covariance, curve.variance(grid_ev)
    )


def _pulse_shapes(pulse: np.ndarray, means: np.ndarray, whitening: np.ndarray, signals: int) -> np.ndarray:
    """(size, shapes), orthonormal after whitening: the splines, and what `means` clearly hold beyond them."""
    envelope = np.linalg.norm(pulse.reshape(-1, signals), axis=1)
    rise, knots = int(np.argmax(envelope > envelope.max() / 2)), [0.0]
    while knots[-1] < len(envelope) - 1:
        knots.append(knots[-1] + max(1, _KNOT_GROWTH * (knots[-1] - rise)))
    # Quadratic B-splines, evenly spaced on an axis that counts the knots.
    place = np.interp(np.arange(len(envelope)), knots, np.arange(len(knots)))
    distance = np.abs(place[:, None] + 0.5 - np.arange(len(knots) + 1))
    splines = np.maximum(1.5 - distance, 0) ** 2 / 2 - 1.5 * np.maximum(0.5 - distance, 0) ** 2
    vectors, sizes, _ = np.linalg.svd(whitening @ np.kron(splines, np.eye(signals)), full_matrices=False)
    smooth = vectors[:, sizes > 1e-9 * sizes[0]]
    _, sizes, others = np.linalg.svd(means - means @ smooth @ smooth.T, full_matrices=False)
    noise_edge = np.sqrt(len(means)) + np.sqrt(len(smooth) - smooth.shape[1])
    return np.c_[smooth, others[sizes > noise_edge + 2].T]


def _scatters(lines: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each line's scatter matrix about its own mean, and its degrees of freedom."""
    scatters = np.array([gram([line], [line.mean(axis=0)]) for line in lines])
    return scatters, np.array([len(line) - 1 for line in lines])


def _shared(scatters: np.ndarray, freedoms: np.ndarray, lines_ev: np.ndarray) -> np.ndarray:
    """Each line's covariance from its neighbours' pulses too, and from all lines' where pulses are few."""
    nearness = np.exp(-0.5 * (np.subtract.outer(np.log(lines_ev), np.log(lines_ev)) / _NEIGHBOURHOOD) ** 2)
    nearness += 4 * scatters.shape[1] / freedoms.sum()
    return np.tensordot(nearness, scatters, 1) / (nearness @ freedoms)[:, None, None]


def _absorbed_variance(covariances: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """In eV², how much each line's least-squares variance exceeds what the unit noise would give."""
    matched = np.linalg.solve(covariances + _RIDGE * np.eye(tangents.shape[1]), tangents[..., None])[..., 0]
    information = np.maximum([(matched * tangents).sum(axis=1), (tangents**2).sum(axis=1)], 1e-300)
    return np.maximum(1 / information[0] - 1 / information[1], 0)


def _along(directions: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return variances[:, None, None] * directions[:, :, None] * directions[:, None]


def _without_noise(matrix: np.ndarray) -> np.ndarray:
    """The low-rank signal in a matrix with unit noise, by Gavish and Donoho's singular value shrinkage."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    rows, columns = matrix.shape
    above = values > np.sqrt(rows) + np.sqrt(columns)
    kept = np.sqrt(np.maximum((values**2 - rows - columns) ** 2 - 4 * rows * columns, 0)) / (values + 1e-300)
    kept = np.where(above, kept, 0)
    kept[0] = values[0]
    return (left * kept) @ right


def _repaired(covariances: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """PCHIP works element by element, and need not stay positive definite. Nothing may be much quieter than
    the quietest direction that was measured."""
    values, vectors = np.linalg.eigh(covariances)
    extremes = np.linalg.eigvalsh(measured)
    floor = max(extremes.min() / 2, 1e-12 * extremes.max())
    return (vectors * np.maximum(values, floor)[:, None]) @ vectors.transpose(0, 2, 1)
