"""The quadratic energy correction and the scale of σ, fitted to the deployed network's training outputs."""

import numpy as np

from .. import robust
from ..recipe import Recipe
from ..training.trainer import EnergyUnit
from .estimator import EnergyScale

# How far the constant, linear and quadratic terms may stray from the network's own scale where the lines
# say little, in units of half the lines' span.
_PRIOR_WIDTHS = np.array([1.0, 0.1, 0.03])
_CLIP_SIGMAS = 4.0
_RANGE_SIGMAS = 3.5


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
    reach_ev = np.maximum(
        recipe.generator.energy_margin * edges_ev, _RANGE_SIGMAS * sigmas[[0, -1]] * unit.scale_ev
    )
    values = [
        *np.pad(curve.coef, (0, 3 - len(curve.coef))),
        sigma_ev,
        training.log_variance_floor,
        training.log_variance_ceiling,
        *(edges_ev + reach_ev * [-1, 1]),
    ]
    return EnergyScale(*np.array(values, np.float32).tolist())
