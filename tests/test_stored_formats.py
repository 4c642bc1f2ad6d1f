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


def mixed_records(traces):
    """A file in which a few records earn each flag."""
    records = np.array(traces, np.float32)
    rest = records[:, :20].mean(axis=(0, 1))
    pulses = records - rest
    records[0, 30:] += pulses[1, :-30]
    records[1] = rest + 0.05 * pulses[1]
    records[2] = records[2].clip(*(rest + 0.5 * extreme(pulses[2], axis=0) for extreme in (np.min, np.max)))
    records[3] = rest + 1.6 * pulses[3]
    records[4] += 0.2 * np.abs(pulses).max()
    records[5] = rest + pulses[5] @ [[0.97, 0.24], [-0.24, 0.97]]
    records[6] += np.random.default_rng(0).normal(size=records[6].shape) * 3 * pulses[6, :20].std()
    return records


def every_answer(stored):
    """By each estimator and image of an unpacked archive, for `mixed_records`."""
    with np.load(stored / "answers.npz") as answers:
        records, names = mixed_records(answers["traces"]), sorted(set(answers) - {"traces", "fixed", "image"})
    with venom_fleet.Home.open(stored / "home") as home:
        found = {name: venom_fleet.predict(home, records, "10000", estimator=name) for name in names}
    for name in ("image", "fixed"):
        if (stored / name).exists():
            found[name] = venom_fleet.predict_from_image(stored / name, records, "10000")
    return {
        f"{name} {column}": values for name, each in found.items() for column, values in vars(each).items()
    }


def test_energies_sigmas_and_flags_are_those_that_were_released(stored, request):
    """Each archive's `.answers.npz` is `every_answer` as its release gave it, or as 0.2.0 did for 0.1.0."""
    archive, found = request.node.callspec.params["stored"], every_answer(stored)
    with np.load(str(archive).replace(".tar.xz", ".answers.npz")) as released:
        assert len(np.unique(released["venom flag"])) > 3
        for name, values in released.items():
            np.testing.assert_allclose(found[name], values, atol=1e-5, err_msg=name)


def test_the_home_is_whole_and_its_models_answer_as_they_did(stored):
    traces = np.load(stored / "answers.npz")["traces"]
    with venom_fleet.Home.open(stored / "home") as home:
        [resonator] = venom_fleet.status(home).resonators
        with np.load(stored / "answers.npz") as answers:
            names = sorted(set(answers) - {"traces", "fixed", "image"})
        pulses = 200 if "multi-pulse" in names else 100
        assert (resonator.state, resonator.pulses, resonator.model_version) == ("calibrated", pulses, 1)
        for name in names:
            assert_answers_as_it_did(stored, venom_fleet.predict(home, traces, "10000", estimator=name), name)
        assert venom_fleet.doctor(home).healthy


def test_the_image_verifies_and_answers_as_it_did(stored):
    traces = np.load(stored / "answers.npz")["traces"]
    assert venom_fleet.verify(stored / "image").channels == 1
    # From model 3 on, the home's model follows drift and its image does not.
    name = "image" if "image" in np.load(stored / "answers.npz") else "venom"
    assert_answers_as_it_did(stored, venom_fleet.predict_from_image(stored / "image", traces, "10000"), name)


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
