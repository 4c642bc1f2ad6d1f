"""Whether a resonator's runs agree with each other and with their labels.

R and bias on held-out pulses share every mistake of the labels, so they cannot find one. But a detector's
response is smooth: the height per eV, the width, the direction and the decay of its pulses all change gently
from line to line. Each is modelled as y = B·c + noise, with a Gaussian prior on c, so that the runs have a
covariance K. Run i then differs from what all the others predict by

    δ = (K⁻¹y)ᵢ / (K⁻¹)ᵢᵢ,    with variance 1 / (K⁻¹)ᵢᵢ

(C. E. Rasmussen and C. K. I. Williams, "Gaussian processes for machine learning", section 5.4.2). A run is
flagged where δ is beyond its error, and large enough to matter.
"""

import math
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np

from ..outcome import Flagged, Reason
from ..pulses import line_name
from ..robust import median_and_sigma
from .run_mending import TURNED, Levels, LineRun, Mending

_SIGMAS = 3.3  # for the heights, where a miss costs most
_OTHER_SIGMAS = 4.5
_LINE_WANDER = 0.0025  # of a run's height: lasers are not known better, nor gains steadier
# An error in a line's energy is noted from the first share of its σ on. It is flagged from the second, or
# from a fraction of the energy where the line is so broad that more would be let pass.
_NOTED_WIDTHS, _FLAGGED_WIDTHS, _FLAGGED_ERROR = 0.3, 0.85, 0.022
_PLAIN_ERROR = 0.035
_LEAST_TURN_RAD = 0.02
_LEAST_DECAY_CHANGE = 0.12
_LEAST_WIDENING = 1.3
_LEAST_GAIN_CHANGE = 0.02
_FARTHEST_QUIESCENT = 0.15  # from the other runs', in heights of the mean pulse
_NOISE_RECORDS = 128


@dataclass(frozen=True)
class _Runs:
    """Each run's means over the pulses of its main peak, and their counting errors."""

    lines: list[LineRun]
    loop: bool  # its saturation has been undone
    energy_ev: np.ndarray
    count: np.ndarray
    height: np.ndarray
    width: np.ndarray  # σ of one pulse, over the height
    early: np.ndarray
    tail: np.ndarray
    tail_error: np.ndarray  # over its size
    quiescent: np.ndarray
    noise: np.ndarray  # from sample to sample
    noise_error: np.ndarray  # over its size

    @classmethod
    def measure(cls, mending: Mending, levels: Levels, quiet: slice) -> Self | None:
        lines, rows, train = [], [], mending.train
        for line in mending.lines:
            members = np.flatnonzero(line.members(train))
            core = members[_core(levels.height[members])] if len(members) else members
            if len(core) < 5 or levels.height[core].mean() <= 0:
                continue
            heights, tail = levels.height[core], levels.tail[core]
            tail = tail[_core(np.real(tail)) & _core(np.imag(tail))]
            steps = np.diff(train.traces[core[:_NOISE_RECORDS], quiet].astype(np.float32), axis=1)
            noise, scatter = median_and_sigma(np.sqrt(np.einsum("nts,nts->n", steps, steps)))
            baseline = levels.baseline[core]
            lines.append(line)
            rows.append(
                (
                    *(
                        line.energy_ev,
                        len(core),
                        heights.mean(),
                        max(heights.std(ddof=1) / heights.mean(), 1e-6),
                    ),
                    *(
                        levels.early[core].mean(),
                        tail.mean(),
                        tail.std() / len(tail) ** 0.5 / (abs(tail.mean()) or 1),
                    ),
                    complex(np.median(np.real(baseline)), np.median(np.imag(baseline))),
                    *(noise or 1.0, 1.25 * scatter / (noise or 1.0) / len(steps) ** 0.5),
                )
            )
        return (
            cls(lines, mending.has_loop, *map(np.array, zip(*rows, strict=True))) if len(lines) > 1 else None
        )

    def response(self, height: np.ndarray) -> "_Misses":
        """As shares of the height. E / height is a straight line in E for a response that saturates simply.

        The steeper that line, the more it may bend. Less so once a resonator's own loop is allowed for.
        """
        x, y = self.energy_ev / self.energy_ev.max(), self.energy_ev / height
        y /= np.median(y)
        slope, freedom, middle = abs(_median_slope(x, y)), 0.15 if self.loop else 0.7, x - x.mean()
        bends = [middle**power * (0.1 / power + freedom * slope**power) for power in (2, 3)]
        errors = y * np.hypot(self.width / np.sqrt(self.count), _LINE_WANDER)
        misses = _Misses.of(y - 1, errors, [x**0 * 3, middle * 0.6, np.log(x) * 0.06, *bends])
        return _Misses(np.log(np.maximum(1 - misses.delta / y, 0.1)), -misses.sigmas, misses.chi_squared)

    def if_alone(self, limit: float) -> np.ndarray:
        """No limit for the lines of a mixed run: they share their conditions, and have natural widths."""
        return np.array([limit if line.alone else np.inf for line in self.lines])

    def implied_ev(self, index: int) -> float | None:
        """The energy at which one run would fit the others, if there is one."""
        runs = replace(self, energy_ev=self.energy_ev.copy())
        for _ in range(8):
            step = float(np.clip(runs.response(runs.height).delta[index] / runs.steepness, -0.3, 0.3))
            runs.energy_ev[index] *= math.exp(step)
            if abs(step) < 0.002:
                fits = np.abs(runs.response(runs.height).sigmas).max() < _OTHER_SIGMAS
                return float(runs.energy_ev[index]) if fits else None
        return None

    @property
    def steepness(self) -> float:
        """d ln(height) / d ln(E)."""
        return float(np.clip(_median_slope(np.log(self.energy_ev), np.log(self.height)), 0.3, 4))


@dataclass(frozen=True)
class _Misses:
    """How far each run lies from what the others predict."""

    delta: np.ndarray
    sigmas: np.ndarray  # delta over its error
    chi_squared: float  # of all runs together

    @classmethod
    def of(cls, y: np.ndarray, errors: np.ndarray, basis: list[np.ndarray]) -> Self:
        """Each term of the `basis` is scaled by the σ of its coefficient."""
        inverse = np.linalg.inv(np.transpose(basis) @ np.array(basis) + np.diag(errors**2))
        pull, precision = inverse @ y, np.diag(inverse)
        return cls(pull / precision, pull / np.sqrt(precision), float(y @ pull))

    @property
    def others_scatter(self) -> np.ndarray:
        """For each run, how far the others lie from a smooth curve of their own, over their errors."""
        return np.sqrt(np.maximum(self.chi_squared - self.sigmas**2, 0) / max(len(self.delta) - 2, 1))

    def worst(self, sigmas: float, least: float | np.ndarray) -> int | None:
        beyond = (np.abs(self.sigmas) > sigmas) & (np.abs(self.delta) > least)
        return int(np.argmax(np.abs(self.sigmas) * beyond)) if beyond.any() else None


def check_runs(mending: Mending) -> tuple[Flagged | None, list[str]]:
    """A verdict, and notes on what is too small for one. Causes come before the heights that they upset."""
    if mending.verdict or mending.levels is None or mending.quiet is None:
        return mending.verdict, []
    if (runs := _Runs.measure(mending, mending.levels, mending.quiet)) is None:
        return None, []
    misses = runs.response(runs.height)
    checks = _other_gain, _other_direction, _other_decay, _wider
    verdict = next(filter(None, (check(runs) for check in checks)), None) or _other_energy(runs, misses)
    # An offset alone does no harm, since each record's baseline is taken off. With more, it is the cause.
    moved = _other_operating_point(runs)
    if verdict:
        return (
            moved if moved and moved.run == verdict.run and verdict.reason != Reason.RUNS_DIFFER else verdict
        ), []
    notes = [moved.detail] if moved else []
    if (worst := misses.worst(_SIGMAS, _NOTED_WIDTHS * runs.width)) is not None:
        figures = f"by {misses.delta[worst] / runs.steepness:+.1%} in energy"
        notes.append(runs.lines[worst].says("lies a little off the others' response", figures))
    return None, notes


def _other_gain(runs: _Runs) -> Flagged | None:
    """A gain scales the noise with the pulses, so dividing by the noise makes the response smooth again."""
    middle = int(np.argsort(runs.noise)[len(runs.noise) // 2])
    gain = runs.noise / runs.noise[middle]
    changed = np.abs(np.log(gain)) > np.maximum(
        4 * np.hypot(runs.noise_error, runs.noise_error[middle]), _LEAST_GAIN_CHANGE
    )
    if not changed.any():
        return None
    worst = int(np.argmax(np.abs(np.log(gain)) * changed))
    undone = runs.response(runs.height / np.where(changed, gain, 1))
    smoother = undone.chi_squared < runs.response(runs.height).chi_squared - 6
    # With few lines any response is smooth, but the quiescent point scales too.
    found, usual = runs.quiescent[worst], runs.quiescent[middle]
    scaled = abs(found - gain[worst] * usual) < abs(found - usual) / 2 and abs(gain[worst] - 1) > 0.05
    if not (smoother or scaled):
        return None
    figures = f"its noise and pulses differ by {20 * math.log10(gain[worst]):+.1f} dB"
    return runs.lines[worst].flagged(Reason.RUNS_DIFFER, "was taken at another gain", figures)


def _other_direction(runs: _Runs) -> Flagged | None:
    """On the tail all pulses are small, and leave the quiescent point along the loop's tangent."""
    if not np.imag(runs.tail).any():
        return None
    x = np.abs(runs.tail) / np.abs(runs.tail).max()
    angle = np.angle(runs.tail / runs.tail.sum())
    bend = abs(_median_slope(x, angle))
    x = x - x.mean()
    basis = [x**0 * 3, x * 0.4, x**2 * (0.02 + 0.3 * bend), x**3 * (0.01 + 0.3 * bend**2)]
    misses = _Misses.of(angle, np.hypot(runs.tail_error / 2**0.5, 0.003), basis)
    if (worst := misses.worst(_OTHER_SIGMAS, runs.if_alone(_LEAST_TURN_RAD))) is None:
        return None
    return runs.lines[worst].flagged(Reason.RUNS_DIFFER, TURNED, f"by {misses.delta[worst]:+.2f} rad")


def _other_operating_point(runs: _Runs) -> Flagged | None:
    usual = complex(np.median(np.real(runs.quiescent)), np.median(np.imag(runs.quiescent)))
    distance = np.abs(runs.quiescent - usual) / np.abs(runs.early).mean()
    if distance[worst := int(distance.argmax())] <= _FARTHEST_QUIESCENT:
        return None
    what = "rests at another point, as for another tone or resonator"
    return runs.lines[worst].flagged(Reason.RUNS_DIFFER, what, f"{distance[worst]:.2f} pulse heights away")


def _other_decay(runs: _Runs) -> Flagged | None:
    if (np.real(runs.tail * runs.tail.sum().conj()) <= 0).any():
        return None  # One signal of a loop may pass through zero on the tail.
    x, y = runs.height / runs.height.max(), np.log(np.abs(runs.tail) / runs.height + 1e-300)
    bend = abs(_median_slope(x, y))
    x = x - x.mean()
    basis = [x**0 * 30, x, x**2 * (0.1 + bend), x**3 * (0.05 + 2 * bend)]
    misses = _Misses.of(y - y.mean(), np.hypot(runs.tail_error, 0.01), basis)
    if (worst := misses.worst(_OTHER_SIGMAS, runs.if_alone(_LEAST_DECAY_CHANGE))) is None:
        return None
    what = "decays differently, as at another sample rate or temperature"
    figures = f"its tail is {math.exp(misses.delta[worst]):.2f} times what the others imply"
    return runs.lines[worst].flagged(Reason.RUNS_DIFFER, what, figures)


def _wider(runs: _Runs) -> Flagged | None:
    x = np.log(runs.height / runs.height.mean())
    y = np.log(runs.width) + 0.5 * x
    misses = _Misses.of(y - y.mean(), np.hypot(runs.count**-0.5, 0.05), [x**0 * 3, x * 0.4, x**2 * 0.25])
    least = np.where(misses.delta > 0, runs.if_alone(math.log(_LEAST_WIDENING)), np.inf)
    if (worst := misses.worst(4.0, least)) is None:
        return None
    figures = f"it is {math.exp(misses.delta[worst]):.1f} times as wide as the others imply"
    return runs.lines[worst].flagged(Reason.MIXED_LINE, "is too wide for one population of pulses", figures)


def _other_energy(runs: _Runs, misses: _Misses) -> Flagged | None:
    gross = np.minimum(_FLAGGED_WIDTHS * runs.width, _FLAGGED_ERROR * runs.steepness)
    # The curve is extended to the outer lines, which takes more trust than a sharp detector's widths deserve.
    gross[np.isin(runs.energy_ev, runs.energy_ev[[0, -1]])] = _FLAGGED_ERROR * runs.steepness
    # Where all runs wander, one more that does is no outlier, until its energies are plainly wrong.
    gross[np.abs(misses.sigmas) < _SIGMAS * misses.others_scatter] = _PLAIN_ERROR * runs.steepness
    if (worst := misses.worst(_SIGMAS, gross)) is None:
        return None
    line, errors = runs.lines[worst], np.hypot(runs.width / np.sqrt(runs.count), _LINE_WANDER)
    alike = np.abs(np.log(runs.height / runs.height[worst])) < 3 * np.hypot(errors, errors[worst])
    if twins := [
        other for other, same in zip(runs.lines, alike, strict=True) if same and other.name != line.name
    ]:
        figures = "their pulses are equally high"
        return line.flagged(
            Reason.WRONG_LINE, f"holds {twins[0].name} photons, as if the laser was not switched", figures
        )
    if len(np.unique(runs.energy_ev)) == 3 == len(runs.lines):
        names = ", ".join(each.name for each in runs.lines)
        return Flagged(
            Reason.WRONG_LINE, f"one of three runs has the wrong wavelength: {names} fit no smooth response"
        )
    figures = "another run seems wrong as well"
    if implied_ev := runs.implied_ev(worst):
        figures = f"the other lines put it near {line_name(implied_ev, roughly=True)}"
    return line.flagged(Reason.WRONG_LINE, "does not fit its wavelength", figures)


def _core(values: np.ndarray) -> np.ndarray:
    centre, sigma = median_and_sigma(values)
    return np.abs(values - centre) <= 3.5 * sigma * (1 + 10 / len(values))


def _median_slope(x: np.ndarray, y: np.ndarray) -> float:
    """Over all pairs, so that one wrong run cannot tilt it (Theil and Sen)."""
    slopes = [
        (y[i] - y[j]) / (x[i] - x[j]) for i, j in combinations(range(len(x)), 2) if abs(x[i] - x[j]) > 0.02
    ]
    return float(np.median(slopes)) if slopes else 0.0
