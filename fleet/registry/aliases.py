"""The aliases and tags of each resonator's registered model, derived from the catalog."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

from sqlalchemy import and_, select
from sqlalchemy.orm import Session, joinedload

from ..catalog.calibrations import Calibration, Deployment
from ..catalog.detectors import Cooldown, Resonator
from ..catalog.jobs import Outcome
from ..outcomes import Decision, shown_state
from .entries import identity_tags
from .names import CHAMPION, cooldown_alias, model_name

REPLACED = "replaced"


@dataclass(frozen=True)
class ModelLabels:
    name: str
    aliases: dict[str, int]
    tags: dict[str, str]
    gates: dict[int, str]  # by version: the gate's decision, or what has become of it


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
    tags, keys = {}, {}
    for resonator, cooldown, version, deployed_id, state in session.execute(query):
        name = model_name(resonator.array.name, resonator.name)
        outcome, _ = shown_state(state, None, resonator.masked, deployed_id is not None)
        tags[name] = identity_tags(resonator) | {"cooldown": str(cooldown), "outcome": outcome.value}
        if version is not None:
            aliases[name] |= {cooldown_alias(cooldown): version, CHAMPION: version}
        keys[name] = resonator.id
    gates = _gates(session, resonator_ids)
    return [ModelLabels(name, aliases[name], tags[name], gates[keys[name]]) for name in tags]


def _gates(session: Session, resonator_ids: Collection[int]) -> dict[int, dict[int, str]]:
    in_place = and_(
        Deployment.cooldown_id == Calibration.cooldown_id, Deployment.resonator_id == Calibration.resonator_id
    )
    query = (
        select(Calibration.resonator_id, Calibration.version, Calibration.decision)
        .add_columns(Deployment.calibration_id == Calibration.id)
        .join(Deployment, in_place)
        .where(
            Calibration.resonator_id.in_(resonator_ids), Calibration.version.is_not(None), ~Calibration.pruned
        )
    )
    gates: dict[int, dict[int, str]] = defaultdict(dict)
    for key, version, decision, deployed in session.execute(query):
        otherwise = REPLACED if decision == Decision.DEPLOYED else decision.value
        gates[key][version] = Decision.DEPLOYED.value if deployed else otherwise
    return gates


def is_ours(alias: str) -> bool:
    """Aliases that people set themselves are left alone."""
    return alias == CHAMPION or (alias.startswith("cooldown-") and alias[9:].isdecimal())
