"""What a calibration says of itself and of each photon, against the simulator's truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.calibration.scoring import kde_fwhm
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.flags import PhotonFlag
from venom_fleet.model.recipe import FAST
from venom_fleet.model.robust import FWHM_PER_SIGMA
from venom_fleet.model.simulation import PTSI, SimulatedArray

RESONATOR = SimulatedArray(PTSI).resonator(0)
LINES_EV = PTSI.lines_ev
MIDPOINTS_EV = (LINES_EV[1:] + LINES_EV[:-1]) / 2
SAMPLES = 700
RECIPE = FAST.with_settings({"validation_fraction": 0.6, "training": {"pulses": 40_000, "escalate": False}})


@pytest.fixture(scope="module")
def selection():
    return select(RESONATOR.laser_runs(1500, samples=SAMPLES), RECIPE)


@pytest.fixture(scope="module")
def calibrated(selection):
    return calibrate(selection, RECIPE)


def photons(energy_ev, seed=5, **options):
    return RESONATOR.records(energy_ev, seed, samples=SAMPLES, **options).traces


def in_range(count):
    return np.linspace(LINES_EV[0], LINES_EV[-1], count)


def test_r_from_the_lines_is_the_truth_between_them(calibrated):
    truths = []
    for seed, energy_ev in enumerate(MIDPOINTS_EV):
        low, high = (
            calibrated.estimator.energies(photons(np.full(1000, energy_ev * side), seed))
            for side in (0.99, 1.01)
        )
        truths.append((high - low).mean() / 0.02 / (FWHM_PER_SIGMA * np.sqrt((low.var() + high.var()) / 2)))
    assert calibrated.score.r == pytest.approx(np.mean(truths), rel=0.05)


@pytest.mark.parametrize("pull", [0.5, 0.9, 1.0])
def test_snapping_to_the_lines_is_caught(selection, calibrated, pull):
    def snapping(traces):
        energy_ev = calibrated.estimator.energies(traces)
        return (1 - pull) * energy_ev + pull * LINES_EV[np.searchsorted(MIDPOINTS_EV, energy_ev)]

    snapped = selection.held_out.score(snapping)
    assert snapped.r < (0.9 if pull > 0.5 else 1) * calibrated.score.r
    assert snapped.r_kde > 1.2 * calibrated.score.r_kde


def test_an_estimator_that_knows_the_labels_resolves_nothing(selection):
    assert selection.held_out.score(lambda traces: selection.held_out.energy_ev).r == 0


def test_a_compressed_scale_raises_only_the_papers_figure(selection, calibrated):
    halved = selection.held_out.score(lambda traces: 0.6 + calibrated.estimator.energies(traces) / 2)
    assert halved.r == pytest.approx(calibrated.score.r, rel=0.01)
    assert halved.r_kde == pytest.approx(2 * calibrated.score.r_kde)


def test_no_scored_record_has_a_second_photon_that_only_the_filter_reads():
    pulses = RESONATOR.laser_runs(100, contaminated=False)
    lone = select(pulses, RECIPE).held_out
    assert len(lone.traces) >= 0.98 * len(pulses.split(RECIPE.validation_fraction)[1])
    for separation_us in (-345, 240):
        second = np.where(np.arange(len(pulses)) % 10 == 0, 1e-6 * separation_us, np.nan)
        traces = RESONATOR.records(pulses.energy_ev, separation_s=second).traces
        scored = select(replace(pulses, traces=traces), RECIPE).held_out.traces
        assert not {each.tobytes() for each in scored} & {each.tobytes() for each in traces[::10]}
        assert len(scored) == pytest.approx(0.9 * len(lone.traces), rel=0.04)


def test_the_kde_width_of_a_gaussian_is_its_own_and_the_kernels():
    values = norm.ppf((np.arange(2000) + 0.5) / 2000, scale=3)
    assert kde_fwhm(values) == pytest.approx(3 * FWHM_PER_SIGMA * np.hypot(1, 2000**-0.2), rel=0.005)


def test_sigma_describes_fresh_photons_and_they_go_unflagged(calibrated):
    found = calibrated.estimator.predict(photons(in_range(5000)))
    residuals = (found.energy_ev - in_range(5000)) / found.sigma_ev
    assert 0.85 < np.mean(residuals**2) < 1.15
    assert 0.65 < np.mean(np.abs(residuals) < 1) < 0.72
    assert np.mean(found.flag != 0) < 0.01


def share(calibrated, traces, flag):
    return np.mean(calibrated.estimator.predict(traces).flag & flag != 0)


@pytest.mark.parametrize("separation_us", [-50, -15, 20, 80, 160])
def test_pile_up_is_flagged(calibrated, separation_us):
    assert (
        share(calibrated, photons(in_range(200), separation_s=1e-6 * separation_us), PhotonFlag.PILE_UP)
        > 0.95
    )


def test_photons_too_close_to_part_are_out_of_range(calibrated):
    pairs = photons(np.linspace(1.15, LINES_EV[-1], 200), separation_s=1e-6)
    assert share(calibrated, pairs, PhotonFlag.OUT_OF_RANGE) > 0.95


def test_empty_records_are_flagged(calibrated):
    noise = RESONATOR.noise(200, samples=SAMPLES)
    assert share(calibrated, noise, PhotonFlag.EMPTY) == 1
    assert share(calibrated, np.zeros_like(noise), PhotonFlag.EMPTY) == 1


@pytest.mark.parametrize("kept", [0.3, 0.7])
def test_a_clipped_pulse_is_flagged(calibrated, kept):
    traces = photons(np.full(200, LINES_EV[-1]))
    signal = np.ptp(traces.mean(axis=0), axis=0).argmax()
    mean = traces[..., signal].mean(axis=0)
    rail = int(mean[0] + kept * (mean[np.abs(mean - mean[0]).argmax()] - mean[0]))
    traces[..., signal] = (np.minimum if rail > mean[0] else np.maximum)(traces[..., signal], rail)
    assert share(calibrated, traces, PhotonFlag.SATURATED) > 0.95


@pytest.mark.parametrize("energy_ev", [0.8 * LINES_EV[0], 1.2 * LINES_EV[-1]])
def test_a_line_a_fifth_beyond_the_lasers_is_kept_whole_with_an_honest_sigma(calibrated, energy_ev):
    found = calibrated.estimator.predict(photons(np.full(400, energy_ev)))
    assert np.mean(found.flag == 0) > 0.97
    assert 0.7 < np.sqrt(np.mean(((found.energy_ev - energy_ev) / found.sigma_ev) ** 2)) < 1.3


@pytest.mark.parametrize("energy_ev", [0.3, 0.45, 2.4, 6.0])
def test_energies_outside_the_calibration_are_flagged(calibrated, energy_ev):
    assert share(calibrated, photons(np.full(200, energy_ev)), PhotonFlag.OUT_OF_RANGE) > 0.98
