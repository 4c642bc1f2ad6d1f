"""What is fitted to laser runs, against the simulator's own numbers, and against runs with real overlaps."""

from dataclasses import replace

import numpy as np
import pytest
from crowded_light import RECIPE, RESONATOR, calibrated, light, photons, truth
from venom_fleet.model.calibration.calibrate import calibrate, training_set_for
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.crowding.stream import TailStream
from venom_fleet.model.outcome import Flagged
from venom_fleet.model.simulation import INHF, PTSI, SimulatedArray, SimulatedResonator

WARM = RECIPE.with_settings({"training": {"warm_pulses": 2000}})


@pytest.fixture(scope="module")
def plain():
    """The typical resonator, without the physics that the fit lacks."""
    return training_set_for(select(SimulatedResonator(PTSI, PTSI.physics).laser_runs(200), RECIPE), RECIPE)


def test_the_fit_finds_the_simulators_response_and_noise(plain):
    physics, response, top_ev = PTSI.physics, plain.front_end.response, PTSI.lines_ev[-1]
    detuning = physics.detuning_per_ev * top_ev
    assert response.bend == pytest.approx(detuning * (physics.dissipation_ratio + 1j), abs=0.06)
    assert 1 / response.decay_rate == pytest.approx(physics.lifetime_s * 2e6, rel=0.05)
    assert response.recombination == pytest.approx(physics.recombination_per_ev * top_ev, abs=0.1)
    assert abs(response.memory_re) < 0.04
    amplifier = physics.amplifier_noise * 1e3 * abs(physics.gain_counts * response.gain)
    assert np.sqrt(plain.scenes.noise.outer[-5:].mean()) == pytest.approx(amplifier, rel=0.05)
    # Two-level systems detune, and a pulse detunes and adds loss.
    turn = np.angle(plain.scenes.noise.direction**2) / 2
    assert turn == pytest.approx(np.arctan(physics.dissipation_ratio), abs=0.06)


def test_linearised_pulses_add(plain):
    quiet = replace(PTSI.physics, tls_noise=0, amplifier_noise=1e-7, phonon_scatter_ev=0, position_scatter=0)
    resonator, raw, linear = SimulatedResonator(PTSI, quiet), [], []
    for arrival_s in ([1e-3], [1.02e-3], [1e-3, 1.02e-3]):
        samples = resonator.stream(1.2e-3, arrival_s, 1.5).samples
        raw.append(samples - samples[0])
        TailStream(plain.front_end, 2).feed(samples, linear)

    def excess(signals):
        first, second, both = (each[2060:2200] @ [1, 1j] for each in signals)
        return np.abs(both - first - second).max() / np.abs(second).max()

    assert excess(linear) < 0.05
    assert excess(raw) > 0.5


def test_the_multi_pulse_fits_variance_is_that_of_its_errors(plain):
    made = plain.synthetic(2000, 0.003, PTSI.lines_ev)
    which = np.flatnonzero(made.single & (made.found.edges["after"] > 8) & (made.found.edges["lead"] > 4))
    amplitude, variance = made.fitted(plain.multi_pulse, which).T
    absorbed = made.scene.absorbed[made.photon[which]]
    pulls = (amplitude - absorbed * amplitude.sum() / absorbed.sum()) / np.sqrt(variance)
    assert 1.4826 * np.median(np.abs(pulls)) == pytest.approx(1, abs=0.08)


def test_the_multi_pulse_fit_gains_by_knowing_that_a_quiescent_point_was_tracked():
    recipe = RECIPE.with_settings({"count_rate_hz": 1000})
    scenes = training_set_for(select(SimulatedResonator(INHF, INHF.physics).laser_runs(60), recipe), recipe)
    made = scenes.synthetic(600, 0.0005, INHF.lines_ev[-1:])
    which = np.flatnonzero(made.single & (made.found.edges["after"] > 40) & (made.found.edges["lead"] > 12))
    absorbed = made.scene.absorbed[made.photon[which]]
    tracked = np.std(made.fitted(scenes.multi_pulse, which)[:, 0] / absorbed)
    made.found.edges["tracked"] = False
    assert tracked < 0.97 * np.std(made.fitted(scenes.multi_pulse, which)[:, 0] / absorbed)


def bright_runs(second_gain=1.0):
    """A third of the records hold a second photon, whose energy is `second_gain` times its label."""
    pulses, rng = RESONATOR.laser_runs(300), np.random.default_rng(0)
    piled = np.flatnonzero(rng.random(len(pulses)) < 0.35)
    first_s = 1e-3 * np.arange(1, len(piled) + 1) - 0.5e-6
    arrival_s = np.r_[first_s, first_s + rng.uniform(25e-6, 110e-6, len(piled))]
    energy_ev = np.r_[pulses.energy_ev[piled], second_gain * pulses.energy_ev[piled]]
    samples = RESONATOR.stream(first_s[-1] + 1e-3, arrival_s, energy_ev).samples
    pulses.traces[piled] = samples[2000 * np.arange(1, len(piled) + 1)[:, None] + np.arange(-720, 560)]
    return pulses


def test_real_overlaps_give_a_measured_point_and_mend_what_the_fit_gets_wrong():
    right, wrong = (calibrate(bright_runs(gain), WARM, start=calibrated().weights) for gain in (1, 1.06))
    assert {point.source for point in calibrated().count_rate.curve} == {"synthetic"}
    measured = right.count_rate.curve[-1]
    assert (measured.source, measured.rate_hz) == ("measured", pytest.approx(0.35 / 515e-6, rel=0.25))
    assert abs(measured.bias) < 3 * measured.bias_error
    assert measured.r == pytest.approx(right.score.r, rel=0.3)
    # Photons on tails that read 6% high are what a detector unlike the fitted one would give.
    assert wrong.estimator.tails.correction.shift < right.estimator.tails.correction.shift - 0.15


def test_a_detector_with_one_signal():
    def along(traces):
        return np.float32(traces @ peak / (peak @ peak))[..., None]

    pulses = RESONATOR.laser_runs(200)
    peak = pulses.traces[:, 730].mean(axis=0) - pulses.traces[:, 0].mean(axis=0)
    model = calibrate(
        replace(pulses, traces=along(pulses.traces)),
        WARM.with_settings({"training": {"warm_pulses": 8000}}),
        start=calibrated().weights,
    )
    assert not isinstance(model, Flagged), model
    stream = light()
    for name in ("venom", "multi-pulse"):
        rows = photons(along(stream.samples), name, model)
        kept = rows[rows["flag"] == 0]
        error_ev = kept["energy_ev"] - truth(kept, stream)[1]
        assert len(kept) > 0.65 * len(stream.arrival_s)
        assert abs(error_ev.mean()) < 0.015
        assert 0.85 < np.std(error_ev / kept["sigma_ev"]) < 1.2


def test_the_rich_physics_has_a_slower_decay_that_one_time_constant_lacks():
    for preset in (PTSI, INHF):
        levels = []
        for each in (preset, preset.rich):
            quiet = replace(
                each.physics, tls_noise=0, amplifier_noise=0, phonon_scatter_ev=0, position_scatter=0
            )
            z = SimulatedResonator(each, quiet).stream(8 * quiet.lifetime_s, [1e-5], 1.0).samples @ [1, 1j]
            levels.append(abs(z[round((1e-5 + 6 * quiet.lifetime_s) * each.sample_rate_hz)] - z[0]))
        assert levels[1] > 3 * levels[0]


def test_continuous_light_has_its_rate():
    stream = SimulatedArray(PTSI).resonator(0).light(0.2, 5000, [1.0, 1.5])
    assert len(stream.arrival_s) == pytest.approx(1000, abs=100)
    assert np.diff(stream.arrival_s).std() == pytest.approx(2e-4, rel=0.15)
    assert set(stream.energy_ev) == {1.0, 1.5}
