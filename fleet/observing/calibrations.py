"""Choosing a resonator's calibrations by the dates of a file, and saying what was chosen."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from sqlalchemy import Row

from ...firmware_export.records import ChannelModel
from ..catalog.laser_sets import Span
from ..catalog.models import stored_contents
from ..catalog.timeline import Anchor, around, farthest_s
from ..home import Home
from ..outcomes import Decision, State
from ..queries.status import ResonatorStatus
from ..registry.names import model_name
from .result import ObservedResonator

_NEAR_HOURS = 0.5  # Data that are nearer than this to lasers get no note.

Model = bytes | ChannelModel  # an encoded `Calibrated`, or what a board holds


class Point(NamedTuple):
    """How an encoded `Calibrated` read at one time. A gain of 0.97 means 3% low."""

    unix_s: float
    model: bytes
    gain: float


class Loaded(NamedTuple):
    """What a worker needs for one resonator in one file."""

    model: Model  # the nearest in time
    estimator: str
    timeline: tuple[Point, ...] = ()  # oldest first. Empty where there is nothing to interpolate.


@dataclass(frozen=True)
class Choice:
    """The models for one resonator in one file."""

    resonator: str
    key: str  # equal for choices that give the same photons
    calibration_id: int | None = None  # None for an image's model
    anchors: tuple[Anchor, ...] = ()


@dataclass(frozen=True)
class Calibrations:
    """The calibrations that an observation may draw on. Resonators go by name."""

    home: Home
    array: str
    estimator: str | None  # that was asked for
    rows: dict[int, Row]  # by `Calibration.id`
    statuses: dict[str, ResonatorStatus]
    usual: dict[str, int] = field(default_factory=dict)  # the calibration for undated data
    anchors: dict[str, list[Anchor]] = field(default_factory=dict)

    def depends_on_time(self, name: str) -> bool:
        return any(
            (each.calibration_id, each.gain) != (self.usual[name], 1) for each in self.anchors.get(name, ())
        )

    def choose(self, name: str, span: Span | None) -> Choice | None:
        if name not in self.usual:
            return None
        key, anchors = self.usual[name], self.anchors.get(name, [])
        if not self.depends_on_time(name):
            return Choice(name, self.rows[key].uid, key, tuple(anchors))
        anchors = around(anchors, span) if span else []
        if span:
            key = min(
                anchors, key=lambda each: abs(each.span.middle_unix_s - span.middle_unix_s)
            ).calibration_id
        points = [(self.rows[each.calibration_id].uid, *each.span, each.gain) for each in anchors]
        return Choice(name, f"{self.rows[key].uid} {points}", key, tuple(anchors))

    def load(self, choices: Sequence[Choice]) -> list[Loaded]:
        lines = [choice.anchors * self.depends_on_time(choice.resonator) for choice in choices]
        wanted = {self._row(choice).id for choice in choices} | {
            a.calibration_id for line in lines for a in line
        }
        with self.home.session() as session:
            contents = dict(stored_contents(session, wanted))
        return [
            Loaded(
                contents[self._row(choice).id],
                self.estimator or self._row(choice).estimator,
                tuple(
                    Point(each.span.middle_unix_s, contents[each.calibration_id], each.gain) for each in line
                ),
            )
            for choice, line in zip(choices, lines, strict=True)
        ]

    def described(
        self, resonator: ObservedResonator, used: Sequence[tuple[Choice, Span | None]]
    ) -> ObservedResonator:
        # Its model for undated data is named if there were any, since `--models-from` must know it.
        rows = [self._row(choice) for choice, _ in sorted(used, key=lambda pair: bool(pair[0].anchors))]
        row, status = rows[0], self.statuses.get(resonator.id)
        dated = [(around(choice.anchors, span), span) for choice, span in used if span and choice.anchors]
        anchors = {
            each for choice, _ in used for each in choice.anchors if self.depends_on_time(resonator.id)
        }
        anchors = sorted(anchors.union(*(near for near, _ in dated)), key=lambda each: each.span)
        estimators = sorted({self.estimator or each.estimator for each in rows})
        errors = [self.rows[each.calibration_id].scale_error for each in anchors] or [row.scale_error]
        resonator = replace(
            with_model(resonator, row, self.array),
            estimator=", ".join(estimators),
            scale_error=max((error for error in errors if error is not None), default=None),
            calibrations=[self._as_recorded(each) for each in anchors],
            hours_from_calibration=max((farthest_s(*each) / 3600 for each in dated), default=None),
        )
        better = next((each.estimator for each in rows if each.estimator != "venom"), None)
        if better and self.estimator == "venom":
            resonator = _noted(
                resonator, f"measured with its network as asked, though the {better} estimator is better"
            )
        elif better and self.estimator is None:
            resonator = _noted(resonator, f"measured with the {better} estimator, which beats its network")
        resonator = with_distance(resonator, dated)
        if row.decision == Decision.WITHHELD:
            doubt = f"its calibration was flagged, and has not been accepted: {row.decision_reason}"
            return replace(resonator, problems=[*resonator.problems, doubt])
        if status and status.calibration_id is None and row.decision == Decision.REFUSED:
            return _noted(resonator, "its network failed the gate")
        if not self.anchors[resonator.id] or (
            len(dated) == len(used) and all(self._is_vouched_for(near, span) for near, span in dated)
        ):
            return resonator
        return self.doubted(resonator)

    def doubted(self, resonator: ObservedResonator) -> ObservedResonator:
        """With what speaks against its latest model. For a dated one, that depends on the data's dates."""
        status = self.statuses.get(resonator.id)
        return with_doubts(
            resonator, status, status is not None and self.usual[resonator.id] == status.calibration_id
        )

    @staticmethod
    def _is_vouched_for(anchors: Sequence[Anchor], span: Span) -> bool:
        """Whether sound lasers were taken after the data, so that nothing later bears on them."""
        return not anchors[-1].doubtful and anchors[-1].span.end_unix_s >= span.end_unix_s

    def _row(self, choice: Choice) -> Row:
        return self.rows[choice.calibration_id or self.usual[choice.resonator]]

    def _as_recorded(self, anchor: Anchor) -> dict[str, Any]:
        row = self.rows[anchor.calibration_id]
        figures = {"gain": anchor.gain, "doubtful": anchor.doubtful}
        return {"uid": row.uid, "version": row.version, **anchor.span._asdict(), **figures}


def with_model(resonator: ObservedResonator, row: Row, array: str) -> ObservedResonator:
    registered = row.version and model_name(array, resonator.id)
    return replace(resonator, r=row.r, model_name=registered, model_version=row.version, model_uid=row.uid)


def _noted(resonator: ObservedResonator, note: str) -> ObservedResonator:
    return replace(resonator, notes=[*resonator.notes, note])


def with_distance(
    resonator: ObservedResonator, dated: Sequence[tuple[Sequence[Anchor], Span]]
) -> ObservedResonator:
    """With a note if it is far in time from lasers. `dated` has each file's span, and the anchors near it."""
    if (hours := resonator.hours_from_calibration or 0) <= _NEAR_HOURS:
        return resonator
    between = all(near[0].span < span < near[-1].span for near, span in dated)
    where = "lie between two sets of lasers" if between else "have lasers on one side only"
    return _noted(resonator, f"the data {where}: up to {hours:,.1f} hours from the nearest")


def with_doubts(
    resonator: ObservedResonator, status: ResonatorStatus | None, deployed: bool
) -> ObservedResonator:
    """`deployed` says whether its model is the one that the status describes."""
    if status is None:
        return resonator
    if status.masked:
        return _noted(resonator, "masked since this model was chosen")
    if not deployed:
        return _noted(resonator, "this model is no longer the deployed one")
    if status.stale:
        problem = f"the model is stale: {status.stale}"
        return replace(resonator, stale=True, problems=[*resonator.problems, problem])
    if status.state != State.CALIBRATED:
        return _noted(resonator, f"its last recalibration was {status.state} ({status.reason})")
    return _noted(resonator, "there are laser runs newer than the model") if status.new_data else resonator
