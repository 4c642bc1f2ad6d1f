"""Each archive holds a home and an image of one simulated resonator, as a release wrote them.

They are never made again. A release that changes a format adds an archive, and must still open the others.
"""

import json
import tarfile
from pathlib import Path

import mlflow
import numpy as np
import pytest
import venom_fleet
from sqlalchemy import text

ARCHIVES = sorted((Path(__file__).parent / "stored_formats").glob("*.tar.xz"))


@pytest.fixture(params=ARCHIVES, ids=lambda archive: archive.name)
def stored(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # where an older MLflow makes a database of its own on loading a model
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def assert_answers_as_it_did(stored, prediction, name):
    np.testing.assert_allclose(prediction.energy_ev, np.load(stored / "answers.npz")[name], atol=1e-5)


def test_the_home_is_whole_and_its_models_answer_as_they_did(stored):
    traces = np.load(stored / "answers.npz")["traces"]
    with venom_fleet.Home.open(stored / "home") as home:
        [resonator] = venom_fleet.status(home).resonators
        with np.load(stored / "answers.npz") as answers:
            names = sorted(set(answers) - {"traces", "fixed"})
        pulses = 200 if "multi-pulse" in names else 100
        assert (resonator.state, resonator.pulses, resonator.model_version) == ("calibrated", pulses, 1)
        for name in names:
            assert_answers_as_it_did(stored, venom_fleet.predict(home, traces, "10000", estimator=name), name)
        assert venom_fleet.doctor(home).healthy


def test_the_image_verifies_and_answers_as_it_did(stored):
    traces = np.load(stored / "answers.npz")["traces"]
    assert venom_fleet.verify(stored / "image").channels == 1
    assert_answers_as_it_did(
        stored, venom_fleet.predict_from_image(stored / "image", traces, "10000"), "venom"
    )


@pytest.mark.parametrize("stored", ARCHIVES[1:], ids=lambda archive: archive.name, indirect=True)
def test_the_fixed_point_image_verifies_and_answers_bit_for_bit(stored):
    answers = np.load(stored / "answers.npz")
    assert venom_fleet.verify(stored / "fixed").golden_vectors > 3
    found = venom_fleet.predict_from_image(stored / "fixed", answers["traces"], "10000")
    np.testing.assert_array_equal(found.energy_ev, answers["fixed"])


def test_mlflow_loads_its_version_and_answers_as_it_did(stored):
    with venom_fleet.Home.open(stored / "home") as home:
        [resonator] = venom_fleet.status(home).resonators
        client = mlflow.MlflowClient(home.mlflow_uri, home.mlflow_uri)
    model = mlflow.pyfunc.load_model(client.get_model_version_download_uri(resonator.model_name, "1"))
    assert_answers_as_it_did(stored, model.predict(np.load(stored / "answers.npz")["traces"]), "venom")


def test_recalibrate_finds_nothing_to_do(stored):
    with venom_fleet.Home.open(stored / "home") as home:
        with home.session() as session:
            recipe = venom_fleet.Recipe(**json.loads(session.scalar(text("SELECT recipe FROM jobs"))))
        result = venom_fleet.recalibrate(home, recipe=recipe)
    assert (result.job_id, result.up_to_date, result.summary.calibrated) == (None, 1, 1)
