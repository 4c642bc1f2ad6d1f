from dataclasses import replace

import numpy as np
import pytest
import torch
from venom_fleet.model.calibration.correction import fit_energy_scale
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.network.weights import VENOM, Weights
from venom_fleet.model.recipe import FAST, PAPER
from venom_fleet.model.training.fitting import Fit, fit_adapter, fit_network, round_weights
from venom_fleet.model.training.optimiser import Optimiser
from venom_fleet.model.training.trainer import EnergyUnit, TrainingSet, train

SHORT = FAST.with_settings({"training": {"pulses": 15_000, "warm_pulses": 2000}})


@pytest.fixture(scope="module")
def generator(ptsi_array):
    """Of the calibrated resonator, in its next cooldown."""
    return select(ptsi_array.resonator(0, cooldown=2).laser_runs(300), FAST).fit_generator(FAST)


def fit(generator, recipe, start, trails_filter=False):
    return fit_network(TrainingSet(generator, recipe), recipe, start, lambda _: trails_filter)


def test_a_good_start_needs_little_training(generator, ptsi_calibrated):
    training = fit(generator, FAST, ptsi_calibrated.weights).training
    cold = fit(generator, FAST.with_settings({"training": {"escalate": False}}), None).training
    assert training.excess < cold.excess + 0.01
    assert training.pulses < cold.pulses / 3


def test_trailing_the_filter_buys_a_longer_round(generator, ptsi_calibrated):
    start = fit(generator, SHORT, ptsi_calibrated.weights).weights
    recipe = SHORT.with_settings({"training": {"pulses": 30_000}})
    content, trailing = (fit(generator, recipe, start, trails).training for trails in (False, True))
    assert trailing.escalation == "longer"
    assert trailing.pulses > content.pulses


@pytest.mark.parametrize("value", [0, np.nan], ids=["dead", "not a number"])
def test_a_hopeless_start_is_abandoned_for_a_cold_one(generator, value):
    training = fit(generator, SHORT, Weights(VENOM, np.full(VENOM.parameters, value, np.float32))).training
    assert training.escalation == "cold"
    assert training.excess < 0.06


def test_an_adapter_leaves_the_backbone_alone(generator, ptsi_calibrated):
    backbone, adapter = ptsi_calibrated.weights, [tensor.name for tensor in VENOM.tensors if tensor.adapter]
    adapted = fit_adapter(TrainingSet(generator, SHORT), SHORT, backbone, adapter).weights
    assert [
        name for name, values in adapted.tensors.items() if (values != backbone.tensors[name]).any()
    ] == adapter


def test_rounding_that_costs_resolution_is_trained_through(generator, ptsi_calibrated):
    training_set = TrainingSet(generator, SHORT)
    good = fit(generator, SHORT, ptsi_calibrated.weights)
    assert not round_weights(good, training_set, SHORT).training.quantisation_aware

    # One huge weight, on a unit that is shut off, leaves the rest of its tensor few levels.
    coarse = Weights(VENOM, good.weights.flat.copy())
    coarse.tensors["head0_bias"][0] = -1e4
    coarse, _ = train(coarse, training_set, SHORT.training, 4000, 2e-3)
    usual = coarse.tensors["head0_weight"].std()
    for step in np.arange(3, 7, 0.25):
        coarse.tensors["head0_weight"][0, 0] = 127 * step * usual
        if training_set.excess(coarse.rounded()) > training_set.excess(coarse) + 0.05:
            break
    unrounded = Fit(coarse, replace(good.training, excess=training_set.excess(coarse)))
    rounded = round_weights(unrounded, training_set, SHORT)
    plain = training_set.excess(coarse.rounded())
    assert rounded.training.quantisation_aware, (unrounded.training.excess, plain)
    assert rounded.training.excess < (unrounded.training.excess + plain) / 2
    np.testing.assert_array_equal(rounded.weights.rounded().flat, rounded.weights.flat)


def test_adamw_is_pytorchs():
    rng = np.random.default_rng(0)
    flat = Weights.initial(VENOM, rng).flat
    parameter = torch.nn.Parameter(torch.tensor(flat))
    theirs = torch.optim.AdamW([parameter], lr=1e-3, weight_decay=PAPER.training.weight_decay)
    ours = Optimiser(VENOM, [tensor.name for tensor in VENOM.tensors], PAPER.training)
    for gradient in rng.normal(size=(20, VENOM.parameters)).astype(np.float32):
        parameter.grad = torch.tensor(gradient)
        theirs.step()
        ours.step(flat, gradient, 1e-3)
    np.testing.assert_allclose(flat, parameter.detach().numpy(), atol=1e-5)


def test_the_correction_straightens_a_bent_scale_and_sizes_sigma():
    energy_ev = np.repeat([1.0, 1.3, 1.6, 2.0], 5000)
    measured = energy_ev + np.random.default_rng(0).normal(0, 0.02, len(energy_ev))
    bent = 0.03 + 1.02 * (measured - 1.5) - 0.04 * (measured - 1.5) ** 2
    outputs = np.stack([bent, np.full(len(bent), -3.0)], axis=1)
    scale = fit_energy_scale(outputs, energy_ev, EnergyUnit(1.5, 1.0), FAST, fitted_parameters=14)
    np.testing.assert_allclose(scale.energy(outputs), measured, atol=2e-3)
    np.testing.assert_allclose(scale.sigma(outputs), 0.02, rtol=0.03)


@pytest.mark.parametrize(("pulses", "enough"), [(100, 0.045), (2500, 0.035), (25_000, 0.026)])
def test_the_more_pulses_were_measured_the_nearer_a_warm_start_must_come(generator, pulses, enough):
    assert TrainingSet(replace(generator, pulses=pulses), FAST).good_excess == pytest.approx(enough)


def test_a_cold_start_that_ends_behind_the_filter_is_tried_from_other_weights(generator, monkeypatch):
    initial, seeds = Weights.initial, []

    def dead_at_first(architecture, rng):
        seeds.append(rng.bit_generator.seed_seq.entropy)
        weights = initial(architecture, rng)
        return replace(weights, flat=weights.flat * (len(seeds) > 1))

    monkeypatch.setattr(Weights, "initial", dead_at_first)
    assert fit(generator, SHORT, None, trails_filter=True).training.excess < 0.06
    assert seeds == [SHORT.seed, SHORT.seed + 1]
