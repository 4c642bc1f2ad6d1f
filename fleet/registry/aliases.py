"""The aliases and tags of each resonator's registered model, derived from the catalog."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

from mlflow.exceptions import MlflowException
from sqlalchemy import select
from sqlalchemy.orm import Session, joinedload

from ..catalog.calibrations import Calibration, Standing
from ..catalog.detectors import Cooldown, Resonator
from ..catalog.jobs import Outcome
from ..outcomes import shown_state
from .connection import Registry, is_missing
from .entries import identity_tags
from .location import CHAMPION, cooldown_alias, model_name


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
        select(Resonator, Cooldown.number, Calibration.version, Standing.calibration_id, Outcome.state)
        .join(Standing, Standing.resonator_id == Resonator.id)
        .join(Cooldown, Cooldown.id == Standing.cooldown_id)
        .join(Outcome, Outcome.id == Standing.outcome_id)
        .outerjoin(Calibration, Calibration.id == Standing.calibration_id)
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


def write_labels(registry: Registry, labels: ModelLabels) -> bool:
    """Change what differs. Returns False if the model or a version has been deleted in MLflow."""
    client = registry.client
    try:
        model = client.get_registered_model(labels.name)
        present = {alias: int(version) for alias, version in model.aliases.items() if is_ours(alias)}
        for alias in present.keys() - labels.aliases.keys():
            client.delete_registered_model_alias(labels.name, alias)
        for alias, version in labels.aliases.items() - present.items():
            client.set_registered_model_alias(labels.name, alias, str(version))
        for key, value in labels.tags.items() - model.tags.items():
            client.set_registered_model_tag(labels.name, key, value)
    except MlflowException as error:
        if not is_missing(error):
            raise
        return False
    return True
