"""Updating a registry from 0.1.0, whose `gate` tags stayed `deployed` when a version was replaced."""

from sqlalchemy import select, update

from ..catalog.calibrations import Deployment
from ..catalog.detectors import Array, Cooldown
from ..home import Home
from .connection import open_registry
from .entries import LIVE_GATES_TAG
from .names import calibrations_experiment
from .publishing import publish


def update_gate_tags(home: Home) -> None:
    """Sends each array's labels again, once."""
    with home.session() as session:
        arrays = session.scalars(select(Array)).all()
    with open_registry(home) as registry:
        for array in arrays:
            found = registry.client.get_experiment_by_name(calibrations_experiment(array.name))
            if found and found.lifecycle_stage == "active" and LIVE_GATES_TAG not in found.tags:
                own = Deployment.cooldown_id.in_(select(Cooldown.id).filter_by(array_id=array.id))
                with home.session() as session:
                    session.execute(
                        update(Deployment).where(own).values(unpublished=Deployment.unpublished + 1)
                    )
                publish(home)
                registry.client.set_experiment_tag(found.experiment_id, LIVE_GATES_TAG, "true")
