"""Gating resonators' results and committing them, each whole or not at all."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import Row, insert, select, update
from sqlalchemy.orm import Session

from ...model.outcome import Flagged
from ..catalog.base import Base
from ..catalog.calibrations import Calibration, Deployment, StoredModel, new_uid
from ..catalog.jobs import Change, Job, Outcome
from ..catalog.laser_sets import span_columns
from ..catalog.nights import Drift, DriftVerdict
from ..cluster.task import Failure
from ..home import Home
from ..outcomes import Decision, Start, State, Withheld
from .gate import Verdict, judge, misreading
from .request import Request
from .tasks import Provenance
from .worker import Attempt, Candidate

_WITH_EVERY_RUN = "a run that the checks would leave out"


@dataclass(frozen=True)
class _Model:
    row: dict[str, Any]  # of `Calibration`
    content: bytes


@dataclass
class _Entry:
    """All that is to be written of one result."""

    before: Row | None  # its `Deployment`
    outcome: dict[str, Any]
    new: _Model | None = None
    reserve: _Model | None = None
    reserve_gain: float | None = None
    withheld: _Model | None = None
    drift: Drift | None = None


@dataclass(frozen=True)
class Recorder:
    home: Home
    job: Job
    request: Request

    def record(self, results: Sequence[tuple[Provenance, Attempt | Failure]]) -> None:
        """In one transaction and a few statements, so that a driver with many workers keeps up."""
        cooldown_id, ids = self.job.cooldown_id, [provenance.resonator_id for provenance, _ in results]
        with self.home.session() as session:
            query = select(*Deployment.__table__.c).filter_by(cooldown_id=cooldown_id)
            before = {
                row.resonator_id: row
                for row in session.execute(query.where(Deployment.resonator_id.in_(ids)))
            }
            entries = [
                self._entry(provenance, attempt, before.get(provenance.resonator_id))
                for provenance, attempt in results
            ]
            models = [
                model for entry in entries for model in (entry.new, entry.reserve, entry.withheld) if model
            ]
            _insert_and_number(session, Calibration, [model.row for model in models], "uid")
            _insert(
                session,
                StoredModel,
                [{"calibration_id": model.row["id"], "content": model.content} for model in models],
            )
            for entry in entries:
                entry.outcome["calibration_id"] = entry.new and entry.new.row["id"]
            _insert_and_number(session, Outcome, [entry.outcome for entry in entries], "resonator_id")
            replaced = [e.before.outcome_id for e in entries if e.before and not e.outcome["earlier"]]
            session.execute(update(Outcome).where(Outcome.id.in_(replaced)).values(picture=None))
            session.add_all(entry.drift for entry in entries if entry.drift)
            self._deploy(session, entries)

    def _deploy(self, session: Session, entries: Sequence[_Entry]) -> None:
        changes, first, later = [], [], []
        for entry in entries:
            before, resonator_id = entry.before, entry.outcome["resonator_id"]
            earlier = entry.outcome["earlier"]
            row = {"outcome_id": before.outcome_id if before and earlier else entry.outcome["id"]}
            if entry.new and not earlier:
                row |= {
                    "reserve_id": entry.reserve and entry.reserve.row["id"],
                    "reserve_gain": entry.reserve_gain,
                }
            if entry.new and entry.new.row["decision"] == Decision.DEPLOYED:
                row["calibration_id"] = after_id = entry.new.row["id"]
                change = {"before_id": before and before.calibration_id, "after_id": after_id}
                changes.append(change | {"job_id": self.job.id, "resonator_id": resonator_id})
            (later if before else first).append(
                row | {"cooldown_id": self.job.cooldown_id, "resonator_id": resonator_id}
            )
        _insert(session, Change, changes)
        if first:
            session.execute(insert(Deployment), first)
        if later:
            session.execute(update(Deployment), later)
            changed = Deployment.resonator_id.in_([row["resonator_id"] for row in later])
            session.execute(
                update(Deployment)
                .filter_by(cooldown_id=self.job.cooldown_id)
                .where(changed)
                .values(unpublished=Deployment.unpublished + 1)
            )

    def record_unchecked(self, provenance: Provenance, failure: Failure) -> None:
        """The error of a check for drift. The new runs stay new, so that the next job checks them."""
        with self.home.session() as session:
            deployment = session.get(Deployment, (self.job.cooldown_id, provenance.resonator_id))
            last_run_id = session.get_one(Outcome, deployment.outcome_id).last_run_id if deployment else 0
        self.record([(replace(provenance, last_run_id=last_run_id), failure)])

    def _entry(self, provenance: Provenance, attempt: Attempt | Failure, before: Row | None) -> _Entry:
        outcome = {
            "job_id": self.job.id,
            "resonator_id": provenance.resonator_id,
            "key": provenance.key,
            "last_run_id": provenance.last_run_id,
            "earlier": provenance.earlier,
            **{"reason": None, "detail": "", "run": None, "traceback": "", "picture": None, "worker_s": 0.0},
        }
        entry = _Entry(before, outcome)
        if isinstance(attempt, Failure):
            outcome.update(
                state=State.ERROR, reason=attempt.fault, detail=attempt.message, traceback=attempt.traceback
            )
            return entry
        outcome["worker_s"] = attempt.worker_s
        backbone_id = provenance.start_prior_id if provenance.start == Start.BACKBONE else None
        lasers = f"The lasers of {provenance.span}: " * provenance.earlier
        result = attempt.result
        if attempt.withheld:
            doubt = f"{result.reason}: {result.detail}" if isinstance(result, Flagged) else _WITH_EVERY_RUN
            entry.withheld = self._model(
                provenance, attempt.withheld, Decision.WITHHELD, lasers + doubt, backbone_id
            )
        if isinstance(result, Flagged):
            outcome.update(
                state=State.FLAGGED,
                reason=result.reason,
                detail=lasers + result.detail,
                run=result.run,
                picture=None if provenance.earlier else attempt.picture,
            )
            return entry

        verdict = self._judge(before, result)
        decision = Decision.DEPLOYED if verdict.passed else Decision.REFUSED
        has_model = before is not None and before.calibration_id is not None
        # Earlier lasers give the deployed model only where the later ones gave none.
        if verdict.passed and provenance.earlier and has_model:
            decision = Decision.EARLIER
        entry.new = self._model(provenance, result, decision, lasers + verdict.reason, backbone_id)
        if (
            attempt.reserve
            and not provenance.earlier
            and (judged := self._judge(before, attempt.reserve)).passed
        ):
            entry.reserve = self._model(provenance, attempt.reserve, Decision.RESERVE, judged.reason, None)
            entry.reserve_gain = attempt.reserve_gain
        if verdict.passed or (has_model and not provenance.earlier):
            outcome["state"] = State.CALIBRATED
        else:
            outcome.update(state=State.FLAGGED, reason=Withheld.FAILED_GATE)
        if not verdict.passed:
            outcome["detail"] = f"The new model was refused: {verdict.reason}"
            if before and (
                found := misreading(result.comparison, result.filter_score, self.home.settings.gate)
            ):
                entry.drift = self._drift(before, provenance, *found)
        return entry

    def _drift(self, deployment: Row, provenance: Provenance, severity: float, detail: str) -> Drift:
        """What the gate saw of a model that stays deployed, which makes it stale."""
        return Drift(
            cooldown_id=deployment.cooldown_id,
            resonator_id=deployment.resonator_id,
            calibration_id=deployment.calibration_id,
            run_ids=[],
            last_run_id=provenance.last_run_id,
            verdict=DriftVerdict.NEEDS_RUNS,
            detail=detail,
            severity=severity,
            pulses=0,
        )

    def _judge(self, deployment: Row | None, candidate: Candidate) -> Verdict:
        if deployment and deployment.pinned:
            return Verdict(False, "the deployed model was pinned while this one trained.")
        return judge(
            candidate.best_score,
            candidate.filter_score,
            candidate.comparison,
            self.home.settings.gate,
            candidate.network_comparison,
        )

    def _model(
        self,
        provenance: Provenance,
        candidate: Candidate,
        decision: Decision,
        reason: str,
        backbone_id: int | None,
    ) -> _Model:
        score, filter_r = candidate.score, {line.energy_ev: line.r for line in candidate.filter_score.lines}
        figures = {name: getattr(score, name) for name in ("r", "r_error", "r_kde", "bias")}
        curve = [vars(point) for point in candidate.rate_curve or ()]
        row = dict(
            uid=new_uid(),
            job_id=self.job.id,
            cooldown_id=self.job.cooldown_id,
            resonator_id=provenance.resonator_id,
            key=provenance.key,
            run_checksums=provenance.run_checksums,
            validation_fraction=self.request.recipe.validation_fraction,
            weights_key=self.request.weights_key,
            start=provenance.start,
            start_calibration_id=provenance.start_calibration_id,
            start_prior_id=provenance.start_prior_id,
            backbone_id=backbone_id,
            training=_storable(vars(candidate.training)),
            lines=_storable(
                [vars(line) | {"filter_r": filter_r.get(line.energy_ev)} for line in score.lines]
            ),
            notes=list(candidate.notes),
            count_rate=_storable({"rate_hz": self.request.recipe.count_rate_hz, "curve": curve})
            if curve
            else None,
            decision=decision,
            decision_reason=reason,
            estimator=candidate.best_estimator,
            **span_columns(provenance.span),
            **_storable(
                figures
                | {
                    "filter_r": candidate.filter_score.r,
                    "scale_error": candidate.scale_error,
                    "stock_r": candidate.stock_r,
                }
            ),
        )
        return _Model(row, candidate.content)


def _insert(session: Session, table: type[Base], rows: list[dict[str, Any]]) -> None:
    if rows:
        session.connection().execute(insert(table), rows)


def _insert_and_number(
    session: Session, table: type[Calibration | Outcome], rows: list[dict[str, Any]], key: str
) -> None:
    """Gives each row its `id`. They differ in `key`, since a database may answer in any order."""
    if rows:
        numbered = session.connection().execute(insert(table).returning(getattr(table, key), table.id), rows)
        ids = {found[0]: found.id for found in numbered}
        for row in rows:
            row["id"] = ids[row[key]]


def _storable(value: Any) -> Any:
    """Plain numbers, with null for NaN, which JSON lacks and which the two databases treat differently."""
    if type(value) is float:
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: _storable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_storable(item) for item in value]
    return _storable(value.item()) if hasattr(value, "item") else value
