import numpy as np
import pytest
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.calibration.choice import lead_on_overlaps
from venom_fleet.model.outcome import Reason
from venom_fleet.model.recipe import FAST

UNTRAINED = FAST.with_settings({"training": {"pulses": 300, "escalate": False}})


def test_a_network_that_ties_with_the_filter_is_the_best_estimator(ptsi_calibrated):
    assert ptsi_calibrated.best_estimator == "venom"
    assert ptsi_calibrated.best_score == ptsi_calibrated.score


def test_the_filter_takes_the_place_of_a_network_that_trails_it(ptsi_pulses):
    model = calibrate(ptsi_pulses, UNTRAINED)
    assert model.score.r < 0.95 * model.filter_score.r
    assert (model.best_estimator, model.best_score) == ("optimal-filter", model.filter_score)
    assert "the optimal filter is" in model.notes[-1]


def test_the_multi_pulse_fit_takes_the_place_of_a_network_for_a_count_rate(ptsi_array):
    model = calibrate(
        ptsi_array.resonator(0).laser_runs(100), UNTRAINED.with_settings({"count_rate_hz": 2500})
    )
    assert model.best_estimator == "multi-pulse"
    assert model.best_score.r == pytest.approx(model.filter_score.r, rel=0.1)


@pytest.mark.parametrize(("wider", "leads"), [(1.0, False), (1.015, False), (1.05, True)])
def test_only_a_clear_lead_on_overlaps_counts(wider, leads):
    rival, more, shared = *np.random.default_rng(1).standard_normal((2, 3000)), np.zeros(3000)
    assert bool(lead_on_overlaps(rival, rival + np.sqrt(wider**2 - 1) * more, shared)) == leads


def test_a_model_that_would_keep_no_photon_is_not_calibrated(ptsi_array):
    flagged = calibrate(
        ptsi_array.resonator(0).laser_runs(60), UNTRAINED.with_settings({"count_rate_hz": 1e9})
    )
    assert flagged.reason == Reason.POOR_MODEL
    assert "at 1e+09 photons a second it would keep 0%" in flagged.detail
