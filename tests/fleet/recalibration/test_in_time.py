"""Lasers at dusk and at dawn of one cooldown, between which the gain fell."""

import csv
import shutil

import lab_files
import numpy as np
import pytest
import tiny_array
import venom_fleet as vf
from venom_fleet.fleet.catalog.laser_sets import Span
from venom_fleet.fleet.catalog.timeline import Anchor, around, farthest_s
from venom_fleet.fleet.observing.models import from_catalog
from venom_fleet.fleet.queries.listings import list_runs
from venom_fleet.fleet.readers.recording import Request
from venom_fleet.fleet.simulate import FIRST_DUSK_UNIX_S as DUSK

NAME = "10000"


@pytest.fixture(scope="module")
def lasers(tmp_path_factory):
    """The manifests of one resonator's lasers, by hours from dusk."""
    folder, gains = tmp_path_factory.mktemp("lasers"), {0: 1.0, 10: 0.92, 24: 0.92}
    options = {"resonators": 1, "dead_fraction": 0, "sweeps": True}
    return {
        hours: tiny_array.simulate(folder / str(hours), hours=hours, gains={NAME: gain}, **options)
        for hours, gain in gains.items()
    }


def joined(target, *manifests, keep=lambda manifest, row: True):
    rows = [
        row | {"file": manifest.parent / row["file"]}
        for manifest in manifests
        for row in csv.DictReader(manifest.read_text().splitlines())
        if keep(manifest, row)
    ]
    with target.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    return target


def emptied(calibrated_home, folder):
    """A home without data, which is spared the seconds in which MLflow makes its tables."""
    shutil.copytree(calibrated_home / "mlflow", folder / "mlflow")
    return vf.Home.open(folder)


@pytest.fixture
def empty(calibrated_home, tmp_path):
    with emptied(calibrated_home, tmp_path / "home") as home:
        yield home


@pytest.fixture(scope="module")
def dusk_home(tmp_path_factory, lasers, tiny_recipe, calibrated_home):
    with emptied(calibrated_home, tmp_path_factory.mktemp("dusk")) as home:
        vf.ingest(home, lasers[0], 1)
        vf.recalibrate(home, 1, recipe=tiny_recipe)
    return home.path


@pytest.fixture
def at_dusk(dusk_home, tmp_path):
    with tiny_array.copy_home(dusk_home, tmp_path / "home") as home:
        yield home


def chosen(home, hours, earlier=None):
    """What is said of a file at that time, and what a worker would be given."""
    file, start = home.path / "sky.npz", None if hours is None else DUSK + 3600 * hours
    np.savez(file, stream=np.zeros(2000, np.complex64), sample_rate_hz=1e6)
    models = from_catalog(home, [NAME], 1, None, earlier)
    [choice] = models.choose(file, [NAME], [Request(start_unix_s=start)])
    [loaded] = models.load_chosen([choice])
    return models.described(models.resonators[NAME], [(choice, start and (start, start))]), loaded


def laser_hours(resonator):
    return [round((each["start_unix_s"] - DUSK) / 3600) for each in resonator.calibrations]


def assert_dusk_and_dawn(home):
    (early, from_dusk), (late, from_dawn) = chosen(home, 3), chosen(home, 9)
    assert laser_hours(early) == laser_hours(late) == [0, 10]
    assert from_dusk.timeline == from_dawn.timeline
    assert [point.model for point in from_dusk.timeline] == [from_dusk.model, from_dawn.model]
    assert from_dusk.model != from_dawn.model
    assert (early.hours_from_calibration, late.hours_from_calibration) == pytest.approx((3, 1), abs=0.05)
    assert "between two sets of lasers: up to 3.0 hours" in early.notes[0] and not early.problems
    undated, deployed = chosen(home, None)
    assert (deployed.model, deployed.timeline, undated.hours_from_calibration) == (from_dawn.model, (), None)


@pytest.mark.parametrize("way", ["together", "dawn first"])
def test_both_ends_get_a_model_in_whatever_order_they_come(way, empty, lasers, tiny_recipe, tmp_path):
    together = [joined(tmp_path / "both.csv", lasers[0], lasers[10])]
    for manifest in together if way == "together" else [lasers[10], lasers[0]]:
        vf.ingest(empty, manifest, 1)
        result = vf.recalibrate(empty, 1, recipe=tiny_recipe)
    assert (result.earlier_calibrated, result.earlier_failed, result.complete) == (1, 0, True)
    assert_dusk_and_dawn(empty)
    assert vf.ingest(empty, together[0], 1).added == 0
    assert vf.recalibrate(empty, 1, recipe=tiny_recipe).job is None


def test_later_nights_and_pruning_keep_what_the_first_night_needs(at_dusk, lasers, tiny_recipe):
    home = tiny_array.with_settings(at_dusk, nightly=at_dusk.settings.nightly.overridden(settle_s=0))
    for hours, drifted in ((10, 1), (24, 0)):
        shutil.copytree(lasers[hours].parent, home.path / "inbox" / str(hours))
        night = vf.nightly(home, 1, export=False, report=False)
        assert (night.status, night.drifted, len(night.retrained)) == ("ok", drifted, drifted)
    assert_dusk_and_dawn(home)
    # The steady check of the next dusk vouches for dawn's model, without training another.
    day, loaded = chosen(home, 23)
    assert laser_hours(day) == [10, 24] and loaded.timeline[0].model == loaded.timeline[1].model

    recorded = {"image_sha256": None, "cooldown": 1, "array": "array", "resonators": [vars(day)]}
    vf.recalibrate(home, 1, recipe=tiny_recipe, replace=True)
    with (
        home.models_lock(),
        home.models_lock(),
        pytest.raises(vf.FleetError, match="An observation is using"),
    ):
        vf.prune(home, keep=0)
    assert vf.prune(home, keep=0).versions == []
    assert chosen(home, 23)[1] != loaded == chosen(home, 23, recorded)[1]
    assert laser_hours(chosen(home, 3)[0]) == [0, 10]


def test_a_rollback_takes_a_model_off_the_timeline(at_dusk, lasers, tiny_recipe):
    vf.ingest(at_dusk, lasers[10], 1)
    job = vf.recalibrate(at_dusk, 1, recipe=tiny_recipe)
    assert job.earlier_calibrated == 0
    assert_dusk_and_dawn(at_dusk)
    vf.rollback(at_dusk, job=job.job_id)
    resonator, loaded = chosen(at_dusk, 19)
    assert loaded.model == chosen(at_dusk, 0)[1].model and resonator.stale
    assert "on one side only" in resonator.notes[0]
    assert not chosen(at_dusk, -1)[0].stale


def one_laser(folder, hours, gain, **more):
    options = {"resonators": 1, "dead_fraction": 0, "pulses": 400, "gains": {NAME: gain}, "hours": hours}
    return tiny_array.some_runs(folder, [NAME], slice(4, 5), **options, **more)


def gains(home):
    return [point.gain for hours in (2, 8) for point in chosen(home, hours)[1].timeline]


@pytest.mark.parametrize("way", ["together", "apart"])
def test_single_lasers_give_the_gain_through_the_night(way, empty, lasers, tiny_recipe, tmp_path):
    manifests = [lasers[0], one_laser(tmp_path / "5", 5, 0.985), one_laser(tmp_path / "10", 10, 0.97)]
    for manifest in [joined(tmp_path / "all.csv", *manifests)] if way == "together" else manifests:
        vf.ingest(empty, manifest, 1)
        assert vf.recalibrate(empty, 1, recipe=tiny_recipe).complete
    assert len(vf.history(empty, NAME).events) == 1
    assert (found := gains(empty)) == pytest.approx([1, 0.985, 0.985, 0.97], abs=0.012)
    assert found[0] > found[1] > found[3]
    vf.recalibrate(empty, 1, recipe=tiny_recipe, force=True, replace=True)
    assert len(vf.history(empty, NAME).events) == 2 and gains(empty) == found


def test_a_drift_that_cannot_be_retrained_is_counted(at_dusk, tmp_path):
    vf.ingest(at_dusk, one_laser(tmp_path / "dawn", 10, 0.85), 1)
    night = vf.nightly(at_dusk, 1, export=False, report=False)
    assert "drifted 1, left with a stale model 1" in night.headline
    resonator, loaded = chosen(at_dusk, 5)
    assert resonator.stale and not loaded.timeline


def test_a_stale_model_is_no_problem_for_data_that_a_check_corrects(at_dusk, tmp_path, tiny_recipe):
    vf.ingest(at_dusk, one_laser(tmp_path / "dawn", 10, 0.975, wander={"night_linewidths": 0.1}), 1)
    assert NAME in vf.recalibrate(at_dusk, 1, recipe=tiny_recipe).summary.stale
    assert [chosen(at_dusk, hours)[0].stale for hours in (5, 12, None)] == [False, True, True]


def test_runs_carry_their_dates_and_their_sweep(at_dusk):
    pulses = lab_files.stored_pulses(at_dusk, NAME)
    assert (pulses.taken_unix_s.min(), pulses.taken_unix_s.max()) == pytest.approx((DUSK, DUSK + 100), abs=1)
    assert pulses.loop.diameter > 0 and [run.kind for run in list_runs(at_dusk)].count("sweep") == 1


def test_ingesting_again_dates_a_model(home, tiny_runs, tmp_path):
    assert tiny_array.statuses(home)[NAME].lasers_at is None
    rows = joined(tmp_path / "dated.csv", tiny_runs).read_text().splitlines()
    (tmp_path / "dated.csv").write_text(
        "\n".join([f"{rows[0]},start_unix_s", *(f"{r},{DUSK}" for r in rows[1:])])
    )
    assert vf.ingest(home, tmp_path / "dated.csv", 1).added == 0
    assert tiny_array.statuses(home)[NAME].lasers_at.timestamp() == DUSK


@pytest.mark.parametrize(
    ("span", "used", "farthest"),
    [((-5, -4), [0], 5), ((2, 3), [0, 10], 3), ((4, 12), [0, 10, 30], 5), ((31, 35), [30], 5)],
)
def test_the_nearest_anchors_on_both_sides_are_used(span, used, farthest):
    anchors = around([Anchor(time, Span(time, time)) for time in (0, 10, 30)], Span(*span))
    assert ([each.calibration_id for each in anchors], farthest_s(anchors, Span(*span))) == (used, farthest)
