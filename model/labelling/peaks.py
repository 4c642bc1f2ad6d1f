"""The peaks of a pulse-height spectrum, with no bin width or bandwidth to choose.

The fit starts with a Gaussian on each narrow window that stands far above both of its neighbours, and with a
continuum that bends only over many of their widths. More Gaussians are added one at a time, each where the
data most exceed the fit, for as long as they pay for their parameters. Gaussians without a valley between
them make up one peak. A satellite too close for a valley is then split off, so that it does not pull its
line.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr

_POINTS = (1000, 4000)  # that stand for a long run: with a few lines, and with many
_POINTS_PER_LINE = 125
_PLAIN_SIGMAS = 4.5  # by which a window stands above the fuller of its neighbours, if it plainly holds a line
_PLAIN_CONTRAST = 2.5  # of their counts. A Gaussian has that in a window of ±0.75 σ.
_KNOT_SIGMAS = 30.0  # the continuum's knots are at least this many of a line's σ apart
_PULSES_PER_KNOT = 150
_MOST_KNOTS = 24
_VALLEY = 0.7  # of the lower summit
_SATELLITE_SIGMAS = 2.5  # any closer, and it cannot be told from a skewed line
_SATELLITE_SHARES = (0.08, 0.4)  # of the two together
_SATELLITE_PRICE = 4.0  # in log likelihood, for its two parameters


@dataclass(frozen=True)
class Peak:
    """One or more Gaussians."""

    counts: np.ndarray
    centres: np.ndarray
    sigmas: np.ndarray

    @property
    def count(self) -> float:
        return float(self.counts.sum())

    @property
    def centre(self) -> float:
        return float(np.average(self.centres, weights=self.counts))

    @property
    def sigma(self) -> float:
        variances = self.sigmas**2 + (self.centres - self.centre) ** 2
        return float(np.sqrt(np.average(variances, weights=self.counts)))

    @property
    def summit(self) -> float:
        """Unlike the centre, it is not pulled by a skirt or a tail."""
        grid = np.linspace(self.centres.min(), self.centres.max(), 65)
        return float(grid[np.argmax(self.density(grid))])

    def density(self, heights: np.ndarray) -> np.ndarray:
        """Pulses per unit of height."""
        return self.counts @ _gaussians(heights, self.centres, self.sigmas)


@dataclass(frozen=True)
class _Mixture:
    """Over heights scaled to 0..1. The continuum has the share that the Gaussians leave."""

    shares: np.ndarray
    centres: np.ndarray
    sigmas: np.ndarray
    continuum: np.ndarray  # its density at evenly spaced knots, between which it is straight; its area is 1
    log_likelihood: float = 0.0  # per point

    def refined(self, points: np.ndarray, steps: int) -> Self:
        """After some steps of expectation-maximisation."""
        shares, centres, sigmas, total = self.shares, self.centres, self.sigmas, np.ones(1)
        continuum, knots = self.continuum, np.linspace(0, 1, len(self.continuum))
        triangles = np.maximum(1 - np.abs(points - knots[:, np.newaxis]) * (len(knots) - 1), 0)
        areas = np.where((knots == 0) | (knots == 1), 0.5, 1) / max(len(knots) - 1, 0.5)
        for _ in range(steps):
            parts = shares[:, np.newaxis] * _gaussians(points, centres, sigmas)
            level = max(1 - shares.sum(), 1e-4) * continuum
            total = parts.sum(axis=0) + level @ triangles
            parts /= total
            at_knots = level * (triangles @ (1 / total)) + 1
            continuum = at_knots / at_knots.sum() / areas
            counts = parts.sum(axis=1) + 1e-12
            shares, centres = counts / len(points), parts @ points / counts
            squares = (parts * (points - centres[:, np.newaxis]) ** 2).sum(axis=1)
            # One detector's peaks have like widths. Without this, one could shrink onto a few points.
            typical = np.exp(np.average(np.log(squares / counts + 1e-12), weights=counts))
            sigmas = np.sqrt((squares + typical) / (counts + 1))
        return type(self)(shares, centres, sigmas, continuum, float(np.log(total).mean()))

    def grown(self, points: np.ndarray) -> list[Self]:
        """With one more Gaussian, at each of the runs of sorted points that the fit explains worst."""
        cumulative = self.shares @ ndtr((points - self.centres[:, np.newaxis]) / self.sigmas[:, np.newaxis])
        density = np.interp(points, np.linspace(0, 1, len(self.continuum)), self.continuum)
        cumulative += (1 - self.shares.sum()) * np.cumsum(density * np.diff(points, prepend=0))
        expected = len(points) * cumulative
        candidates = []
        for size in np.unique(np.geomspace(4, max(4, len(points) * 0.7), 9).astype(int)):
            within = np.maximum(expected[size:] - expected[:-size], 1e-3)
            first = int(np.argmin(within))
            surprise = size * np.log(size / within[first]) - size + within[first]
            candidates.append((surprise * (size > within[first]), points[first : first + size + 1]))
        grown = []
        for _, members in sorted(candidates, key=lambda candidate: -candidate[0])[:3]:
            share = len(members) / len(points)
            shares = np.append(self.shares * (1 - share), share * 0.9)
            sigmas = np.append(self.sigmas, 1.5 * members.std() + 1e-6)
            centres = np.append(self.centres, members.mean())
            grown.append(replace(self, shares=shares, centres=centres, sigmas=sigmas))
        return grown


def find_peaks(heights: np.ndarray, most: int) -> list[Peak]:
    """The peaks in ascending order, made of at most `most` Gaussians, or a few more than the plain lines."""
    low, high = np.quantile(heights, [0.02, 0.98])
    heights = np.sort(heights[(heights >= 2 * low - high) & (heights <= 2 * high - low)])
    if len(heights) < 6 or heights[0] == heights[-1]:
        return []
    start, span = heights[0], heights[-1] - heights[0]
    best = _plain_lines((heights - start) / span)
    # Quantiles stand for a long run, and cap its weight: no real line is Gaussian to a part in a thousand.
    count = min(len(heights), int(np.clip(_POINTS_PER_LINE * len(best.shares), *_POINTS)))
    points = (heights[(2 * np.arange(count) + 1) * len(heights) // (2 * count)] - start) / span
    evidence = min(len(heights), 4 * count)
    price = 1.25 * np.log(evidence) / evidence

    best = mixture = best.refined(points, 40) if len(best.shares) else best
    most = max(most, len(best.shares) + 3)
    # Two Gaussians may pay where one did not, so the search looks that far ahead.
    while len(mixture.shares) < min(most, len(best.shares) + 2):
        tried = [candidate.refined(points, 8) for candidate in mixture.grown(points)]
        mixture = max(tried, key=lambda candidate: candidate.log_likelihood).refined(points, 25)
        if mixture.log_likelihood - best.log_likelihood > price * (len(mixture.shares) - len(best.shares)):
            best = mixture
    order = np.argsort(best.centres)
    peaks = _grouped(
        best.shares[order] * len(heights), start + span * best.centres[order], span * best.sigmas[order]
    )
    step = -(-len(heights) // (8 * count))
    return [part for peak in peaks for part in _without_satellite(peak, peaks, heights[::step], step)]


def _plain_lines(heights: np.ndarray) -> _Mixture:
    """A Gaussian for each window of these sorted heights, in 0..1, that plainly holds a line.

    Narrow windows are tried first, and one that overlaps a line already found is passed over. So neither a
    hump in the continuum nor a group of lines is taken for a line.
    """
    some = heights[:: len(heights) // (2 * _POINTS[1]) + 1]
    centres, lines = some[:: len(some) // _POINTS[1] + 1], np.empty((0, 3))
    for half in np.geomspace(2e-5, 0.25, 28):
        edges = np.searchsorted(some, centres + half * np.array([[-3], [-1], [1], [3]]))
        below, within, above = np.diff(edges, axis=0)
        beside = np.maximum(below, above)
        # The square root of a Poisson count has a variance of 1/4.
        excess = np.sqrt(2 * within) - np.sqrt(2 * beside)
        plain = np.flatnonzero((excess > _PLAIN_SIGMAS) & (within > _PLAIN_CONTRAST * beside))
        plain = plain[(np.abs(centres[plain] - lines[:, [1]]) > half + 2 * lines[:, [2]]).all(axis=0)]
        while len(plain):
            top = plain[np.argmax(excess[plain])]
            members = some[edges[1, top] : edges[2, top]]
            sigma = max(2 * members.std(), half / 2)
            lines = np.vstack([lines, [len(members) / len(some), members.mean(), sigma]])
            plain = plain[np.abs(centres[plain] - centres[top]) > half + 2 * sigma]
    shares, centres, sigmas = lines.T
    spans = 1 / (_KNOT_SIGMAS * np.median(sigmas)) if len(lines) else 0
    knots = int(np.clip(min(spans, len(heights) / _PULSES_PER_KNOT), 1, _MOST_KNOTS))
    return _Mixture(shares, centres, sigmas, np.ones(knots))


def _grouped(counts: np.ndarray, centres: np.ndarray, sigmas: np.ndarray) -> list[Peak]:
    if not len(counts):
        return []
    # A low hump under several peaks is continuum, and must not be taken for the skirt of one of them.
    typical = np.exp(np.average(np.log(sigmas), weights=counts))
    narrow = (sigmas < 4 * typical) & (counts >= 1)
    whole = Peak(counts, centres, sigmas)
    counts, centres, sigmas = counts[narrow], centres[narrow], sigmas[narrow]
    breaks = []
    for index in range(1, len(counts)):
        between = whole.density(np.linspace(centres[index - 1], centres[index], 33))
        if between.min() < _VALLEY * min(between[0], between[-1]):
            breaks.append(index)
    groups = np.split(np.arange(len(counts)), breaks)
    return [Peak(counts[group], centres[group], sigmas[group]) for group in groups if len(group)]


def _without_satellite(peak: Peak, peaks: list[Peak], heights: np.ndarray, weight: int) -> list[Peak]:
    """The peak, or else a line and an equally wide satellite above it. Each height stands for `weight`.

    A detector that loses energy gives its lines tails below them, and those belong to the line.
    """
    near = heights[np.abs(heights - peak.centre) < 4 * peak.sigma]
    if len(near) < 12:
        return [peak]
    known = sum((other.density(near) / weight for other in peaks if other is not peak), np.zeros(len(near)))
    flat = np.full(len(near), 1 / (8 * peak.sigma))

    def fitted(centres: np.ndarray, sigma: float) -> tuple[float, Peak]:
        counts = np.append(np.full(len(centres), 0.9 / len(centres)), 0.1) * peak.count / weight
        total = known
        for _ in range(40):
            sigmas = np.full(len(centres), sigma)
            parts = counts[:, np.newaxis] * np.vstack([_gaussians(near, centres, sigmas), flat])
            total = known + parts.sum(axis=0)
            parts /= total
            counts = parts.sum(axis=1) + 1e-12
            centres = parts[:-1] @ near / counts[:-1]
            squares = (parts[:-1] * (near - centres[:, np.newaxis]) ** 2).sum()
            sigma = max(np.sqrt(squares / counts[:-1].sum()), peak.sigma / 20)
        found = Peak(weight * counts[:-1], centres, np.full(len(centres), sigma))
        return float(np.log(total).sum() - counts.sum()), found

    alone, _ = fitted(np.array([peak.centre]), peak.sigma)
    together, pair = max(
        (
            fitted(peak.summit + peak.sigma * np.array(start), peak.sigma / 2)
            for start in ((-0.5, 1.3), (0, 1))
        ),
        key=lambda fit: fit[0],
    )
    apart = pair.centres[1] - pair.centres[0] > _SATELLITE_SIGMAS * pair.sigmas[0]
    weaker = _SATELLITE_SHARES[0] < pair.counts[1] / pair.count < _SATELLITE_SHARES[1]
    # Chance splits one line in a hundred, into halves narrower than any other peak.
    widths = [other.sigma for other in peaks if other is not peak and other.count > peak.count / 5]
    price = _SATELLITE_PRICE * (1 if pair.sigmas[0] > 0.7 * min(widths, default=np.inf) else 2)
    if not (apart and weaker and together - alone > price):
        return [peak]
    return [Peak(pair.counts[[part]], pair.centres[[part]], pair.sigmas[[part]]) for part in (0, 1)]


def _gaussians(points: np.ndarray, centres: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """(Gaussians, points) of unit area."""
    distance = (points - centres[:, np.newaxis]) / sigmas[:, np.newaxis]
    return np.exp(-0.5 * np.minimum(distance**2, 1000)) / (np.sqrt(2 * np.pi) * sigmas[:, np.newaxis])
