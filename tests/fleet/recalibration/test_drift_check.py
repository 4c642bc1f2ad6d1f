"""`recalibrate` on runs that came at different times. Errors are taken on fresh simulated photons."""

import numpy as np
import pytest
import tiny_array
from sqlalchemy import func, select
from tiny_array import LIVE, cli, deliveries_in_use, deployed_bytes, statuses
from venom_fleet import history, ingest, recalibrate
from venom_fleet.fleet.catalog.calibrations import StoredModel
from venom_fleet.fleet.catalog.detectors import find_cooldown, find_resonator
from venom_fleet.fleet.catalog.models import deployed_calibration
from venom_fleet.fleet.catalog.nights import Drift
from venom_fleet.fleet.settings.recipes import read_recipe
from venom_fleet.model.simulation import PTSI, SimulatedArray

A, B, C, D = LIVE
POOR = {"training": {"warm_pulses": 640, "warm_learning_rate": 0.15}}


@pytest.fixture
def deliver(tmp_path, cluster):
    def deliver(home, night, only, lines=slice(None), replace=False, **options):
        manifest = tiny_array.some_runs(tmp_path / f"night-{night}", only, lines, night=night, **options)
        ingest(home, manifest, 1, replace=replace)
        return manifest

    return deliver


def true_bias(home, gain):
    """Of resonator A's deployed model."""
    energy_ev = np.repeat(PTSI.lines_ev, 100)
    traces = SimulatedArray(PTSI).resonator(0).drifted(gain).records(energy_ev, 99, samples=400).traces
    with home.session() as session:
        cooldown = find_cooldown(session, 1)
        calibrated = deployed_calibration(session, cooldown, find_resonator(session, cooldown.array, A))
    return np.mean(calibrated.estimator.energies(traces) / energy_ev) - 1


def test_runs_from_before_a_drift_are_superseded_and_steady_ones_pooled(home, deliver, tiny_recipe):
    deliver(home, 1, [A, B, C], gains={A: 1.1, C: 1.1})
    result = recalibrate(home, 1, recipe=tiny_recipe, resonators=[A, B])
    assert result.complete and abs(true_bias(home, 1.1)) < 0.015
    assert [deliveries_in_use(home, name) for name in (A, B, C)] == [[1], [0, 1], [0, 1]]
    assert [(row.pulses, row.pulses_in_use) for row in map(statuses(home).get, (A, B))] == [
        (600, 300),
        (600, 600),
    ]
    again = recalibrate(home, 1, recipe=tiny_recipe, resonators=[A, B])
    with home.session() as session:
        assert (again.job_id, again.superseded_runs, session.scalar(select(func.count(Drift.id)))) == (
            None,
            0,
            2,
        )


def test_a_first_model_is_not_trained_across_a_drift(untrained_home, deliver, tiny_recipe):
    deliver(untrained_home, 1, [A, B], gains={A: 1.1})
    recalibrate(untrained_home, 1, recipe=tiny_recipe, resonators=[A, B])
    assert [deliveries_in_use(untrained_home, name) for name in (A, B)] == [[1], [0, 1]]
    assert abs(true_bias(untrained_home, 1.1)) < 0.015


def test_an_excursion_between_two_jobs_is_left_out(home, deliver, tiny_recipe):
    deliver(home, 1, [A], gains={A: 1.1})
    deliver(home, 2, [A])
    recalibrate(home, 1, recipe=tiny_recipe)
    assert deliveries_in_use(home, A) == [0, 2]


def test_a_drift_seen_on_two_lines_trains_nothing_until_the_rest_arrive(home, deliver, tiny_recipe):
    before = deployed_bytes(home)
    deliver(home, 1, [A], lines=slice(2), gains={A: 1.1})
    done = cli(home, "recalibrate", "--cooldown", 1, "--recipe", tiny_recipe, "--force", "--resonator", A)
    assert done.exit_code == 3 and f"stale model (1): {A}" in done.stdout and deployed_bytes(home) == before
    deliver(home, 2, [A], lines=slice(2, None), gains={A: 1.1})
    assert recalibrate(home, 1, recipe=tiny_recipe).complete and deliveries_in_use(home, A) == [1, 2]


def test_runs_that_could_not_be_checked_are_not_trained_on_and_are_checked_later(home, deliver, tiny_recipe):
    deliver(home, 1, [A], gains={A: 1.1})
    home.pulse_dir.rename(home.path / "unmounted")
    assert recalibrate(home, 1, recipe=tiny_recipe).summary.errors == 1
    (home.path / "unmounted").rename(home.pulse_dir)
    assert recalibrate(home, 1, recipe=tiny_recipe).complete and deliveries_in_use(home, A) == [1]


def test_a_damaged_model_gives_way_to_one_of_the_new_runs(home, deliver, tiny_recipe):
    with home.session() as session:
        session.get_one(StoredModel, statuses(home)[A].calibration_id).content = b"damaged"
    deliver(home, 1, [A], gains={A: 1.1})
    assert recalibrate(home, 1, recipe=tiny_recipe).complete and deliveries_in_use(home, A) == [1]


def test_a_mislabelled_run_makes_the_model_stale_until_it_is_taken_again(
    home, deliver, tiny_recipe, tmp_path
):
    manifest = tiny_array.some_runs(tmp_path / "swapped", [A], night=1)
    text = manifest.read_text().replace(",808", ",x").replace(",1310", ",808").replace(",x", ",1310")
    manifest.write_text(text)
    ingest(home, manifest, 1, replace=True)
    assert not recalibrate(home, 1, recipe=tiny_recipe).complete
    assert statuses(home)[A].state == "flagged" and statuses(home)[A].stale
    deliver(home, 2, [A])
    assert recalibrate(home, 1, recipe=tiny_recipe).complete and deliveries_in_use(home, A) == [2]


def test_a_model_whose_labels_were_corrected_is_stale_if_its_successor_is_refused(
    home, tiny_runs, tiny_recipe
):
    heading, *rows = (line.split(",") for line in tiny_runs.read_text().splitlines())
    column = heading.index("wavelength_nm")
    rows = [row for row in rows if row[0] == A and row[column]]
    for row in rows:
        row[column], row[1] = f"{1.2 * float(row[column]):.0f}", str(tiny_runs.parent / row[1])
    (manifest := home.path / "corrected.csv").write_text("\n".join(map(",".join, [heading, *rows])))
    ingest(home, manifest, 1)
    strict = tiny_array.with_settings(
        home, gate=home.settings.gate.model_copy(update={"min_filter_ratio": 5})
    )
    assert recalibrate(strict, 1, recipe=tiny_recipe).job.kept == 1
    assert float(statuses(home)[A].stale.removeprefix("It reads the latest runs ")[:4]) == pytest.approx(
        20, abs=2
    )


def test_the_deployed_model_is_scored_where_the_pulses_now_begin(home, deliver, tiny_recipe):
    """Longer records have their trigger later."""
    deliver(home, 1, [A], replace=True, samples=700)
    lenient = home.settings.gate.model_copy(update={"min_filter_ratio": 0, "max_bias": 0.9})
    poor = read_recipe(tiny_recipe).with_settings(POOR)
    recalibrate(tiny_array.with_settings(home, gate=lenient), 1, recipe=poor, resonators=[A])
    reason = history(home, A).events[-1].detail
    assert float(reason.partition("deployed model's ")[2].split()[0]) == pytest.approx(
        statuses(home)[A].r, rel=0.35
    )
    assert (statuses(home)[A].model_version, statuses(home)[A].stale) == (1, None)
