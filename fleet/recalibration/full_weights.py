"""Full weights for the resonators that a shared backbone serves worst, while a board's space lasts."""

from collections import Counter

from sqlalchemy import select

from ...firmware_export.budget import full_weight_capacity
from ...model.recipe import Recipe
from ..catalog.calibrations import Calibration, Deployment, deploy
from ..catalog.detectors import Cooldown, Resonator
from ..catalog.jobs import Job, Outcome
from ..home import Home
from ..outcomes import Decision, State
from ..queries.boards import boards_of
from ..queries.status import resonator_statuses


def deploy_full_weights(home: Home, cooldown: Cooldown, job: Job, recipe: Recipe) -> int:
    """Returns how many are left waiting. It runs after all the adapters, so their order has no say."""
    left = 0
    with home.session() as session:
        query = (
            select(Resonator.name, Deployment)
            .join(Resonator, Resonator.id == Deployment.resonator_id)
            .where(Deployment.cooldown_id == cooldown.id, Deployment.reserve_id.is_not(None))
            .where(~Deployment.pinned, ~Resonator.masked)
        )
        waiting = {name: deployment for name, deployment in session.execute(query)}
        statuses = {status.id: status for status in resonator_statuses(session, cooldown)}
        for names in boards_of(statuses.values(), home.settings.firmware):
            live = [
                statuses[name]
                for name in names
                if statuses[name].calibration_id and not statuses[name].masked
            ]
            backbones = Counter(status.backbone_id for status in live if status.backbone_id)
            full = {status.id for status in live if not status.backbone_id}
            room = full_weight_capacity(
                len(names), home.settings.firmware, recipe.architecture, bool(recipe.count_rate_hz)
            )
            room -= len(full) + max(len(backbones) - 1, 0)
            worst_first = sorted(
                (-(waiting[name].reserve_gain or 0), name) for name in waiting.keys() & names
            )
            for _, name in worst_first:
                if name not in full and room <= 0:
                    left += 1
                    continue
                room -= name not in full
                deployment = waiting[name]
                calibration = session.get_one(Calibration, deployment.reserve_id)
                calibration.decision = Decision.DEPLOYED
                calibration.decision_reason += f" An adapter would lose {deployment.reserve_gain:.1%} of R."
                outcome = session.get_one(Outcome, deployment.outcome_id)
                if outcome.key == calibration.key:
                    outcome.state, outcome.reason, outcome.detail = State.CALIBRATED, None, ""
                    outcome.calibration_id = calibration.id
                deploy(session, job, deployment, calibration.id)
    return left
