from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from scipy.interpolate import make_interp_spline
from scipy.signal import lfilter
from venom_fleet.model.optimal_filter.filter import OptimalFilter
from venom_fleet.model.optimal_filter.loop import Loop
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.simulation import PTSI, SimulatedResonator

SAMPLES, TRIGGER, POLE = 256, 96, 0.8
COLOURED, WHITE, DIRECTION = np.array([0.03, 0.02]), 0.02, np.array([1.0, 0.2])
RESONATOR = SimulatedResonator(PTSI, PTSI.physics)


def shape(delay=0.0):
    t = np.maximum(np.arange(SAMPLES) - TRIGGER - np.asarray(delay)[..., None], 0)
    return (1 - np.exp(-t / 3)) ** 2 * np.exp(-t / 20)


def linear_records(energy_ev, rng, signals=2, delay=0.0):
    """A linear pulse, with autoregressive noise common to both signals and white noise in each."""
    common = lfilter([1], [1, -POLE], rng.standard_normal((len(energy_ev), SAMPLES + 60)))[:, 60:]
    noise = common[..., None] * COLOURED + WHITE * rng.standard_normal((len(energy_ev), SAMPLES, 2))
    return ((energy_ev[:, None] * shape(delay))[..., None] * DIRECTION + noise + 5)[..., :signals]


def least_variance(signals):
    """The Cramér–Rao bound on the height with unknown offsets, from the exact time-domain covariance."""
    common = scipy.linalg.toeplitz(POLE ** np.arange(SAMPLES)) / (1 - POLE**2)
    covariance = np.kron(np.outer(COLOURED[:signals], COLOURED[:signals]), common)
    covariance += WHITE**2 * np.eye(signals * SAMPLES)
    design = np.column_stack(
        [np.kron(DIRECTION[:signals], shape()), *np.kron(np.eye(signals), np.ones(SAMPLES))]
    )
    return np.linalg.inv(design.T @ np.linalg.solve(covariance, design))[0, 0]


def labelled(traces, energy_ev, noise=None):
    return Pulses(traces, energy_ev, np.zeros(len(traces), int), 1e6, noise=noise)


def true_r(fitted, resonator=RESONATOR, energy_ev=1.2, **layout):
    low, high = (
        fitted.heights(resonator.records(np.full(400, energy_ev * k), **layout).traces) for k in (1, 1.05)
    )
    return (high - low).mean() / 0.05 / (2.355 * low.std())


@pytest.fixture(scope="module")
def pulses():
    return RESONATOR.laser_runs(200, contaminated=False)


@pytest.fixture(scope="module")
def fitted(pulses):
    return OptimalFilter.fit(pulses, 720)


@pytest.mark.parametrize("signals", [1, 2])
@pytest.mark.parametrize("noise_run", [True, False])
def test_a_linear_pulse_in_gaussian_noise_reaches_the_closed_form_variance(signals, noise_run):
    rng = np.random.default_rng(0)
    energy_ev = np.repeat([2.0, 3.0], 400)
    noise = linear_records(np.zeros(400), rng, signals) if noise_run else None
    fitted = OptimalFilter.fit(labelled(linear_records(energy_ev, rng, signals), energy_ev, noise), TRIGGER)

    estimate, sigma = fitted.predict(linear_records(np.full(6000, 2.5), rng, signals))

    bound = np.sqrt(least_variance(signals))
    assert estimate.mean() == pytest.approx(2.5, abs=0.2 * bound)
    assert estimate.std() == pytest.approx(bound, rel=0.04)
    assert sigma.mean() == pytest.approx(bound, rel=0.1)
    if noise_run:
        assert fitted.taps.noise * 2.5 == pytest.approx(bound, rel=0.05)


def test_arrival_time_costs_next_to_nothing():
    rng = np.random.default_rng(1)
    energy_ev = np.repeat([2.0, 3.0], 200)
    train = linear_records(energy_ev, rng, delay=rng.uniform(-3, 3, 400))
    fitted = OptimalFilter.fit(labelled(train, energy_ev, linear_records(np.zeros(400), rng)), TRIGGER)
    estimate, _ = fitted.predict(linear_records(np.full(3000, 2.5), rng, delay=rng.uniform(-3, 3, 3000)))
    assert estimate.std() == pytest.approx(np.sqrt(least_variance(2)), rel=0.06)


def test_being_part_of_the_template_does_not_bias_the_calibration():
    rng = np.random.default_rng(2)
    energy_ev, errors = np.repeat([0.2, 0.3], 10), []
    for _ in range(30):
        train = labelled(linear_records(energy_ev, rng), energy_ev, linear_records(np.zeros(200), rng))
        errors.append(
            OptimalFilter.fit(train, TRIGGER).predict(linear_records(np.full(200, 0.25), rng))[0].mean()
        )
    assert np.mean(errors) == pytest.approx(0.25, rel=0.02)


def test_the_spline_follows_a_nonlinear_response_between_the_lines(fitted):
    for energy_ev in (1.02, 1.19, 1.45):
        estimate, sigma = fitted.predict(RESONATOR.records(np.full(400, energy_ev)).traces)
        assert np.median(estimate) == pytest.approx(energy_ev, rel=0.012)
        assert np.median(sigma) == pytest.approx(estimate.std(), rel=0.2)
    energies_ev = fitted.energies(np.linspace(-1, 4, 501))[0]
    assert (np.diff(energies_ev) > 0).all()
    assert energies_ev[100] == pytest.approx(0, abs=1e-9)


def test_the_loop_centre_is_that_of_the_circle_which_pulses_retrace():
    ratio = PTSI.physics.dissipation_ratio
    decay = 1 / (1 + (ratio + 1j) * 3 * np.exp(-np.arange(200) / 60)) - 1
    loop = Loop.fit(3000j * decay, noise=50)
    # 1 / (1 + (ratio + i) s) passes through 1 and 0, and leaves 1 along -(ratio + i).
    assert loop.centre == pytest.approx(3000j * (-0.5 + 0.5j * ratio), rel=1e-6)
    z = 3000j * decay
    phase, dissipation = loop.coordinates(np.float32([[z.real, z.imag]]))[0] / abs(loop.centre)
    assert np.abs(dissipation).max() < 1e-5
    assert (np.diff(np.abs(phase)) < 0).all()


def test_a_short_or_straight_arc_gives_no_centre():
    decay = np.exp(-np.arange(200) / 60)
    noise = np.random.default_rng(0).normal(0, 1e-3, (200, 2)) @ [1, 1j]
    assert Loop.fit(decay + noise, noise=0.02) is None
    assert Loop.fit(np.exp(0.05j * decay) - 1, noise=1e-4) is None


def test_the_better_coordinates_are_kept():
    """A hum in the phase stays in one Fourier bin about the loop's centre; in I and Q pulses smear it."""
    rng = np.random.default_rng(3)

    def records(energy_ev):
        hum = 0.2 * np.sin(2 * np.pi * (np.arange(SAMPLES) / 8 + rng.random((len(energy_ev), 1))))
        z = np.exp(1j * (energy_ev[:, None] * shape() + hum))
        z += rng.normal(0, 0.005, (*z.shape, 2)) @ [1, 1j]
        return np.stack([z.real, z.imag], axis=-1)

    energy_ev = np.repeat(np.linspace(0.5, 4, 8), 100)
    train, fresh = labelled(records(energy_ev), energy_ev), records(np.full(1000, 2.0))
    chosen, plain = (OptimalFilter.fit(train, TRIGGER, loop_centred=choice) for choice in (None, False))
    assert chosen.span.loop.centre == pytest.approx(-1, abs=0.03)
    assert chosen.predict(fresh)[0].std() < 0.8 * plain.predict(fresh)[0].std()


def test_contaminated_training_pulses_change_little(fitted):
    dirty = replace(RESONATOR, preset=replace(PTSI, pile_up_fraction=0.15, infrared_fraction=0.15))
    robust = OptimalFilter.fit(dirty.laser_runs(200), 720, loop_centred=False)
    assert true_r(robust) > 0.98 * true_r(fitted)
    fresh = RESONATOR.records(np.full(400, 1.2)).traces
    assert np.median(robust.predict(fresh)[0] / fitted.predict(fresh)[0]) == pytest.approx(1, rel=0.015)


def test_fifty_pulses_are_enough(fitted):
    assert true_r(OptimalFilter.fit(RESONATOR.laser_runs(10), 720)) > 0.96 * true_r(fitted)


def test_eight_samples_before_the_trigger_are_enough(fitted):
    layout = {"samples": 254, "trigger_index": 8}
    assert true_r(OptimalFilter.fit(RESONATOR.laser_runs(200, **layout), 8), **layout) > 0.75 * true_r(fitted)


def rises(fitted):
    return np.all(np.diff(fitted.line_height, prepend=0) > 0)


def test_a_template_from_one_line_is_one_at_that_line(pulses):
    own = OptimalFilter.fit(pulses, 720, template_ev=PTSI.lines_ev[0], loop_centred=False)
    assert own.line_height[0] == pytest.approx(1, abs=0.01)
    assert rises(own)


@pytest.mark.parametrize("unit", [1e-15, -1e12])
def test_units_and_polarity_do_not_matter(pulses, fitted, unit):
    scaled = replace(pulses, traces=pulses.traces * unit, energy_ev=pulses.energy_ev * 6000)
    estimate, _ = OptimalFilter.fit(scaled, 720).predict(scaled.traces[::50])
    assert estimate == pytest.approx(6000 * fitted.predict(pulses.traces[::50])[0], rel=1e-3)


@pytest.mark.filterwarnings("error")
def test_flat_records_and_swapped_lines_are_not_monotonic(pulses):
    flat = OptimalFilter.fit(replace(pulses, traces=np.full_like(pulses.traces, 7)), 720)
    assert not rises(flat)
    assert np.isnan(flat.predict(pulses.traces[:3])[0]).all()
    assert not rises(OptimalFilter.fit(replace(pulses, energy_ev=pulses.energy_ev[::-1]), 720))


def test_records_may_be_triggered_elsewhere_but_not_shorter(pulses, fitted):
    padded = np.pad(pulses.traces[:5], [(0, 0), (30, 0), (0, 0)], mode="edge")
    assert fitted.heights(padded, 750) == pytest.approx(fitted.heights(pulses.traces[:5]))
    with pytest.raises(ValueError, match="needs 720 samples before the trigger"):
        fitted.heights(pulses.traces[:, :900])


def test_real_x_ray_pulses(real_data):
    run, noise = (np.load(real_data / "nist-tes" / f"chan1_{kind}.npz") for kind in ("pulses", "noise"))
    traces, energy_ev = run["traces"][..., None], run["energy_ev"]
    fitted = OptimalFilter.fit(labelled(traces[::2], energy_ev[::2], noise["traces"][..., None]), 1000)
    assert np.nanmedian(np.abs(fitted.predict(traces[1::2])[0] - energy_ev[1::2])) < 2.8


@pytest.mark.parametrize("lines", [1, 2, 3, 10])
def test_the_energy_scale_is_scipys_spline(fitted, lines):
    line_ev = np.geomspace(1, 5, lines)
    height, at = np.arctan(line_ev / 4), np.linspace(0, np.arctan(line_ev[-1] / 4), 50)
    scale = replace(
        fitted, line_ev=line_ev, line_height=height, beyond_height=None, line_width=np.ones(lines)
    )
    spline = make_interp_spline(np.r_[0, height], np.r_[0, line_ev], k=min(2, lines))
    np.testing.assert_allclose(scale.energies(at), [spline(at), spline(at, 1)], atol=1e-10)


def test_loop_coordinates_are_polar_all_round_the_circle():
    loop, z = Loop(centre=-3 + 1j, middle=-1 + 4j), np.random.default_rng(0).normal(0, 4, (2000, 2)) @ [1, 1j]
    polar, rest = (z - loop.centre) / (loop.middle - loop.centre), -loop.centre / (loop.middle - loop.centre)
    found = loop.coordinates(np.float32([[z.real, z.imag]]))[0] / abs(loop.centre)
    np.testing.assert_allclose(found, [np.angle(polar) - np.angle(rest), abs(polar) - 1], atol=3e-6)


def test_the_scale_goes_on_bending_beyond_the_top_line(ptsi_array):
    for resonator in map(ptsi_array.resonator, range(3)):
        pulses = resonator.laser_runs(300, contaminated=False, samples=700)
        fitted = OptimalFilter.fit(pulses, pulses.trigger_index)
        low, high = (
            fitted.predict(resonator.records(np.full(300, energy_ev), samples=700).traces)[0].mean()
            for energy_ev in (1.74, 1.80)
        )
        assert (high - low) / 0.06 == pytest.approx(1, abs=0.12)
        assert (high + low) / 2 == pytest.approx(1.77, rel=0.02)
