"""Whether a simpler estimator measures a resonator's photons clearly better than its network does."""

import math

import numpy as np

from .scoring import Answers, resolving_powers

_LEAST_LEAD = 0.02  # of R. A smaller one is not worth giving up the estimator that runs on the chip.
_SIGMAS = 2.0
_LARGEST_ERROR_RATIO = 1.2


def clearly_narrower(rival: np.ndarray, network: np.ndarray, ratio: float) -> bool:
    """`ratio` is the rival's R over the network's, and the arrays are their errors on the same photons.

    With ρ the correlation of those, the ratio has a relative error of √((1 - ρ²) / photons).
    """
    squares = float(rival @ rival) * float(network @ network)
    correlation = float(rival @ network) / math.sqrt(squares) if squares > 0 else 0.0
    error = math.sqrt(max(1 - correlation**2, 0) / max(len(rival) - 3, 1))
    return ratio * (1 - _SIGMAS * error) > 1 + _LEAST_LEAD


def lead_on_lone_pulses(
    held_out: tuple[list[Answers], list[Answers]],
    training: tuple[np.ndarray, np.ndarray],
    true_ev: np.ndarray,
) -> str | None:
    """How a rival is better, in words, or None. Each pair is the rival's energies and the network's.

    The held-out pulses alone show a large lead. A small one needs the training pulses too, which flatter the
    network at least as much as the rival.
    """
    rival_ev, network_ev = (float(np.median(np.abs(each - true_ev))) for each in training)
    if network_ev > _LARGEST_ERROR_RATIO * rival_ev:
        return f"is more accurate: its median error is {rival_ev:.2g} eV against {network_ev:.2g} eV"
    joined = [
        [line.joined(energies[true_ev == line.energy_ev]) for line in lines]
        for lines, energies in zip(held_out, training, strict=True)
    ]
    for both in joined, held_out:
        rival, network = (float(resolving_powers(lines).mean()) for lines in both)
        sharper = clearly_narrower(_deviations(both[0]), _deviations(both[1]), rival / max(network, 1e-6))
        if sharper and rival_ev <= _LARGEST_ERROR_RATIO * network_ev:
            return f"is sharper: its R is {rival:.3g} against {network:.3g}"
    return None


def lead_on_overlaps(rival: np.ndarray, network: np.ndarray, shared: np.ndarray) -> str | None:
    """The same from their errors on synthetic crowded photons, each over its expected σ.

    `shared` is the variance of the absorbed energy in that unit, which widens both alike.
    """
    rival, network = (np.clip(each - np.median(each), -4, 4) for each in (rival, network))
    absorbed = np.sqrt(shared) * np.random.default_rng(0).standard_normal(len(shared))
    ratio = math.sqrt(np.mean(network**2 + shared) / np.mean(rival**2 + shared))
    if clearly_narrower(rival + absorbed, network + absorbed, ratio):
        return f"is sharper by {ratio - 1:.0%} on synthetic overlaps"
    return None


def _deviations(lines: list[Answers]) -> np.ndarray:
    return np.concatenate([(line.probed[1] - line.probed[1].mean()) / line.step_ev for line in lines])
