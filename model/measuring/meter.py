"""One resonator's model, applied to one stream or one file of records.

Every route to a photon passes the same steps:

    samples → gaps → follower → front end → estimator → flag rules → verdicts on groups → rows
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..flags import CONTAMINATED, FLAG, PhotonFlag
from ..following.evidence import Evidence
from ..following.operating_point import LevelSlope, OperatingPoint
from ..readout.setup import Readout
from .candidates import Candidates, Finder, Method
from .crowded import CrowdedFinder
from .estimator import Estimator
from .estimators import Calibration, method_named
from .faults import LEAST_HELD, Gaps
from .follower import Followed, Follower
from .judging import GROUP, UNCHECKED, forgive_shared_shape, in_groups, judge_group, realigned
from .lone import LoneFinder, lone_candidates
from .rows import PHOTON, Prediction, as_samples, joined, photon_rows, prediction_of
from .segments import Segment
from .trigger import Trigger
from .verdicts import USUAL_LIMITS, Limits, Verdict
from .weights import Spacing, photon_weights

EstimatorName = str  # a key of `ESTIMATORS`

_SAMPLES_AT_ONCE = 1 << 19
_GAPS = "samples are NaN, infinite or held at one value"
_SHAPES_MEASURED = 256  # of a group of records, where the front end does not measure them all


class Meter:
    """It lists photons as rows of `PHOTON`, which do not depend on how the data are cut into blocks.

    It holds a stretch of samples and a group or two of photons, whatever it has been fed.
    """

    def __init__(
        self,
        estimator: Estimator,
        trigger: Trigger | None,
        method: Method | None = None,
        *,
        together: bool = True,
        finder: Callable[[], Finder] | None = None,
    ) -> None:
        """The energies are the network's, unless another `method` is given. Records need no `trigger`.

        Unless `together`, a stream's photons are listed at once and flagged one by one, as in firmware.
        `finder` makes a front end in another arithmetic.
        """
        self.estimator, self._method, self._together = (
            estimator,
            method or Method(estimator.measure),
            together,
        )
        self.sample_rate_hz = estimator.front_end.geometry.sample_rate_hz
        self.readout: Readout | None = None  # that the model was calibrated for
        self.late = 0  # by how many samples a file's pulses begin later than the calibration's did
        self.live: list[tuple[int, int]] = []  # the samples of a stream in which a whole photon could trigger
        self.lost = 0  # the samples in a stream's gaps, or the records that hold NaN
        self._crowded = bool(estimator.tails) and not self._method.lone
        self.spacing = Spacing.of(estimator.front_end.geometry, crowded=self._crowded)
        self._new_finder = finder or (lambda: self._finder(trigger))
        self._findings: dict[str, tuple[Verdict, int]] = {}
        self._unjudged, self._judged, self._noun = np.empty(0, PHOTON), 0, "photons"

        front_end, checks, own = estimator.front_end, estimator.checks, estimator.operating_point
        point = own or (checks and checks.operating_point(front_end))
        self._follower = None
        if point:
            self._follower = Follower(point, bool(own) and together, afterglow=self._afterglow(point))
            self._follower.passes_steady = front_end.trust == 1
        self._slope = own.slope("venom") if own else LevelSlope()
        # One signal may also be held by clipping.
        held = LEAST_HELD if front_end.signals == 2 else max(4 * LEAST_HELD, front_end.geometry.after)
        self._gaps, self._fed = Gaps(held if together and point and point.noise else None), 0
        self._segment: Segment | None = None

    @classmethod
    def for_calibration(
        cls, calibrated: Calibration, name: EstimatorName | None = "venom", limits: Limits = USUAL_LIMITS
    ) -> Self:
        """Without a `name`, by its best estimator. Raises ValueError where it lacks the one that is named."""
        name = name or str(calibrated.best_estimator)
        estimator, method = calibrated.estimator, method_named(name, calibrated)
        trigger = Trigger.fit(calibrated.pulse_summary.mean_records[0], estimator.front_end.geometry)
        r = calibrated.best_score.r
        meter = cls(estimator, trigger, method).within(limits, r if r > 1 else None)
        meter.readout = calibrated.readout
        if estimator.operating_point:
            meter._slope = estimator.operating_point.slope(name)
        return meter

    def within(self, limits: Limits, r: float | None = None) -> Self:
        """Sets what it refuses. `r` is the model's resolving power, where that is known."""
        if self._follower:
            self._follower.limit(limits, r)
        return self

    def evidence(self, traces: np.ndarray, trigger_index: int | None = None) -> Evidence | None:
        """What a short file's records show of their operating point. Raises ValueError as `recording`."""
        whole, front_end = traces[np.isfinite(traces).all(axis=(1, 2))], self.estimator.front_end
        if not (self._follower and len(whole)):
            return None
        whole = realigned(whole, self.estimator.lateness(whole, trigger_index), self.estimator, (0, 0))
        front_end.span(whole)
        return self._follower.evidence_of(whole, front_end.baseline, front_end.trigger_index)

    def beside(self, others: Iterable[Evidence]) -> Self:
        """Judges its records together with those of other short files, by their `evidence`."""
        if self._follower:
            self._follower.others = list(others)
        return self

    def _afterglow(self, point: OperatingPoint) -> float:
        """The slow tail that a front end for a count rate expects three decay times after a pulse."""
        if not (self._crowded and self.estimator.tails):
            return 0.0
        response = self.estimator.tails.front_end.response
        return response.memory_re * math.exp(-3 * point.decay_samples * response.memory_rate)

    def _finder(self, trigger: Trigger | None) -> Finder:
        front_end, tails, method = self.estimator.front_end, self.estimator.tails, self._method
        if tails and self._crowded:
            return CrowdedFinder(front_end, tails, method.fit)
        return LoneFinder(front_end, trigger, method.span)

    @property
    def findings(self) -> list[tuple[Verdict, int]]:
        """What has been found, and for how many photons of a stream, or records of a file."""
        return list(self._findings.values())

    @property
    def notes(self) -> list[str]:
        """Sentences for a person: what cannot be checked, what was mended, and what is wrong."""
        notes = [] if self.estimator.checks else [UNCHECKED]
        if self.late:
            notes.append(
                f"Its pulses begin {self.late:+d} samples from the calibration's, and are moved there."
            )
        if self.lost:
            what = "records hold NaN or infinity" if self._noun == "records" else _GAPS
            notes.append(f"{self.lost:,} {what}, and are passed over.")
        for finding, count in self.findings:
            which = f"these {self._noun}" if count == self._judged else f"{count:,} of these {self._noun}"
            fate = " All of them are flagged." if self._together else " Their own flags may not show it."
            notes.append(
                f"In {which if count else 'this stream'}, {finding}.{fate if finding.flag and count else ''}"
            )
        return notes

    def feed(self, block: np.ndarray) -> np.ndarray:
        """The photons that these samples complete. They are (samples, signals), complex, or one signal.

        Raises ValueError for a block that is none of those, and is then as it was before.
        """
        samples = as_samples(np.asarray(block), self.estimator.front_end.signals)
        self._fed += len(samples)
        starts = range(0, len(samples), _SAMPLES_AT_ONCE)
        return joined([self._in_stream(samples[at : at + _SAMPLES_AT_ONCE], last=False) for at in starts])

    def finish(self) -> np.ndarray:
        """The rest of a stream's photons. Raises ValueError if the stream was all one gap."""
        rows = self._in_stream(np.empty((0, self.estimator.front_end.signals), np.int8), last=True)
        if self.lost == self._fed > 0:
            raise ValueError(f"all its {self.lost:,} {_GAPS}")
        return rows

    def _in_stream(self, samples: np.ndarray, last: bool) -> np.ndarray:
        parts = []
        for start, piece in self._gaps.pieces(samples, last):
            if self._segment is None or start != self._segment.stop:
                parts += self._close(start)
                self._segment = Segment(start, self._new_finder(), self._follower, self._together)
            parts += [self._measured(*each) for each in self._segment.feed(piece)]
        return self._in_groups(joined(parts + (self._close(self._fed) if last else [])), last)

    def _close(self, following: int) -> list[np.ndarray]:
        """The last photons of the samples since the last gap. The next sound sample is `following`."""
        segment, self._segment = self._segment, None
        self.lost += following - (segment.stop if segment else 0)
        if segment is None:
            return []
        self.live += segment.live
        return [self._measured(*each) for each in segment.finish()]

    def _measured(self, found: Candidates | None, followed: Followed) -> np.ndarray:
        """Candidates, and the samples that they were found in."""
        if found is None:
            self._note(followed.verdict, np.empty(0, PHOTON), 0)
            return np.empty(0, PHOTON)
        rows = found.rows
        for name, values in vars(self._method.measure(found.at_noise(followed.noise))).items():
            rows[name] = values
        self._measure_shapes(rows, slice(None), found)
        rows["energy_ev"] /= 1 + self._slope.value * followed.drift
        rows["drift"] = followed.drift
        rows["drift_error"] = math.hypot(followed.error, self._slope.error * followed.drift)
        count = int(rows["primary"].sum()) if self._noun == "records" else len(rows)
        self._note(followed.verdict, rows, count)
        return rows

    def _measure_shapes(self, rows: np.ndarray, which: slice | np.ndarray, found: Candidates) -> None:
        if (checks := self.estimator.checks) and (lone := found.lone):
            energy_ev, range_ev = rows["energy_ev"][which], self.estimator.scale.range_ev
            residuals = checks.residuals(lone.windows, lone.front_end, energy_ev, range_ev)
            rows["residual"][which] = residuals.clip(-1e4, 1e4)

    def recording(
        self, blocks: Iterable[np.ndarray], trigger_index: int | None = None
    ) -> Iterator[np.ndarray]:
        """The photons in blocks of (records, samples, signals). Raises ValueError if those do not suit.

        Each record has one `primary` row, with NaN for its energy if it holds NaN. With a count rate, its
        other photons have rows too. `trigger_index` is what the file declares.
        """
        estimator, finder, aligned, self._noun = self.estimator, self._new_finder(), False, "records"
        for group in in_groups(blocks):
            finite = (
                np.isfinite(group).all(axis=(1, 2)) if group.dtype.kind == "f" else np.ones(len(group), bool)
            )
            whole, at = group if np.all(finite) else group[finite], estimator.front_end.trigger_index
            if len(whole) and not aligned:
                self.late, aligned = estimator.lateness(whole, trigger_index), True
            whole = realigned(whole, self.late, estimator, self._method.span)
            estimator.front_end.span(whole)
            rows = self._in_records(whole, finder) if len(whole) else np.empty(0, PHOTON)
            self._judge(rows, in_stream=False)
            rows["record"] = np.flatnonzero(finite)[rows["record"]]
            if len(void := np.flatnonzero(~finite)):
                nothing = {"energy_ev": np.nan, "sigma_ev": np.nan, "flag": PhotonFlag.EMPTY, "primary": True}
                rows = joined([rows, photon_rows(len(void), record=void, sample=at, arrival=at, **nothing)])
                rows = rows[np.argsort(rows["record"], kind="stable")]
            rows["sample"] += self.late
            rows["arrival"] += self.late
            rows["record"] += self._judged
            self._judged, self.lost = self._judged + len(group), self.lost + len(void)
            yield rows

    def _in_records(self, traces: np.ndarray, finder: Finder) -> np.ndarray:
        front_end, parts, done = self.estimator.front_end, [], 0
        at, plain = front_end.trigger_index, [Followed(traces, np.empty(0, int))]
        for part in self._follower.records(traces, front_end.baseline, at) if self._follower else plain:
            found = finder.records(part.samples)
            place = found.rows["record"] * traces.shape[1] + found.rows["sample"]
            found = replace(found, clipped=part.clips(place))
            rows = self._measured(found, part)
            if found.lone is None:
                some = np.flatnonzero(rows["primary"])[:: -(-len(traces) // _SHAPES_MEASURED)]
                lone = lone_candidates(front_end, part.samples[rows["record"][some]])
                self._measure_shapes(rows, some, lone)
                screened = self.estimator.flags(lone, rows["energy_ev"][some])
                rows["residual"][some[screened & CONTAMINATED != 0]] = np.nan
            rows["record"] += done
            parts.append(rows)
            done += len(part.samples)
        return joined(parts)

    def _in_groups(self, rows: np.ndarray, last: bool) -> np.ndarray:
        """As in a file of records, a short remainder stays with the group before it."""
        waiting, done = joined([self._unjudged, rows]), 0
        while len(waiting) - done >= 2 * GROUP or (last and done < len(waiting)):
            size = GROUP if len(waiting) - done >= 2 * GROUP else len(waiting) - done
            group = waiting[done : done + size]
            self._judge(group, in_stream=True)
            done, self._judged = done + size, self._judged + size
        self._unjudged = waiting[done:]
        return waiting[:done] if self._together else rows

    def _judge(self, rows: np.ndarray, in_stream: bool) -> None:
        """A group's rows get their last flags, and then their weights."""
        if self.estimator.operating_point and not self._crowded:
            forgive_shared_shape(self.estimator, rows)
        counted = rows if in_stream else rows[rows["primary"]]
        self._note(judge_group(self.estimator, counted), rows, len(counted))
        arrival = rows["arrival"] if in_stream else None
        rows["weight"] = photon_weights(rows["energy_ev"], rows["flag"], arrival, self.spacing)

    def _note(self, finding: Verdict | None, rows: np.ndarray, count: int) -> None:
        if finding:
            if self._together:
                rows["flag"] |= FLAG(finding.flag or 0)
            first, before = self._findings.get(finding.cause, (finding, 0))
            self._findings[finding.cause] = first, before + count


@dataclass(frozen=True)
class Measured:
    prediction: Prediction
    notes: tuple[str, ...]


def measure_records(
    estimator: Estimator, blocks: Iterable[np.ndarray], trigger_index: int | None = None
) -> Measured:
    """`Meter.recording` by the network, with one row a record."""
    meter = Meter(estimator, None)
    parts = [rows[rows["primary"]] for rows in meter.recording(blocks, trigger_index)]
    return Measured(prediction_of(parts), tuple(meter.notes))
