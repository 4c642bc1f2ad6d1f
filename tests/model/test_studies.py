import tomllib

import numpy as np
import pytest
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.recipe import FAST, PAPER
from venom_fleet.model.simulation import INHF, PTSI, SimulatedArray
from venom_fleet.model.studies import STUDIES, tables
from venom_fleet.model.studies.trials import try_classical, try_network
from venom_fleet.model.studies.variants import Classical

RECIPE = FAST.with_settings({"validation_fraction": 0.6, "training": {"pulses": 8000, "escalate": False}})


@pytest.fixture(scope="module")
def pulses():
    return SimulatedArray(PTSI).resonator(0).laser_runs(700, samples=500)


@pytest.fixture(scope="module")
def selection(pulses):
    return select(pulses, RECIPE)


@pytest.fixture(scope="module")
def trial(selection):
    return try_network(selection, RECIPE)


def variant(study, name):
    return next(variant for variant in STUDIES[study].variants if variant.name == name)


@pytest.mark.parametrize("base", [FAST, PAPER], ids=["fast", "paper"])
@pytest.mark.parametrize("study", STUDIES)
def test_the_settings_of_every_row_are_a_recipe_file(study, base):
    for one in STUDIES[study].variants:
        recipe = one.in_network_unit(one.recipe(base, base.seed), INHF.lines_ev)
        assert base.with_settings(tomllib.loads(one.toml(recipe).replace("; ", "\n"))) == recipe


def test_a_trial_is_the_calibration_that_an_array_would_get(pulses, trial):
    calibrated = calibrate(pulses, RECIPE)
    assert (trial.score, trial.filter_score) == (calibrated.score, calibrated.filter_score)
    assert (trial.network.pulses, trial.network.on_floor) == (8000, 0)


def test_the_papers_floor_is_50_mev_in_any_coordinates(selection):
    floored = variant("uncertainty", "paper-floor")
    recipe = floored.in_network_unit(floored.recipe(RECIPE, 1), selection.train.lines_ev)
    facts = try_network(selection, recipe).network
    assert facts.sigma_floor_ev == pytest.approx(0.0498, abs=1e-4)
    assert facts.on_floor > 0.05


@pytest.mark.parametrize("kind", list(Classical))
def test_the_classical_estimators_are_serious(selection, kind):
    [row] = tables.networks({kind: [try_classical(selection, RECIPE, kind)]})
    assert row["vs_filter"] == pytest.approx(1, abs=0.08)
    assert row["bias_percent"] < 1.5


def test_pairing_narrows_the_error_and_seeds_do_not(trial):
    [once], [twice] = (tables.networks({"venom": [trial] * count}) for count in (1, 2))
    assert 0 < once["vs_filter_error"] < once["r_error"] / once["r"]
    assert (once["r_seed_sd"], twice["r_seed_sd"]) == (None, 0)
    assert (twice["r_error"], twice["vs_filter_error"]) == (once["r_error"], once["vs_filter_error"])


def test_the_papers_figure_gains_from_a_narrow_margin_and_ours_does_not(selection):
    names = ("energy:0", "energy:0.3")
    trials = {name: [try_network(selection, variant("edges", name).recipe(RECIPE, 1))] for name in names}
    narrow, wide = tables.edges(trials)
    for edge in ("low", "high"):
        assert narrow[f"{edge}_r_kde"] > 1.1 * wide[f"{edge}_r_kde"]
        assert narrow[f"{edge}_r"] < 1.03 * wide[f"{edge}_r"]


@pytest.mark.parametrize("count", [1, 3, 14])
def test_no_components_explain_more_than_the_singular_vectors(selection, count):
    flat = selection.windows.reshape(len(selection.windows), -1).astype(np.float64)
    squares = np.linalg.svd(flat - flat.mean(axis=0), compute_uv=False) ** 2
    plain, whitened = (
        selection.fit_generator(
            RECIPE.with_settings({"generator": {"components": count, "denoise": denoise}})
        )
        for denoise in (False, True)
    )
    assert plain.explained.sum() == pytest.approx(squares[:count].sum() / squares.sum())
    assert 0.5 * plain.explained.sum() < whitened.explained.sum() <= plain.explained.sum()


def test_a_bent_response_is_not_explained_more_than_once():
    selection = select(SimulatedArray(INHF).resonator(0).laser_runs(40), RECIPE)
    assert 0.8 < selection.fit_generator(RECIPE).explained.sum() < 1


def test_coverage_of_a_gaussian():
    figures = tables.calibration_of_sigma(np.random.default_rng(0).normal(size=200_000))
    np.testing.assert_allclose(list(figures.values()), [1, 0.683, 0.954, 0.997], atol=0.005)
