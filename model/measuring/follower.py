"""Following the operating point through records or a stream, and the verdict on what cannot be followed.

A model that stores its operating point has its samples mapped back there. An image, or a model of an earlier
release, is only judged.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..following.change import Cause, Change
from ..following.evidence import Evidence, Survey, cell_samples, pulse_samples, steady_parts
from ..following.operating_point import OperatingPoint
from .causes import LARGEST_NOISE_CHANGE, TONE_FOLLOWED, judge_change
from .faults import clipped_samples
from .verdicts import USUAL_LIMITS, Limits, Verdict

_ALL = slice(None)

_STRETCH_CELLS, _LONGEST_STRETCH = 256, 1 << 18
_STEADY_LEVEL, _STEADY_EFFECT = 0.025, 0.005  # in heights, and as a share of a pulse
_MEMORY = 0.9  # of the evidence, from one stretch to the next
_MOVED = 0.005  # heights that the quiescent point must move for the evidence to begin anew


@dataclass(frozen=True)
class Followed:
    samples: np.ndarray
    clipped: np.ndarray  # flat indices of the recorded samples that were at a limit
    verdict: Verdict | None = None  # without a flag, it tells what was corrected
    drift: float = 0.0
    error: float = 0.0  # infinite where they are refused
    noise: float = 1.0  # over the calibration's, once restored
    reach: int = 0  # how long after its trigger a pulse may be clipped

    def clips(self, triggers: np.ndarray) -> np.ndarray | bool:
        """Whether the pulses at these flat indices were clipped."""
        if not len(self.clipped):
            return False
        first, stop = np.searchsorted(self.clipped, [triggers - self.reach // 4, triggers + self.reach])
        return stop > first


class Follower:
    def __init__(
        self, point: OperatingPoint, corrects: bool, limits: Limits = USUAL_LIMITS, afterglow: float = 0.0
    ) -> None:
        """`afterglow` is the share of the mean signal that lasts into calm cells, and is to be left there."""
        self._afterglow = afterglow * bool(point.bend)
        self._point, self._corrects, self._height = point, corrects, abs(point.unit)
        self.limit(limits)
        cell = cell_samples(point.decay_samples)
        self._shortest = max(min(_STRETCH_CELLS, _LONGEST_STRETCH // 2 // cell), 16) * cell
        # For a front end that takes off each baseline, steady samples stay as an image would read them.
        self.passes_steady = False
        self.others: list[Evidence] = []  # from the resonator's other short files
        self._evidence: Evidence | None = None
        self._steady = 0  # stretches since the quiescent point last moved
        self._solved: tuple[Evidence, Change, Verdict | None] | None = None

    def limit(self, limits: Limits, r: float | None = None) -> None:
        """`r` is the resolving power, by which an error of the energies matters or not."""
        self._limits, self._r = limits, r

    @property
    def stretch_samples(self) -> int:
        """Of a stream's next stretch. Those of a steady stream grow, since each has a fixed cost."""
        return self._shortest * max(min(self._steady // 2, _LONGEST_STRETCH // self._shortest), 1)

    def records(
        self, traces: np.ndarray, baseline: slice, trigger_index: int, among: np.ndarray | None = None
    ) -> list[Followed]:
        """Consecutive parts of these records, in each of which the quiescent point holds still.

        Only the records `among` them give evidence.
        """
        point, parts = self._point, []
        which = _ALL if among is None or not among.any() else np.flatnonzero(among)
        survey = self._survey(traces, baseline, trigger_index, which)
        levels, starts = survey.row_levels(), np.r_[0, np.arange(len(traces))[which][1:], len(traces)]
        for part in steady_parts(levels, point):
            evidence = self._evidence_in(survey[part], False)
            self._solved, offsets = None, None
            evidence = evidence and self._pooled(evidence)
            if evidence and among is None and survey.mostly_calm and (share := self._hum(evidence)):
                offsets = share * np.nan_to_num(levels[part] - evidence.rest)[:, None]
            floats = np.ascontiguousarray(traces[starts[part.start] : starts[part.stop]], np.float32)
            parts.append(self._followed(floats, evidence, offsets, traces.dtype))
        return parts

    def stretch(self, samples: np.ndarray) -> Followed:
        """The next samples of a stream: `stretch_samples` of them, or fewer at its end or at a gap."""
        point, offsets, floats = self._point, None, np.ascontiguousarray(samples, np.float32)
        if len(samples) >= 4 * cell_samples(point.decay_samples):
            survey = Survey.of(rows := floats[None], rows, point)
            new, old = self._evidence_in(survey, True), self._evidence
            if new and old and abs(new.rest - old.rest) < max(_MOVED * self._height, 4 * new.rest_error):
                new = new.after(old, _MEMORY ** (len(samples) / self._shortest))
                self._steady += 1
            elif new:
                self._solved, self._steady = None, 0
            if new and survey.mostly_calm and (share := self._hum(new)):
                offsets = share * (survey.level_at(np.arange(len(samples))) - new.rest)
                self._steady = 0
            self._evidence = new or old
        return self._followed(floats, self._evidence, offsets, samples.dtype)

    def _pooled(self, own: Evidence) -> Evidence:
        """With that of the other short files that rest at the same point."""
        pooled = own
        for other in self.others:
            if abs(other.rest - own.rest) < _MOVED * self._height + 3 * math.hypot(
                own.rest_error, other.rest_error
            ):
                pooled = other.after(pooled, 1)
        return pooled

    def evidence_of(self, traces: np.ndarray, baseline: slice, trigger_index: int) -> Evidence | None:
        return self._evidence_in(self._survey(traces, baseline, trigger_index), False)

    def _survey(
        self, traces: np.ndarray, baseline: slice, at: int, which: slice | np.ndarray = _ALL
    ) -> Survey:
        pulses = traces[which, at : at + pulse_samples(self._point.decay_samples)]
        return Survey.of(traces[which, baseline], pulses, self._point)

    def _evidence_in(self, survey: Survey, in_stream: bool) -> Evidence | None:
        """None in light so bright that the calmest cells are plateaus of many pulses, which look noisy."""
        evidence = survey.evidence(self._height, in_stream)
        noisy = evidence and evidence.noise > LARGEST_NOISE_CHANGE * self._point.noise
        return None if noisy and not survey.mostly_calm else evidence

    def _is_steady(self, change: Change, evidence: Evidence) -> bool:
        """Whether undoing the change would add as much error as it removes."""
        near = abs(evidence.rest - self._point.rest) < _STEADY_LEVEL * self._height
        slight = change.effect < min(max(3 * change.effect_error, _STEADY_EFFECT / 2), _STEADY_EFFECT)
        return near and slight and change.unusual[Cause.GAIN :].max() < 0.5

    def _hum(self, evidence: Evidence) -> float:
        """The share of the quiescent level's scatter to take out, if it is far beyond the calibration's."""
        usual = self._point.level_scatter * self._height
        return 1 - (usual / evidence.scatter) ** 2 if self._corrects and evidence.scatter > 2 * usual else 0

    def _followed(
        self,
        samples: np.ndarray,
        evidence: Evidence | None,
        offsets: np.ndarray | None,
        recorded_as: np.dtype,
    ) -> Followed:
        rest = evidence.rest if evidence else self._point.rest
        clipped = clipped_samples(
            samples if samples.ndim == 3 else samples[None], rest, self._height, recorded_as
        )
        recorded = Followed(samples, clipped, reach=round(2 * self._point.decay_samples))
        if evidence is None:
            return recorded
        earlier = self._solved and self._solved[0]
        if (
            not self._solved
            or not earlier
            or abs(rest - earlier.rest) > _MOVED / 2 * self._height
            or not earlier.boxes / 2 <= evidence.boxes <= 2 * earlier.boxes
            or abs(evidence.noise - earlier.noise) > 0.02 * earlier.noise
        ):
            change = Change.of(self._point, evidence)
            verdict = judge_change(change, evidence, self._corrects, self._limits, self._r)
            # Bright light alone shifts the tone a little, which is no news.
            glowing = abs(change.drift) < 2 * self._afterglow * evidence.brightness
            self._solved = (
                evidence,
                change,
                None if glowing and verdict and verdict.cause == TONE_FOLLOWED else verdict,
            )
        _, change, verdict = self._solved
        if not self._corrects or (verdict and verdict.flag):
            return replace(recorded, verdict=verdict, error=math.inf if verdict else 0.0)
        if self.passes_steady and offsets is None and self._is_steady(change, evidence):
            return replace(
                recorded,
                drift=0 if self._point.bend else change.drift,
                error=math.hypot(change.error, change.effect),
            )
        if offsets is not None:
            samples = samples - np.stack([np.real(offsets), np.imag(offsets)], -1)[..., : samples.shape[-1]]
        noise = math.exp(change.values[Cause.NOISE]) if change.unusual[Cause.NOISE] > 0.5 else 1.0
        glow = self._afterglow * evidence.brightness
        change = change.less(glow)
        restored = change.restore(samples, rest - glow * self._point.unit * self._point.detuning)
        return Followed(restored, clipped, verdict, change.drift, change.error, noise, recorded.reach)
