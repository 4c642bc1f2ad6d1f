"""Gating one resonator's result and committing it, whole or not at all."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from sqlalchemy import update
from sqlalchemy.orm import Session

from ...model.outcome import Flagged
from ..catalog.calibrations import Calibration, Deployment, StoredModel, deploy, mark_unpublished
from ..catalog.jobs import Job, Outcome
from ..catalog.nights import Drift, DriftVerdict
from ..cluster.task import Failure
from ..home import Home
from ..outcomes import Decision, Start, State, Withheld
from .gate import Verdict, judge, misreading
from .request import Request
from .tasks import Provenance
from .worker import Attempt, Candidate


@dataclass(frozen=True)
class Recorder:
    home: Home
    job: Job
    request: Request

    def record(self, provenance: Provenance, attempt: Attempt | Failure) -> None:
        outcome = Outcome(
            job_id=self.job.id,
            resonator_id=provenance.resonator_id,
            key=provenance.key,
            last_run_id=provenance.last_run_id,
        )
        with self.home.session() as session:
            place = {"cooldown_id": self.job.cooldown_id, "resonator_id": provenance.resonator_id}
            deployment = session.get(Deployment, place) or Deployment(**place)
            if isinstance(attempt, Failure):
                outcome.state, outcome.reason = State.ERROR, attempt.fault
                outcome.detail, outcome.traceback = attempt.message, attempt.traceback
            elif isinstance(attempt.result, Flagged):
                outcome.state, outcome.reason = State.FLAGGED, attempt.result.reason
                outcome.detail, outcome.worker_s = attempt.result.detail, attempt.worker_s
                outcome.run, outcome.picture = attempt.result.run, attempt.picture
            else:
                calibration = self._gate(session, deployment, provenance, attempt.result, attempt)
                outcome.calibration_id, outcome.worker_s = calibration.id, attempt.worker_s
                outcome.state = State.CALIBRATED if deployment.calibration_id else State.FLAGGED
                outcome.reason = None if deployment.calibration_id else Withheld.FAILED_GATE
                if calibration.decision == Decision.REFUSED:
                    outcome.detail = f"The new model was refused: {calibration.decision_reason}"
            if deployment.outcome_id:
                session.execute(update(Outcome).filter_by(id=deployment.outcome_id).values(picture=None))
            session.add(outcome)
            session.flush()
            deployment.outcome_id = outcome.id
            mark_unpublished(deployment)
            session.add(deployment)

    def record_unchecked(self, provenance: Provenance, failure: Failure) -> None:
        """The error of a check for drift. The new runs stay new, so that the next job checks them."""
        with self.home.session() as session:
            deployment = session.get(Deployment, (self.job.cooldown_id, provenance.resonator_id))
            last_run_id = session.get_one(Outcome, deployment.outcome_id).last_run_id if deployment else 0
        self.record(replace(provenance, last_run_id=last_run_id), failure)

    def _gate(
        self,
        session: Session,
        deployment: Deployment,
        provenance: Provenance,
        candidate: Candidate,
        attempt: Attempt,
    ) -> Calibration:
        verdict = self._judge(deployment, candidate)
        decision = Decision.DEPLOYED if verdict.passed else Decision.REFUSED
        backbone_id = provenance.start_prior_id if provenance.start == Start.BACKBONE else None
        calibration = self._store(session, provenance, candidate, decision, verdict.reason, backbone_id)
        reserve = None
        if attempt.reserve and (judged := self._judge(deployment, attempt.reserve)).passed:
            reserve = self._store(session, provenance, attempt.reserve, Decision.RESERVE, judged.reason, None)
        if verdict.passed:
            deploy(session, self.job, deployment, calibration.id)
        elif found := misreading(candidate.comparison, candidate.filter_score, self.home.settings.gate):
            session.add(self._drift(deployment, provenance, *found))
        deployment.reserve_id, deployment.reserve_gain = (
            reserve and reserve.id,
            reserve and attempt.reserve_gain,
        )
        return calibration

    def _drift(self, deployment: Deployment, provenance: Provenance, severity: float, detail: str) -> Drift:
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

    def _judge(self, deployment: Deployment, candidate: Candidate) -> Verdict:
        if deployment.pinned:
            return Verdict(False, "the deployed model was pinned while this one trained.")
        return judge(candidate.score, candidate.filter_score, candidate.comparison, self.home.settings.gate)

    def _store(
        self,
        session: Session,
        provenance: Provenance,
        candidate: Candidate,
        decision: Decision,
        reason: str,
        backbone_id: int | None,
    ) -> Calibration:
        score, filter_r = candidate.score, {line.energy_ev: line.r for line in candidate.filter_score.lines}
        figures = {name: getattr(score, name) for name in ("r", "r_error", "r_kde", "bias")}
        curve = [vars(point) for point in candidate.rate_curve or ()]
        calibration = Calibration(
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
            training=_storable(asdict(candidate.training)),
            lines=_storable(
                [vars(line) | {"filter_r": filter_r.get(line.energy_ev)} for line in score.lines]
            ),
            notes=list(candidate.notes),
            count_rate=_storable({"rate_hz": self.request.recipe.count_rate_hz, "curve": curve})
            if curve
            else None,
            decision=decision,
            decision_reason=reason,
            **_storable(figures | {"filter_r": candidate.filter_score.r}),
        )
        session.add(calibration)
        session.flush()
        session.add(StoredModel(calibration_id=calibration.id, content=candidate.content))
        return calibration


def _storable(value: Any) -> Any:
    """Plain numbers, with null for NaN, which JSON lacks and which the two databases treat differently."""
    if isinstance(value, dict):
        return {key: _storable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_storable(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
