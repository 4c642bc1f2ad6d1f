"""Plain means of each record, from which its run is judged before anything has been fitted to the labels."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..front_end.onset import Onset
from ..optimal_filter.loop import Loop
from ..pulses import Pulses

_WIDEST_ARC_RAD = 2.5
_BINS_IN_DECAY = 8
_FEWEST_QUIET_BINS = 4
# A record holds a second pulse if it departs from one pulse by this many times what the calmest few of
# its line's records do, and by this share of their height.
_ROUGH, _LEAST_ROUGH = 4.0, 0.04


@dataclass(frozen=True)
class Levels:
    """One value for each record. Signals are I + iQ."""

    early: np.ndarray  # over half a decay time after the rise, from the baseline
    tail: np.ndarray  # from one to two decay times after that
    height: np.ndarray  # `early`, with the loop's saturation undone where there is a loop
    lone: np.ndarray  # no other pulse shows in the baseline or in `early`


@dataclass(frozen=True)
class Gauge:
    quiet: slice
    early: slice
    tail: slice
    direction: complex  # of the mean pulse
    loop: Loop | None

    @classmethod
    def fit(cls, pulses: Pulses, onset: Onset) -> Self:
        samples, at = pulses.traces.shape[1], math.ceil(onset.sample)
        start = min(at + math.ceil(2 * onset.rise_samples), samples - 4)
        decay = max(min(round(onset.decay_samples), (samples - start) // 2), 2)
        stop = max(at - 2 - math.ceil(2 * onset.rise_samples), 1)
        quiet = slice(max(stop - max(2 * decay, 64), 0), stop)
        arcs = []
        for line_ev in pulses.lines_ev[:-4:-1]:
            records = pulses.traces[np.flatnonzero(pulses.energy_ev == line_ev)[:128]]
            mean = records[:, start : start + 3 * decay].mean(axis=0, dtype=np.float32)
            arcs.append(_complex(mean) - _mean(records, quiet).mean())
        # Of the three highest lines the most typical is taken, since any one run may be the wrong one.
        directions = np.array([complex(arc[: decay // 2 + 1].mean()) or 1 for arc in arcs])
        typical = int(np.abs(np.angle(directions[:, None] / directions)).sum(axis=1).round(6).argmin())
        direction = complex(directions[typical])
        loop = Loop.fit(arcs[typical], 0.0) if pulses.traces.shape[2] == 2 else None
        if loop and np.abs(_phase(loop, directions[[0, typical]])).max() > _WIDEST_ARC_RAD:
            loop = None
        return cls(
            quiet,
            slice(start, start + decay // 2 + 1),
            slice(start + decay, start + 2 * decay),
            direction,
            loop,
        )

    def levels(self, pulses: Pulses) -> Levels:
        traces = pulses.traces
        baseline = _mean(traces, self.quiet)
        early, tail = _mean(traces, self.early) - baseline, _mean(traces, self.tail) - baseline
        return Levels(early, tail, self.heights(early), self._lone(pulses, baseline, np.abs(early)))

    def heights(self, early: np.ndarray) -> np.ndarray:
        if self.loop is None:
            return np.real(early / self.direction)
        # The detuning of a resonator is tan(phase / 2), and nearly proportional to the energy.
        detuning = np.tan(_phase(self.loop, np.r_[self.direction, early]).clip(-3, 3) / 2)
        return detuning[1:] / detuning[0]

    def mean_pulse(self, traces: np.ndarray) -> np.ndarray:
        """(samples,) from the baseline, and zero up to the baseline's end."""
        mean = _complex(traces.mean(axis=0, dtype=np.float32))
        mean -= mean[self.quiet].mean()
        mean[: self.quiet.stop] = 0
        return mean

    def _lone(self, pulses: Pulses, baseline: np.ndarray, size: np.ndarray) -> np.ndarray:
        """An earlier pulse makes the baseline slope, and a later one makes the signal rise again."""
        width, lone = max((self.tail.stop - self.tail.start) // _BINS_IN_DECAY, 1), np.ones(len(pulses), bool)
        if self.quiet.stop - self.quiet.start < _FEWEST_QUIET_BINS * width:
            return lone

        def distances(part: slice) -> np.ndarray:
            starts = range(part.start, part.stop - width + 1, width)
            return np.abs([_mean(pulses.traces, slice(at, at + width)) - baseline for at in starts])

        rises = np.diff(distances(slice(self.early.start, self.early.stop + width)), axis=0)
        rough = np.concatenate([distances(self.quiet), rises]).max(axis=0)
        for line in (pulses.energy_ev == line_ev for line_ev in pulses.lines_ev):
            limit = max(_ROUGH * np.quantile(rough[line], 0.04), _LEAST_ROUGH * np.median(size[line]))
            lone[line] = rough[line] <= limit
        return lone


def _complex(values: np.ndarray) -> np.ndarray:
    return values @ np.array([1, 1j])[: values.shape[-1]]


def _mean(traces: np.ndarray, samples: slice) -> np.ndarray:
    part = np.asarray(traces[:, samples], np.float32)
    return _complex(np.ones(part.shape[1], np.float32) @ part) / part.shape[1]


def _phase(loop: Loop, z: np.ndarray) -> np.ndarray:
    iq = np.stack([np.real(z), np.imag(z)])[np.newaxis].astype(np.float32)
    return loop.coordinates(iq)[0, 0].astype(np.float64) / abs(loop.centre)
