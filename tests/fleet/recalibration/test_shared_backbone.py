from dataclasses import replace

import numpy as np
import pytest
from sqlalchemy import select
from tiny_array import LIVE, copy_home, statuses
from venom_fleet import export, history, predict, predict_from_image, recalibrate, rollback
from venom_fleet.fleet.catalog.calibrations import Prior
from venom_fleet.fleet.catalog.detectors import find_cooldown
from venom_fleet.fleet.catalog.jobs import Job
from venom_fleet.fleet.catalog.models import load_estimators
from venom_fleet.fleet.recalibration import full_weights, job, worker
from venom_fleet.fleet.registry.connection import open_registry
from venom_fleet.model.recipe import FAST

LOSERS = ["10001", "10003", "10000"]  # worst first


@pytest.fixture(scope="module")
def shared_home(calibrated_home, tiny_recipe, tmp_path_factory):
    """All on adapters. Three have full weights in reserve, for losses set here, as a real one is rare."""
    train = worker.train_resonator

    def with_losses(task):
        attempt, loss = train(task), {1: 0.03, 2: 0.08, 4: 0.05}.get(task.resonator_id)
        own = loss and train(replace(task, start=worker.Start.PRIOR)).result
        return replace(attempt, reserve=own, reserve_gain=loss)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(job, "train_resonator", with_losses)
        patch.setattr(full_weights, "full_weight_capacity", lambda *_: 0)
        with copy_home(calibrated_home, tmp_path_factory.mktemp("shared") / "home") as home:
            result = recalibrate(home, 1, recipe=tiny_recipe, shared_backbone=True, replace=True)
    assert (result.job.changed, result.waiting_for_space) == (len(LIVE), 3)
    return home.path


@pytest.fixture
def home(shared_home, tmp_path):
    with copy_home(shared_home, tmp_path / "home") as opened:
        yield opened


def test_adapters_share_one_registered_backbone_and_export_in_its_layout(
    unfollowed, home, tiny_recipe, tiny_runs, tmp_path
):
    rows = statuses(home)
    with home.session() as session:
        _, backbone = session.scalars(select(Prior).order_by(Prior.id))
        weights = [
            e.weights for _, e in load_estimators(session, [rows[name].calibration_id for name in LIVE])
        ]
    assert {rows[name].backbone_id for name in LIVE} == {backbone.id}
    for tensor in weights[0].architecture.tensors:
        distinct = {each.tensors[tensor.name].tobytes() for each in weights}
        assert tensor.adapter or len(distinct) == 1
    with open_registry(home) as registry:
        assert (
            registry.client.get_model_version_by_alias("array.10000", "champion").tags["weights"] == "adapter"
        )

    [board] = export(home, 1, tmp_path / "image").boards
    assert (board.layout, board.enabled, board.full_weights) == ("shared", 4, 0)
    file = next(tiny_runs.parent.rglob("10000*.npz"))
    from_image = predict_from_image(tmp_path / "image", file, "10000")
    with unfollowed():
        np.testing.assert_array_equal(from_image.energy_ev, predict(home, file, "10000").energy_ev)
    assert recalibrate(home, 1, recipe=tiny_recipe, shared_backbone=True).job_id is None


@pytest.mark.parametrize("room", [1, 2, 5])
def test_the_worst_served_get_full_weights_while_space_lasts(home, room, monkeypatch):
    monkeypatch.setattr(full_weights, "full_weight_capacity", lambda *_: room)
    with home.session() as session:
        cooldown, last_job = find_cooldown(session, 1), session.get_one(Job, 2)
    for _ in range(2):
        assert full_weights.deploy_full_weights(home, cooldown, last_job, FAST) == max(3 - room, 0)
    assert {name for name in LIVE if not statuses(home)[name].backbone_id} == set(LOSERS[:room])
    assert "would lose 8.0% of R" in history(home, "10001").events[-1].detail

    rollback(home, resonator="10001")
    assert statuses(home)["10001"].model_version == 1
