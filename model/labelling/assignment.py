"""Which line each pulse of a mixed run belongs to, given only the list of lines.

The pulse heights are fitted as peaks on a flat background. Then every way of giving the lines to the peaks
is weighed: by how smooth a response it implies, by how strong the peaks are that it leaves out, and against
the chance that a line is missing or shares a peak. Labels are given only if one way wins outright.

With u = ln E - mean(ln E), a line's peak lies at ln h = u + φ(u)·c, where φ = (1, u, u², u³) and c has a
Gaussian prior. Taking the lines in order, a Kalman filter (R. E. Kalman, "A new approach to linear filtering
and prediction problems") carries the mean and covariance P of c. Giving the next line a peak adds

    ln N(ln h - u - φ·c; 0, φᵀPφ + noise) + ln(odds · strength²)

to the assignment's score, and calling the line absent adds the logarithm of that chance. The probability of
an assignment is its exp(score) over the sum of all.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .peaks import Peak, find_peaks

_PULSES_PER_LINE = 5
_SEPARATION_SIGMAS = 3.5  # closer than this, over 4% of two equal lines' pulses lie on the wrong side
_REACH_SIGMAS = 4.0
_CERTAINTY = 0.9  # that a pulse belongs to its peak, and not to a neighbour
_DECISIVE = 0.98  # the least probability of the winning assignment
_DISAGREEMENT = 0.05  # share of the pulses that two measures of height may label differently
_STRONG = 0.3
_WORST_MISFIT = 4.0  # σ

# The prior on the response: ln(height / E) is a cubic in u = ln(E / middle line). These are the means and
# σ of its coefficients; the slope's lets a detector range from linear to saturating as √E.
_RESPONSE_MEAN = np.array([0.0, -0.15, 0.0, 0.0])
_RESPONSE_SIGMA = np.array([3.0, 0.18, 0.08, 0.03])
_RESPONSE_ROUGHNESS = 0.004
_LISTED_ODDS = 40.0  # that a strong peak is on the list, times the span of ln(height) where others may lie
_ABSENT_CHANCE = 0.02
_BEAM = 500
_ABSENT = -1


@dataclass(frozen=True)
class Labelled:
    energy_ev: np.ndarray  # NaN for a pulse that is in no listed peak, or between two
    other_peaks: int  # that are not on the list
    separation: float  # of the two closest lines, in σ


@dataclass(frozen=True)
class Unresolved:
    reason: str


def label_heights(heights: np.ndarray, lines_ev: Sequence[float]) -> Labelled | Unresolved:
    """By the measure of height that separates the lines best. `heights` is (pulses, measures)."""
    lines = np.sort(np.asarray(lines_ev, np.float64))
    if len(heights) < _PULSES_PER_LINE * len(lines):
        return Unresolved(f"{len(heights)} pulses are too few to find {len(lines)} lines in")
    spectra = [(measure, find_peaks(measure, most=len(lines) + 8)) for measure in heights.T]
    # A measure that saturates runs two peaks into one, and would give both the same line.
    strong = [np.sum(_strengths(_signal(peaks), len(lines)) > _STRONG) for _, peaks in spectra]
    sharpest = [spectrum for spectrum, count in zip(spectra, strong, strict=True) if count == max(strong)]
    results = [_label(measure, peaks, lines) for measure, peaks in sharpest]
    labelled = [result for result in results if isinstance(result, Labelled)]
    if not labelled:
        return results[-1]
    best = max(labelled, key=lambda result: result.separation)
    if any(np.mean(np.abs(other.energy_ev - best.energy_ev) > 0) > _DISAGREEMENT for other in labelled):
        return Unresolved("the lines fit the peaks in more than one way")
    return best


def _signal(peaks: Sequence[Peak]) -> list[Peak]:
    """Without the peak at zero that triggers on noise make, and without chance clumps."""
    return [peak for peak in peaks if peak.centre > 2 * peak.sigma and peak.count >= _PULSES_PER_LINE - 1]


def _strengths(peaks: Sequence[Peak], lines: int) -> np.ndarray:
    """Each peak's count over that of a typical line, at most 1."""
    counts = np.array([peak.count for peak in peaks])
    return np.minimum(counts / np.median(np.sort(counts)[-lines:]), 1) if peaks else counts


def _label(heights: np.ndarray, everything: Sequence[Peak], lines: np.ndarray) -> Labelled | Unresolved:
    peaks = _signal(everything)
    if not peaks:
        return Unresolved("the pulse heights show no peak")
    choice, probability, misfit = _assign(peaks, lines)
    if reason := _objection(peaks, lines, choice, probability, misfit):
        return Unresolved(reason)

    densities = np.array([peak.density(heights) for peak in everything])
    energy_ev = np.full(len(heights), np.nan)
    for line, index in zip(lines, choice, strict=True):
        peak = peaks[index]
        certain = peak.density(heights) > _CERTAINTY * densities.sum(axis=0)
        energy_ev[certain & (np.abs(heights - peak.centre) < _REACH_SIGMAS * peak.sigma)] = line
    separation = min(_separation(peaks[low], peaks[high]) for low, high in pairwise(choice))
    return Labelled(energy_ev, len(peaks) - len(lines), separation)


def _separation(low: Peak, high: Peak) -> float:
    return 2 * (high.centre - low.centre) / (low.sigma + high.sigma)


def _objection(
    peaks: Sequence[Peak], lines: np.ndarray, choice: np.ndarray, probability: float, misfit: float
) -> str | None:
    found = f"{len(peaks)} peak{'s' * (len(peaks) != 1)} for {len(lines)} lines"
    for index, (low, high) in enumerate(pairwise(choice)):
        if _ABSENT not in (low, high) and _separation(peaks[low], peaks[high]) < _SEPARATION_SIGMAS:
            pair = f"{lines[index]:.4g} and {lines[index + 1]:.4g} eV" if probability > 0.5 else "some lines"
            return f"{pair} cannot be told apart ({found})"
    if _ABSENT in choice and probability >= _DECISIVE:
        return f"no peak fits {lines[choice == _ABSENT][0]:.4g} eV ({found})"
    if probability < _DECISIVE:
        return f"the lines fit the peaks in more than one way ({found})"
    if misfit > _WORST_MISFIT:
        return f"the peaks are not spaced as the lines are ({found})"
    return None


def _assign(peaks: Sequence[Peak], lines: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The likeliest peak of each line, the probability of that whole assignment, and its worst misfit in σ.

    A beam search over the lines in order. Each hypothesis carries a Kalman filter for the response.
    """
    position = np.log([peak.centre for peak in peaks])
    width = np.array([peak.sigma / peak.centre for peak in peaks])
    counts = np.array([peak.count for peak in peaks])
    strength = _strengths(peaks, len(lines))
    u = np.log(lines) - np.log(lines).mean()
    # Over a wide span of energies the higher terms must not run away.
    basis = np.vander(u / max(1.0, u[-1]), 4, increasing=True) * max(1.0, u[-1])

    choices, score, misfit = np.empty((1, 0), int), np.zeros(1), np.zeros(1)
    mean, covariance = _RESPONSE_MEAN[np.newaxis], np.diag(_RESPONSE_SIGMA**2)[np.newaxis]
    for u_line, terms in zip(u, basis, strict=True):
        previous = choices.max(axis=1, initial=_ABSENT)
        parent, peak = np.nonzero(np.arange(len(peaks)) >= previous[:, np.newaxis])
        shared = peak == previous[parent]
        noise = _RESPONSE_ROUGHNESS**2 + width[peak] ** 2 * np.where(shared, 2, 0.02 + 1 / counts[peak])
        spread = covariance[parent] @ terms
        variance = spread @ terms + noise
        residual = position[peak] - u_line - mean[parent] @ terms
        gain = -0.5 * (residual**2 / variance + np.log(2 * np.pi * variance))
        gain += np.log(np.where(shared, 4 * width[peak], _LISTED_ODDS * strength[peak] ** 2))
        kalman = spread / variance[:, np.newaxis]

        absent = np.column_stack([choices, np.full(len(choices), _ABSENT)])
        choices = np.concatenate([np.column_stack([choices[parent], peak]), absent])
        score = np.concatenate([score[parent] + gain, score + np.log(_ABSENT_CHANCE)])
        misfit = np.concatenate([np.maximum(misfit[parent], np.abs(residual) / np.sqrt(variance)), misfit])
        mean = np.concatenate([mean[parent] + kalman * residual[:, np.newaxis], mean])
        shrunk = covariance[parent] - kalman[:, :, np.newaxis] * spread[:, np.newaxis]
        covariance = np.concatenate([shrunk, covariance])
        best = np.argsort(-score, kind="stable")[:_BEAM]
        choices, score, misfit, mean, covariance = (
            a[best] for a in (choices, score, misfit, mean, covariance)
        )
    return choices[0], float(1 / np.exp(score - score[0]).sum()), float(misfit[0])
