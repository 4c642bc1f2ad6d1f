"""A board's stamps: 127 samples at 1 MS/s, of which 8 come before the trigger."""

from dataclasses import replace

import numpy as np
import pytest
from crowded_light import listed
from sample_boards import assign, build_evaluator, golden_errors, write, write_fixed
from venom_fleet.firmware_export.board import Deployed
from venom_fleet.firmware_export.image import Image
from venom_fleet.firmware_export.memory_map import Layout
from venom_fleet.firmware_export.verification import verify
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.crowding.padding import SAMPLES, Padding
from venom_fleet.model.measuring.meter import Meter
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PTSI, SimulatedArray

RESONATOR = SimulatedArray(replace(PTSI, sample_rate_hz=1e6)).resonator(0)
STAMP = {"samples": 127, "trigger_index": 8}
RECIPE = FAST.with_settings({"training": {"pulses": 20_000, "escalate": False}})


@pytest.fixture(scope="module")
def stamps():
    return RESONATOR.laser_runs(300, **STAMP)


@pytest.fixture(scope="module")
def model(stamps):
    return calibrate(stamps, RECIPE)


@pytest.fixture(scope="module")
def fresh():
    return RESONATOR.records(np.full(1000, 1.2), 5, **STAMP).traces


def test_stamps_give_the_resolution_of_long_records(model):
    long = RESONATOR.records(np.full(2000, 1.2), 5, samples=700, trigger_index=560).traces
    selection = select(RESONATOR.laser_runs(300, samples=700, trigger_index=560), FAST)
    best = selection.fit_generator(FAST).reference(selection.front_end.apply(long).samples)[0]
    found = model.estimator.energies(long[:, 552:679])
    assert selection.front_end.trust == 1
    assert model.estimator.front_end.trust < 0.5
    assert found.std() < 1.06 * best.std()
    assert found.mean() == pytest.approx(1.2, rel=0.01)


def test_runs_at_other_levels_tell_the_model_nothing(stamps, fresh):
    steps = np.float32(300 * (stamps.run - 2))[:, None, None]
    both = [select(each, FAST) for each in (stamps, replace(stamps, traces=stamps.traces + steps))]
    plain, stepped = (s.fit_generator(FAST).reference(s.front_end.apply(fresh).samples)[0] for s in both)
    assert stepped.mean() == pytest.approx(plain.mean(), rel=0.005)
    assert stepped.std() == pytest.approx(plain.std(), rel=0.02)


def test_a_baseline_that_wanders_is_trusted(stamps):
    wander = np.random.default_rng(0).normal(0, 1500, (len(stamps), 1, 2)).astype(np.float32)
    assert select(replace(stamps, traces=stamps.traces + wander), FAST).front_end.trust > 0.95


@pytest.mark.parametrize("turn", [1, -1, 1j, -1j])
def test_a_level_that_has_moved_is_flagged_before_it_costs_a_sigma(model, fresh, turn):
    estimator, kept = model.estimator, []
    usual = estimator.predict(fresh)
    for share in 0.02, 0.04, 0.06, 0.1, 0.2:
        offset = share * turn / estimator.front_end.gain
        found = estimator.predict(fresh + np.float32([offset.real, offset.imag]))
        kept.append(np.mean(good := found.flag == 0))
        assert kept[-1] < 0.1 or abs((found.energy_ev - usual.energy_ev)[good].mean()) < usual.energy_ev.std()
    assert kept[0] > 0.9
    assert kept[-1] < 0.01


def test_images_weigh_the_baseline_as_the_model_does(model, fresh, tmp_path):
    deployed = Deployed(model.estimator, model.pulse_summary.mean_records, "trained", 1)
    assignments = assign(deployed, Layout.SHARED, channels=range(2))
    folder, fixed = write(tmp_path / "float", assignments), write_fixed(tmp_path / "fixed", assignments)
    assert verify(folder).channels == verify(fixed).channels == 2
    assert np.abs(golden_errors(folder, build_evaluator(folder, tmp_path / "venom_eval"))).max() < 1e-5
    expected = assignments[0].deployed.estimator.predict(fresh)
    in_floats, in_integers = (
        np.concatenate(list(Image.open(each).model("r0").meter().recording([fresh])))
        for each in (folder, fixed)
    )
    np.testing.assert_array_equal(in_floats["energy_ev"], expected.energy_ev)
    assert np.quantile(np.abs(in_integers["energy_ev"] / expected.energy_ev - 1), 0.99) < 2e-3


def test_padding_continues_a_record_with_its_resonators_noise(stamps):
    clean = select(stamps, FAST).train
    added = Padding.fit(clean, 5).apply(clean.traces)[:, :SAMPLES]
    noise = RESONATOR.noise(500, samples=SAMPLES).astype(float)
    # A stamp's tail shows a little less of the slow noise than a resonator at rest has.
    for box, tolerance in (1, 0.07), (16, 0.2):
        made, real = (each.reshape(len(each), -1, box, 2).mean(axis=2) for each in (added, noise))
        np.testing.assert_allclose(made.std(axis=(0, 1)), real.std(axis=(0, 1)), rtol=tolerance)


def test_stamps_train_a_model_for_a_count_rate(stamps):
    crowded = calibrate(stamps, RECIPE.with_settings({"count_rate_hz": 2500}))
    stream = RESONATOR.light(0.2, 2500, 1.2)
    rows = listed(Meter.for_calibration(crowded, "venom"), [stream.samples])
    kept = rows[rows["flag"] == 0]
    assert len(kept) > 0.85 * len(stream.arrival_s)
    assert kept["energy_ev"].mean() == pytest.approx(1.2, rel=0.01)
    assert kept["energy_ev"].std() == pytest.approx(kept["sigma_ev"].mean(), rel=0.15)


def test_stamps_that_hold_too_little_of_the_pulse_say_so():
    flagged = calibrate(
        RESONATOR.laser_runs(100, samples=40, trigger_index=8), FAST.with_settings({"count_rate_hz": 2500})
    )
    assert "its records end while a pulse is still at" in flagged.detail
