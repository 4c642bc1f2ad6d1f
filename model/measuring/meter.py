"""One resonator's model, applied to one stream or one file of records."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, Protocol, Self

import numpy as np

from ..calibration.calibrate import Calibrated
from ..calibration.count_rate import MultiPulseEstimator
from ..flags import FLAG, PhotonFlag
from ..optimal_filter.filter import OptimalFilter
from .crowded import CrowdedPhotons
from .estimator import Estimator, Prediction
from .judging import GROUP, UNCHECKED, in_groups, judge_together, realigned
from .lone import LonePhotons
from .rows import PHOTON, as_samples, prediction_of
from .trigger import Trigger
from .verdicts import Verdict

EstimatorName = Literal["venom", "optimal-filter", "multi-pulse"]
OtherEstimator = OptimalFilter | MultiPulseEstimator | None

_SAMPLES_AT_ONCE = 1 << 21


class Photons(Protocol):
    """What finds and measures the photons for a `Meter`."""

    def feed(self, samples: np.ndarray) -> np.ndarray: ...
    def finish(self) -> np.ndarray: ...
    def judge(self, rows: np.ndarray, first: int) -> Verdict | None: ...
    def records(self, traces: np.ndarray) -> np.ndarray: ...


def photons_for(estimator: Estimator, trigger: Trigger | None, other: OtherEstimator) -> Photons:
    if estimator.tails and not isinstance(other, OptimalFilter):
        return CrowdedPhotons(estimator, estimator.tails, other)
    assert not isinstance(other, MultiPulseEstimator)
    return LonePhotons(estimator, trigger, other)


class Meter:
    """It lists photons as rows of `PHOTON`, which do not depend on how the data are cut into blocks.

    It also judges them in groups, and holds a group or two, whatever it has been fed.
    """

    def __init__(
        self,
        estimator: Estimator,
        trigger: Trigger | None,
        other: OtherEstimator = None,
        *,
        together: bool = True,
        photons: Photons | None = None,
    ) -> None:
        """The energies are the network's, unless an `other` estimator is given. Records need no `trigger`.

        Unless `together`, a stream's photons are listed at once and flagged one by one, as in firmware.
        `photons` does the estimator's work in another arithmetic.
        """
        self.estimator, self._other, self._together = estimator, other, together
        self.late = 0  # by how many samples a file's pulses begin later than the calibration's did
        self._findings: dict[str, tuple[Verdict, int]] = {}
        self._fed = self._judged = 0
        self._unjudged, self._noun = np.empty(0, PHOTON), "photons"
        self._photons = photons or photons_for(estimator, trigger, other)

    @classmethod
    def for_calibration(cls, calibrated: Calibrated, name: EstimatorName = "venom") -> Self:
        """Raises ValueError where the model lacks that estimator."""
        estimator = calibrated.estimator
        trigger = Trigger.fit(calibrated.pulse_summary.mean_records[0], estimator.front_end.geometry)
        return cls(estimator, trigger, calibrated.other_estimator(name))

    @property
    def findings(self) -> list[tuple[Verdict, int]]:
        """What has been found wrong, and with how many photons of a stream, or records of a file."""
        return list(self._findings.values())

    @property
    def notes(self) -> list[str]:
        """Sentences for a person: what cannot be checked, what was mended, and what is wrong."""
        notes = [] if self.estimator.checks else [UNCHECKED]
        if self.late:
            notes.append(
                f"Its pulses begin {self.late:+d} samples from the calibration's, and are moved there."
            )
        for finding, count in self.findings:
            which = f"these {self._noun}" if count == self._judged else f"{count:,} of these {self._noun}"
            fate = " All of them are flagged." if self._together else " Their own flags may not show it."
            notes.append(
                f"In {which if count else 'this stream'}, {finding}.{fate if finding.flag and count else ''}"
            )
        return notes

    def feed(self, block: np.ndarray) -> np.ndarray:
        """The photons that these samples complete. They are (samples, signals), complex, or one signal.

        Raises ValueError for a block that is none of those or holds NaN, and is then as it was before.
        """
        samples = as_samples(np.asarray(block), self.estimator.front_end.signals, self._fed)
        self._fed += len(samples)
        parts = [
            self._in_groups(self._photons.feed(samples[start : start + _SAMPLES_AT_ONCE]), last=False)
            for start in range(0, len(samples), _SAMPLES_AT_ONCE)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, PHOTON), *parts])

    def finish(self) -> np.ndarray:
        """The rest of a stream's photons."""
        return self._in_groups(self._photons.finish(), last=True)

    def recording(
        self, blocks: Iterable[np.ndarray], trigger_index: int | None = None
    ) -> Iterator[np.ndarray]:
        """The photons in blocks of (records, samples, signals). Raises ValueError if those do not suit.

        Each record has one `primary` row, with NaN for its energy if it holds NaN. With a count rate, its
        other photons have rows too. `trigger_index` is what the file declares.
        """
        estimator, aligned, self._noun = self.estimator, False, "records"
        optimal_filter = self._other if isinstance(self._other, OptimalFilter) else None
        for group in in_groups(blocks):
            finite = (
                np.isfinite(group).all(axis=(1, 2)) if group.dtype.kind == "f" else np.ones(len(group), bool)
            )
            whole = group if np.all(finite) else group[finite]
            if len(whole) and not aligned:
                self.late, aligned = estimator.lateness(whole, trigger_index), True
            whole = realigned(whole, self.late, estimator, optimal_filter)
            rows = self._photons.records(whole)
            own = estimator.predict(whole) if self._other else prediction_of([rows[rows["primary"]]])
            self._note(judge_together(estimator, whole, own), rows, len(whole))
            rows["record"] = np.flatnonzero(finite)[rows["record"]]
            rows["sample"] += self.late
            rows["arrival"] += self.late
            if not np.all(finite):
                void = np.zeros(len(group) - len(whole), PHOTON)
                at = estimator.front_end.trigger_index + self.late
                void[:] = (0, at, at, np.nan, np.nan, np.nan, PhotonFlag.EMPTY, 1, True)
                void["record"] = np.flatnonzero(~finite)
                rows = np.concatenate([rows, void])
                rows = rows[np.argsort(rows["record"], kind="stable")]
            rows["record"] += self._judged
            self._judged += len(group)
            yield rows

    def _in_groups(self, rows: np.ndarray, last: bool) -> np.ndarray:
        """As in a file of records, a short remainder stays with the group before it."""
        waiting, done = np.concatenate([self._unjudged, rows]), 0
        while len(waiting) - done >= 2 * GROUP or last:
            size = GROUP if len(waiting) - done >= 2 * GROUP else len(waiting) - done
            group = waiting[done : done + size]
            self._note(self._photons.judge(group, self._judged), group, size)
            done, self._judged = done + size, self._judged + size
            if done == len(waiting):
                break
        self._unjudged = waiting[done:]
        return waiting[:done] if self._together else rows

    def _note(self, finding: Verdict | None, rows: np.ndarray, count: int) -> None:
        if finding:
            rows["flag"] |= FLAG(finding.flag or 0)
            first, before = self._findings.get(finding.cause, (finding, 0))
            self._findings[finding.cause] = first, before + count


@dataclass(frozen=True)
class Measured:
    prediction: Prediction
    notes: tuple[str, ...]


def measure_records(
    estimator: Estimator,
    blocks: Iterable[np.ndarray],
    trigger_index: int | None = None,
    other: OtherEstimator = None,
) -> Measured:
    """`Meter.recording`, with one row a record."""
    meter = Meter(estimator, None, other)
    parts = [rows[rows["primary"]] for rows in meter.recording(blocks, trigger_index)]
    return Measured(prediction_of(parts), tuple(meter.notes))
