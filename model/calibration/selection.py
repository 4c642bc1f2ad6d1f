"""From all of a resonator's records to the clean ones that train and score, or the reason why none can.

Everything here is fitted on training pulses, and then applied to the held-out ones.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import robust
from ..flags import CONTAMINATED
from ..following.operating_point import OperatingPoint
from ..front_end.alignment import Aligner
from ..front_end.geometry import Geometry, measure_timing
from ..front_end.level import DRIFT, with_trust
from ..front_end.screen import FLAT_TOP_SAMPLES, Screen
from ..front_end.windows import FrontEnd, Windows
from ..generator.synthesis import PulseGenerator
from ..measuring.record_checks import Range, RecordChecks
from ..measuring.verdicts import USUAL_LIMITS, Limits
from ..optimal_filter.filter import OptimalFilter
from ..outcome import Flagged, Reason
from ..pulses import RATE_TOLERANCE, Pulses, line_name
from ..recipe import Recipe
from .run_review import Review
from .scoring import Probes, ScoredPulses

FEWEST_PULSES = 50

_FEWEST_ON_A_LINE = 3
_FEWEST_CLEAN = 25
_SHORTEST_RECORD = 16
_CONTAMINATION_SIGMAS = 5.0
_PAPER_SIGMAS = 2.0
_LEAST_SEPARATION = 1.5  # of the lowest line from the highest, in σ of one pulse
_REVERSAL_ERRORS = 4.0
_TWO_LINES = "there are only two lines: any two fit a smooth response, so a wrong wavelength would not show"
_OF_THE_DETECTOR = Reason.SATURATED, Reason.PILE_UP, Reason.LINES_NOT_SEPARATED, Reason.UNUSABLE_RECORDS
_LOPSIDED = 2.2  # ratio of the upper to the lower tail; noise alone gives 1


@dataclass(frozen=True)
class Selection:
    front_end: FrontEnd
    screen: Screen
    optimal_filter: OptimalFilter
    train: Pulses  # after the cuts
    train_windows: Windows  # of those pulses
    filter_ev: np.ndarray  # the optimal filter's energies for them
    held_out: ScoredPulses
    overlapping: Pulses  # the training records that hold more than one whole pulse, or less
    uncut_held_out: Pulses
    onsets: tuple[float, float]  # where the earliest and the latest line's pulses begin
    notes: tuple[str, ...]  # what was mended
    scale_error: float | None = None  # the relative standard error of the energy scale
    left_out: tuple[str, ...] = ()  # the lines of the runs that were plainly wrong, by name
    operating_point: OperatingPoint | None = None  # to which all these pulses have been brought

    @property
    def windows(self) -> np.ndarray:
        return self.train_windows.samples

    def fit_generator(self, recipe: Recipe) -> PulseGenerator:
        front_end, windows = self.front_end, self.windows
        if recipe.front_end.align:
            aligner = Aligner.fit(self.train.traces, front_end)
            windows = front_end.apply(aligner.apply(self.train.traces)).samples
        return PulseGenerator.fit(
            windows,
            self.train.energy_ev,
            recipe.generator,
            front_end.signals,
            front_end.offset,
            self._noise(),
            (1 - front_end.trust) * DRIFT,
        )

    def fit_checks(
        self, generator: PulseGenerator, estimated_ev: np.ndarray, range_ev: Range
    ) -> RecordChecks:
        parts = self.front_end, self.train, self.train_windows, self.onsets
        return RecordChecks.fit(*parts, generator, estimated_ev, range_ev)

    def _noise(self) -> np.ndarray | None:
        """Windows of the noise run, without those that caught a stray photon."""
        noise, front_end = self.train.noise, self.front_end
        if (
            noise is None
            or not len(noise)
            or noise.shape[1] < front_end.trigger_index + front_end.geometry.after
        ):
            return None
        windows = front_end.apply(noise)
        power = np.linalg.norm(windows.samples.view(np.complex64)[..., 0] - front_end.offset, axis=1)
        quiet = (power <= 3 * np.median(power)) & (windows.baseline_rms <= self.screen.baseline_rms_limit)
        return windows.samples[quiet] if quiet.any() else None


def select(
    pulses: Pulses,
    recipe: Recipe,
    geometry: Geometry | None = None,
    limits: Limits = USUAL_LIMITS,
    accept: bool = False,
    wander: float | None = None,
) -> Selection | Flagged:
    """With `accept`, a verdict on the runs becomes a note. `wander` is the array's, from `learn_wander`."""
    is_train, is_held_out = pulses.sides(recipe.validation_fraction)
    if flagged := _too_little(pulses, pulses.energy_ev[is_train], int(np.sum(is_train | is_held_out))):
        return flagged
    usable_ev = pulses.energy_ev[is_train][_on_usable_lines(pulses.energy_ev[is_train])]
    pulses = pulses.select(np.isin(pulses.energy_ev, usable_ev) | np.isnan(pulses.energy_ev))
    review = Review.of(pulses, recipe, limits, wander)
    if (verdict := review.verdict) is None:
        return _select_reviewed(review, recipe, geometry)

    # A verdict on the whole detector comes first, but for one that a single run's slip explains.
    accepted = _select_reviewed(review.accepted(), recipe, geometry)
    whole = accepted if isinstance(accepted, Flagged) else None
    if accept and not whole:
        return accepted
    if first := _hot(pulses.select(pulses.sides(recipe.validation_fraction)[0])):
        return first
    if whole and whole.reason in _OF_THE_DETECTOR:
        return whole
    if (rest := review.without_wrong_runs()) and isinstance(
        found := _select_reviewed(rest, recipe, geometry), Selection
    ):
        return found
    return whole if whole and (accept or verdict.reason == Reason.WRONG_LINE) else verdict.flagged()


def _select_reviewed(review: Review, recipe: Recipe, geometry: Geometry | None) -> Selection | Flagged:
    train, held_out = review.mending.train, review.held_out
    fitted = _fit_front_end(train, recipe, geometry)
    if isinstance(fitted, Flagged):
        return _hot(train) or fitted

    front_end, windows, train, held_out = with_trust(*fitted, train, held_out)
    if flagged := _clipped(windows, train):
        return flagged
    # A clipped pulse is no longer flat once it has been moved, so the flat tops are those of the records.
    train = review.moved(train)
    windows = replace(front_end.apply(train.traces), flat_top=windows.flat_top)
    screen = Screen.fit(windows, train.energy_ev, front_end)
    single = screen.flags(windows, front_end) & CONTAMINATED == 0
    single[single] = _on_usable_lines(train.energy_ev[single])
    if single.mean() < 0.5 or len(np.unique(train.energy_ev[single])) < 2:
        return Flagged(Reason.PILE_UP, f"only {single.mean():.0%} of the records hold one whole pulse")

    optimal_filter, heights = OptimalFilter.fit_and_measure(
        replace(train, mask=single), front_end.trigger_index
    )
    lines_ev, energy_ev = optimal_filter.line_ev, train.energy_ev[single]
    cut = _HeightCut(lines_ev, *robust.by_line(heights[single], energy_ev, lines_ev))
    if flagged := _unresolved(cut, energy_ev):
        return _hot(train) or flagged
    kept = single.copy()
    kept[single] = cut.distance(heights[single], energy_ev) <= recipe.front_end.height_cut_sigma
    kept[kept] = _on_usable_lines(train.energy_ev[kept])
    clean = train.select(kept)
    if len(clean) < _FEWEST_CLEAN or len(clean.lines_ev) < 2:
        return Flagged(Reason.TOO_FEW_PULSES, f"only {len(clean)} training pulses pass the cuts")

    held_out = held_out.select(np.isin(held_out.energy_ev, clean.lines_ev))
    scored = screen.flags(front_end.apply(held_out.traces), front_end) & CONTAMINATED == 0
    held_out = review.moved(held_out)
    distance = cut.distance(optimal_filter.heights(held_out.traces), held_out.energy_ev)
    scored &= distance <= _CONTAMINATION_SIGMAS
    if scored.sum() < 2:
        return Flagged(Reason.TOO_FEW_PULSES, f"only {scored.sum()} held-out pulses pass the cuts")
    centres = cut.medians[np.isin(cut.lines_ev, clean.lines_ev)]
    step_ev = np.minimum(optimal_filter.energies(centres)[1], 0.1 * clean.lines_ev)
    probes = Probes.fit(clean.traces, clean.energy_ev, front_end.baseline, step_ev)
    return Selection(
        front_end,
        screen,
        optimal_filter,
        clean,
        windows.select(kept),
        optimal_filter.energies(heights[kept])[0],
        ScoredPulses(
            held_out.traces[scored], held_out.energy_ev[scored], distance[scored] <= _PAPER_SIGMAS, probes
        ).alone(front_end),
        train.select(~single),
        held_out,
        review.mending.onsets or (front_end.trigger_index - 1, front_end.trigger_index),
        (*review.notes, *[_TWO_LINES] * (len(clean.lines_ev) == 2)),
        review.gains and review.gains.error_for(float(np.median(step_ev / clean.lines_ev))),
        tuple(line.name for line in review.left_out),
        review.tone.point,
    )


@dataclass(frozen=True)
class _HeightCut:
    """The paper's step 2: each line's median optimal-filter height, and σ from the median deviation."""

    lines_ev: np.ndarray
    medians: np.ndarray
    sigmas: np.ndarray

    def distance(self, heights: np.ndarray, energy_ev: np.ndarray) -> np.ndarray:
        line = np.searchsorted(self.lines_ev, energy_ev)
        return np.abs(heights - self.medians[line]) / np.maximum(self.sigmas[line], 1e-12)


def _on_usable_lines(energy_ev: np.ndarray) -> np.ndarray:
    _, line, counts = np.unique(energy_ev, return_inverse=True, return_counts=True)
    return counts[line] >= _FEWEST_ON_A_LINE


def _too_little(pulses: Pulses, train_ev: np.ndarray, labelled: int) -> Flagged | None:
    lines_ev = pulses.lines_ev
    if not len(pulses):
        return Flagged(Reason.NO_PULSES, "there are no pulse records")
    if not len(lines_ev):
        return Flagged(Reason.NO_LABELS, f"none of the {len(pulses)} records has a known energy")
    if len(lines_ev) == 1:
        return Flagged(Reason.ONE_LINE, f"every labelled pulse is of {lines_ev[0]:.4g} eV")
    if labelled < FEWEST_PULSES:
        return Flagged(Reason.TOO_FEW_PULSES, f"{labelled} labelled pulses, of the {FEWEST_PULSES} needed")
    usable = train_ev[_on_usable_lines(train_ev)]
    if len(np.unique(usable)) < 2:
        reason = Reason.ONE_LINE if len(usable) else Reason.TOO_FEW_PULSES
        return Flagged(reason, f"fewer than two lines have {_FEWEST_ON_A_LINE} training pulses")
    return None


def _fit_front_end(
    train: Pulses, recipe: Recipe, geometry: Geometry | None
) -> tuple[FrontEnd, Windows] | Flagged:
    samples = train.traces.shape[1]
    if samples < _SHORTEST_RECORD:
        return Flagged(Reason.UNUSABLE_RECORDS, f"the records have only {samples} samples")
    timing = measure_timing(train)
    if timing is None:
        return Flagged(Reason.NO_PULSES, "the mean record shows no pulse rising from a baseline")
    geometry = geometry or Geometry.for_timings([timing], recipe.front_end)
    if not np.isclose(geometry.sample_rate_hz, train.sample_rate_hz, rtol=RATE_TOLERANCE):
        return Flagged(
            Reason.UNUSABLE_RECORDS,
            f"it was sampled at {train.sample_rate_hz:g} Hz, and its board at {geometry.sample_rate_hz:g} Hz",
        )
    trigger = min(max(timing.trigger_index, geometry.before), samples - geometry.after)
    if (
        trigger < geometry.before
        or abs(trigger - timing.trigger_index) > geometry.lead * geometry.decimation / 2
    ):
        return Flagged(
            Reason.UNUSABLE_RECORDS,
            f"its pulses start at sample {timing.trigger_index} of {samples}, but its board's front end "
            f"reads {geometry.before} samples before that and {geometry.after} after",
        )
    return FrontEnd.fit_and_apply(train.traces, geometry, trigger, recipe.front_end.coordinates)


def _clipped(windows: Windows, train: Pulses) -> Flagged | None:
    for line in train.lines_ev:
        share = np.mean(windows.flat_top[train.energy_ev == line] >= FLAT_TOP_SAMPLES)
        if share > 0.5:
            return Flagged(Reason.SATURATED, f"{share:.0%} of the {line:.4g} eV pulses have a flat top")
    return None


def _hot(train: Pulses) -> Flagged | None:
    """Whether pulses sit on the tails of other events, which push one way only, as noise does not.

    That spoils both the timing and the lines, and is then the cause to name.
    """
    timing = measure_timing(train)
    if timing is None:
        return None
    level = train.traces[:, : timing.trigger_index * 3 // 4][:, -8:].mean(axis=1, dtype=np.float64)
    for run in np.unique(train.run):
        level[train.run == run] -= np.median(level[train.run == run], axis=0)
    widest = np.linalg.eigh(level.T @ level)[1][:, -1]
    tails = np.diff(np.percentile(level @ widest, [10, 50, 90]))
    if tails.min() > 0 and tails.max() > _LOPSIDED * tails.min():
        return Flagged(Reason.PILE_UP, "many records have other events before their trigger")
    return None


def _unresolved(cut: _HeightCut, energy_ev: np.ndarray) -> Flagged | None:
    separation = np.ptp(cut.medians) / max(float(cut.sigmas.mean()), 1e-12)
    if separation < _LEAST_SEPARATION:
        return Flagged(Reason.LINES_NOT_SEPARATED, f"all lines lie within {separation:.1f}σ of one another")
    errors = 1.25 * cut.sigmas / np.sqrt(np.unique(energy_ev, return_counts=True)[1])
    fall = -np.diff(cut.medians) / np.maximum(np.hypot(errors[1:], errors[:-1]), 1e-12)
    if fall.max() > _REVERSAL_ERRORS or cut.medians[-1] <= cut.medians[0]:
        low, high = cut.lines_ev[fall.argmax() :][:2]
        detail = f"pulses of {high:.4g} eV are smaller than those of {low:.4g} eV"
        names = f"{line_name(high)} and {line_name(low)}"
        return Flagged(Reason.NON_MONOTONIC, f"the {names} runs are out of order: {detail}", names)
    return None
