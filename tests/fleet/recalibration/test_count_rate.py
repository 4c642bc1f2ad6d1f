"""`recalibrate --count-rate`, from the laser runs to an image and its photons."""

import csv

import numpy as np
import pytest
import tiny_array
import venom_fleet
from tiny_array import LIVE, cli, statuses
from venom_fleet.fleet.catalog.models import load_estimators
from venom_fleet.fleet.errors import FleetError
from venom_fleet.model.recipe import FAST


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return tiny_array.simulate(tmp_path_factory.mktemp("light"), count_rate_hz=4000, seconds=0.1).parent


@pytest.fixture(scope="module")
def trained(tmp_path_factory, calibrated_home, tiny_recipe):
    """The tiny array after its models for lone pulses were succeeded."""
    with tiny_array.copy_home(calibrated_home, tmp_path_factory.mktemp("crowded") / "home") as home:
        options = "--recipe", tiny_recipe, "--count-rate", 4000, "--shared-backbone"
        result = cli(home, "recalibrate", "--cooldown", 1, *options)
        assert result.exit_code == 0, result.output
    return home.path


@pytest.fixture
def crowded_home(trained, tmp_path):
    with tiny_array.copy_home(trained, tmp_path / "home") as home:
        yield home


def estimators(home):
    names = {row.calibration_id: name for name, row in statuses(home).items() if row.calibration_id}
    with home.session() as session:
        return {names[key]: estimator for key, estimator in load_estimators(session, names)}


def test_the_gate_deploys_them_and_a_job_without_the_flag_trains_nothing(crowded_home, tiny_recipe):
    assert {
        name: each.tails.front_end.trigger.trained_gap for name, each in estimators(crowded_home).items()
    } == dict.fromkeys(LIVE, 500)
    again = venom_fleet.recalibrate(crowded_home, 1, recipe=tiny_recipe, shared_backbone=True)
    assert again.job is None


def test_a_recipe_without_a_count_rate_keeps_its_key():
    assert "count_rate_hz" not in FAST.model_dump(mode="json")


@pytest.mark.parametrize("rate", [-5, float("nan"), float("inf")])
def test_an_impossible_rate_is_refused(home, rate):
    with pytest.raises(FleetError, match="count rate"):
        venom_fleet.recalibrate(home, 1, count_rate_hz=rate)


def test_the_image_emulates_a_plain_stream(crowded_home, runs, tmp_path, unfollowed):
    venom_fleet.export(crowded_home, 1, tmp_path / "image")
    file = runs / "feedline1" / "10001_light.npz"
    result = cli(crowded_home, "emulate", file, "--image", tmp_path / "image", "--resonator", "10001")
    rows = [row for row in csv.DictReader(result.stdout.splitlines()) if row["flag"] == "0"]
    time_s, sigma_s, energy_ev = (
        np.array([float(row[key]) for row in rows]) for key in ("time_s", "time_sigma_s", "energy_ev")
    )

    with unfollowed():
        predicted = venom_fleet.predict(crowded_home, file, "10001")
    np.testing.assert_allclose(predicted.energy_ev[predicted.flag == 0], energy_ev, atol=1e-7)

    true = np.load(file)
    nearest = np.abs(time_s[:, None] - true["true_time_s"]).argmin(axis=1)
    assert len(rows) > 0.65 * len(true["true_time_s"])
    assert 0.7 < np.std((time_s - true["true_time_s"][nearest]) / sigma_s) < 1.4
    assert np.std(energy_ev - true["true_energy_ev"][nearest]) < 0.075


def test_predict_the_image_and_mlflow_agree_and_the_multi_pulse_fit_is_near(
    crowded_home, runs, tmp_path, monkeypatch, unfollowed
):
    import mlflow.pyfunc

    file = runs / "feedline1" / "10001_980nm.npz"
    network = venom_fleet.predict(crowded_home, file, "10001")
    venom_fleet.export(crowded_home, 1, tmp_path / "image")
    with unfollowed():
        np.testing.assert_array_equal(
            venom_fleet.predict_from_image(tmp_path / "image", file, "10001").energy_ev,
            venom_fleet.predict(crowded_home, file, "10001").energy_ev,
        )
    status = statuses(crowded_home)["10001"]
    monkeypatch.setenv("MLFLOW_TRACKING_URI", crowded_home.mlflow_uri)
    registered = mlflow.pyfunc.load_model(status.model_uri)
    np.testing.assert_array_equal(registered.predict(np.load(file)["traces"])["energy_ev"], network.energy_ev)

    peer = venom_fleet.predict(crowded_home, file, "10001", estimator="multi-pulse")
    both = (peer.flag == 0) & (network.flag == 0)
    assert both.mean() > 0.85
    assert 0 < np.std((peer.energy_ev - network.energy_ev)[both]) < 0.03


def test_a_model_for_lone_pulses_has_no_multi_pulse_fit(home, runs):
    with pytest.raises(FleetError, match="--count-rate"):
        venom_fleet.predict(home, runs / "feedline1" / "10001_980nm.npz", "10001", estimator="multi-pulse")


def test_a_night_keeps_the_count_rate_and_mends_a_drift(crowded_home, tmp_path):
    before = statuses(crowded_home)
    venom_fleet.ingest(
        crowded_home, tiny_array.simulate(tmp_path / "night", night=1, gains={"10003": 1.1}), 1
    )
    result = cli(crowded_home, "nightly", "--no-report")
    assert result.exit_code == 0, result.output
    after = statuses(crowded_home)
    assert [name for name in LIVE if after[name].calibration_id != before[name].calibration_id] == ["10003"]
    assert estimators(crowded_home)["10003"].tails


def test_a_rate_of_0_goes_back_to_lone_pulses(crowded_home, tiny_recipe):
    venom_fleet.recalibrate(crowded_home, 1, recipe=tiny_recipe, count_rate_hz=0, resonators=["10001"])
    assert [name for name, each in estimators(crowded_home).items() if not each.tails] == ["10001"]


def test_status_and_the_report_show_the_curve_as_synthetic(crowded_home, tmp_path):
    row = statuses(crowded_home)["10001"]
    assert row.count_rate_hz == 4000
    assert [(point["source"], point["rate_hz"]) for point in row.rate_curve] == [
        ("synthetic", rate) for rate in (1000, 2000, 4000)
    ]
    assert 1 > row.rate_curve[0]["kept"] > row.rate_curve[-1]["kept"] > 0.6
    assert row.rate_curve[0]["r"] == pytest.approx(row.r, abs=3 * row.r_error)
    output = cli(crowded_home, "status").stdout
    assert "4 trained for 4,000 photons a second" in output
    assert "Too few held-out laser photons overlap" in output

    venom_fleet.write_report(crowded_home, None, out=tmp_path / "report")
    assert any(
        '"count_rate_hz":4000' in file.read_text() for file in (tmp_path / "report").rglob("resonators/*")
    )


def test_the_study_sets_both_estimators_side_by_side(crowded_home, tmp_path):
    result = venom_fleet.study(crowded_home, "count-rate", "10001", seeds=1, budget=12_000, out=tmp_path)
    for name in ("venom", "multi-pulse"):
        kept = [row["kept_percent"] for row in result.rows if row["estimator"] == name]
        assert len(kept) == 5
        assert kept == sorted(kept, reverse=True)
        assert 90 < kept[0] < 100
    assert result.files[-1].stat().st_size > 10_000
