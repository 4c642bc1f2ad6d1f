from dataclasses import replace

import numpy as np
import pytest
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.calibration.drift import Limits, measure_change
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PRESETS, SimulatedArray

LIMITS = Limits(gain_shift=0.005, r_loss=0.1, operating_point_shift=0.1, sigmas=4)
RECIPE = FAST.with_settings({"training": {"pulses": 24000, "escalate": False}})
RESONATOR = SimulatedArray(PRESETS["ptsi"]).resonator(0)


@pytest.fixture(scope="module")
def change():
    before = RESONATOR.laser_runs(200, samples=400)
    calibrated = calibrate(before, RECIPE)
    return lambda after: measure_change(calibrated, before, after, RECIPE.validation_fraction)


def runs(resonator=RESONATOR, pulses=200, seed=1, **layout):
    return resonator.laser_runs(pulses, seed, **{"samples": 400} | layout)


def test_a_steady_resonator_scatters_by_the_stated_error_and_never_drifts(change):
    changes = [change(runs(pulses=40, seed=seed)) for seed in range(1, 21)]
    assert 0.5 < np.std([each.gain_shift / each.gain_error for each in changes]) < 1.5
    assert max(each.severities(LIMITS)[0][0] for each in changes) < 1


@pytest.mark.parametrize("gain", [0.97, 1.03])
def test_a_gain_is_measured(change, gain):
    found = change(runs(RESONATOR.drifted(gain=gain)))
    assert found.gain_shift == pytest.approx(gain - 1, abs=0.008)
    severity, words = found.severities(LIMITS)[0]
    assert severity > 1 and "energies moved" in words


def test_a_wider_line_is_a_drift_though_its_centre_stays(change):
    wider = replace(RESONATOR.physics, phonon_scatter_ev=3 * RESONATOR.physics.phonon_scatter_ev)
    found = change(runs(replace(RESONATOR, physics=wider)))
    severity, words = found.severities(LIMITS)[0]
    assert found.r_ratio < 0.85 and severity > 1 and "R changed" in words


def test_the_operating_point_needs_no_labels(change):
    moved = runs(RESONATOR.drifted(detuning=0.2))
    found = change(replace(moved, energy_ev=np.full(len(moved), np.nan)))
    assert found.pulses == 0 and np.isnan(found.gain_shift)
    assert any(excess > 1 and "baseline" in words for excess, words in found.severities(LIMITS))


def test_records_of_another_layout_are_followed_or_refused(change):
    longer = runs(samples=500, trigger_index=PRESETS["ptsi"].trigger_index(400) + 50)
    assert change(longer).severities(LIMITS)[0][0] < 1
    with pytest.raises(ValueError, match="sampled at"):
        change(replace(longer, sample_rate_hz=2 * longer.sample_rate_hz))
