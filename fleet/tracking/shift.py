"""The smooth shift between two cooldowns' frequencies, found without knowing which tone is which.

Frequencies are logarithms here, so a shift or a scatter is a fraction. Tones are unevenly spaced, and that
pattern survives a thermal cycle. Each group of neighbouring resonators scores every possible shift by how
near to tones it would put them, and dynamic programming finds the smooth path of highest score.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

LARGEST_SHIFT = 0.02

_SCATTERS = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3)
_STEPS_PER_SCATTER = 1.5
_GROUP = 8
_MISSING = 0.1  # the share of resonators that the search expects not to find
_BEND_COST = 1.0  # log-likelihood, for each step by which the shift changes between adjacent groups
_ANCHOR_SCORE = 25.0
_LEAST_SCATTER = 2e-7


@dataclass(frozen=True)
class Shift:
    """For each earlier resonator."""

    values: np.ndarray
    scatter: float
    # Log-likelihood by which the shift here beats the best one that is a tone or more away.
    margins: np.ndarray
    evidence: float  # log-likelihood against there being no relation between the lists


def local_density(tones: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Tones per unit of log frequency, from the dozen nearest in order."""
    high = np.minimum(np.maximum(np.searchsorted(tones, at) + 6, 12), len(tones) - 1)
    low = np.maximum(high - 12, 0)
    density = (high - low) / np.maximum(tones[high] - tones[low], 1e-4)
    return np.maximum(density, 1 / (2 * LARGEST_SHIFT))


def fit_shift(earlier: np.ndarray, later: np.ndarray, anchors: dict[int, int]) -> Shift:
    """Both lists ascend. `anchors` are pairs of indices that are known to belong together."""
    spacing = 1 / np.median(local_density(later, later))
    scatters = [scatter for scatter in _SCATTERS if scatter <= max(0.4 * spacing, _SCATTERS[0])]
    rough = max((_search(earlier, later, anchors, scatter) for scatter in scatters), key=lambda s: s.evidence)
    values, scatter = _smoothed(earlier, later, rough)
    return Shift(values, scatter, rough.margins, rough.evidence)


def _offsets(tones: np.ndarray, at: np.ndarray) -> np.ndarray:
    """From each of `at` to the nearest tone."""
    return tones[np.searchsorted((tones[1:] + tones[:-1]) / 2, at)] - at


def _search(earlier: np.ndarray, later: np.ndarray, anchors: dict[int, int], scatter: float) -> Shift:
    step = scatter / _STEPS_PER_SCATTER
    grid = np.arange(-LARGEST_SHIFT, LARGEST_SHIFT + step, step)
    density = local_density(later, earlier)
    groups = np.array_split(np.arange(len(earlier)), -(-len(earlier) // _GROUP))
    scores = np.empty((len(groups), len(grid)))
    for row, members in zip(scores, groups, strict=True):
        offsets = (_offsets(later, earlier[members, np.newaxis] + grid) / scatter).astype(np.float32)
        peak = (1 - _MISSING) / (np.sqrt(2 * np.pi) * scatter * density[members, np.newaxis])
        row[:] = np.log(_MISSING + peak.astype(np.float32) * np.exp(-np.minimum(offsets**2, 60) / 2)).sum(
            axis=0
        )
        for member in anchors.keys() & members.tolist():
            known = later[anchors[member]] - earlier[member]
            row += _ANCHOR_SCORE * (np.abs(grid - known) < 3 * scatter)

    centres = np.array([earlier[members].mean() for members in groups])
    gaps = np.maximum(np.diff(centres), 1e-9)
    # Across a gap in the band the shift is freer to change.
    costs = _BEND_COST * np.minimum(1, np.median(gaps) / gaps) if len(gaps) else gaps
    through = _best_paths(scores, costs) + _best_paths(scores[::-1], costs[::-1])[::-1] - scores
    path = grid[through.argmax(axis=1)]
    margins = np.empty(len(earlier))
    for members, best, row in zip(groups, path, through, strict=True):
        slipped = np.abs(grid - best) > max(0.5 / np.median(density[members]), 3 * scatter)
        margins[members] = row.max() - row.max(where=slipped, initial=-np.inf)
    # A fine search has more shifts to try, and pays for that.
    return Shift(
        np.interp(earlier, centres, path), scatter, margins, float(through[0].max() - np.log(len(grid)))
    )


def _best_paths(scores: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The best total of a path from the first group to each group and shift."""
    totals, steps = scores.copy(), np.arange(scores.shape[1])
    for group, cost in enumerate(costs):
        ramp = cost * steps
        from_below = np.maximum.accumulate(totals[group] + ramp) - ramp
        from_above = np.maximum.accumulate((totals[group] - ramp)[::-1])[::-1] + ramp
        totals[group + 1] += np.maximum(from_below, from_above)
    return totals


def _smoothed(earlier: np.ndarray, later: np.ndarray, rough: Shift) -> tuple[np.ndarray, float]:
    """A spline through the nearest pairs, each weighed by the chance that it is a true one."""
    values, scatter, density = rough.values, rough.scatter, local_density(later, earlier)
    bases = [
        _basis(earlier, size) for size in (1, 2, 4, 6, 10, 16, 28, 50) if size <= max(1, len(earlier) / 6)
    ]
    for _ in range(8):
        offsets = _offsets(later, earlier + values)
        true = (
            (1 - _MISSING)
            * np.exp(-np.minimum((offsets / scatter) ** 2, 100) / 2)
            / (np.sqrt(2 * np.pi) * scatter)
        )
        weights = true / (true + _MISSING * density)
        count, root, shifts = weights.sum(), np.sqrt(weights), values + offsets
        fits = []
        for basis in bases:
            # Where no pair is near, the curve stays where it was.
            wanted = np.where(weights > 1e-4, shifts, values)
            pull = np.maximum(root, 0.01)
            fitted = basis @ np.linalg.lstsq(basis * pull[:, np.newaxis], wanted * pull, rcond=None)[0]
            # A few pairs cannot measure a scatter, and lean on the search's.
            variance = (weights @ (shifts - fitted) ** 2 + rough.scatter**2) / max(
                count - basis.shape[1] + 1, 1
            )
            fits.append((count * np.log(variance) + basis.shape[1] * np.log(max(count, 3)), fitted, variance))
        _, values, variance = min(fits, key=lambda fit: fit[0])
        scatter = max(float(np.sqrt(variance)), _LEAST_SCATTER)
    return values, scatter


def _basis(x: np.ndarray, size: int) -> np.ndarray:
    degree = min(3, size - 1)
    inner = np.quantile(x, np.linspace(0, 1, size - degree + 1)[1:-1])
    knots = np.concatenate([np.full(degree + 1, x[0] - 1e-9), inner, np.full(degree + 1, x[-1] + 1e-9)])
    return BSpline.design_matrix(x, knots, degree).toarray()
