"""From the deployed network's outputs to energies and their σ, fitted to its training pulses.

A quadratic puts the lines right where the detector is broad. Where it is sharp, the network's own ripples are
a good part of a line's width, and a table takes them out: see `with_table`.
"""

from dataclasses import replace

import numpy as np

from .. import robust
from ..measuring.estimator import KNOTS, EnergyScale
from ..recipe import MEASURED_MARGIN, Recipe
from ..training.trainer import EnergyUnit

# How far the constant, linear and quadratic terms may stray from the network's own scale where the lines
# say little, in units of half the lines' span.
_PRIOR_WIDTHS = np.array([1.0, 0.1, 0.03])
_CLIP_SIGMAS = 4.0
_RANGE_SIGMAS = 3.5
_RIPPLE_KNOTS = 3.0  # the distance over which a ripple changes
_RIPPLE_SIZES = np.array([0, 0.1, 0.3, 1, 3, 10])  # over the RMS of what is to be fitted
_RIPPLE_COST = 6.0  # the gain in -2 ln(likelihood) without which there is none


def fit_energy_scale(
    outputs: np.ndarray, energy_ev: np.ndarray, unit: EnergyUnit, recipe: Recipe, fitted_parameters: int
) -> EnergyScale:
    """`fitted_parameters` is how many the estimator's shape took from these pulses, which flatters them."""
    lines_ev, line, counts = np.unique(energy_ev, return_inverse=True, return_counts=True)
    mu = outputs[:, 0].astype(np.float64)
    medians, sigmas = robust.by_line(mu, energy_ev, lines_ev)
    sigmas = np.maximum(sigmas, 1e-9)
    clipped = mu.clip((medians - _CLIP_SIGMAS * sigmas)[line], (medians + _CLIP_SIGMAS * sigmas)[line])

    true = (lines_ev - unit.centre_ev) / unit.scale_ev
    middle, half_span = (true[0] + true[-1]) / 2, (true[-1] - true[0]) / 2
    # Each power's mean over a line, so that the corrected energies are right on average.
    powers = np.array([np.bincount(line, ((clipped - middle) / half_span) ** k) / counts for k in range(3)]).T
    weight = np.sqrt(counts) / sigmas * half_span
    design = np.vstack([powers * weight[:, None], np.diag(1 / _PRIOR_WIDTHS)])
    missed = np.r_[((true - middle) / half_span - powers[:, 1]) * weight, np.zeros(3)]
    change = np.polynomial.Polynomial(np.linalg.lstsq(design, missed)[0] * half_span)
    plain = np.polynomial.Polynomial([0, 1])
    curve = unit.centre_ev + unit.scale_ev * (plain + change((plain - middle) / half_span))

    training = recipe.training
    sigma_ev = unit.scale_ev
    if training.calibrate_sigma:
        predicted = np.exp(outputs[:, 1].clip(training.log_variance_floor, training.log_variance_ceiling) / 2)
        optimism = (len(mu) + fitted_parameters) / max(len(mu) - fitted_parameters, len(mu) / 2)
        sigma_ev = optimism * np.sqrt(np.mean(((curve(clipped) - energy_ev) / predicted) ** 2))

    edges_ev = lines_ev[[0, -1]]
    margin_ev, widths_ev = recipe.generator.energy_margin * edges_ev, sigmas[[0, -1]] * unit.scale_ev
    reach_ev = np.maximum(margin_ev, _RANGE_SIGMAS * widths_ev)
    if recipe.generator.denoise and training.target == "reference":
        # The range ends past a line at the margin, since a cut through a line would bias what it keeps.
        outer_ev = MEASURED_MARGIN * edges_ev + _RANGE_SIGMAS * widths_ev * [1, 1 + MEASURED_MARGIN]
        reach_ev = np.maximum(reach_ev, outer_ev)
    values = [
        *np.pad(curve.coef, (0, 3 - len(curve.coef))),
        sigma_ev,
        training.log_variance_floor,
        training.log_variance_ceiling,
        *(edges_ev + reach_ev * [-1, 1]),
    ]
    return EnergyScale(*np.array(values, np.float32).tolist())


def with_table(
    scale: EnergyScale,
    outputs: np.ndarray,
    energy_ev: np.ndarray,
    synthetic_outputs: np.ndarray,
    reference_ev: np.ndarray,
) -> EnergyScale:
    """The table follows the reference on synthetic pulses, and then the measured pulses of the lines.

    Each step is a Gaussian process whose size is chosen by marginal likelihood, and is zero unless the pulses
    demand more. So counting errors leave no ripple in a spectrum.
    """
    knots_ev = np.linspace(*scale.range_ev, KNOTS)

    def hats(estimated_ev: np.ndarray) -> np.ndarray:
        return np.array([np.interp(estimated_ev, knots_ev, knot) for knot in np.eye(KNOTS)]).T

    estimated = scale.energy(synthetic_outputs)
    missed = reference_ev - estimated
    # What is smooth in that miss is the network's scale, and the rest its scatter.
    design = hats(estimated)
    scatter = 1.25 * np.abs(missed - design @ np.linalg.lstsq(design, missed)[0]).mean()
    table = _smooth_fit(design, missed, np.full(len(missed), scatter), np.zeros((KNOTS, KNOTS)))

    lines_ev, line, counts = np.unique(energy_ev, return_inverse=True, return_counts=True)
    before = scale.energy(outputs)
    medians, sigmas = robust.by_line(before, energy_ev, lines_ev)
    kept = np.abs(before - medians[line]) <= _CLIP_SIGMAS * sigmas[line]
    design = np.array([hats(before[kept & (line == index)]).mean(axis=0) for index in range(len(lines_ev))])
    missed = lines_ev - np.bincount(line, before * kept) / np.bincount(line, kept) - design @ table
    half_span = (lines_ev[-1] - lines_ev[0]) / 2
    powers = (
        np.vander((knots_ev - lines_ev[0]) / half_span - 1, 3, increasing=True) * _PRIOR_WIDTHS * half_span
    )
    table += _smooth_fit(design, missed, sigmas / np.sqrt(counts), powers @ powers.T)

    refined = replace(scale, table_ev=tuple(table.astype(np.float16).tolist()))
    errors = [((each.energy(outputs) - energy_ev) / scale.sigma(outputs))[kept] for each in (refined, scale)]
    narrower = float(np.sqrt(np.mean(errors[0] ** 2) / np.mean(errors[1] ** 2)))
    return replace(refined, sigma_ev=float(np.float32(scale.sigma_ev * narrower)))


def _smooth_fit(design: np.ndarray, values: np.ndarray, errors: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The table t for which design @ t fits the values, under the covariance `prior` plus a smooth ripple."""
    # A network that answers alike to everything has no scatter, and would make the system singular.
    errors = np.maximum(errors, 1e-4 * np.sqrt(max(prior.max(), np.mean(values**2), 1e-24)))
    design, values = design / errors[:, None], values / errors
    gram, pull = design.T @ design, design.T @ values
    ripple = np.exp(-0.5 * (np.subtract.outer(np.arange(KNOTS), np.arange(KNOTS)) / _RIPPLE_KNOTS) ** 2)
    fits = []
    for size in _RIPPLE_SIZES * np.sqrt(np.mean((values * errors) ** 2)):
        covariance = prior + size**2 * ripple
        system = np.eye(KNOTS) + covariance @ gram
        table = np.linalg.solve(system, covariance @ pull)
        fits.append((np.linalg.slogdet(system)[1] - pull @ table + _RIPPLE_COST * (size > 0), table))
    return min(fits, key=lambda fit: fit[0])[1]
