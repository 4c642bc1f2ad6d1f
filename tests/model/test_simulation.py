from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import welch
from venom_fleet.model.front_end.geometry import Geometry, measure_timing
from venom_fleet.model.optimal_filter.filter import OptimalFilter
from venom_fleet.model.recipe import PAPER
from venom_fleet.model.robust import FWHM_PER_SIGMA
from venom_fleet.model.simulation import INHF, PTSI, Health, SimulatedArray, SimulatedResonator

SILENT = dict(tls_noise=0, amplifier_noise=0, phonon_scatter_ev=0, position_scatter=0, jitter_samples=0)


def ptsi(**changes):
    return SimulatedResonator(PTSI, replace(PTSI.physics, **changes))


def field(resonator, traces):
    """Undoes the readout and the coupling: 1 / (1 + loss + i detuning) in the steady state."""
    physics = resonator.physics
    s21 = (traces[..., 0] + 1j * traces[..., 1] - physics.offset_counts) / physics.gain_counts
    return (1 - s21) / (physics.dip_depth * np.exp(1j * physics.asymmetry_rad))


def excess_ev(resonator, traces):
    return (1 / field(resonator, traces)).imag / resonator.physics.detuning_per_ev


def test_detuning_moves_the_quiescent_point_round_the_resonance_loop():
    for detuning in (-2.0, 0.0, 0.7):
        resonator = ptsi(**SILENT).drifted(detuning=detuning)
        assert field(resonator, resonator.noise(1)) == pytest.approx(1 / (1 + 1j * detuning), abs=1e-4)


def test_quasiparticles_follow_the_closed_form_of_pair_recombination():
    resonator = ptsi(**SILENT, rise_s=1e-9, quality_factor=1, recombination_per_ev=1.0)
    excess = excess_ev(resonator, resonator.records([1.5]).traces[0])[725:1000]
    left = np.exp(-np.arange(len(excess)) / (PTSI.sample_rate_hz * PTSI.physics.lifetime_s))
    assert excess == pytest.approx(excess[0] * left / (1 + excess[0] * (1 - left)), abs=1e-3)


def test_phonon_scatter_grows_as_the_root_of_energy():
    resonator = ptsi(**SILENT | {"phonon_scatter_ev": 0.03}, recombination_per_ev=0, quality_factor=1)
    for energy_ev in (0.5, 2.0):
        area = excess_ev(resonator, resonator.records(np.full(800, energy_ev), samples=700).traces).sum(1)
        assert area.std() / area.mean() == pytest.approx(0.03 / np.sqrt(energy_ev), rel=0.1)


def test_a_pulse_that_starts_higher_for_its_energy_decays_faster():
    resonator = ptsi(**SILENT | {"position_scatter": 0.04})
    excess = excess_ev(resonator, resonator.records(np.full(100, 1.2)).traces)
    assert np.corrcoef(excess[:, 728], excess[:, 780] / excess[:, 728])[0, 1] < -0.8


def test_noise_has_the_stated_spectra():
    resonator = ptsi()
    physics, a = resonator.physics, field(resonator, resonator.noise(200))
    frequency_hz, density = welch(np.stack([a.real, a.imag]), PTSI.sample_rate_hz, nperseg=1280)
    dissipation, phase = density.mean(1)
    white = (physics.amplifier_noise / physics.dip_depth) ** 2
    assert dissipation[10:].mean() == pytest.approx(white, rel=0.03)
    tls = physics.tls_noise**2 / np.sqrt(frequency_hz[2:12] / 1e3)
    assert np.mean(phase[2:12] / (white + tls)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("preset", "window", "published_r"),
    [(PTSI, 120, [8.9, 8.8, 9.0, 8.8, 8.5]), (INHF, 426, [14, 16, 20, 20, 20, 25, 27, 33, 32, 35])],
    ids=["ptsi", "inhf"],
)
def test_presets_resemble_the_papers_detectors(preset, window, published_r):
    resonator = SimulatedResonator(preset, preset.physics)
    pulses = resonator.laser_runs(300)
    assert Geometry.for_timings([measure_timing(pulses)], PAPER.front_end).window == pytest.approx(
        window, rel=0.03
    )
    fitted = OptimalFilter.fit(pulses, pulses.trigger_index)
    low, high = (
        fitted.heights(resonator.records(np.repeat(preset.lines_ev * k, 20)).traces).reshape(-1, 20).mean(1)
        for k in (0.98, 1.02)
    )
    r = (high - low) / 0.04 / (FWHM_PER_SIGMA * fitted.line_width)
    assert r.mean() == pytest.approx(np.mean(published_r), rel=0.12)
    assert r == pytest.approx(published_r, rel=0.25)


def test_contamination_is_reported_truthfully():
    resonator = ptsi(**SILENT)
    records = resonator.records(np.full(1500, 1.2), contaminated=True)
    excess = excess_ev(resonator, records.traces)
    assert records.infrared.mean() == pytest.approx(PTSI.infrared_fraction, abs=0.01)
    assert np.isfinite(records.separation_s).mean() == pytest.approx(PTSI.pile_up_fraction, abs=0.01)
    assert np.ptp(excess[records.clean].sum(1)) < 0.03 * excess[records.clean].sum(1).mean()
    assert (records.energy_ev[records.infrared] < 0.71).all()
    assert np.median(excess[records.infrared].max(1)) < 0.7
    assert resonator.records(np.full(300, 1.2)).clean.all()


@pytest.mark.parametrize("separation_s", [100e-6, -150e-6])
def test_pile_up_arrives_when_asked(separation_s):
    resonator = ptsi(**SILENT)
    single, double = (resonator.records([1.0], separation_s=s).traces[0] for s in (np.nan, separation_s))
    onset = np.flatnonzero((single != double).any(1))[0]
    assert onset == pytest.approx(720 + separation_s * PTSI.sample_rate_hz, abs=2)


def test_a_stream_holds_its_photons_at_their_times():
    resonator = ptsi()
    stream = resonator.stream(0.05, [0.04, 0.01], [1.5, 1.0])
    excess = excess_ev(resonator, stream.samples)
    assert len(excess) == 100_000
    assert excess[80_010:80_030].mean() > 1.25 * excess[20_010:20_030].mean() > 0.7
    assert abs(excess[19_950:20_000].mean()) < 0.1


def test_data_depend_on_the_seeds_and_on_nothing_else():
    def traces(array=0, index=3, cooldown=1, seed=0):
        return SimulatedArray(PTSI, array).resonator(index, cooldown).laser_runs(2, seed).traces

    assert np.array_equal(traces(), traces())
    for change in ("array", "index", "cooldown", "seed"):
        assert not np.array_equal(traces(), traces(**{change: 2}))


def test_a_resonator_changes_less_between_cooldowns_than_it_differs_from_others():
    array = SimulatedArray(PTSI)
    response = np.log([[array.resonator(k, c).physics.detuning_per_ev for c in (1, 2)] for k in range(100)])
    assert 0.02 < np.std(response[:, 0] - response[:, 1]) < 0.6 * response[:, 0].std()


def test_the_quiescent_point_drifts_between_runs():
    pulses = ptsi(**SILENT).laser_runs(1, contaminated=False)
    assert 10 < pulses.traces[:, 0].std(0).max() < 200


def test_dead_and_hot_pixels():
    array = SimulatedArray(PTSI, dead_fraction=0.1, hot_fraction=0.05)
    health = [array.health(k) for k in range(100)]
    assert health.count(Health.DEAD) == pytest.approx(10, abs=1)
    assert health.count(Health.HOT) == pytest.approx(5, abs=1)
    dead, hot, good = (
        array.resonator(health.index(state)) for state in (Health.DEAD, Health.HOT, Health.GOOD)
    )
    assert measure_timing(dead.laser_runs(20)) is None
    assert hot.noise(20).std(1).mean() > 2 * good.noise(20).std(1).mean()


def test_the_converter_clips_instead_of_wrapping():
    traces = ptsi(**SILENT, gain_counts=80_000).records([5.0]).traces
    assert (traces[0, 725:740, 0] == 32767).all()


def test_impossible_requests_are_refused():
    with pytest.raises(ValueError, match="non-negative"):
        ptsi().records([-1.0])
    with pytest.raises(ValueError, match="outside a record of 100"):
        ptsi().records([1.0], samples=100, trigger_index=100)
