"""Reading calibrations back from the catalog."""

import logging
from collections.abc import Iterable, Iterator

from sqlalchemy import and_, or_, select
from sqlalchemy.orm import Session

from ...model.calibration.calibrate import Calibrated
from ...model.measuring.estimator import Estimator
from ..errors import FleetError
from ..outcomes import ACCEPT_ADVICE, Decision, State, advice, shown_state
from .artifact import decode
from .calibrations import Calibration, Deployment, StoredModel
from .detectors import Cooldown, Resonator
from .jobs import Outcome
from .staleness import stale_models

_BATCH = 200

log = logging.getLogger(__name__)


def load_calibrations(session: Session, ids: Iterable[int]) -> Iterator[tuple[int, Calibrated]]:
    """In the order asked for, a batch in memory at a time."""
    return ((key, decode(content, Calibrated)) for key, content in stored_contents(session, ids))


def load_estimators(session: Session, ids: Iterable[int]) -> Iterator[tuple[int, Estimator]]:
    """Like `load_calibrations`, but only the part that is deployed."""
    return ((key, decode(content, Estimator, "estimator")) for key, content in stored_contents(session, ids))


def deployed_calibration(
    session: Session, cooldown: Cooldown, resonator: Resonator, estimator: str | None = None
) -> Calibrated:
    """A resonator's deployed model, or a refusal that says why it has none.

    An `estimator` other than the network can also use a model that a flag has kept from being deployed.
    """
    deployment = session.get(Deployment, (cooldown.id, resonator.id))
    lack = f"Resonator {resonator.name!r} has no model in cooldown {cooldown.number}"
    if deployment is None:
        raise FleetError(f"{lack} yet. Run `venom-fleet recalibrate --cooldown {cooldown.number}`.")
    if (key := deployment.calibration_id) is None:
        outcome = session.get_one(Outcome, deployment.outcome_id)
        state, reason = shown_state(outcome.state, outcome.reason, resonator.masked, deployed=False)
        key = None if resonator.masked else withheld_models(session, cooldown.id).get(resonator.name)
        if key is None or estimator in (None, "venom"):
            raise FleetError(f"{lack} ({state}: {reason}). {advice(reason)}{f' {ACCEPT_ADVICE}' * bool(key)}")
        log.warning("Resonator %s is flagged as %s, so its energies may be wrong.", resonator.name, reason)
    [(_, calibrated)] = load_calibrations(session, [key])
    return calibrated


def withheld_models(session: Session, cooldown_id: int) -> dict[str, int]:
    """By resonator, the calibration that its last job made and that a check keeps from being deployed."""
    made_then = and_(
        Calibration.resonator_id == Outcome.resonator_id,
        Calibration.job_id == Outcome.job_id,
        Calibration.key == Outcome.key,
    )
    failed_gate = and_(Calibration.decision == Decision.REFUSED, Outcome.state == State.FLAGGED)
    query = (
        select(Resonator.name, Calibration.id)
        .select_from(Deployment)
        .join(Resonator, Resonator.id == Deployment.resonator_id)
        .join(Outcome, Outcome.id == Deployment.outcome_id)
        .join(Calibration, made_then)
        .where(Deployment.cooldown_id == cooldown_id, ~Calibration.pruned)
        .where(or_(Calibration.decision == Decision.WITHHELD, failed_gate))
        .where(Calibration.id.is_distinct_from(Deployment.calibration_id))
    )
    return {name: key for name, key in session.execute(query)}


def why_stale(session: Session, cooldown: Cooldown, resonator: Resonator) -> str | None:
    """Why a resonator's deployed model may no longer give the right energies, in whole sentences."""
    return stale_models(session, cooldown.id, resonator.id).get(resonator.id)


def stored_contents(session: Session, ids: Iterable[int]) -> Iterator[tuple[int, bytes]]:
    """Like `load_calibrations`, but still encoded."""
    ids = list(ids)
    for start in range(0, len(ids), _BATCH):
        batch = ids[start : start + _BATCH]
        query = select(StoredModel.calibration_id, StoredModel.content)
        contents = {
            key: content
            for key, content in session.execute(query.where(StoredModel.calibration_id.in_(batch)))
        }
        for key in batch:
            if key not in contents:
                raise FleetError(f"The model of calibration {key} has been pruned from the catalog.")
            yield key, contents[key]
