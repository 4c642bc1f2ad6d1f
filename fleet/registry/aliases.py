"""The aliases and tags of each resonator's registered model, derived from the catalog."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

from sqlalchemy import select
from sqlalchemy.orm import Session, joinedload

from ..catalog.calibrations import Calibration, Deployment
from ..catalog.detectors import Cooldown, Resonator
from ..catalog.jobs import Outcome
from ..outcomes import shown_state
from .entries import identity_tags
from .names import CHAMPION, cooldown_alias, model_name


@dataclass(frozen=True)
class ModelLabels:
    name: str
    aliases: dict[str, int]
    tags: dict[str, str]


def expected_labels(session: Session, resonator_ids: Collection[int]) -> list[ModelLabels]:
    """What MLflow should show for those of the resonators that have a registered version."""
    registered = select(Calibration.resonator_id).where(
        Calibration.resonator_id.in_(resonator_ids), Calibration.version.is_not(None)
    )
    query = (
        select(Resonator, Cooldown.number, Calibration.version, Deployment.calibration_id, Outcome.state)
        .join(Deployment, Deployment.resonator_id == Resonator.id)
        .join(Cooldown, Cooldown.id == Deployment.cooldown_id)
        .join(Outcome, Outcome.id == Deployment.outcome_id)
        .outerjoin(Calibration, Calibration.id == Deployment.calibration_id)
        .where(Resonator.id.in_(registered))
        .options(joinedload(Resonator.array), joinedload(Resonator.feedline))
        .order_by(Cooldown.number)
    )
    aliases: dict[str, dict[str, int]] = defaultdict(dict)
    tags = {}
    for resonator, cooldown, version, deployed_id, state in session.execute(query):
        name = model_name(resonator.array.name, resonator.name)
        outcome, _ = shown_state(state, None, resonator.masked, deployed_id is not None)
        tags[name] = identity_tags(resonator) | {"cooldown": str(cooldown), "outcome": outcome.value}
        if version is not None:
            aliases[name] |= {cooldown_alias(cooldown): version, CHAMPION: version}
    return [ModelLabels(name, aliases[name], tags[name]) for name in tags]


def is_ours(alias: str) -> bool:
    """Aliases that people set themselves are left alone."""
    return alias == CHAMPION or (alias.startswith("cooldown-") and alias[9:].isdecimal())
