import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_boards import train
from venom_fleet.firmware_export.emulator import Emulator
from venom_fleet.firmware_export.errors import ImageError
from venom_fleet.firmware_export.image import Image
from venom_fleet.model.flags import PhotonFlag

SPACING_S = 1e-3


@pytest.fixture(scope="module")
def model(deployed):
    return deployed.model


@pytest.fixture(scope="module")
def crowded(resonator):
    """Photons at both ends of a short stream, and some that overlap."""
    arrival_s = 1e-6 * np.array([10, 400, 430, 900, 1300, 1305, 1700, 1800, 2200, 2480])
    return resonator.stream(2.5e-3, arrival_s, 1.2).samples


def run(model, chunks):
    emulator = Emulator(model)
    return np.concatenate([emulator.feed(chunk) for chunk in chunks])


@settings(max_examples=25)
@given(cuts=st.lists(st.integers(0, 5000), max_size=30).map(sorted))
def test_photons_do_not_depend_on_where_the_stream_is_cut(model, crowded, cuts):
    whole = run(model, [crowded])
    assert len(whole) >= 7
    assert run(model, np.split(crowded, cuts)).tobytes() == whole.tobytes()


def test_one_sample_at_a_time(model, crowded):
    assert run(model, crowded[:2500, None]).tobytes() == run(model, [crowded[:2500]]).tobytes()


def test_simulated_photons_are_recovered_as_well_as_from_triggered_records(model, resonator):
    rng = np.random.default_rng(0)
    arrival_s = SPACING_S * (np.arange(1, 301) + rng.uniform(-0.1, 0.1, 300))
    energy_ev = rng.uniform(1.0, 1.5, 300)
    photons = run(model, [resonator.stream(302 * SPACING_S, arrival_s, energy_ev).samples])

    assert len(photons) == 300
    assert np.abs(photons["time_s"] - arrival_s).max() < 2.5e-6
    assert np.mean(photons["flag"] == 0) > 0.95
    errors_ev = photons["energy_ev"] - energy_ev
    triggered_ev = (
        model.estimator.predict(resonator.records(energy_ev, samples=600).traces).energy_ev - energy_ev
    )
    assert abs(errors_ev.mean() - triggered_ev.mean()) < 0.015
    assert errors_ev.std() < min(1.15 * triggered_ev.std(), 0.5 * energy_ev.std())
    assert 0.6 < np.std(errors_ev / photons["sigma_ev"]) < 1.6


def test_noise_gives_no_photons(model, resonator):
    assert len(run(model, [resonator.stream(0.1, [], []).samples])) == 0


def test_a_model_trained_on_short_stamps_finds_the_photons_and_nothing_else(resonator):
    stamps = train(resonator.laser_runs(60, samples=127, trigger_index=8))
    arrival_s = SPACING_S * np.arange(1, 201)
    photons = run(stamps.model, [resonator.stream(202 * SPACING_S, arrival_s, 0.95).samples])
    np.testing.assert_allclose(photons["time_s"], arrival_s, atol=2.5e-6)


def test_two_close_photons_are_both_listed_and_flagged(model, resonator):
    photons = run(model, [resonator.stream(2e-3, [1e-3, 1.05e-3], 1.2).samples])
    np.testing.assert_allclose(photons["time_s"], [1e-3, 1.05e-3], atol=2.5e-6)
    assert np.all(photons["flag"] & PhotonFlag.PILE_UP)


def test_a_photon_from_the_image_is_the_prediction_for_its_record(sample, crowded):
    photons = run(Image.open(sample.folder).model("r9"), [crowded @ [1, 1j]])
    estimator = sample.assignments[9].deployed.model.span_estimator
    geometry = estimator.front_end.geometry
    photons = photons[photons["sample"] >= geometry.before]
    records = np.stack([crowded[at - geometry.before : at + geometry.after] for at in photons["sample"]])
    np.testing.assert_array_equal(photons["energy_ev"], estimator.predict(records).energy_ev)


def test_a_bad_chunk_is_refused_and_leaves_the_stream_as_it_was(model, crowded):
    emulator = Emulator(model)
    first = emulator.feed(crowded[:1000])
    for chunk, message in [
        (np.zeros(10), r"shape \(10,\); this channel takes \(samples, 2\)"),
        (np.zeros((2, 10)), "shape"),
        (np.float64(1), "shape"),
        (np.array([["1", "2"]]), "not numbers"),
    ]:
        with pytest.raises(ImageError, match=message):
            emulator.feed(chunk)
    assert np.concatenate([first, emulator.feed(crowded[1000:])]).tobytes() == run(model, [crowded]).tobytes()
