"""Which line each pulse of a mixed run belongs to, given only the list of lines.

The pulse heights are fitted as peaks on a continuum. Then every way of giving the lines to the peaks
is weighed: by how smooth a response it implies, by how strong the peaks are that it leaves out, and against
the chance that a line is missing or shares a peak. Labels are given only if one way wins outright.

With u = ln E - mean(ln E) and x = E / max(E), a line's peak lies at ln h = u + φ·c, where φ = (1, u, u², u³,
x, x²) and c has a Gaussian prior. The powers of x are a saturation that sets in at the upper lines. Taking
the lines in order, a Kalman filter (R. E. Kalman, "A new approach to linear filtering and prediction
problems") carries the mean and covariance P of c. Giving the next line a peak adds

    ln N(ln h - u - φ·c; 0, φᵀPφ + noise) + ln(odds · strength^power)

to the assignment's score, and calling the line absent adds the logarithm of that chance. The probability of
an assignment is its exp(score) over the sum of all. A line is taken to be stronger than its satellites, such
as the Lβ just above an Lα, so assignments that only put a satellite in its place are no rivals. That
does not hold in a crowded spectrum, where a close neighbour may be any line.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .peaks import Peak, find_peaks
from .spectrum import Spectrum

_PULSES_PER_LINE = 5
_SEPARATION_SIGMAS = 3.5  # closer than this, over 4% of two equal lines' pulses lie on the wrong side
_REACH_SIGMAS = 4.0
_CERTAINTY = 0.9  # that a pulse belongs to its peak, and not to a neighbour
_DECISIVE = 0.98  # the least probability of the winning assignment
_DISAGREEMENT = 0.05  # share of the pulses that two measures of height may label differently
_STRONG = 0.3
_WORST_MISFIT = 4.0  # σ
_SATELLITE_REACH = 0.04  # in ln(height)
_SATELLITE_STRENGTHS = (0.7, 0.3)  # of its line, at most: above it or close by, and further below
_GAUSSIANS = 24

# The means and σ of the response's coefficients c. The slope's let it range from linear to √E.
_RESPONSE_MEAN = np.array([0.0, -0.15, 0.0, 0.0, 0.0, 0.0])
_RESPONSE_SIGMA = np.array([3.0, 0.18, 0.05, 0.015, 0.15, 0.15])
# Both are scaled by these. A response whose slope is nearly that of a straight line cannot bend much either.
_NONLINEARITIES = np.array([0.2, 1.0])
# A line's scatter about that curve: where the energies are exact, and where they are a laser's nominal ones.
_ROUGHNESSES = np.array([0.0007, 0.004])
_LISTED_ODDS = 40.0  # that a strong peak is on the list, times the span of ln(height) where others may lie
# A weak peak is less likely to be listed, and the more so where the run has 0, 1, or more peaks to spare.
_STRENGTH_POWERS = (1.5, 2.0, 2.5)
_ABSENT_CHANCE = 0.02
_CROWDED = 6  # unlisted lines
_BEAM = 1000
_ABSENT = -1


@dataclass(frozen=True)
class Labelled:
    energy_ev: np.ndarray  # NaN for a pulse that is in no listed peak, or between two
    other_peaks: int  # that are not on the list
    separation: float  # of the two closest lines, in σ
    spectrum: Spectrum


@dataclass(frozen=True)
class Unresolved:
    reason: str
    spectrum: Spectrum | None = None  # with the likeliest lines


def label_heights(
    heights: np.ndarray, lines_ev: Sequence[float], peak_numbers: Sequence[int] = ()
) -> Labelled | Unresolved:
    """By the measure of height that separates the lines best. `heights` is (pulses, measures).

    `peak_numbers` says which peaks of an earlier result's spectrum are the lines, counting from 1.
    """
    lines = np.sort(np.asarray(lines_ev, np.float64))
    if len(heights) < _PULSES_PER_LINE * len(lines):
        return Unresolved(f"{len(heights)} pulses are too few to find {len(lines)} lines in")
    spectra = [(measure, find_peaks(measure, max(_GAUSSIANS, 2 * len(lines)))) for measure in heights.T]
    # Peaks keep their numbers when a line is taken off the list.
    shown = max(reversed(spectra), key=lambda spectrum: len(_signal(spectrum[1])))
    if peak_numbers:
        return _label_as_told(*shown, lines, np.sort(peak_numbers) - 1)
    # A measure that saturates runs two peaks into one, and would give both the same line.
    strong = [np.sum(_strengths(_signal(peaks), len(lines)) > _STRONG) for _, peaks in spectra]
    results = [_label(*spectrum, lines) for spectrum in spectra]
    of_shown = next(result for result, spectrum in zip(results, spectra, strict=True) if spectrum is shown)
    sharpest = [result for result, count in zip(results, strong, strict=True) if count == max(strong)]
    labelled = [result for result in sharpest if isinstance(result, Labelled)]
    if not labelled:
        return replace(
            of_shown if isinstance(of_shown, Unresolved) else sharpest[-1], spectrum=of_shown.spectrum
        )
    best = max(labelled, key=lambda result: (result.other_peaks, result.separation))
    if any(np.mean(np.abs(other.energy_ev - best.energy_ev) > 0) > _DISAGREEMENT for other in labelled):
        return Unresolved("the lines fit the peaks in more than one way", of_shown.spectrum)
    return replace(
        best, spectrum=Spectrum.of(shown[0], _signal(shown[1])).with_labels(shown[0], best.energy_ev)
    )


def _signal(peaks: Sequence[Peak]) -> list[Peak]:
    """Without the peak at zero that triggers on noise make, and without chance clumps."""
    return [
        peak
        for peak in peaks
        if min(peak.centre, peak.summit) > 2 * peak.sigma and peak.count >= _PULSES_PER_LINE - 1
    ]


def _families(peaks: Sequence[Peak]) -> tuple[np.ndarray, np.ndarray]:
    """Which peak each is a satellite of, or _ABSENT, and each one's count with its satellites'."""
    position, counts = np.log([peak.summit for peak in peaks]), np.array([peak.count for peak in peaks])
    parents, totals = np.full(len(peaks), _ABSENT), counts.copy()
    for index in np.argsort(counts):
        offset = position[index] - position
        # A weaker peak well below a stronger one is more often a line of its own.
        share = np.where(offset > -_SATELLITE_REACH / 4, *_SATELLITE_STRENGTHS)
        distance = np.where(totals[index] < share * totals, np.abs(offset), np.inf)
        if distance[nearest := np.argmin(distance)] < _SATELLITE_REACH:
            parents[index] = nearest
            totals[nearest] += totals[index]
    return parents, totals


def _strengths(peaks: Sequence[Peak], lines: int) -> np.ndarray:
    """Each peak's count over that of a typical line, at most 1. A satellite's is less again by its share."""
    if not peaks:
        return np.empty(0)
    parents, totals = _families(peaks)
    share = np.where(parents == _ABSENT, 1, totals / totals[parents])
    return np.minimum(totals / np.median(np.sort(totals)[-lines:]), 1) * share


def _label(heights: np.ndarray, everything: Sequence[Peak], lines: np.ndarray) -> Labelled | Unresolved:
    peaks = _signal(everything)
    if not peaks:
        return Unresolved("the pulse heights show no peak", Spectrum.of(heights, peaks))
    choice, probability, misfit = _assign(peaks, lines)
    if reason := _objection(peaks, lines, choice, probability, misfit):
        return Unresolved(reason, Spectrum.of(heights, peaks, dict(zip(choice, lines, strict=True))))
    return _labelled(heights, everything, lines, choice)


def _label_as_told(
    heights: np.ndarray, everything: Sequence[Peak], lines: np.ndarray, choice: np.ndarray
) -> Labelled | Unresolved:
    peaks = _signal(everything)
    if choice[-1] >= len(peaks):
        reason = f"peaks names peak {choice[-1] + 1}, but the spectrum has {len(peaks)}"
        return Unresolved(reason, Spectrum.of(heights, peaks))
    return _labelled(heights, everything, lines, choice)


def _labelled(
    heights: np.ndarray, everything: Sequence[Peak], lines: np.ndarray, choice: np.ndarray
) -> Labelled:
    peaks = _signal(everything)
    energy_ev, (parents, _) = np.full(len(heights), np.nan), _families(peaks)
    parents[choice] = _ABSENT
    for line, index in zip(lines, choice, strict=True):
        own = [peaks[other] for other in np.flatnonzero(parents == index)]
        low, high = _extent(peaks[index], own, everything)
        energy_ev[(heights >= low) & (heights <= high)] = line
    separation = min((_separation(peaks[low], peaks[high]) for low, high in pairwise(choice)), default=np.inf)
    spectrum = Spectrum.of(heights, peaks, dict(zip(choice, lines, strict=True)))
    return Labelled(energy_ev, len(peaks) - len(lines), separation, spectrum)


def _extent(peak: Peak, satellites: Sequence[Peak], everything: Sequence[Peak]) -> tuple[float, float]:
    """The unbroken range of heights round the summit that belongs to a peak.

    It ends where a satellite becomes the likelier. The line then gains about as many pulses as it loses, and
    its median stays put.
    """
    grid = peak.centre + peak.sigma * np.linspace(-_REACH_SIGMAS, _REACH_SIGMAS, 801)
    own, total = peak.density(grid), sum(other.density(grid) for other in everything)
    beside = sum(satellite.density(grid) for satellite in satellites)
    doubtful = np.flatnonzero((own <= _CERTAINTY * (total - beside)) | (own <= beside))
    summit = np.argmax(own)
    first, last = doubtful[doubtful <= summit].max(initial=0), doubtful[doubtful >= summit].min(initial=800)
    return float(grid[first]), float(grid[last])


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
    position = np.log([peak.summit for peak in peaks])
    width = np.array([peak.sigma / peak.centre for peak in peaks])
    counts = np.array([peak.count for peak in peaks])
    strength, (hosts, _) = _strengths(peaks, len(lines)), _families(peaks)
    power = _STRENGTH_POWERS[min(max(len(peaks) - len(lines), 0), 2)]
    # The more unlisted lines a run has, the likelier it is that one lies by chance where a dark line would.
    crowd = max(int(np.sum(hosts == _ABSENT)) - len(lines), 1)
    u = np.log(lines) - np.log(lines).mean()
    # Over a wide span of energies the higher terms must not run away.
    basis = np.vander(u / max(1.0, u[-1]), 4, increasing=True) * max(1.0, u[-1])
    basis = np.column_stack([basis, lines / lines[-1], (lines / lines[-1]) ** 2])

    # Nobody calibrates on energies that are known less well than the detector measures them.
    roughnesses = np.minimum(_ROUGHNESSES, max(2 * np.median(width), _ROUGHNESSES[0]))
    roughness, nonlinearity = (each.ravel() for each in np.meshgrid(roughnesses, _NONLINEARITIES))
    count, scale = len(roughness), np.where(np.arange(len(_RESPONSE_MEAN)), nonlinearity[:, np.newaxis], 1)
    choices, score, misfit = np.empty((count, 0), int), np.zeros(count), np.zeros(count)
    mean, covariance = scale * _RESPONSE_MEAN, np.diag(_RESPONSE_SIGMA**2) * scale[:, np.newaxis] ** 2
    for u_line, terms in zip(u, basis, strict=True):
        previous = choices.max(axis=1, initial=_ABSENT)
        parent, peak = np.nonzero(np.arange(len(peaks)) >= previous[:, np.newaxis])
        shared = peak == previous[parent]
        noise = roughness[parent] ** 2 + width[peak] ** 2 * np.where(shared, 2, 0.02 + 1 / counts[peak])
        spread = covariance[parent] @ terms
        variance = spread @ terms + noise
        residual = position[peak] - u_line - mean[parent] @ terms
        gain = -0.5 * (residual**2 / variance + np.log(2 * np.pi * variance))
        gain += np.log(np.where(shared, 4 * width[peak], _LISTED_ODDS / crowd * strength[peak] ** power))
        kalman = spread / variance[:, np.newaxis]

        absent = np.column_stack([choices, np.full(len(choices), _ABSENT)])
        choices = np.concatenate([np.column_stack([choices[parent], peak]), absent])
        score = np.concatenate([score[parent] + gain, score + np.log(_ABSENT_CHANCE)])
        misfit = np.concatenate([np.maximum(misfit[parent], np.abs(residual) / np.sqrt(variance)), misfit])
        mean = np.concatenate([mean[parent] + kalman * residual[:, np.newaxis], mean])
        shrunk = covariance[parent] - kalman[:, :, np.newaxis] * spread[:, np.newaxis]
        covariance = np.concatenate([shrunk, covariance])
        roughness = np.concatenate([roughness[parent], roughness])
        kept = np.argsort(-score, kind="stable")[:_BEAM]
        choices, score, misfit, mean, covariance, roughness = (
            a[kept] for a in (choices, score, misfit, mean, covariance, roughness)
        )
    best = choices[0]
    stand_in = (hosts[choices.astype(int)] == best) & (choices != _ABSENT) & (best != _ABSENT)
    stand_in &= crowd < _CROWDED
    alike = ((choices == best) | (stand_in & ~np.isin(choices, best))).all(axis=1)
    odds = np.exp(score - score[0])
    return best, float(odds[alike].sum() / odds.sum()), float(misfit[0])
