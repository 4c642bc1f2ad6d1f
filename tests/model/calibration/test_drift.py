import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from lab_files import stored_pulses
from venom_fleet import Home, ingest
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.calibration.drift import DriftLimits, Reference
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PRESETS, SimulatedArray, Wander

LIMITS = DriftLimits(gain_shift=0.005, r_loss=0.1, operating_point_shift=0.1, sigmas=4)
RECIPE = FAST.with_settings({"training": {"pulses": 24000, "escalate": False}})
RESONATOR = SimulatedArray(PRESETS["ptsi"]).resonator(0)


@pytest.fixture(scope="module")
def change():
    before = RESONATOR.laser_runs(200, samples=400)
    calibrated = calibrate(before, RECIPE)
    return Reference.of_model(calibrated, before, RECIPE.validation_fraction).change


def worst(change):
    verdict = change.verdicts(LIMITS)[0]
    return verdict.severity(LIMITS.sigmas), str(verdict)


def runs(resonator=RESONATOR, pulses=200, seed=1, **layout):
    return resonator.laser_runs(pulses, seed, **{"samples": 400} | layout)


def test_a_steady_resonator_scatters_by_the_stated_error_and_never_drifts(change):
    changes = [change(runs(pulses=40, seed=seed)) for seed in range(1, 21)]
    assert 0.5 < np.std([each.gain_shift / each.gain_error for each in changes]) < 1.5
    assert max(worst(each)[0] for each in changes) < 1


@pytest.mark.parametrize("gain", [0.97, 1.03])
def test_a_gain_is_measured(change, gain):
    found = change(runs(RESONATOR.drifted(gain=gain)))
    assert found.gain_shift == pytest.approx(gain - 1, abs=0.008)
    severity, words = worst(found)
    assert severity > 1 and "energies moved" in words


def test_a_wider_line_is_a_drift_though_its_centre_stays(change):
    wider = replace(RESONATOR.physics, phonon_scatter_ev=3 * RESONATOR.physics.phonon_scatter_ev)
    found = change(runs(replace(RESONATOR, physics=wider)))
    severity, words = worst(found)
    assert found.r_ratio < 0.85 and severity > 1 and "R changed" in words


def test_the_operating_point_needs_no_labels(change):
    moved = runs(RESONATOR.drifted(detuning=0.2))
    found = change(replace(moved, energy_ev=np.full(len(moved), np.nan)))
    assert found.pulses == 0 and np.isnan(found.gain_shift)
    assert any(
        each.severity(LIMITS.sigmas) > 1 and "baseline" in each.cause for each in found.verdicts(LIMITS)
    )


def test_records_of_another_layout_are_followed_or_refused(change):
    longer = runs(samples=500, trigger_index=PRESETS["ptsi"].trigger_index(400) + 50)
    assert worst(change(longer))[0] < 1
    with pytest.raises(ValueError, match="sampled at"):
        change(replace(longer, sample_rate_hz=2 * longer.sample_rate_hz))


def test_wander_from_run_to_run_is_no_drift_and_does_not_hide_one():
    wandering = replace(RESONATOR, wander=Wander(gain=0.01))
    reference = Reference.of_pulses(runs(wandering, seed=0), FAST)
    changes = [reference.change(runs(wandering, 100, seed)) for seed in range(1, 13)]
    assert max(worst(each)[0] for each in changes) < 1
    assert np.median([each.gain_error for each in changes]) == pytest.approx(0.01 * (2 / 5) ** 0.5, rel=0.4)
    assert worst(reference.change(runs(wandering.drifted(gain=0.95))))[0] > 1


def test_a_sharp_detector_is_steady_until_it_moves_by_a_fraction_of_its_width():
    resonator = SimulatedArray(PRESETS["inhf"]).resonator(2)
    reference = Reference.of_pulses(resonator.laser_runs(200), FAST)
    assert max(worst(reference.change(resonator.laser_runs(100, seed)))[0] for seed in (1, 2)) < 1
    moved = reference.change(resonator.drifted(gain=1.004).laser_runs(200, 3))
    assert moved.gain_shift < LIMITS.gain_shift and worst(moved)[0] > 1


def test_a_real_drift_of_a_tenth_of_a_line_width_is_noticed(real_data, tmp_path):
    """Rebuilt NIST events: `test` follows `first` at once, and `late` comes from later in the run."""
    subprocess.run([sys.executable, real_data / "nist-events" / "rebuild.py", tmp_path], check=True)
    pulses = {}
    for name in ("first", "test", "late"):
        with Home.open(tmp_path / f"home-{name}") as home:
            ingest(home, tmp_path / name / "manifest.csv", 1)
            pulses[name] = stored_pulses(home, "chan4")
    reference = Reference.of_model(
        calibrate(pulses["first"], RECIPE), pulses["first"], RECIPE.validation_fraction
    )
    assert worst(reference.change(pulses["test"]))[0] < 1
    late = reference.change(pulses["late"])
    assert worst(late)[0] > 1 and -0.005 < late.gain_shift < -0.0005
