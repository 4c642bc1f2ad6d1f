"""A detector that drifts keeps its photons and their energies."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mishaps import as_complex, as_traces
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.calibration.one_tone import at_one_tone
from venom_fleet.model.calibration.timeline import Moment, Timeline
from venom_fleet.model.measuring.meter import Meter
from venom_fleet.model.measuring.rows import joined
from venom_fleet.model.measuring.verdicts import Limits
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PTSI, SimulatedArray

RESONATOR, SAMPLES, LINE_EV = SimulatedArray(PTSI).resonator(1), 800, 1.265
RECIPE = FAST.with_settings({"training": {"pulses": 20_000, "escalate": False}})


def lasers(resonator, sweep=True, pulses=200):
    loop = resonator.sweep().fit() if sweep else None
    return replace(resonator.laser_runs(pulses, samples=SAMPLES), loop=loop)


@pytest.fixture(scope="module")
def dusk():
    return calibrate(lasers(RESONATOR), RECIPE)


def records(resonator, count=400):
    return resonator.records(np.full(count, LINE_EV), seed=5, samples=SAMPLES).traces


def measured(model, traces, name="venom"):
    return joined(list(Meter.for_calibration(model, name).recording([traces])))


def mean_ev(rows):
    assert np.mean(rows["flag"] == 0) > 0.93
    return rows["energy_ev"][rows["flag"] == 0].mean()


@pytest.mark.parametrize(("sweep", "within"), [(True, 0.03), (False, 0.1)])
def test_the_far_point_is_found(sweep, within):
    point = at_one_tone(lasers(RESONATOR, sweep), 0.2, Limits()).point
    assert point.swept == sweep
    assert point.unit / point.bend == pytest.approx(RESONATOR.far_point - point.rest, rel=within)


def test_a_sweep_of_another_resonator_is_not_used():
    other = SimulatedArray(PTSI).resonator(2).sweep().fit()
    tone = at_one_tone(replace(lasers(RESONATOR, pulses=60), loop=other), 0.2, Limits())
    assert not tone.point.swept
    assert "sweep was not used" in tone.notes[0]


@pytest.mark.parametrize("name", ["venom", "optimal-filter"])
@pytest.mark.parametrize("linewidths", [-0.1, 0.02, 0.1])
def test_every_estimator_follows_the_tone(dusk, name, linewidths):
    steady, moved = (records(RESONATOR.drifted(linewidths=each)) for each in (0, linewidths))
    assert abs(dusk.estimator.energies(moved).mean() / dusk.estimator.energies(steady).mean() - 1) > 0.02
    assert mean_ev(measured(dusk, moved, name)) == pytest.approx(
        mean_ev(measured(dusk, steady, name)), rel=0.01
    )


def test_a_steady_detector_is_read_exactly_as_an_image_reads_it(dusk):
    traces = records(RESONATOR)
    np.testing.assert_array_equal(
        measured(dusk, traces)["energy_ev"], dusk.estimator.predict(traces).energy_ev
    )


def test_a_hard_driven_resonator_is_followed_by_its_sweep():
    driven = RESONATOR.driven(0.3)
    model = calibrate(lasers(driven), RECIPE, start=None)
    steady, moved = (mean_ev(measured(model, records(driven.drifted(linewidths=each)))) for each in (0, 0.08))
    assert moved == pytest.approx(steady, rel=0.015)


def test_a_tone_that_slides_is_followed_through_records_and_a_stream(dusk):
    sliding = RESONATOR.sliding(linewidths=0.06)
    meter = Meter.for_calibration(dusk)
    stream = sliding.stream(0.6, np.arange(1, 600) * 1e-3, LINE_EV).samples
    for rows in (measured(dusk, records(sliding, 600)), joined([meter.feed(stream), meter.finish()])):
        first, _, last = map(mean_ev, np.array_split(rows, 3))
        assert last == pytest.approx(first, rel=0.015)


def test_hum_on_the_sky_alone_costs_no_photons(dusk):
    stream = RESONATOR.stream(0.3, np.arange(1, 300) * 1e-3, LINE_EV).samples
    hum = (
        0.1 * abs(dusk.estimator.operating_point.unit) * np.sin(2 * np.pi * 60 * np.arange(len(stream)) / 2e6)
    )
    found = []
    for samples in (stream, stream + hum[:, None] * [0.6, 0.8]):
        meter = Meter.for_calibration(dusk)
        found.append(mean_ev(joined([meter.feed(samples), meter.finish()])))
    assert found[1] == pytest.approx(found[0], rel=0.01)


@pytest.mark.parametrize("gain", [0.93, 0.95])
def test_a_change_of_gain_in_bright_light_with_stray_nan_is_undone(dusk, gain):
    samples, found = RESONATOR.light(0.3, 2500, LINE_EV).samples.astype(np.float32), []
    samples[::4000] = np.nan
    for factor in (1, gain):
        meter = Meter.for_calibration(dusk)
        rows = joined([meter.feed(samples * np.float32(factor)), meter.finish()])
        found.append(rows["energy_ev"][rows["flag"] == 0])
    assert len(found[1]) > 0.95 * len(found[0]) > 150
    assert found[1].mean() == pytest.approx(found[0].mean(), rel=0.012)
    assert "gain has changed" in meter.notes[-2] + meter.notes[-1]


@pytest.mark.parametrize("gain", [1, 0.95, 0.89])
def test_a_changed_attenuator_is_undone_in_files_of_five_that_are_judged_together(dusk, gain):
    files = np.split(as_traces(gain * as_complex(records(RESONATOR, 100))), 20)
    evidence = [Meter.for_calibration(dusk).evidence(file) for file in files]
    meters = (Meter.for_calibration(dusk).beside(evidence[:n] + evidence[n + 1 :]) for n in range(20))
    rows = joined(
        [rows for meter, file in zip(meters, files, strict=True) for rows in meter.recording([file])]
    )
    assert mean_ev(rows) == pytest.approx(mean_ev(measured(dusk, records(RESONATOR, 100))), rel=0.015)


def test_the_gain_is_interpolated_between_two_calibrations(dusk):
    dawn = calibrate(lasers(RESONATOR.drifted(0.96, linewidths=0.08)), RECIPE, start=dusk.weights)
    moments = [Moment(0, dusk), Moment(36_000, dawn)]
    at_dusk = mean_ev(measured(dusk, records(RESONATOR)))
    for model in (dusk, dawn):
        rows = measured(model, records(RESONATOR.drifted(0.98, linewidths=0.04)))
        undated, timeline = rows.copy(), Timeline(model, moments)
        Timeline(model, moments).correct(undated, None)
        np.testing.assert_array_equal(undated["energy_ev"], rows["energy_ev"])
        timeline.correct(rows, 18_000)
        assert abs(mean_ev(undated) / at_dusk - 1) > 0.012
        assert mean_ev(rows) == pytest.approx(at_dusk, rel=0.007)
        assert model.scale_error < timeline.error < 0.02


def test_the_error_grows_beyond_the_last_lasers(dusk):
    errors = []
    for hours in (0, 9):
        timeline = Timeline(dusk, [Moment(0, dusk)])
        timeline.correct(measured(dusk, records(RESONATOR, 100)), hours * 3600)
        errors.append(timeline.error)
    assert errors[1] > 2 * errors[0]


def test_one_signal_is_corrected_by_its_level():
    rng, time = np.random.default_rng(0), np.arange(240) - 120

    def sensor(energy_ev, level):
        pulse = np.exp(-time.clip(0) / 20) * (time >= 0) * (energy_ev * (1 - 0.5 * level))[:, None]
        return (1000 * (3 + level[:, None] + pulse / 2) + rng.normal(0, 2, pulse.shape))[..., None]

    energy_ev = rng.choice([1.0, 1.5, 2.0], 900)
    pulses = Pulses(
        sensor(energy_ev, 0.004 * np.sin(np.arange(900) / 60)), energy_ev, np.zeros(900, int), 1e6
    )
    model, late = calibrate(pulses, RECIPE), sensor(np.full(200, 1.5), np.full(200, 0.02))
    assert model.optimal_filter.predict(late)[0].mean() == pytest.approx(1.485, abs=0.003)
    assert mean_ev(measured(model, late, "optimal-filter")) == pytest.approx(1.5, abs=0.003)


def test_a_real_sensor_keeps_its_photons_and_lines_two_hours_on(real_data):
    command = [sys.executable, "-m", "benchmarks.real_drift", real_data, "--set", "nist-events"]
    done = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("index", [0, 2])
def test_stamps_that_end_early_show_their_loop(index):
    resonator = SimulatedArray(PTSI).resonator(index)
    tone = at_one_tone(resonator.laser_runs(100, samples=127, trigger_index=8), 0.2, Limits())
    assert tone.unfollowed == ()
    assert tone.point.unit / tone.point.bend == pytest.approx(resonator.far_point - tone.point.rest, rel=0.15)
