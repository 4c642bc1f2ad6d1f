"""Which calibrations describe a resonator at which times.

It follows from the catalog as it stands, so a rollback is covered. A resonator has a timeline only if its
deployed model is dated, and that model is the last calibration on it.
"""

import functools
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session

from ..outcomes import Decision
from .calibrations import Calibration, Deployment
from .jobs import Change
from .laser_sets import Span, calibration_span, span_columns
from .nights import DRIFT_VERDICTS, Drift
from .runs import Run

# A check that moved by more than the first may be of a neighbouring laser under a wrong label. Beyond the
# second that is the likelier cause, and the check is not used.
_DOUBTFUL_SHIFT, _LARGEST_SHIFT = 0.05, 0.1
_LEAST_R_RATIO = 0.8
_USUAL_SHIFT = 0.03  # A measured shift is shrunk by its error, against this prior width.


@dataclass(frozen=True)
class Anchor:
    """A time at which lasers showed how a calibration reads: its own lasers, or a later check for drift."""

    calibration_id: int
    span: Span
    gain: float = 1.0  # 0.97 means that it then read 3% low
    doubtful: bool = False  # The check found a drift that its gain may not make good.


def timelines(session: Session, cooldown_id: int) -> dict[int, list[Anchor]]:
    """By `Resonator.id`, and oldest first."""
    lines = {
        key: [Anchor(row.id, span) for row, span in rows]
        for key, rows in _calibrations(session, cooldown_id).items()
    }

    @functools.cache
    def checksums(calibration_id: int) -> list[str] | None:
        return session.scalar(select(Calibration.run_checksums).filter_by(id=calibration_id))

    def successor(calibration_id: int, anchors: Sequence[Anchor]) -> int | None:
        """That calibration if it is in force, or else one that is, and was trained on the same runs."""
        in_force = list(dict.fromkeys(anchor.calibration_id for anchor in anchors))
        if calibration_id in in_force:
            return calibration_id
        later = (key for key in in_force if key > calibration_id)
        return next((key for key in later if checksums(key) == checksums(calibration_id)), None)

    columns = "resonator_id calibration_id start_unix_s end_unix_s gain_shift gain_error r_ratio verdict"
    query = select(*(getattr(Drift, name) for name in columns.split())).where(
        Drift.cooldown_id == cooldown_id,
        Drift.start_unix_s.is_not(None),
        Drift.gain_shift.between(-_LARGEST_SHIFT, _LARGEST_SHIFT),
    )
    for row in session.execute(query.order_by(Drift.id.desc())):
        anchors, span = lines.get(row.resonator_id, []), Span(row.start_unix_s, row.end_unix_s)
        if (reader := successor(row.calibration_id, anchors)) and all(
            span.gap_s(anchor.span) for anchor in anchors
        ):
            gain = 1 + row.gain_shift / (1 + (row.gain_error / _USUAL_SHIFT) ** 2)
            gross = abs(row.gain_shift) > _DOUBTFUL_SHIFT or (row.r_ratio or 1) < _LEAST_R_RATIO
            anchors.append(Anchor(reader, span, gain, gross and row.verdict in DRIFT_VERDICTS))
    return {key: sorted(anchors, key=lambda anchor: anchor.span) for key, anchors in lines.items()}


def calibrations_in_force(session: Session, cooldown_id: int) -> set[int]:
    """Those that the data of some time need."""
    rows = _calibrations(session, cooldown_id, whatever_is_deployed=True)
    return {row.id for kept in rows.values() for row, _ in kept}


def around(anchors: Sequence[Anchor], span: Span) -> list[Anchor]:
    """The last anchor before the span, those within it, and the first after it."""
    before = [anchor for anchor in anchors if anchor.span.middle_unix_s <= span.start_unix_s]
    after = [anchor for anchor in anchors[len(before) :] if anchor.span.middle_unix_s >= span.end_unix_s]
    return list(anchors[max(len(before) - 1, 0) : len(anchors) - max(len(after) - 1, 0)])


def farthest_s(anchors: Collection[Anchor], span: Span) -> float:
    """How far in time any moment of the span is from the nearest anchor."""
    spans = sorted(anchor.span for anchor in anchors)
    between = [(a.end_unix_s + b.start_unix_s) / 2 for a, b in pairwise(spans)]
    moments = [*span, *(time for time in between if span.start_unix_s < time < span.end_unix_s)]
    return max(min(each.gap_s(Span(time, time)) for each in spans) for time in moments)


def date_again(session: Session, cooldown_id: int, resonator_id: int) -> None:
    """Bring a resonator's calibrations and checks into line with its runs, whose dates have changed."""
    own = {"cooldown_id": cooldown_id, "resonator_id": resonator_id}
    runs = session.scalars(select(Run).filter_by(**own).execution_options(populate_existing=True)).all()
    spans: dict[Calibration | Drift, Span | None] = {}
    for calibration in session.scalars(select(Calibration).filter_by(**own)):
        spans[calibration] = calibration_span(
            run for run in runs if run.checksum in calibration.run_checksums
        )
    for drift in session.scalars(select(Drift).filter_by(**own)):
        spans[drift] = Span.of(run for run in runs if run.id in drift.run_ids)
    for row, span in spans.items():
        row.start_unix_s, row.end_unix_s = span_columns(span).values()


def _calibrations(
    session: Session, cooldown_id: int, whatever_is_deployed: bool = False
) -> dict[int, list[tuple[Any, Span]]]:
    """Those that were deployed and not rolled back, or were trained on earlier lasers.

    Of those whose lasers overlap in time, the deployed one counts, or else the newest. Unless
    `whatever_is_deployed`, a model that is pinned or undated stands alone, and none is later than it.
    """
    deployed = (Calibration.id == Deployment.calibration_id).label("deployed")
    standing = Calibration.id.in_(select(Change.after_id).where(~Change.undone))
    query = (
        select(Calibration.id, Calibration.resonator_id, Calibration.start_unix_s, Calibration.end_unix_s)
        .add_columns(deployed, Deployment.pinned)
        .join(Deployment, Deployment.resonator_id == Calibration.resonator_id)
        .where(Calibration.cooldown_id == cooldown_id, Deployment.cooldown_id == cooldown_id)
        .where(Calibration.start_unix_s.is_not(None), ~Calibration.pruned)
        .where(deployed | standing | (Calibration.decision == Decision.EARLIER))
    )
    kept: dict[int, list[tuple[Any, Span]]] = defaultdict(list)
    for row in sorted(session.execute(query), key=lambda row: (not row.deployed, -row.id)):
        span, others = Span(row.start_unix_s, row.end_unix_s), kept[row.resonator_id]
        follows = row.deployed or (others and not row.pinned and span < others[0][1])
        if (whatever_is_deployed or follows) and all(span.gap_s(other) for _, other in others):
            others.append((row, span))
    return {key: rows for key, rows in kept.items() if rows}
