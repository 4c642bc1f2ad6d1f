"""A resonator's laser pulses and noise, as the board's filter would read them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...model.pulses import Pulses
from ...model.robust import median_and_sigma
from .boards import PI, UnfitError, phase_of

_SLACK = 6  # samples by which a pulse may begin before the onset of the mean one, or peak after the taps
_RINGING = 3  # samples before the onset in which the low-pass already answers
_MOST_WRAPPED = 0.05
_MOST_SEGMENTS = 4000
_FEWEST_SEGMENTS = 100
_STRAY_SIGMAS = 5.0


@dataclass(frozen=True)
class Cutter:
    """Cuts from each record the phases on which a filter's lowest output can depend.

    A stamp begins too late for that. Its missing samples are noise, and are drawn from the measured noise so
    that they continue the quiet samples that it has.
    """

    onset: int  # in the records
    before: int
    after: int
    quiet: int  # the samples at the start of a record that hold no pulse
    continuation: np.ndarray  # (quiet, missing), from those samples to the mean of the missing ones
    scatter: np.ndarray  # (draws, missing), about that mean
    # (missing, samples): the covariance that the true scatter has with the rest of a cut, and a draw lacks.
    coupling: np.ndarray

    @classmethod
    def fit(cls, onset: int, samples: int, taps: int, noise: np.ndarray) -> Self:
        before, after = taps + _SLACK, min(taps + 2 * _SLACK, samples - onset)
        missing, quiet = max(before - onset, 0), max(min(onset, before) - _RINGING, 1)
        if not missing:
            return cls(onset, before, after, quiet, np.zeros((quiet, 0)), np.zeros((1, 0)), np.zeros((0, 0)))
        drawn = noise[:, : missing + quiet] - noise[:, missing : missing + quiet].mean(axis=1, keepdims=True)
        lacking, known = drawn[:, :missing], drawn[:, missing:]
        continuation = np.linalg.lstsq(known, lacking, rcond=1e-4)[0]
        scatter = lacking - known @ continuation
        rest = np.concatenate([noise[:, :missing] - scatter, noise[:, missing:]], axis=1)
        return cls(onset, before, after, quiet, continuation, scatter, scatter.T @ rest / len(noise))

    def cut(self, traces: np.ndarray) -> np.ndarray:
        """(records, before + after). Equal numbers of records get equal draws."""
        phases = phase_of(traces[:, max(self.onset - self.before, 0) : self.onset + self.after])
        if not self.scatter.shape[1]:
            return phases
        level = phases[:, : self.quiet].mean(axis=1, keepdims=True)
        draws = np.random.default_rng(0).choice(self.scatter, len(phases))
        drawn = level + (phases[:, : self.quiet] - level) @ self.continuation + draws
        return np.concatenate([np.rint(drawn), phases], axis=1, dtype=np.float32)


@dataclass(frozen=True)
class Phases:
    """In units of π / 32,768."""

    cutter: Cutter
    pulses: np.ndarray  # (records, samples), as the cutter gives them
    line: np.ndarray  # (records,), an index into `lines_ev`
    lines_ev: np.ndarray
    rest: np.ndarray  # (lines,), the phase between pulses
    means: np.ndarray  # (lines, samples): each line's mean pulse less `rest`, from the cut's start to the end
    noise: np.ndarray  # (segments, samples), less the level at rest
    quiet_noise: bool  # whether that was recorded with no pulse. If not, it is the scatter of their tails.

    @classmethod
    def of(cls, clean: Pulses, onset: int, taps: int) -> Self:
        """Raises UnfitError where the board's phase jumps during the pulses."""
        first, length = max(onset - taps - _SLACK, 0), taps + _SLACK
        phases = phase_of(clean.traces[:, first:])
        wrapped = np.abs(np.diff(phases, axis=1)).max(axis=1) > PI
        lines_ev, line = np.unique(clean.energy_ev, return_inverse=True)
        if max(wrapped[line == each].mean() for each in range(len(lines_ev))) > _MOST_WRAPPED:
            raise UnfitError("its phase jumps between -π and π. Set the rotation so that it rests near 0")
        clean, phases, line = clean.select(~wrapped), phases[~wrapped], line[~wrapped]
        members = line == np.arange(len(lines_ev))[:, None]
        means = members.astype(np.float32) @ phases / members.sum(axis=1, keepdims=True)
        rest = means[:, : max(onset - first - _RINGING, 1)].mean(axis=1)

        noise, quiet_noise = _quiet_segments(clean, onset, length + taps * (onset < length)), True
        if len(noise) < _FEWEST_SEGMENTS:
            low = line < max(len(lines_ev) // 2, 1)
            tails = (phases[low] - means[line[low]])[:, -max(length, phases.shape[1] // 2) :]
            noise, quiet_noise = _segments(tails, length), False
        if len(noise) < 2 or phases.shape[1] - (onset - first) < taps:
            raise UnfitError(f"its records are too short for a filter of {taps} taps")
        cutter = Cutter.fit(onset, clean.traces.shape[1], taps, noise)
        means = np.pad(means - rest[:, None], [(0, 0), (cutter.before - (onset - first), 0)])
        return cls(cutter, cutter.cut(clean.traces), line, lines_ev, rest, means, noise, quiet_noise)

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.line)

    def passed(self, line: int) -> np.ndarray:
        """Along a line's pulse, the share of a small detuning x that shows in the phase, 2 atan x."""
        return np.cos(self.means[line] * np.pi / PI / 2) ** 2

    def on_board(self, sigmas: np.ndarray, taps: np.ndarray, place: int) -> np.ndarray:
        """Each line's σ of output `place`, without what the drawn samples of a stamp have added to it."""
        missing, samples = self.cutter.coupling.shape
        if not missing or place + len(taps) > samples:
            return sigmas
        weights = np.zeros(samples)
        weights[place : place + len(taps)] = taps[::-1]
        along = weights[:missing] @ self.cutter.coupling * weights
        lacking = np.array([2 * along @ self.passed(line)[:samples] for line in range(len(sigmas))])
        return np.sqrt(np.maximum(sigmas**2 + lacking, sigmas**2 / 4))

    def by_line(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of each line's values, of which there is one a record."""
        means = np.bincount(self.line, values) / self.counts
        squares = np.bincount(self.line, (values - means[self.line]) ** 2)
        return means, np.sqrt(squares / np.maximum(self.counts - 1, 1) + 1e-12)


def _quiet_segments(clean: Pulses, onset: int, length: int) -> np.ndarray:
    """From the noise records, or failing those from before the pulses."""
    for traces in (clean.noise, clean.traces[:, : max(onset - 2 * _SLACK, 0)]):
        if traces is not None and len(traces) and traces.shape[1] >= length:
            phases = phase_of(traces[:: traces[..., 0].size // (_MOST_SEGMENTS * length) + 1])
            if len(segments := _segments(phases - np.median(phases), length)) >= _FEWEST_SEGMENTS:
                return segments
    return np.empty((0, length))


def _segments(phases: np.ndarray, length: int) -> np.ndarray:
    """Overlapping pieces of each row, without those that hold a stray photon."""
    if phases.shape[1] < length:
        return np.empty((0, length))
    step = max(phases.size // _MOST_SEGMENTS, length // 8)
    segments = sliding_window_view(phases, length, axis=1)[:, ::step].reshape(-1, length).astype(np.float64)
    centre, sigma = median_and_sigma(spread := segments.std(axis=1))
    level, level_sigma = median_and_sigma(levels := segments.mean(axis=1))
    usual = spread <= centre + 2 * _STRAY_SIGMAS * sigma
    return segments[usual & (np.abs(levels - level) <= _STRAY_SIGMAS * level_sigma)]
