"""How much of the gap between the optimal filter and the likelihood's bound the network takes.

On the simulated `uneven` preset, a pulse's shape tells where its photon landed, and its noise grows with it.
Given the energy kept, the place and the arrival θ, a record is Gaussian with mean m(θ) and covariance C(θ).
Both come from the simulator itself, C by its response to a kick of each noise at each sample. Then

    I_ij = m_iᵀ C⁻¹ m_j + tr(C⁻¹ C_i C⁻¹ C_j) / 2 + the place's prior

with subscripts for derivatives. The Cramér-Rao bound is the energy's element of I⁻¹, averaged over places and
arrivals, plus the variance of the energy kept. It takes the quiescent point as known.

Target: the network takes 80% of the gap in R.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np
import scipy.fft
import scipy.linalg
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.recipe import FAST
from venom_fleet.model.robust import FWHM_PER_SIGMA
from venom_fleet.model.simulation import PRESETS, Physics, SimulatedArray
from venom_fleet.model.simulation.response import Noise, amplifier_counts, respond, tls_spectrum

from .expected import sure
from .fresh_photons import FreshPhotons

PRESET = replace(PRESETS["uneven"], samples=1000)
RATE_HZ = PRESET.sample_rate_hz
BEFORE, AFTER = 64, 256  # the samples that the bound reads
TARGET = 0.8


def moments(physics: Physics, event: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """m and C of a flattened record, for an `event` of (arrival, energy kept, weight of the place)."""
    samples, tls_kick = BEFORE + AFTER, 0.1
    kicks = np.vstack([np.eye(samples), -np.eye(samples), np.zeros(samples)]).astype(np.float32)
    none, silent = np.zeros_like(kicks), np.zeros((*kicks.shape, 2), np.float32)
    events, firsts = np.tile(event, (len(kicks), 1)), np.arange(len(kicks) + 1)
    by_tls, by_pairs = (
        respond(physics, RATE_HZ, events, firsts, noise).reshape(len(kicks), -1).astype(np.float64)
        for noise in (Noise(tls_kick * kicks, silent, none), Noise(none, silent, 2 * kicks))
    )
    tls, pairs = ((each[:samples] - each[samples:-1]) / 2 for each in (by_tls / tls_kick, by_pairs / 2))
    spectrum = tls_spectrum(physics, RATE_HZ, samples).astype(np.float64)
    lagged = np.asarray(scipy.fft.irfft(spectrum**2))[:samples] / (len(spectrum) - 1)
    covariance = tls.T @ scipy.linalg.toeplitz(lagged) @ tls + pairs.T @ pairs
    return by_tls[-1], covariance + amplifier_counts(physics, RATE_HZ) ** 2 * np.eye(2 * samples)


def bound(physics: Physics, energy_ev: float) -> float:
    """The largest R at this energy."""
    steps, places = np.diag([0.1, 0.05 * energy_ev, 0.05]), np.array([-1, 1]) * physics.position_scatter
    variance = physics.phonon_scatter_ev**2 * energy_ev
    for arrival, place in zip((BEFORE + 0.25, BEFORE + 0.75), places, strict=True):
        event = np.array([arrival, energy_ev, place])
        precision, means, changes = np.linalg.inv(moments(physics, event)[1]), [], []
        for step in steps:
            (low, low_covariance), (high, high_covariance) = (
                moments(physics, event + s) for s in (-step, step)
            )
            means.append((high - low) / (2 * step.sum()))
            changes.append(precision @ (high_covariance - low_covariance) / (2 * step.sum()))
        traces = np.array([[np.sum(one * other.T) for other in changes] for one in changes])
        information = np.array(means) @ precision @ np.transpose(means) + traces / 2
        information[2, 2] += physics.position_scatter**-2
        variance += np.linalg.inv(information)[1, 1] / len(places)
    return energy_ev / (FWHM_PER_SIGMA * np.sqrt(variance))


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resonators", type=int, default=4, help="at least 2")
    parser.add_argument("--pulses", type=int, default=300, help="a line, to train on")
    parser.add_argument("--pairs", type=int, default=1500, help="pairs of fresh photons at each energy")
    options, rows = parser.parse_args(), []
    energies_ev = PRESET.lines_ev[::2]
    print("mean slope-corrected R at three lines\nresonator  filter  least squares  network   bound")
    for index in range(options.resonators):
        resonator = SimulatedArray(PRESET).resonator(index)
        selection = sure(select(resonator.laser_runs(options.pulses), FAST))
        model, generator = sure(calibrate(selection, FAST)), selection.fit_generator(FAST)
        photons = FreshPhotons(resonator, energies_ev, options.pairs)
        estimators = (
            lambda traces, model=model: model.optimal_filter.predict(traces)[0],
            lambda traces, g=generator, s=selection: g.reference(s.front_end.apply(traces).samples)[0],
            model.estimator.energies,
        )
        best = np.mean([bound(resonator.physics, energy_ev) for energy_ev in energies_ev])
        rows.append([*(photons.measure(each).r.mean() for each in estimators), best])
        print("{:9}{:8.2f}{:15.2f}{:9.2f}{:8.2f}".format(index, *rows[-1]), flush=True)
    plain, _, network, best = np.transpose(rows)
    for name, values in ("network", network), ("bound", best):
        ratio = values / plain
        print(f"{name} / filter: {ratio.mean():.3f} ± {ratio.std(ddof=1) / np.sqrt(len(rows)):.3f}")
    share = (network - plain).sum() / (best - plain).sum()
    error = (
        np.std(network - plain - share * (best - plain), ddof=1) * np.sqrt(len(rows)) / (best - plain).sum()
    )
    print(f"The network takes {share:.0%} ± {error:.0%} of the gap (target {TARGET:.0%}).")
    return bool(share >= TARGET)


if __name__ == "__main__":
    sys.exit(not main())
