from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from venom_fleet.fleet.catalog.artifact import encode
from venom_fleet.model.calibration.calibrate import _trails_filter, calibrate
from venom_fleet.model.network.backend import evaluate
from venom_fleet.model.network.torch_network import Network
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.recipe import FAST, PAPER

BRIEF = FAST.with_settings({"training": {"pulses": 1000, "warm_pulses": 1000, "escalate": False}})
BRIEF_PAPER = PAPER.with_settings({"training": {"pulses": 1000}})


def photons(resonator, energy_ev, count=600):
    return resonator.records(np.full(count, energy_ev), seed=7).traces


def test_parallel_recurrent_and_fused_agree_within_10_microelectronvolts(ptsi_calibrated, ptsi_pulses):
    estimator = ptsi_calibrated.estimator
    windows, weights = (
        estimator.front_end.apply(ptsi_pulses.traces[::5]).samples,
        estimator.weights.dequantise(),
    )
    with torch.no_grad():
        outputs = [
            Network(weights)(torch.tensor(windows), mode).numpy() for mode in ("parallel", "recurrent")
        ]
    energies = [estimator.scale.energy(each) for each in (*outputs, evaluate(weights, windows))]
    assert np.ptp(energies, axis=0).max() < 10e-6


def test_it_matches_the_optimal_filter_without_bias_between_the_lines(ptsi_calibrated, ptsi_array):
    resonator, lines_ev = ptsi_array.resonator(0), ptsi_array.preset.lines_ev
    network, optimal_filter = ptsi_calibrated.estimator.energies, ptsi_calibrated.optimal_filter
    ratios = []
    for energy_ev in (lines_ev[1:] + lines_ev[:-1]) / 2:
        # One seed gives both the same noise, so their difference is the slope.
        low, high = photons(resonator, 0.99 * energy_ev), photons(resonator, 1.01 * energy_ev)
        both = np.array([[network(side), optimal_filter.predict(side)[0]] for side in (low, high)])
        sharpness = (both[1] - both[0]).mean(axis=1) / both.std(axis=2).mean(axis=0)
        ratios.append(sharpness[0] / sharpness[1])
        assert both[:, 0].mean() == pytest.approx(energy_ev, rel=0.015)
    assert np.mean(ratios) >= 0.98


@pytest.mark.parametrize("recipe", [BRIEF, BRIEF_PAPER], ids=["fast", "paper"])
def test_held_out_pulses_change_nothing_that_is_fitted(ptsi_array, recipe):
    pulses = ptsi_array.resonator(1).laser_runs(60)
    numbered = replace(pulses, traces=np.arange(len(pulses)))
    held_out = numbered.split(recipe.validation_fraction)[1].traces
    traces = pulses.traces.copy()
    traces[held_out] = ptsi_array.resonator(1).laser_runs(60, seed=1).traces[held_out]
    traces[held_out[::4]] //= 3
    first, second = calibrate(pulses, recipe), calibrate(replace(pulses, traces=traces), recipe)
    for fitted in ("estimator", "weights", "optimal_filter", "training"):
        assert encode(getattr(first, fitted)) == encode(getattr(second, fitted)), fitted
    assert first.score.r != second.score.r


def test_an_offset_between_laser_runs_does_not_help(ptsi_pulses, ptsi_calibrated):
    offset = (400 * ptsi_pulses.run[:, None, None] * [1, -1]).astype(np.int16)
    marked = replace(ptsi_pulses, traces=ptsi_pulses.traces + offset)
    plain, tempted = (calibrate(each, BRIEF, start=ptsi_calibrated.weights) for each in (ptsi_pulses, marked))
    # The offsets change each run's map a little. Recognising the runs by them would add 3% or more.
    assert tempted.score.r == pytest.approx(plain.score.r, rel=5e-3)
    np.testing.assert_allclose(
        tempted.estimator.energies(marked.traces), tempted.estimator.energies(ptsi_pulses.traces), atol=1e-4
    )


def test_the_papers_coordinates_hide_that_offset_too(ptsi_array):
    pulses = ptsi_array.resonator(1).laser_runs(60)
    estimator = calibrate(pulses, BRIEF_PAPER).estimator
    moved = estimator.energies(pulses.traces + np.int16([300, -500]))
    np.testing.assert_allclose(moved, estimator.energies(pulses.traces), atol=1e-3)


def test_fifty_pulses_give_a_model_with_wide_error_bars(ptsi_array, ptsi_calibrated):
    resonator = ptsi_array.resonator(0)
    pulses = resonator.laser_runs(15, contaminated=False)
    chosen = np.flatnonzero(np.arange(75) % 15 < np.repeat([15, 5, 10, 5, 15], 15))
    result = calibrate(pulses.select(chosen), FAST, start=ptsi_calibrated.weights)
    fresh = photons(resonator, 1.2)
    few, many = result.estimator.energies(fresh), ptsi_calibrated.estimator.energies(fresh)
    assert len(chosen) == 50
    assert few.mean() == pytest.approx(1.2, rel=0.03)
    assert few.std() < 1.4 * many.std()
    assert result.score.r_error / result.score.r > 4 * ptsi_calibrated.score.r_error / ptsi_calibrated.score.r


def test_kiloelectronvolts_and_volts_change_only_the_units(ptsi_array, ptsi_calibrated):
    pulses = ptsi_array.resonator(0).laser_runs(100)
    scaled = replace(pulses, traces=pulses.traces * 2.0**-20, energy_ev=pulses.energy_ev * 5000)
    plain, other = (calibrate(each, BRIEF, start=ptsi_calibrated.weights) for each in (pulses, scaled))
    fresh = photons(ptsi_array.resonator(0), 1.2)
    expected, found = plain.estimator.predict(fresh), other.estimator.predict(fresh * 2.0**-20)
    assert np.median(np.abs(found.energy_ev / 5000 - expected.energy_ev)) < 0.02
    assert found.sigma_ev.mean() / 5000 == pytest.approx(expected.sigma_ev.mean(), rel=0.1)


def test_a_one_signal_detector_with_negative_pulses_reaches_the_closed_form(ptsi_calibrated):
    rng, sample = np.random.default_rng(0), np.arange(700) - 300
    shape = np.exp(-sample.clip(0) / 60) - np.exp(-sample.clip(0) / 6)

    def records(energy_ev):
        return np.rint(30_000 - energy_ev[:, None] * shape + rng.normal(0, 150, (len(energy_ev), 700)))[
            ..., None
        ]

    energy_ev = np.repeat([1000.0, 1500.0, 2500.0], 150)
    pulses = Pulses(records(energy_ev).astype(np.uint16), energy_ev, np.zeros(450, int), 2e5)
    found = calibrate(pulses, FAST, start=ptsi_calibrated.weights).estimator.energies(
        records(np.full(2000, 2e3))
    )
    # The baseline is unknown, so only the part of the pulse that no constant explains carries information.
    least_sigma_ev = 150 / np.linalg.norm(shape - shape.mean())
    assert found.mean() == pytest.approx(2000, rel=0.005)
    assert found.std() == pytest.approx(least_sigma_ev, rel=0.1)


def test_masked_records_are_never_read(ptsi_array):
    pulses = ptsi_array.resonator(1).laser_runs(60)
    mask = np.arange(len(pulses)) % 3 > 0
    spoilt = np.where(mask[:, None, None], pulses.traces, pulses.traces[::-1])
    first, second = (
        calibrate(replace(pulses, traces=each, mask=mask), BRIEF) for each in (pulses.traces, spoilt)
    )
    assert encode(first) == encode(second)


def test_real_pulses_within_3_electronvolts(real_data):
    """A model-labelled transition-edge sensor, trained on the even records and tested on the odd."""
    run, noise = (np.load(real_data / "nist-tes" / f"chan1_{kind}.npz") for kind in ("pulses", "noise"))
    traces, energy_ev = run["traces"][..., None], run["energy_ev"]
    pulses = Pulses(traces, energy_ev, np.zeros(len(traces), int), float(run["sample_rate_hz"]))
    even = replace(pulses.select(np.arange(0, len(traces), 2)), noise=noise["traces"][..., None])
    errors = calibrate(even, FAST).estimator.energies(traces[1::2]) - energy_ev[1::2]
    assert np.nanmedian(np.abs(errors)) <= 3


@pytest.mark.parametrize(
    ("filter_ev", "reference_ev", "trails"), [(0.09, 0.09, True), (0.09, 0.1, False), (0.1, 0.09, False)]
)
def test_training_goes_on_only_if_the_reference_too_is_sharper(filter_ev, reference_ev, trails):
    truth_ev, noise = np.repeat([1.0, 1.5], 200), np.tile(np.random.default_rng(0).normal(size=200), 2)
    selection = Mock(
        filter_ev=truth_ev + filter_ev * noise, train=Mock(energy_ev=truth_ev, lines_ev=np.unique(truth_ev))
    )
    teacher = Mock(reference=lambda _: (truth_ev + reference_ev * noise, None))
    assert _trails_filter((truth_ev + 0.1 * noise)[:, None], selection, teacher) == trails
