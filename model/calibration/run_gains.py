"""Calibrating through wander: each run's own gain, and the error that is left in the energy scale.

A run whose gain is 1% high cannot be told from one whose photons have 1% more energy. A model that followed
each run would have wrong slopes between the lines, and would learn to recognise a run in place of an energy.
So a smooth response is fitted through the runs, and each run's pulses are moved onto it before training.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..measuring.verdicts import Limits
from ..pulses import Pulses
from .run_mending import LineRun, Mending
from .run_scatter import Scatter, median_slope

# The turn of a healthy run's pulses, in radians, over its change of gain. A tone that moves by a share of a
# linewidth turns them by four times that share, as far as it has not been followed.
TURN_PER_GAIN = 3.0

_LINE_ERROR = 0.0025  # of a line's energy: lasers are not known better, nor is a response smoother
_SLIP, _TURN_SLIP_RAD = 0.06, 0.2  # the typical size of a run's change that is more than wander
_BEND, _BEND_LENGTH = 0.15, 0.4  # as shares of the energy, and of the highest line's
_FEWEST_RESONATORS = 4
_MOST_WANDER = 3.0  # that is learnt from an array, over the limit's


@dataclass(frozen=True)
class RunHeight:
    """One line of one run. Heights are shares of the highest run's, with a loop's saturation undone."""

    name: str
    source: str
    run: int
    energy_ev: float
    heights: np.ndarray  # of each lone pulse
    height: float  # the mean of their main peak
    error: float  # of that mean
    width: float  # σ of that peak, over its height
    on_loop: bool
    turn_rad: float  # of its pulses from the other runs', which has been undone in the heights
    expected: float = np.nan  # the height that the other runs predict
    miss: float = np.nan  # of that prediction, as a share of the energy
    sigmas: float = np.nan  # the miss over its error, which allows for wander


def steepness(runs: Sequence[RunHeight]) -> float:
    """d ln(height) / d ln(E)."""
    return float(np.clip(median_slope(*np.log([(run.energy_ev, run.height) for run in runs]).T), 0.3, 4))


def response(runs: Sequence[RunHeight]) -> Scatter:
    """In shares of the energy. E / height is a straight line in E for a response that saturates simply.

    The steeper that line, the more it may bend. It may bend less once a resonator's loop is allowed for.
    """
    energy_ev, height, error = np.array([(run.energy_ev, run.height, run.error) for run in runs]).T
    x, y, steep = energy_ev / energy_ev.max(), energy_ev / height, steepness(runs)
    y /= np.median(y)
    slope, freedom, middle = abs(median_slope(x, y)), 0.15 if runs[0].on_loop else 0.7, x - x.mean()
    bends = [middle**power * (0.1 / power + freedom * slope**power) for power in (2, 3)]
    basis = [term / (y * steep) for term in (x**0 * 3, middle * 0.6, np.log(x) * 0.06, *bends)]
    basis += [_LINE_ERROR * (x == line) for line in np.unique(x)]
    run = np.array([run.run for run in runs])
    scatter = Scatter.about(basis, (1 - y) / (y * steep), error / height / steep, run)
    # One signal of a loop, or a sensor near its limit, may saturate in any smooth way.
    bend = _BEND**2 * np.exp(-0.5 * (np.subtract.outer(x, x) / _BEND_LENGTH) ** 2)
    return scatter if runs[0].on_loop else replace(scatter, bend=bend)


def measure_heights(mending: Mending, wander: float) -> tuple[RunHeight, ...]:
    """For `mending.measured`, in its order. Empty where fewer than two lines show pulses."""
    if mending.gauge is None or len(mending.measured) < 2:
        return ()
    turns = np.zeros(len(mending.measured))
    if angles := direction(mending):
        turns = angles.offsets(TURN_PER_GAIN * wander, _TURN_SLIP_RAD).mean
    heights = [
        mending.gauge.heights(each.early * np.exp(-1j * turn))
        for each, turn in zip(mending.measured, turns, strict=True)
    ]
    runs, top = [], max(np.abs(np.median(each)) for each in heights) or 1.0
    for each, values, turn in zip(mending.measured, heights, turns.tolist(), strict=True):
        line, core = each.line, values[each.core] / top
        height, sigma = max(float(core.mean()), 1e-3), max(float(core.std(ddof=1)), 1e-9)
        figures = (
            values / top,
            height,
            sigma / len(core) ** 0.5,
            sigma / height,
            mending.pole is not None,
            turn,
        )
        runs.append(RunHeight(line.name, line.source, int(line.runs[0]), line.energy_ev, *figures))
    misses, errors = response(runs).misses(wander)
    ratios, steep = np.maximum(1 + steepness(runs) * misses, 0.1), steepness(runs)
    return tuple(
        replace(run, expected=run.height / ratio, miss=ratio ** (1 / steep) - 1, sigmas=sigmas)
        for run, ratio, sigmas in zip(runs, ratios.tolist(), (misses / errors).tolist(), strict=True)
    )


def direction(mending: Mending) -> Scatter | None:
    """In radians. On the tail all pulses are small, and lie along the loop's tangent."""
    z = np.array([each.tail for each in mending.measured])
    errors = np.array([each.tail_error for each in mending.measured])
    run = np.array([each.line.runs[0] for each in mending.measured])
    if not np.imag(z).any():
        return None
    x, tilt = np.abs(z) / np.abs(z).max(), 0.4
    if mending.pole is not None:  # This straightens the arc that a pulse retraces.
        z, tilt = z / (1 - z / mending.pole), 0.05
    angle = np.angle(z / z.sum())
    bend, x = abs(median_slope(x, angle)) * tilt, x - x.mean()
    basis = [x**0 * 3, x * tilt, x**2 * (0.02 + bend), x**3 * (0.01 + 2 * bend**2)]
    return Scatter.about(basis, angle, np.hypot(errors / 2**0.5, 0.003), run)


def learn_wander(resonators: Sequence[Sequence[RunHeight]], limits: Limits) -> float | None:
    """The RMS change of gain from run to run, from some resonators' `run_heights`. None for too few.

    Each resonator's own part is well measured. The part that the whole array shares is seen only once for
    each run, as a wrong wavelength would be, so it leans on the limit.
    """
    usable = [runs for runs in resonators if len({run.run for run in runs}) > 2]
    if len(usable) < _FEWEST_RESONATORS:
        return None
    scatters, by_name = [response(runs) for runs in usable], defaultdict(list)
    for runs, scatter in zip(usable, scatters, strict=True):
        for run, offset in zip(runs, scatter.offsets(_SLIP / 2, 0, known=True).mean, strict=True):
            by_name[run.name].append(offset)
    shared = [np.array([np.median(by_name[run.name]) for run in runs]) for runs in usable]

    sizes = _expected(usable[0], limits) * np.geomspace(0.05, _MOST_WANDER, 24)
    own = [replace(each, values=each.values - common) for each, common in zip(scatters, shared, strict=True)]
    fits = np.array([[each.log_likelihood(size) for size in sizes] for each in own])
    # A resonator with a slip of its own must not set the size for all.
    chances = np.exp(fits - fits.max(axis=1, keepdims=True)) + 0.02
    own_size = sizes[np.log(chances).sum(axis=0).argmax()]

    typical = int(np.argsort([len(runs) for runs in usable])[len(usable) // 2])
    errors = 1.25 * np.hypot(scatters[typical].errors, own_size) / len(usable) ** 0.5
    together = replace(scatters[typical], values=shared[typical], errors=errors)
    shared_size = together.offsets(_expected(usable[typical], limits), _SLIP).wander
    return float(min(np.hypot(own_size, shared_size), _MOST_WANDER * limits.gain_wander))


def _expected(runs: Sequence[RunHeight], limits: Limits) -> float:
    """A gain that wandered by more than a line is wide would also have smeared the line during its run."""
    return max(min(limits.gain_wander, float(np.median([run.width for run in runs]))), 1e-6)


@dataclass(frozen=True)
class Gains:
    """Each run's departure from the smooth response, and what moves its records back."""

    gain: np.ndarray  # (lines,) as a share of the energy
    slipped: np.ndarray  # (lines,) the probability that this is more than wander
    scale_error: float  # the relative standard error of the response, as an RMS over the lines
    changes: list[tuple[LineRun, np.ndarray]]  # (samples, signals), to be added to each record of that line

    @classmethod
    def fit(cls, mending: Mending, runs: Sequence[RunHeight], limits: Limits, wander: float | None) -> Self:
        """`wander` is the array's, where that has been learnt."""
        expected = wander or _expected(runs, limits)
        gains = response(runs).offsets(expected, _SLIP, known=bool(wander))
        factors = 1 / np.maximum(1 + steepness(runs) * gains.mean, 0.5)

        changes = []
        for each, run, factor in zip(mending.measured, runs, factors, strict=True):
            # A resonator's gain scales its detuning, of which the signal is a Möbius map.
            pulse = each.pulse * np.exp(-1j * run.turn_rad)
            bend = 0 if mending.pole is None else (factor - 1) * pulse / mending.pole
            change = factor * pulse / (1 + bend) - each.pulse
            signals = np.stack([change.real, change.imag], axis=1)[:, : mending.train.traces.shape[2]]
            changes.append((each.line, signals.astype(np.float32)))
        return cls(gains.mean, gains.slipped, float(np.sqrt(np.mean(gains.error**2))), changes)

    def ignored(self) -> Self:
        """With the runs left as they are, and their gains counted into the error."""
        error = float(np.sqrt(self.scale_error**2 + np.mean(self.gain**2)))
        return replace(self, slipped=0 * self.slipped, scale_error=error, changes=[])

    def error_for(self, width: float) -> float:
        """The scale's error for lines whose σ / E is `width` at best, where the runs show no more wander.

        A single run cannot show any, and the plain heights of a sharp detector overstate its widths.
        """
        return min(self.scale_error, float(np.sqrt(width**2 + np.mean(self.gain**2))))

    def apply(self, pulses: Pulses) -> Pulses:
        if not self.changes:
            return pulses
        traces = pulses.traces.astype(np.result_type(pulses.traces, np.float32))
        for line, change in self.changes:
            # The records of a run lie together, and a slice is changed in place without a copy.
            edges = np.flatnonzero(np.diff(line.members(pulses), prepend=False, append=False))
            for start, stop in edges.reshape(-1, 2):
                traces[start:stop] += change
        return replace(pulses, traces=traces)
