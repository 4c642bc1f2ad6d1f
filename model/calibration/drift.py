"""How a resonator has changed since its calibration, as its deployed model sees it.

The model reads the pulses that it was calibrated on (0) and the new ones (1), and the same statistics are
taken of both. So the model's own bias cancels, and what is left is the detector's change and a known counting
error. For a line whose n answers Ê / E have mean m and variance v, with ν = n - 1,

    shift = m₁ / m₀ - 1            error² = max(v₀, v₁) / n₁ + v₀ / n₀
    ln(R₁ / R₀) = (L₀ - L₁) / 2    error² = 1 / 2ν₀ + 1 / 2ν₁,    L = ln(v / m²) + 1 / ν

Lines are averaged with weights 1 / error². The 1 / ν removes the bias of a sample variance's logarithm (M. S.
Bartlett and D. G. Kendall, "The statistical analysis of variance-heterogeneity and the logarithmic
transformation"). R₀ is that of the held-out pulses, since a model is sharper on its training ones. The error
of a shift also holds the wander of both runs, which is measured from the scatter of the lines.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..flags import CONTAMINATED, PhotonFlag
from ..following.operating_point import OperatingPoint
from ..front_end.screen import Screen
from ..front_end.windows import FrontEnd
from ..measuring.estimator import Estimator, Prediction
from ..measuring.follower import Follower
from ..measuring.verdicts import USUAL_LIMITS, Verdict
from ..optimal_filter.filter import OptimalFilter
from ..outcome import Flagged
from ..pulses import Pulses
from ..recipe import Recipe
from ..robust import FWHM_PER_SIGMA, median_and_sigma
from .calibrate import Calibrated
from .run_scatter import Scatter
from .selection import select

FEWEST_PULSES = 20

_FEWEST_ON_A_LINE = 5
_SAME_LINE = 0.01
_CLIP_SIGMAS = 4.0
_LEAST_RECOGNISED = 0.5
# One line is noisier than all together, and follows its laser's wander too.
_LINE_ALLOWANCE = 2.0
_MOST_DISTRUSTED = 0.25
# FWHM / E. Limits on shifts shrink in proportion for lines narrower than this.
_BROAD_LINE = 1 / 10
_MODEL_ERROR = 0.002  # at a line, which is the same for old runs and new


@dataclass(frozen=True)
class DriftLimits:
    """A drift is a change beyond its limit, and beyond `sigmas` of its own error."""

    gain_shift: float
    r_loss: float
    operating_point_shift: float
    sigmas: float


@dataclass(frozen=True)
class LineChange:
    energy_ev: float
    shift: float  # of the mean estimated energy, as a fraction
    error: float
    width: float  # FWHM / E, as it was


@dataclass(frozen=True)
class Change:
    """A figure is NaN where there are too few pulses for it."""

    pulses: int  # clean, and on lines of the calibration
    recognised: float  # the share of records that the model takes for one whole pulse, over its share before
    distrusted: float  # the rise in the share of those that it flags for their operating point or shape
    width: float  # FWHM / E of the median line, as it was
    lines: tuple[LineChange, ...]
    gain_shift: float  # over all lines: 0.03 means that energies now read 3% high
    gain_error: float
    r: float  # slope-corrected, on the new pulses
    r_ratio: float  # over that on the calibration's held-out pulses
    r_ratio_error: float
    operating_point_shift: float  # of the baseline in the IQ plane, in heights of the mean pulse
    operating_point_error: float
    new_lines_ev: tuple[float, ...]

    def verdicts(self, limits: DriftLimits) -> list[Verdict]:
        """One on each figure that could be measured, the most severe first."""

        def moved(what: str, shift: float, error: float, width: float, allowance: float = 1.0) -> Verdict:
            least, words = limits.gain_shift * min(width / _BROAD_LINE, 1), f"{shift:+.2%} ± {error:.2%}"
            return Verdict(
                f"{what} moved by {words}", effect=abs(shift) / allowance, error=error, least=least
            )

        def found(cause: str, effect: float, least: float, error: float = 0.0) -> Verdict:
            return Verdict(cause, effect=effect, error=error, least=least)

        away, farthest = (
            self.operating_point_shift,
            limits.operating_point_shift * min(self.width / _BROAD_LINE, 1),
        )
        sharpness = f"R changed by {self.r_ratio - 1:+.0%} ± {self.r_ratio_error:.0%}"
        whole = f"{self.recognised:.0%} as many records as before hold one whole pulse"
        flags = f"the model flags {self.distrusted:.0%} more of the pulses for operating point or shape"
        figures = [
            moved("energies", self.gain_shift, self.gain_error, self.width),
            # In logarithms, where the error of a ratio of widths is even.
            found(sharpness, -math.log(self.r_ratio), -math.log(1 - limits.r_loss), self.r_ratio_error),
            found(
                f"the baseline moved by {away:.2g} pulse heights", away, farthest, self.operating_point_error
            ),
            found(whole, 1 - self.recognised, 1 - _LEAST_RECOGNISED),
            found(flags, self.distrusted, _MOST_DISTRUSTED),
            *(
                moved(f"the {x.energy_ev:.4g} eV line", x.shift, x.error, x.width, _LINE_ALLOWANCE)
                for x in self.lines
            ),
        ]
        measured = [verdict for verdict in figures if math.isfinite(verdict.effect)]
        return sorted(measured, key=lambda verdict: -verdict.severity(limits.sigmas))


@dataclass(frozen=True)
class _Line:
    """The model's answers on one line, as fractions of its energy and without strays."""

    count: int
    mean: float
    variance: float
    alone: bool  # in its runs

    @classmethod
    def of(cls, values: np.ndarray, alone: bool) -> Self:
        centre, sigma = median_and_sigma(values)
        # With a handful of pulses the median deviation can be far too small to cut on.
        kept = (
            values if len(values) < FEWEST_PULSES else values[np.abs(values - centre) <= _CLIP_SIGMAS * sigma]
        )
        return cls(len(kept), float(kept.mean()), max(float(kept.var(ddof=1)), 1e-18), alone)

    @property
    def width(self) -> float:
        """FWHM over the mean."""
        return FWHM_PER_SIGMA * math.sqrt(self.variance) / abs(self.mean)


@dataclass(frozen=True)
class _FilterReader:
    """An optimal filter in the place of an `Estimator`."""

    front_end: FrontEnd
    screen: Screen
    optimal_filter: OptimalFilter
    declared_trigger: int | None
    operating_point: OperatingPoint | None

    def following(self, pulses: Pulses) -> Self:
        if self.declared_trigger is None or pulses.trigger_index is None:
            return self
        trigger_index = self.front_end.trigger_index + pulses.trigger_index - self.declared_trigger
        return replace(self, front_end=replace(self.front_end, trigger_index=trigger_index))

    def predict(self, traces: np.ndarray) -> Prediction:
        energy_ev, sigma_ev = self.optimal_filter.predict(traces, self.front_end.trigger_index)
        return Prediction(
            energy_ev, sigma_ev, self.screen.flags(self.front_end.apply(traces), self.front_end)
        )


@dataclass(frozen=True)
class _Reading:
    lines: dict[float, _Line]
    clean_share: float
    trusted_share: float  # of the clean records, those that fit the model's operating point and pulse
    baseline: complex
    baseline_error: float

    @classmethod
    def take(cls, reader: Estimator | _FilterReader, pulses: Pulses) -> Self:
        pulses = pulses if pulses.mask is None else pulses.select(pulses.mask)
        if not len(pulses):
            return cls({}, math.nan, math.nan, complex(math.nan), math.nan)
        prediction = reader.predict(_followed(reader, pulses))
        clean = prediction.flag & CONTAMINATED == 0
        lines = {}
        for line_ev in pulses.lines_ev.tolist():
            energies = prediction.energy_ev[clean & (pulses.energy_ev == line_ev)]
            if len(energies) >= _FEWEST_ON_A_LINE:
                runs = np.isin(pulses.run, pulses.run[pulses.energy_ev == line_ev])
                lines[line_ev] = _Line.of(energies / line_ev, float(np.nanstd(pulses.energy_ev[runs])) < 1e-6)
        if len(pulses) < FEWEST_PULSES:
            return cls(lines, math.nan, math.nan, complex(math.nan), math.nan)
        trusted = np.isin(prediction.flag[clean], [0, PhotonFlag.OUT_OF_RANGE])
        some = pulses.select(np.arange(0, len(pulses), len(pulses) // 512 + 1))
        baselines = reader.front_end.apply(some.traces).baseline
        (i, i_sigma), (q, q_sigma) = map(median_and_sigma, (np.real(baselines), np.imag(baselines)))
        levels = [baselines[some.run == run].mean() for run in np.unique(some.run)]
        wandered = float(np.std(levels)) / math.sqrt(max(len(levels) - 1, 1))
        error = math.hypot(1.25 * math.hypot(i_sigma, q_sigma) / math.sqrt(len(baselines)), wandered)
        trusted_share = float(trusted.mean()) if len(trusted) >= FEWEST_PULSES else math.nan
        return cls(lines, float(clean.mean()), trusted_share, complex(i, q), error)


@dataclass(frozen=True)
class Reference:
    """A resonator as it was at one time, and what reads its pulses."""

    reader: Estimator | _FilterReader
    lines_ev: list[float]
    slopes: dict[float, float]
    pulse_height: float  # of the mean pulse, in the records' units
    reading: _Reading
    held_out: _Reading

    @classmethod
    def of_model(cls, calibrated: Calibrated, before: Pulses, validation_fraction: float) -> Self:
        """`before` is what the model was calibrated on."""
        estimator = calibrated.estimator
        return cls(
            estimator,
            before.lines_ev.tolist(),
            {line.energy_ev: line.slope for line in calibrated.score.lines},
            _pulse_height(calibrated.pulse_summary.mean_records),
            _Reading.take(estimator, before),
            _Reading.take(estimator, before.split(validation_fraction)[1]),
        )

    @classmethod
    def of_pulses(cls, pulses: Pulses, recipe: Recipe) -> Self | None:
        """For a resonator without a model, by its optimal filter. None if the pulses cannot give one."""
        if isinstance(selection := select(pulses, recipe), Flagged):
            return None
        front_end, train = selection.front_end, selection.train
        parts = selection.screen, selection.optimal_filter, pulses.trigger_index, selection.operating_point
        reader = _FilterReader(front_end, *parts)
        reading, height = _Reading.take(reader, pulses), _pulse_height(front_end.span(train.traces))
        return cls(reader, pulses.lines_ev.tolist(), {}, height, reading, reading)

    def change(self, after: Pulses) -> Change:
        """Raises ValueError where these records cannot be read."""
        old, new = self.reading, _Reading.take(self.reader.following(after), after)
        shared = {
            line_ev: known
            for line_ev in new.lines
            if (known := same_line(line_ev, list(old.lines))) is not None
        }
        pulses = sum(new.lines[line_ev].count for line_ev in shared)
        if pulses < FEWEST_PULSES:
            shared = {}

        lines, wander = [], _wander(old.lines, new.lines)
        for line_ev, known in shared.items():
            now, then = new.lines[line_ev], old.lines[known]
            # A few new pulses must not vouch for their own narrowness.
            error = math.sqrt(max(now.variance, then.variance) / now.count + then.variance / then.count)
            error = math.hypot(error, wander * now.alone, wander * then.alone)
            lines.append(LineChange(line_ev, now.mean / then.mean - 1, error, then.width))
        weights = np.array([line.error**-2 for line in lines])
        gain_shift = float(np.average([line.shift for line in lines], weights=weights)) if lines else math.nan

        powers = [self.slopes[b] / new.lines[a].width for a, b in shared.items() if b in self.slopes]
        held_out = self.held_out.lines
        return Change(
            pulses,
            new.clean_share / old.clean_share if old.clean_share else math.nan,
            old.trusted_share - new.trusted_share,
            float(np.median([line.width for line in old.lines.values()])) if old.lines else math.inf,
            tuple(lines),
            gain_shift,
            float(weights.sum() ** -0.5) if lines else math.nan,
            float(np.mean(powers)) if powers else math.nan,
            *_sharpness_ratio([(new.lines[a], held_out[b]) for a, b in shared.items() if b in held_out]),
            abs(new.baseline - old.baseline) / self.pulse_height,
            math.hypot(new.baseline_error, old.baseline_error) / self.pulse_height,
            tuple(line_ev for line_ev in new.lines if same_line(line_ev, self.lines_ev) is None),
        )


def same_line(line_ev: float, known_ev: list[float]) -> float | None:
    """The known line that this one is, give or take a wavelength that was written down differently."""
    nearest = min(known_ev, key=lambda known: abs(known - line_ev), default=None)
    return nearest if nearest is not None and abs(nearest / line_ev - 1) <= _SAME_LINE else None


def _followed(reader: Estimator | _FilterReader, pulses: Pulses) -> np.ndarray:
    """The records at the reader's own tone, as an observation's would be."""
    front_end = reader.front_end
    if reader.operating_point is None:
        return pulses.traces
    front_end.span(pulses.traces)
    follower, traces = Follower(reader.operating_point, True), pulses.traces.astype(np.float32)
    for run in (pulses.run == each for each in np.unique(pulses.run)):
        parts = follower.records(pulses.traces[run], front_end.baseline, front_end.trigger_index)
        traces[run] = np.concatenate([part.samples for part in parts])
    return traces


def _wander(old: dict[float, _Line], new: dict[float, _Line]) -> float:
    """The RMS gain of a run, from how the runs of each time scatter about a straight line of their own."""
    runs = [
        (x, line, later) for later, lines in enumerate((old, new)) for x, line in lines.items() if line.alone
    ]
    if not runs:
        return 0.0
    x, later, means, variances, counts = np.array(
        [(math.log(x), later, line.mean - 1, line.variance, line.count) for x, line, later in runs]
    ).T
    basis = [0.1 * time * (x - x.mean()) ** power for time in (later, 1 - later) for power in (0, 1)]
    basis += [_MODEL_ERROR * (x == line) for line in np.unique(x)]
    scatter = Scatter.about(basis, means, np.sqrt(variances / counts), np.arange(len(x)))
    return scatter.offsets(min(USUAL_LIMITS.gain_wander, math.sqrt(np.median(variances))), 0.06).wander


def _sharpness_ratio(pairs: list[tuple[_Line, _Line]]) -> tuple[float, float]:
    """New R over old, and the error of its logarithm. Widths are relative, so that a gain cancels."""
    if not pairs:
        return math.nan, math.nan
    freedom = np.array([[new.count - 1, old.count - 1] for new, old in pairs])
    spreads = np.array([[new.variance / new.mean**2, old.variance / old.mean**2] for new, old in pairs])
    # The logarithm of a variance from ν degrees of freedom is low by 1/ν, with a variance of 2/ν.
    logs = np.log(spreads) + 1 / freedom
    weights = 1 / (0.5 / freedom).sum(axis=1)
    return math.exp(np.average(logs[:, 1] - logs[:, 0], weights=weights) / 2), float(weights.sum() ** -0.5)


def _pulse_height(records: np.ndarray) -> float:
    mean = records.mean(axis=0, dtype=np.float64)
    return float(np.linalg.norm(mean - mean[0], axis=1).max())
