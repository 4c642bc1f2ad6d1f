"""How a resonator has changed since its calibration, as its deployed model sees it.

The model reads the pulses that it was calibrated on (0) and the new ones (1), and the same statistics are
taken of both. So the model's own bias cancels, and what is left is the detector's change and a known counting
error. For a line whose n answers Ê / E have mean m and variance v, with ν = n - 1,

    shift = m₁ / m₀ - 1            error² = max(v₀, v₁) / n₁ + v₀ / n₀
    ln(R₁ / R₀) = (L₀ - L₁) / 2    error² = 1 / 2ν₀ + 1 / 2ν₁,    L = ln(v / m²) + 1 / ν

Lines are averaged with weights 1 / error². The 1 / ν removes the bias of a sample variance's logarithm (M. S.
Bartlett and D. G. Kendall, "The statistical analysis of variance-heterogeneity and the logarithmic
transformation"). R₀ is that of the held-out pulses, since a model is sharper on its training ones.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..front_end.screen import CONTAMINATED
from ..pulses import Pulses
from ..robust import FWHM_PER_SIGMA, median_and_sigma
from .calibrate import Calibrated
from .estimator import Estimator

FEWEST_PULSES = 20

_FEWEST_ON_A_LINE = 5
_SAME_LINE = 0.01
_CLIP_SIGMAS = 4.0
_LEAST_RECOGNISED = 0.5
# One line is noisier than all together, and follows its laser's wander too.
_LINE_ALLOWANCE = 2.0


@dataclass(frozen=True)
class Limits:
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


@dataclass(frozen=True)
class Change:
    """A figure is NaN where there are too few pulses for it."""

    pulses: int  # clean, and on lines of the calibration
    recognised: float  # the share of records that the model takes for one whole pulse, over its share before
    lines: tuple[LineChange, ...]
    gain_shift: float  # over all lines: 0.03 means that energies now read 3% high
    gain_error: float
    r: float  # slope-corrected, on the new pulses
    r_ratio: float  # over that on the calibration's held-out pulses
    r_ratio_error: float
    operating_point_shift: float  # of the baseline in the IQ plane, in heights of the mean pulse
    operating_point_error: float
    new_lines_ev: tuple[float, ...]

    def severities(self, limits: Limits) -> list[tuple[float, str]]:
        """Each figure as a multiple of what it is allowed, and in words; the largest first."""

        def severity(change: float, limit: float, error: float) -> float:
            return change / max(limit, limits.sigmas * error)

        found = [
            (
                severity(abs(self.gain_shift), limits.gain_shift, self.gain_error),
                f"energies moved by {self.gain_shift:+.2%} ± {self.gain_error:.2%}",
            ),
            (
                # In logarithms, where the error of a ratio of widths is even.
                severity(-math.log(self.r_ratio), -math.log(1 - limits.r_loss), self.r_ratio_error),
                f"R changed by {self.r_ratio - 1:+.0%} ± {self.r_ratio_error:.0%}",
            ),
            (
                severity(
                    self.operating_point_shift, limits.operating_point_shift, self.operating_point_error
                ),
                f"the baseline moved by {self.operating_point_shift:.2f} pulse heights",
            ),
            (
                (1 - self.recognised) / (1 - _LEAST_RECOGNISED),
                f"{self.recognised:.0%} as many records as before hold one whole pulse",
            ),
        ]
        found += [
            (
                severity(abs(line.shift) / _LINE_ALLOWANCE, limits.gain_shift, line.error),
                f"the {line.energy_ev:.4g} eV line moved by {line.shift:+.2%} ± {line.error:.2%}",
            )
            for line in self.lines
        ]
        return sorted((pair for pair in found if math.isfinite(pair[0])), reverse=True)


@dataclass(frozen=True)
class _Line:
    """The model's answers on one line, as fractions of its energy and without strays."""

    count: int
    mean: float
    variance: float

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        centre, sigma = median_and_sigma(values)
        # With a handful of pulses the median deviation can be far too small to cut on.
        kept = (
            values if len(values) < FEWEST_PULSES else values[np.abs(values - centre) <= _CLIP_SIGMAS * sigma]
        )
        return cls(len(kept), float(kept.mean()), max(float(kept.var(ddof=1)), 1e-18))


@dataclass(frozen=True)
class _Reading:
    lines: dict[float, _Line]
    clean_share: float
    baseline: complex
    baseline_error: float

    @classmethod
    def take(cls, estimator: Estimator, pulses: Pulses) -> Self:
        pulses = pulses if pulses.mask is None else pulses.select(pulses.mask)
        if not len(pulses):
            return cls({}, math.nan, complex(math.nan), math.nan)
        prediction = estimator.predict(pulses.traces)
        clean = prediction.flag & CONTAMINATED == 0
        lines = {}
        for line_ev in pulses.lines_ev.tolist():
            energies = prediction.energy_ev[clean & (pulses.energy_ev == line_ev)]
            if len(energies) >= _FEWEST_ON_A_LINE:
                lines[line_ev] = _Line.of(energies / line_ev)
        if len(pulses) < FEWEST_PULSES:
            return cls(lines, math.nan, complex(math.nan), math.nan)
        baselines = estimator.front_end.apply(pulses.traces[:: len(pulses) // 512 + 1]).baseline
        (i, i_sigma), (q, q_sigma) = map(median_and_sigma, (np.real(baselines), np.imag(baselines)))
        error = 1.25 * math.hypot(i_sigma, q_sigma) / math.sqrt(len(baselines))
        return cls(lines, float(clean.mean()), complex(i, q), error)


def measure_change(
    calibrated: Calibrated, before: Pulses, after: Pulses, validation_fraction: float
) -> Change:
    """`before` is what the model was calibrated on. Raises ValueError where it cannot read `after`."""
    estimator = calibrated.estimator
    old = _Reading.take(estimator, before)
    held_out = _Reading.take(estimator, before.split(validation_fraction)[1])
    new = _Reading.take(_following_trigger(estimator, before, after), after)
    shared = {
        line_ev: known for line_ev in new.lines if (known := same_line(line_ev, list(old.lines))) is not None
    }
    pulses = sum(new.lines[line_ev].count for line_ev in shared)
    if pulses < FEWEST_PULSES:
        shared = {}

    lines = []
    for line_ev, known in shared.items():
        now, then = new.lines[line_ev], old.lines[known]
        # A few new pulses must not vouch for their own narrowness.
        error = math.sqrt(max(now.variance, then.variance) / now.count + then.variance / then.count)
        lines.append(LineChange(line_ev, now.mean / then.mean - 1, error))
    weights = np.array([line.error**-2 for line in lines])
    gain_shift = float(np.average([line.shift for line in lines], weights=weights)) if lines else math.nan

    scores = {line.energy_ev: line for line in calibrated.score.lines}
    powers = [
        scores[known].slope
        * new.lines[line_ev].mean
        / (FWHM_PER_SIGMA * math.sqrt(new.lines[line_ev].variance))
        for line_ev, known in shared.items()
        if known in scores
    ]
    pairs = [(new.lines[a], held_out.lines[b]) for a, b in shared.items() if b in held_out.lines]
    height = _pulse_height(calibrated)
    return Change(
        pulses,
        new.clean_share / old.clean_share,
        tuple(lines),
        gain_shift,
        float(weights.sum() ** -0.5) if lines else math.nan,
        float(np.mean(powers)) if powers else math.nan,
        *_sharpness_ratio(pairs),
        abs(new.baseline - old.baseline) / height,
        math.hypot(new.baseline_error, old.baseline_error) / height,
        tuple(line_ev for line_ev in new.lines if same_line(line_ev, before.lines_ev.tolist()) is None),
    )


def same_line(line_ev: float, known_ev: list[float]) -> float | None:
    """The known line that this one is, give or take a wavelength that was written down differently."""
    nearest = min(known_ev, key=lambda known: abs(known - line_ev), default=None)
    return nearest if nearest is not None and abs(nearest / line_ev - 1) <= _SAME_LINE else None


def _following_trigger(estimator: Estimator, before: Pulses, after: Pulses) -> Estimator:
    """The estimator for records whose trigger stands elsewhere."""
    front_end = estimator.front_end
    if not math.isclose(after.sample_rate_hz, front_end.geometry.sample_rate_hz, rel_tol=1e-6):
        raise ValueError(f"they are sampled at {after.sample_rate_hz:,.0f} Hz")
    if before.trigger_index is None or after.trigger_index is None:
        return estimator
    trigger_index = front_end.trigger_index + after.trigger_index - before.trigger_index
    if trigger_index < front_end.geometry.before:
        raise ValueError(f"they have only {after.trigger_index} samples before the trigger")
    return replace(estimator, front_end=replace(front_end, trigger_index=trigger_index))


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


def _pulse_height(calibrated: Calibrated) -> float:
    """Of the mean pulse, in the records' units."""
    mean = calibrated.pulse_summary.mean_records.mean(axis=0)
    return float(np.linalg.norm(mean - mean[0], axis=1).max())
