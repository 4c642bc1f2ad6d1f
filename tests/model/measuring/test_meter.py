import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from crowded_light import RATE_HZ, RESONATOR, calibrated, light, listed, photons, truth
from venom_fleet.fleet.deployment.predict import predict_with
from venom_fleet.model.flags import PhotonFlag
from venom_fleet.model.measuring.meter import Meter, measure_records
from venom_fleet.model.simulation import PTSI, SimulatedArray

ESTIMATORS = ("venom", "optimal-filter", "multi-pulse")


@pytest.mark.parametrize("name", ["venom", "multi-pulse"])
def test_photons_on_tails_are_kept_with_honest_energies_and_times(name):
    stream = light()
    rows = photons(stream.samples, name)
    kept = rows[rows["flag"] == 0]
    arrival, energy_ev = truth(kept, stream)
    pulls = (kept["energy_ev"] - energy_ev) / kept["sigma_ev"]

    assert 0.975 < len(rows) / len(stream.arrival_s) <= 1
    assert len(kept) > 0.72 * len(stream.arrival_s)
    assert abs(np.mean(kept["energy_ev"] / energy_ev) - 1) < 0.008
    assert np.std(kept["energy_ev"] - energy_ev) < 0.062
    assert 0.9 < pulls.std() < 1.12
    assert np.mean(np.abs(pulls) > 4) < 0.005
    assert abs(np.mean(kept["arrival"] - arrival)) < 0.2
    assert np.std(kept["arrival"] - arrival) < 0.35
    assert 0.85 < np.std((kept["arrival"] - arrival) / kept["arrival_sigma"]) < 1.15


def test_the_filter_of_such_a_model_still_flags_photons_on_tails():
    rows = photons(light().samples, "optimal-filter")
    assert 0.02 < np.mean(rows["flag"] == 0) < 0.2


@pytest.mark.parametrize("name", ESTIMATORS)
def test_rows_do_not_depend_on_the_blocks(name):
    samples, rng = light().samples, np.random.default_rng(0)
    cuts = np.sort(np.r_[rng.integers(len(samples), size=40), 5000 + np.arange(300)])
    in_blocks = listed(Meter.for_calibration(calibrated(), name), np.split(samples, cuts))
    assert len(in_blocks) > 2048
    assert in_blocks.tobytes() == photons(samples, name).tobytes()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_meter_holds_no_more_for_having_been_fed_more(name):

    meter, samples, held = Meter.for_calibration(calibrated(), name), light().samples, []
    tracemalloc.start()
    for _ in range(4):
        meter.feed(samples)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] < held[0] + samples.nbytes


def unfollowing(model):
    """As an image holds it, or an earlier release stored it."""
    return replace(model, estimator=replace(model.estimator, operating_point=None))


@pytest.mark.parametrize("follows", [False, True])
def test_a_slow_drift_is_tracked(follows):
    """The follower cannot wholly tell this offset from a detuning, and says by how much."""
    stream = light(drift=0.012 + 0.006j)
    rows = photons(stream.samples, model=calibrated() if follows else unfollowing(calibrated()))
    late = rows[len(rows) * 2 // 3 :]
    kept = late[late["flag"] == 0]
    assert len(kept) > 0.7 * len(late)
    assert kept["drift_error"].max() < 0.015
    stated = np.hypot(0.01, kept["drift_error"].mean())
    assert abs(np.mean(kept["energy_ev"] / truth(kept, stream)[1]) - 1) < stated


def test_two_photons_within_a_rise_time_are_flagged_and_two_further_apart_are_both_measured():
    first_s = 1e-3 * np.arange(1, 101)
    for apart_s, rows_each, flagged in ((0.3e-6, 1, 1), (4e-6, 2, 1), (7e-6, 2, 1), (80e-6, 2, 0)):
        rows = photons(RESONATOR.stream(0.102, np.r_[first_s, first_s + apart_s], 1.1).samples)
        assert len(rows) == pytest.approx(100 * rows_each, abs=5)
        assert np.mean(rows["flag"] != 0) == pytest.approx(flagged, abs=0.1)


def test_noise_gives_no_photons():
    meter = Meter.for_calibration(calibrated())
    assert len(listed(meter, [RESONATOR.stream(0.2, [], []).samples])) == 0
    assert meter.notes == []


def test_light_brighter_than_the_training_is_flagged_but_for_its_lone_photons():
    assert not np.any(photons(light().samples)["flag"] & PhotonFlag.TOO_BRIGHT)
    meter = Meter.for_calibration(calibrated())
    rows = listed(meter, [light(2 * RATE_HZ).samples])[300:]
    gaps = np.diff(rows["sample"])
    lone, crowded = rows[1:-1][(gaps[:-1] > 500) & (gaps[1:] > 250)], rows[1:-1][gaps[:-1] < 350]
    assert np.mean(crowded["flag"] & PhotonFlag.TOO_BRIGHT != 0) > 0.97
    assert len(lone) > 20
    assert np.mean(lone["flag"] == 0) > 0.8
    assert "brighter than the model was trained for" in meter.notes[-1]


def changed(samples, factor):
    z = samples @ [1, 1j] * factor
    return np.stack([z.real, z.imag], axis=-1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda samples: changed(samples, np.exp(1j)), "has rotated"),
        (lambda samples: changed(samples, 0.75), "gain has changed"),
        (lambda samples: samples[:, ::-1], "I and Q are swapped"),
        (
            lambda _: SimulatedArray(PTSI).resonator(1).light(0.1, RATE_HZ, 1.2).samples,
            "not the calibration's",
        ),
    ],
)
def test_a_stream_that_is_not_the_calibrations_has_no_photon_with_flag_0(change, cause):
    meter = Meter.for_calibration(calibrated())
    assert np.all(listed(meter, [change(light().samples[:200_000])])["flag"] != 0)
    assert cause in meter.notes[0]


@pytest.mark.parametrize("factor", [np.exp(0.1j), np.exp(-0.04j), 0.89, 1.05])
def test_a_small_change_in_bright_light_is_undone_or_else_flagged(factor):
    samples = light().samples[:400_000]
    found, usual = (rows[rows["flag"] == 0] for rows in map(photons, (changed(samples, factor), samples)))
    assert len(found) > 0.95 * len(usual)
    assert found["energy_ev"].mean() == pytest.approx(usual["energy_ev"].mean(), rel=0.015)
    assert np.all(photons(changed(samples, factor), model=unfollowing(calibrated()))["flag"] != 0)


def test_excess_noise_has_one_flag_whatever_the_model(ptsi_array, ptsi_calibrated):
    for resonator, model in ((RESONATOR, calibrated()), (ptsi_array.resonator(0), ptsi_calibrated)):
        samples = resonator.stream(0.1, np.arange(1, 99) * 1e-3, 1.2).samples
        noise = np.random.default_rng(0).normal(size=samples.shape) * samples[:1500].std(axis=0)
        assert np.mean(photons(samples + 0.7 * noise, model=model)["flag"] == 0) > 0.8
        assert np.all(photons(samples + 1.5 * noise, model=model)["flag"] & PhotonFlag.OPERATING_POINT)


def test_every_model_lists_a_photon_at_a_streams_end_and_passes_over_gaps(ptsi_array, ptsi_calibrated):
    for resonator, model in ((RESONATOR, calibrated()), (ptsi_array.resonator(0), ptsi_calibrated)):
        samples = resonator.stream(0.03, [5e-3, 12e-3, 17e-3, 25e-3, 29.985e-3], 1.2).samples.astype("f4")
        samples[20_000:26_000], samples[32_000:36_000] = np.nan, samples[32_000]
        meter = Meter.for_calibration(model, "venom")
        rows = listed(meter, np.array_split(samples, 7))
        np.testing.assert_allclose(rows["arrival"], [10_000, 50_000, 59_970], atol=3)
        assert (rows["flag"] != 0).tolist() == [False, False, True]
        assert meter.lost == 10_000
        np.testing.assert_allclose(meter.live, [(0, 20_000), (26_000, 32_000), (36_000, 60_000)], atol=600)


def test_a_model_for_lone_pulses_judges_a_stream_too(ptsi_array, ptsi_calibrated):
    samples = ptsi_array.resonator(0).light(0.3, 500, PTSI.lines_ev).samples
    assert np.mean(photons(samples, model=ptsi_calibrated)["flag"] == 0) > 0.6
    meter = Meter.for_calibration(ptsi_calibrated)
    assert np.all(listed(meter, [changed(samples, 0.8)])["flag"] != 0)
    assert "gain has changed" in meter.notes[0]
    meter = Meter.for_calibration(ptsi_calibrated)
    assert len(listed(meter, [-samples])) == 0
    assert "In this stream, the I/Q plane has rotated" in meter.notes[0]
    with pytest.raises(ValueError, match="--count-rate"):
        Meter.for_calibration(ptsi_calibrated, "multi-pulse")


def test_the_filter_flags_a_pulse_that_only_its_longer_span_reads(ptsi_array, ptsi_calibrated):
    first_s, geometry = 2e-3 * np.arange(1, 41), ptsi_calibrated.estimator.front_end.geometry
    apart_s = (ptsi_calibrated.optimal_filter.span.before + geometry.after // 4) / 2e6
    samples = ptsi_array.resonator(0).stream(0.083, np.r_[first_s, first_s + apart_s], 1.2).samples
    network, matched = (photons(samples, name, ptsi_calibrated)["flag"] for name in ESTIMATORS[:2])
    assert np.mean(network == 0) > 0.9 < np.mean(matched[::2] == 0)
    assert np.all(matched[1::2] & PhotonFlag.PILE_UP)


def test_clipped_pulses_are_flagged():
    samples = RESONATOR.stream(0.05, 1e-3 * np.arange(1, 49), 1.5).samples
    rest, reach = np.median(samples, axis=0), 0.7 * np.abs(samples - np.median(samples, axis=0)).max()
    rows = photons(samples.clip(rest - reach, rest + reach))
    assert np.sum(rows["flag"] & PhotonFlag.SATURATED != 0) >= 48
    assert not np.any(photons(samples)["flag"] & PhotonFlag.SATURATED)


@pytest.mark.parametrize("name", ["venom", "multi-pulse"])
@pytest.mark.parametrize("apart_s", [-120e-6, 60e-6])
def test_a_record_of_two_photons_gives_two_rows_and_one_prediction(name, apart_s):
    model, traces = calibrated(), RESONATOR.records(np.full(200, 1.2), separation_s=apart_s).traces
    rows = np.concatenate(list(Meter.for_calibration(model, name).recording([traces])))
    own, other = rows[rows["primary"]], rows[~rows["primary"]]

    assert own["record"].tolist() == other["record"].tolist() == list(range(200))
    assert np.median(other["arrival"] - own["arrival"]) == pytest.approx(apart_s * 2e6, abs=0.15)
    assert np.mean(rows["flag"] == 0) > 0.85
    assert rows["energy_ev"].mean() == pytest.approx(1.2, rel=0.012)
    one_each = predict_with(Meter.for_calibration(model, name), traces)
    np.testing.assert_array_equal(one_each.energy_ev, own["energy_ev"])


def test_records_are_realigned_and_one_of_nan_keeps_its_row():
    traces = RESONATOR.records(np.full(40, 1.2), trigger_index=700).traces.astype(np.float32)
    traces[3, 5] = np.nan
    meter = Meter.for_calibration(calibrated())
    [rows] = meter.recording(np.split(traces, [7]), 700)
    assert meter.late == -20
    assert rows["record"].tolist() == list(range(40))
    assert np.median(rows["arrival"]) == pytest.approx(699, abs=0.4)
    assert np.flatnonzero(np.isnan(rows["energy_ev"])).tolist() == [3]


@pytest.mark.parametrize("factor", [np.exp(0.1j), 0.89])
def test_records_that_are_not_the_calibrations_are_flagged_one_by_one(factor):
    estimator = calibrated().estimator
    for apart_s in (np.nan, -100e-6):
        traces = RESONATOR.records(np.full(100, 1.2), separation_s=apart_s).traces
        assert np.mean(estimator.predict(changed(traces, factor)).flag == 0) <= 0.02


def test_records_of_bright_light_are_measured_without_a_false_alarm():
    stream, estimator = light(), calibrated().estimator
    at = np.rint(stream.arrival_s[20:620] * 2e6).astype(int) + 1
    measured = measure_records(estimator, [stream.samples[at[:, None] + np.arange(-720, 560)]])
    kept = measured.prediction.flag == 0
    assert kept.mean() > 0.45
    assert abs(np.mean((measured.prediction.energy_ev / stream.energy_ev[20:620])[kept]) - 1) < 0.015


def test_an_empty_record_has_a_row_that_says_so():
    estimator = calibrated().estimator
    assert np.all(estimator.predict(RESONATOR.noise(20)).flag & PhotonFlag.EMPTY)
