from dataclasses import replace

import numpy as np
import pytest
from venom_fleet.model.simulation import PTSI, SimulatedArray, SimulatedResonator, Wander

SILENT = dict(tls_noise=0, amplifier_noise=0, phonon_scatter_ev=0, position_scatter=0, jitter_samples=0)
QUIET = SimulatedResonator(PTSI, replace(PTSI.physics, **SILENT, offset_counts=300j))


def loss_and_detuning(resonator, traces):
    """1 + loss + i detuning, in half linewidths."""
    physics = resonator.physics
    dip = physics.gain_counts * physics.dip_depth * np.exp(1j * physics.asymmetry_rad)
    return dip / (resonator.far_point - traces @ [1, 1j])


def test_gain_scales_the_pulse_and_a_detuning_adds_a_constant():
    still, moved = (
        loss_and_detuning(each, each.records([1.2], samples=400).traces[0])[150:]
        for each in (QUIET, QUIET.drifted(gain=0.9, linewidths=0.1))
    )
    assert moved - 1 - 0.2j == pytest.approx(0.9 * (still - 1), abs=3e-3)


def test_electronic_gain_scales_all_of_the_signal():
    turned = QUIET.drifted(electronic_gain=0.5j).records([1.2]).traces @ [1, 1j]
    assert turned == pytest.approx(0.5j * (QUIET.records([1.2]).traces @ [1, 1j]), abs=1.1)


def test_a_slide_moves_evenly_through_records_and_streams():
    sliding = QUIET.sliding(gain=1.1, linewidths=0.05)
    records = loss_and_detuning(sliding, sliding.noise(5, samples=40)).imag
    assert records.mean(1) == pytest.approx(np.linspace(0, 0.1, 5), abs=2e-4)
    stream = loss_and_detuning(sliding, sliding.stream(0.01, [0.001, 0.009], 1.0).samples).imag
    pulses = stream - np.linspace(0, 0.1, 20_000)
    assert pulses[18_100] / pulses[2100] == pytest.approx(1.09 / 1.01, abs=3e-3)


@pytest.mark.parametrize("linewidths", [-0.2, 0, 0.1])
def test_a_driven_resonator_rests_where_its_sweep_and_the_equation_say(linewidths):
    driven = QUIET.driven(0.6).drifted(linewidths=linewidths)
    rest = driven.noise(1)
    y = loss_and_detuning(driven, rest).imag / 2
    assert y == pytest.approx(linewidths - 0.6 + 0.6 / (1 + 4 * y**2), abs=2e-4)
    assert rest[0, -1] @ [1, 1j] == pytest.approx(driven.sweep(delay_s=50e-9).samples[100], abs=1)


def test_the_array_shares_part_of_its_wander():
    array = SimulatedArray(PTSI, wander=Wander(gain=0.01, array_gain=0.02, array_linewidths=0.03))
    runs = [[each.in_run(run).physics for run in range(300)] for each in map(array.resonator, (0, 1))]
    gains = np.log([[run.detuning_per_ev for run in each] for each in runs])
    assert np.cov(gains) == pytest.approx(np.array([[5e-4, 4e-4], [4e-4, 5e-4]]), rel=0.2)
    assert np.std(gains[0] - gains[1]) == pytest.approx(0.01 * 2**0.5, rel=0.15)
    assert np.std([run.bias_detuning / 2 for run in runs[0]]) == pytest.approx(0.03, rel=0.15)


def test_a_night_moves_every_resonator_by_about_its_size():
    array = SimulatedArray(PTSI, wander=Wander(night_gain=-0.03, night_linewidths=0.1))
    dusk = [array.resonator(index) for index in range(100)]
    gains = np.array(
        [each.at(10).physics.detuning_per_ev / each.physics.detuning_per_ev - 1 for each in dusk]
    )
    assert (gains.mean(), gains.std()) == pytest.approx((-0.03, 0.006), abs=0.0015)
    midnight, dawn = (dusk[0].at(h).physics.bias_detuning - dusk[0].physics.bias_detuning for h in (5, 10))
    assert midnight / dawn == pytest.approx(1 / (1 + np.exp(-0.5)))
