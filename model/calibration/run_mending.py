"""Mending what is unambiguous in the runs: a late trigger, noise triggers, a stray population."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Self

import numpy as np

from ..front_end.onset import Onset, measure_onset, moved_earlier
from ..measuring.verdicts import Verdict
from ..outcome import PILED_UP, Flagged, Reason
from ..pulses import Pulses, line_name
from ..robust import median_and_sigma
from .run_levels import Gauge, Levels

TURNED = "is turned in the I/Q plane, as by another cable, tone or wiring"

_FEWEST_IN_RUN = 15  # a shorter run is judged with the other short ones of its line
_FEWEST_REAL = 5
_FEWEST_STRAYS = 8
_LEAST_SHIFT = 0.7  # samples
_LEAST_SHIFT_RISES = 0.35
_EMPTY = 0.3  # of a line's height
_DARK = 0.25  # of the height per eV that the other lines have
_APART_SIGMAS = 4.0  # between two populations; the two halves of one Gaussian lie 2.3 of their own σ apart
_WORTH_A_NOTE = 0.08  # share of a run. The usual cuts take care of fewer strays.
_LARGEST_MINORITY = 1 / 3
_MEAN_RECORDS = 128


@dataclass(eq=False)
class LineRun:
    """The pulses of one line in one run."""

    runs: np.ndarray  # one number, or those of several short runs
    energy_ev: float
    name: str  # as people say it, and alike for all resonators: "1310 nm"
    source: str
    alone: bool  # its run holds no other line
    low: float = -math.inf  # the heights that are kept
    high: float = math.inf

    def members(self, pulses: Pulses) -> np.ndarray:
        return (pulses.run == self.runs[:, None]).any(axis=0) & (pulses.energy_ev == self.energy_ev)

    def kept(self, pulses: Pulses, heights: np.ndarray) -> np.ndarray:
        return self.members(pulses) & (heights >= self.low) & (heights <= self.high)

    def says(self, what: str, figures: str) -> str:
        return str(self.verdict(Reason.RUNS_DIFFER, what, figures))

    def verdict(self, reason: Reason, what: str, figures: str) -> "RunVerdict":
        return RunVerdict("", lines=(self,)).told(reason, what, figures)


def listed(lines: Sequence[LineRun]) -> str:
    *most, last = dict.fromkeys(line.name for line in sorted(lines, key=lambda line: line.energy_ev))
    return f"{', '.join(most)} and {last}" if most else last


@dataclass(frozen=True)
class RunVerdict(Verdict):
    reason: Reason = Reason.RUNS_DIFFER
    lines: tuple[LineRun, ...] = ()  # that may be at fault, the likeliest first
    certain: bool = True  # the evidence picks out the first of them

    def told(self, reason: Reason, what: str, figures: str) -> Self:
        """What comes before the colon is the same for every resonator with this finding."""
        first = self.lines[0]
        if self.certain:
            cause = f"the {first.name} run {what}"
            figures += f" ({first.source})" if first.source else ""
        else:
            cause = f"one of the {listed(self.lines)} runs {what}"
            figures = f"if it is that of {first.name}, {figures}"
        return replace(self, reason=reason, cause=cause, figures=figures)

    def shares(self, other: Self) -> bool:
        return not set(self.lines).isdisjoint(other.lines)

    @property
    def culprit(self) -> LineRun | None:
        return self.lines[0] if self.certain and self.lines else None

    def flagged(self) -> Flagged:
        return Flagged(self.reason, str(self), self.culprit.name if self.culprit else None)


@dataclass(frozen=True)
class MeasuredLine:
    """Means over the lone pulses in the main peak of one line of one run."""

    line: LineRun
    early: np.ndarray  # `Levels.early` of all its lone pulses
    core: np.ndarray  # which of those lie in the main peak
    pulse: np.ndarray  # (samples,) the mean record as I + iQ, from its baseline
    tail: complex
    tail_error: float  # over its size

    @classmethod
    def of(cls, line: LineRun, train: Pulses, levels: Levels, gauge: Gauge) -> Self | None:
        """None for a line with too few pulses."""
        lone = np.flatnonzero(line.kept(train, levels.height) & levels.lone)
        if len(lone) < _FEWEST_REAL:
            return None
        core = lone[in_core := _core(levels.height[lone])]
        if len(core) < _FEWEST_REAL or levels.height[core].mean() <= 0:
            return None
        tail = levels.tail[core]
        tail = tail[_core(np.real(tail)) & _core(np.imag(tail))]
        some = train.traces[core[:: len(core) // _MEAN_RECORDS + 1]]
        return cls(
            line,
            levels.early[lone],
            in_core,
            gauge.mean_pulse(some),
            complex(tail.mean()),
            float(tail.std() / len(tail) ** 0.5 / (abs(tail.mean()) or 1)),
        )


def _core(values: np.ndarray) -> np.ndarray:
    centre, sigma = median_and_sigma(values)
    return np.abs(values - centre) <= 3.5 * sigma * (1 + 10 / len(values))


@dataclass
class Mending:
    """`train` is as mended. `verdict` is what could not be mended."""

    train: Pulses
    lines: list[LineRun]
    measured: list[MeasuredLine] = field(default_factory=list)  # the lines that show enough pulses
    onset: Onset | None = None  # the usual run's; None where no run shows a pulse
    onsets: tuple[float, float] | None = None  # the earliest and the latest run's
    notes: list[str] = field(default_factory=list)
    verdict: RunVerdict | None = None
    gauge: Gauge | None = None
    _shifts: dict[int, int] = field(default_factory=dict)  # by run

    @property
    def pole(self) -> complex | None:
        """The point of the pulses' circle that lies opposite the quiescent one, and measured from it."""
        return 2 * self.gauge.loop.centre if self.gauge and self.gauge.loop else None

    def without_strays(self, pulses: Pulses) -> Pulses:
        if self.gauge is None or np.isinf([(line.low, line.high) for line in self.lines]).all():
            return pulses
        return pulses.select(self._kept(pulses, self.gauge.levels(pulses)))

    def aligned(self, pulses: Pulses) -> Pulses:
        if not self._shifts:
            return pulses
        traces = pulses.traces.copy()
        for run, shift in self._shifts.items():
            if (chosen := pulses.run == run).any():
                traces[chosen] = moved_earlier(traces[chosen], shift, traces.shape[1])
        return replace(pulses, traces=traces)

    def _kept(self, pulses: Pulses, levels: Levels) -> np.ndarray:
        kept = np.ones(len(pulses), bool)
        for line in self.lines:
            kept &= ~line.members(pulses) | line.kept(pulses, levels.height)
        return kept


def align_runs(train: Pulses) -> Mending:
    mending = Mending(train, list(_line_runs(train)))
    mending.onset = _align(mending)
    return mending


def mend_runs(mending: Mending, train: Pulses) -> None:
    """`train` has been aligned by this `mending`."""
    mending.train = train
    if (onset := mending.onset) is None:
        return
    gauge = mending.gauge = Gauge.fit(train, onset)
    levels = gauge.levels(train)
    members = [line.members(train) for line in mending.lines]
    lines_ev = np.array([line.energy_ev for line in mending.lines])
    typical, sizes = (
        np.array([_typical_height(values[each]) for each in members])
        for values in (levels.height, np.abs(levels.early))
    )
    # Each over what the other lines imply.
    along, anyhow = (values / lines_ev / np.quantile(values / lines_ev, 0.6) for values in (typical, sizes))
    for index, line in enumerate(mending.lines):
        if len(heights := levels.height[members[index]]) < _FEWEST_IN_RUN:
            continue
        faint = heights.mean() < 3 * heights.std() / math.sqrt(len(heights))
        if along[index] < _DARK or faint or np.sum(heights > _EMPTY * typical[index]) < _FEWEST_STRAYS:
            turned = line.verdict(Reason.RUNS_DIFFER, TURNED, "its pulses point another way")
            share = max(heights.mean(), 0) / (typical[index] or 1) * along[index]
            what = "holds little but noise, as if its laser was off"
            dark = line.verdict(Reason.DARK_RUN, what, f"its mean is {share:.0%} of what the others imply")
            mending.verdict = turned if anyhow[index] > 2 * max(_DARK, along[index]) else dark
            continue
        _drop_noise_triggers(mending, line, heights, typical[index])
        real = members[index] & (levels.height >= line.low)
        _drop_strays(mending, line, levels.height[real & levels.lone], 1 - levels.lone[real].mean())
    if (piled := 1 - levels.lone.mean()) > _WORTH_A_NOTE:
        mending.notes.append(f"{PILED_UP}: {piled:.0%} of the records hold a second pulse")
    mending.train = train.select(mending._kept(train, levels))
    mending.measured = list(
        filter(None, (MeasuredLine.of(line, train, levels, gauge) for line in mending.lines))
    )


def _line_runs(pulses: Pulses) -> Iterator[LineRun]:
    lines_in = {run: len(np.unique(pulses.energy_ev[pulses.run == run])) for run in np.unique(pulses.run)}
    for line_ev in pulses.lines_ev.tolist():
        runs, counts = np.unique(pulses.run[pulses.energy_ev == line_ev], return_counts=True)
        long = counts >= _FEWEST_IN_RUN
        for group in (*runs[long, np.newaxis], runs[~long]):
            if counts[np.isin(runs, group)].sum() >= _FEWEST_REAL:
                source = PurePath(pulses.sources[group[0]]).name if pulses.sources and len(group) == 1 else ""
                yield LineRun(
                    group, line_ev, line_name(line_ev), source, all(lines_in[run] == 1 for run in group)
                )


def _align(mending: Mending) -> Onset | None:
    """Find each run's onset, and its shift to the usual one, which is returned."""
    train, lines, onsets = mending.train, [], []
    for line in mending.lines:
        members = np.flatnonzero(line.members(train))
        traces = train.traces[members[:: len(members) // 257 + 1]]
        if onset := measure_onset(traces, train.trigger_index) or measure_onset(traces):
            lines.append(line)
            onsets.append(onset)
    if not onsets:
        return None  # A dead resonator is not one run's fault.
    samples = np.array([onset.sample for onset in onsets])
    # Of two middle ones, that nearer the trigger which the files declare.
    middle = np.argsort(samples)[(len(samples) - 1) // 2 : len(samples) // 2 + 1]
    usual = onsets[min(middle, key=lambda index: abs(samples[index] - (train.trigger_index or 0)))]
    errors = np.array([onset.error for onset in onsets])
    if not _is_time_walk(samples, errors, np.array([line.energy_ev for line in lines]), usual):
        least = max(_LEAST_SHIFT, _LEAST_SHIFT_RISES * usual.rise_samples)
        for index, line in enumerate(lines):
            late = samples[index] - usual.sample
            if line.alone and abs(late) > max(least, 4 * math.hypot(errors[index], usual.error)):
                _shift(mending, line, round(late), usual)
                samples[index] -= round(late)
    mending.onsets = float(samples.min()), float(samples.max())
    return usual


def _is_time_walk(samples: np.ndarray, errors: np.ndarray, energy_ev: np.ndarray, usual: Onset) -> bool:
    """A threshold catches a small pulse later on its rise, so it stands earlier in its record, as 1 / E.

    The sky's pulses will do the same, so that must not be taken out.
    """
    if len(np.unique(energy_ev)) < 3:
        return bool(np.ptp(samples) < usual.rise_samples)
    walk = np.polynomial.Polynomial.fit(1 / energy_ev, samples, 1)
    total = walk(1 / energy_ev.max()) - walk(1 / energy_ev.min())
    fits = np.abs(samples - walk(1 / energy_ev)) < 0.1 + 0.05 * usual.rise_samples + 3 * errors
    return bool(0 < total < 2 * usual.rise_samples and fits.all())


def _shift(mending: Mending, line: LineRun, late: int, usual: Onset) -> None:
    way, figures = "late" if late > 0 else "early", f"by {abs(late)} sample{'s' * (abs(late) > 1)}"
    room = mending.train.traces.shape[1] - usual.sample if late > 0 else usual.sample
    if abs(late) > room / 3:
        mending.verdict = line.verdict(Reason.RUNS_DIFFER, f"is triggered too {way} to realign", figures)
    mending._shifts |= dict.fromkeys(line.runs.tolist(), late)
    mending.notes.append(line.says(f"has its pulses {way}, and was realigned", figures))


def _typical_height(heights: np.ndarray) -> float:
    """Of the real pulses, even where nine records in ten are noise."""
    top = np.quantile(heights, 0.95)
    return float(np.median(heights[heights >= min(top / 3, top)]))


def _drop_noise_triggers(mending: Mending, line: LineRun, heights: np.ndarray, typical: float) -> None:
    empty = heights < _EMPTY * typical
    # Those of a faint line thin out towards zero. Noise triggers gather there.
    gather = np.sum(np.abs(heights) < _EMPTY / 2 * typical) > 2 * np.sum(
        np.abs(heights / typical - 0.45) < _EMPTY / 2
    )
    if empty.mean() > _WORTH_A_NOTE and gather:
        line.low = _EMPTY * typical
        mending.notes.append(
            line.says("has noise triggers, which were dropped", f"{empty.mean():.0%} of its records")
        )


def _drop_strays(mending: Mending, line: LineRun, heights: np.ndarray, piled: float) -> None:
    """A second population that stands apart is dropped if it is plainly the lesser one.

    `heights` are of lone pulses, and `piled` is the share of the run's records that were seen to hold two.
    """
    heights = np.sort(heights)
    if len(heights) < 2 * _FEWEST_IN_RUN:
        return
    # The split that leaves the least variance within the two parts (N. Otsu, "A threshold selection method
    # from gray-level histograms"). A few wild values must not be one of them.
    centred = heights.clip(*np.quantile(heights, [_WORTH_A_NOTE / 2, 1 - _WORTH_A_NOTE / 2]))
    centred -= centred.mean()
    below = np.arange(1, len(heights))
    split = int(np.argmax(centred.cumsum()[:-1] ** 2 / (below * below[::-1]))) + 1
    lesser, main = sorted((heights[:split], heights[split:]), key=len)
    (centre, sigma), (other, other_sigma) = median_and_sigma(main), median_and_sigma(lesser)
    share, sigma = len(lesser) / len(heights), max(sigma, min(other_sigma, 1.5 * sigma))
    if (
        share < _WORTH_A_NOTE
        or len(lesser) < _FEWEST_STRAYS
        or abs(other - centre) < (_APART_SIGMAS + 12 / len(heights) ** 0.5) * sigma
    ):
        return
    figures = f"{share:.0%} of its pulses, at {other / centre:.2f} of the others' height"
    if share > _LARGEST_MINORITY:
        mending.verdict = line.verdict(Reason.MIXED_LINE, "holds two populations of pulses", figures)
        return
    if other < centre:
        line.low = max((centre + other) / 2, centre - 4 * sigma)
    else:
        line.high = min((centre + other) / 2, centre + 4 * sigma)
    # Where many pairs are seen, some more are too close to be seen, and look like one higher pulse.
    if other < centre or share > piled / 2:
        mending.notes.append(line.says("has a second population, which was dropped", figures))
