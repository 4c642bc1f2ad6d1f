"""Resolving power that an estimator cannot inflate by pulling its answers towards the lines.

    R = E · slope / FWHM,    slope = d⟨Ê⟩/dE,    FWHM = 2.355 s

where s is the standard deviation of a line's answers Ê. The slope comes from probes: each scored record x,
with the derivative of the mean record m added and taken away over a step δ of about one σ,

    slope = ⟨Ê(x + δ m′) - Ê(x - δ m′)⟩ / 2δ

Probes are raw records, so any estimator can be scored. By the Cramér-Rao inequality, var Ê ≥ slope² / I(E)
with I the Fisher information, so none can make slope / width larger than the data allow. With ν degrees of
freedom, 1 / s overstates 1 / σ by 3 / 4ν, which is taken out, and R has an error of R / √2ν.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Self

import numpy as np

from ..front_end.windows import FrontEnd
from ..generator.response import ResponseCurve
from ..robust import FWHM_PER_SIGMA, median_and_sigma

Predictor = Callable[[np.ndarray], np.ndarray]
"""From (records, samples, signals) to energies in eV."""

_CLIP_SIGMAS = 4.0  # a stray answer counts as if it were this far from its line
_FEW_PULSES = 5  # with fewer, a line's width is taken about its true energy, and it gets no KDE
_AMPLE_FREEDOM = 10  # a line with fewer degrees of freedom borrows the rest from the others
_KDE_POINTS = 400
_BINS_IN_WINDOW = 10  # about half a decay time each
_EVENT_SIGMAS = 6.0
_LEAST_EVENT = 0.1  # of the lowest line's height


@dataclass(frozen=True)
class LineScore:
    energy_ev: float
    pulses: int
    r: float  # slope-corrected
    r_error: float
    r_kde: float | None  # the paper's figure: E / FWHM of a kernel density estimate, after its 2σ cut
    slope: float
    bias: float  # ⟨Ê⟩ / E - 1
    median_error_ev: float  # of |Ê - E|


@dataclass(frozen=True)
class Score:
    """The properties are means over the lines."""

    lines: tuple[LineScore, ...]

    @property
    def r(self) -> float:
        return fmean([line.r for line in self.lines])

    @property
    def r_error(self) -> float:
        return math.hypot(*(line.r_error for line in self.lines)) / len(self.lines)

    @property
    def r_kde(self) -> float | None:
        known = [line.r_kde for line in self.lines if line.r_kde is not None]
        return fmean(known) if known else None

    @property
    def bias(self) -> float:
        return fmean([abs(line.bias) for line in self.lines])


@dataclass(frozen=True)
class Probes:
    """What turns a record of each line into one of a slightly different energy."""

    lines_ev: np.ndarray
    step_ev: np.ndarray  # (lines,) about one σ of the detector
    change: np.ndarray  # (lines, samples, signals) of the mean record over that step

    @classmethod
    def fit(cls, traces: np.ndarray, energy_ev: np.ndarray, baseline: slice, step_ev: np.ndarray) -> Self:
        """From training records, whose `baseline` samples hold no pulse."""
        lines_ev, line, counts = np.unique(energy_ev, return_inverse=True, return_counts=True)
        (records, samples, signals), counts = traces.shape, counts[:, None]
        # Each record's baseline is taken from the sums, which spares a copy of them all.
        floats = np.asarray(traces, np.float32)
        levels = np.ones(baseline.stop - baseline.start, np.float32) @ floats[:, baseline]
        levels /= baseline.stop - baseline.start
        flat, members = floats.reshape(records, -1), line == np.arange(len(lines_ev))[:, None]
        sums = members.astype(np.float32) @ flat - np.tile(members @ levels.astype(np.float64), samples)
        means = sums / counts
        shapes = np.linalg.svd(means.T, full_matrices=False)[0].T
        along = (
            flat @ shapes.T.astype(np.float32) - levels @ shapes.reshape(-1, samples, signals).sum(axis=1).T
        )
        variances = np.array([along[each].var(axis=0) for each in members])
        variances = (counts * variances + _AMPLE_FREEDOM * variances.mean(axis=0)) / (counts + _AMPLE_FREEDOM)
        _, slope = ResponseCurve.fit(lines_ev, means @ shapes.T, variances / counts, counts[:, 0]).at(
            lines_ev
        )
        change = (step_ev[:, None] * slope @ shapes).reshape(-1, samples, signals)
        return cls(lines_ev, step_ev, change.astype(np.float32))


@dataclass(frozen=True)
class Answers:
    """An estimator's energies for the records of one line."""

    energy_ev: float
    step_ev: float
    plain: np.ndarray  # (records,)
    probed: np.ndarray  # (3, records): one step down, as recorded and one step up, with strays clipped
    counts: np.ndarray | None = None  # (resamples, records): how often a bootstrap drew each record

    def resampled(self, counts: np.ndarray) -> Self:
        """The statistics below gain an axis of resamples."""
        return replace(self, counts=counts)

    def joined(self, plain: np.ndarray) -> Self:
        """With the answers for more records, which are taken to follow a probe as these do on average."""
        centre, sigma = median_and_sigma(plain)
        reach = _CLIP_SIGMAS * max(sigma, self.step_ev)
        probed = plain.clip(centre - reach, centre + reach) + (self.probed - self.probed[1]).mean(
            1, keepdims=True
        )
        return replace(self, plain=np.r_[self.plain, plain], probed=np.c_[self.probed, probed])

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return values.mean(axis=-1) if self.counts is None else values @ self.counts.T / len(self.plain)

    @property
    def slope(self) -> np.ndarray:
        return self._mean(self.probed[2] - self.probed[0]) / (2 * self.step_ev)

    @property
    def bias(self) -> np.ndarray:
        return self._mean(self.probed[1]) / self.energy_ev - 1

    @property
    def freedom(self) -> int:
        return len(self.plain) - (len(self.plain) >= _FEW_PULSES)

    @property
    def squares(self) -> np.ndarray:
        """The sum of squared deviations. Probes count too: else answers that snap would show no width."""
        deviation = self.probed - self.probed.mean(axis=-1, keepdims=True)
        variance = np.maximum(self._mean(deviation**2) - self._mean(deviation) ** 2, 0).mean(axis=0)
        if len(self.plain) < _FEW_PULSES:
            variance = variance + (self.bias * self.energy_ev) ** 2
        return len(self.plain) * variance


def resolving_powers(lines: list[Answers]) -> np.ndarray:
    """Each line's slope-corrected R, along the first axis."""
    total = sum(line.freedom for line in lines)
    pooled = sum(line.squares for line in lines) / total
    powers = []
    for line in lines:
        borrowed = max(_AMPLE_FREEDOM - line.freedom, 0)
        sigma = np.sqrt((line.squares + borrowed * pooled) / (line.freedom + borrowed))
        unbiased = 1 - 0.75 / min(line.freedom + borrowed, total)  # the mean of 1 / s exceeds 1 / σ
        width = FWHM_PER_SIGMA * np.maximum(sigma, 1e-6 * line.step_ev)
        powers.append(unbiased * line.energy_ev * np.maximum(line.slope, 0) / width)
    return np.array(powers)


@dataclass(frozen=True)
class ScoredPulses:
    """Clean, labelled records on which estimators are scored and compared."""

    traces: np.ndarray
    energy_ev: np.ndarray
    core: np.ndarray  # (records,) true within the paper's 2σ height cut
    probes: Probes

    def alone(self, front_end: FrontEnd) -> Self:
        """Without the records that hold another event outside the network's window.

        The screen does not look there, but the optimal filter reads it. Left in, they would widen its lines
        alone, and so flatter the network.
        """
        geometry, (records, samples, signals) = front_end.geometry, self.traces.shape
        width = max(geometry.after // _BINS_IN_WINDOW, 1)
        starts = np.arange(samples % width, samples, width)
        levels = self.traces[:, starts[0] :].reshape(records, -1, width, signals).astype(np.float32)
        levels = np.einsum("nbts->nbs", levels) / width
        levels -= (
            np.einsum("nts->ns", self.traces[:, front_end.baseline], dtype=np.float64)[:, None]
            / geometry.baseline_samples
        )
        heights = []
        for line in (self.energy_ev == line_ev for line_ev in np.unique(self.energy_ev)):
            levels[line] -= (typical := np.median(levels[line], axis=0))
            heights.append(np.linalg.norm(typical, axis=1).max())
        since_trigger = starts - front_end.trigger_index
        outside = (since_trigger < -2 * width - geometry.baseline_gap) | (
            since_trigger + width > geometry.after
        )
        event = np.linalg.norm(levels[:, outside], axis=2).max(axis=1, initial=0)
        centre, sigma = median_and_sigma(event)
        kept = event <= max(centre + _EVENT_SIGMAS * sigma, _LEAST_EVENT * min(heights))
        if kept.sum() < 2:
            return self
        return replace(self, traces=self.traces[kept], energy_ev=self.energy_ev[kept], core=self.core[kept])

    def probed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The records one step down in energy, as they are, and one step up."""
        change = self.probes.change[np.searchsorted(self.probes.lines_ev, self.energy_ev)]
        return self.traces - change, self.traces, self.traces + change

    def answers(self, predict: Predictor) -> list[Answers]:
        return self.answers_from(np.array([predict(traces) for traces in self.probed()]))

    def answers_from(self, energies: np.ndarray) -> list[Answers]:
        """`energies` is (3, records), for the `probed` records."""
        line, answers = np.searchsorted(self.probes.lines_ev, self.energy_ev), []
        for index in np.unique(line):
            probed, step_ev = energies[:, line == index], float(self.probes.step_ev[index])
            centre, sigma = median_and_sigma(probed[1])
            reach = _CLIP_SIGMAS * max(sigma, step_ev)
            shifted = centre + np.median(probed - probed[1], axis=1, keepdims=True)
            clipped = probed.clip(shifted - reach, shifted + reach)
            answers.append(Answers(float(self.probes.lines_ev[index]), step_ev, probed[1], clipped))
        return answers

    def score(self, predict: Predictor) -> Score:
        return self.score_answers(self.answers(predict))

    def score_answers(self, answers: list[Answers]) -> Score:
        lines = []
        for line, r in zip(answers, resolving_powers(answers), strict=True):
            width = kde_fwhm(line.plain[self.core[self.energy_ev == line.energy_ev]])
            lines.append(
                LineScore(
                    energy_ev=line.energy_ev,
                    pulses=len(line.plain),
                    r=float(r),
                    r_error=float(r / np.sqrt(2 * line.freedom)),
                    r_kde=line.energy_ev / width if width else None,
                    slope=float(line.slope),
                    bias=float(line.bias),
                    median_error_ev=float(np.median(np.abs(line.plain - line.energy_ev))),
                )
            )
        return Score(tuple(lines))


def kde_fwhm(values: np.ndarray) -> float | None:
    """The width of the highest peak of a Gaussian kernel density estimate with Scott's bandwidth."""
    if len(values) < _FEW_PULSES or not np.ptp(values) > 0:
        return None
    bandwidth = values.std(ddof=1) * len(values) ** -0.2
    grid = np.linspace(values.min() - 3 * bandwidth, values.max() + 3 * bandwidth, _KDE_POINTS)
    distance = np.subtract.outer(*((each - grid[0]).astype(np.float32) for each in (grid, values)))
    density = np.exp(np.float32(-0.5) * (distance / np.float32(bandwidth)) ** 2).sum(axis=1)
    top, half = int(density.argmax()), density.max() / 2
    low = np.flatnonzero(density[:top] < half)[-1]
    high = top + np.flatnonzero(density[top:] < half)[0]
    left = np.interp(half, density[[low, low + 1]], grid[[low, low + 1]])
    right = np.interp(half, density[[high, high - 1]], grid[[high, high - 1]])
    return float(right - left)
