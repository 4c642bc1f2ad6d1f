"""How far a short baseline is trusted, beside the quiescent point that all the records share."""

from dataclasses import replace

import numpy as np

from .. import robust
from ..pulses import Pulses
from .windows import FrontEnd, Windows

# The scatter of each signal's quiescent level that a model allows for, over the mean pulse's height.
# Software follows a larger drift. Firmware flags one, and this keeps it under a σ until then.
DRIFT = 0.015

_STRAY_SIGMAS = 5.0


def with_trust(
    front_end: FrontEnd, windows: Windows, train: Pulses, held_out: Pulses
) -> tuple[FrontEnd, Windows, Pulses, Pulses]:
    """The front end with its `quiescent` and `trust`, and the pulses with every run at that point.

    `windows` are of the training pulses. Runs left at their own levels would let a model tell the lines by
    those. The trust is the regression of a window's level on its baseline b, with the drift in both:

        trust = (cov(level, b) + drift²) / (var(b) + drift²)
    """
    if not front_end.geometry.short_baseline:
        return front_end, windows, train, held_out
    runs, run = np.unique(train.run, return_inverse=True)
    baseline = windows.baseline
    distance = np.abs(_from_medians(baseline, run))
    centre, sigma = robust.median_and_sigma(distance)
    quiet = distance <= centre + _STRAY_SIGMAS * sigma
    counts = np.maximum(np.bincount(run, quiet), 1)
    levels = np.array([baseline[quiet & (run == each)].sum() for each in range(len(runs))]) / counts
    quiescent = complex(np.complex64(counts @ levels / counts.sum()))
    scatter = front_end.gain * (baseline - levels[run])[quiet]

    # A run is moved only as far as the differences between the runs stand out of their errors.
    offsets, errors = (levels - quiescent) * (counts > 1), np.var(scatter / front_end.gain) / counts
    spread = max(float(np.sum(np.abs(offsets) ** 2) / max(len(runs) - 1, 1) - errors.mean()), 0)
    offsets *= spread / np.maximum(spread + errors, 1e-300)

    line = np.unique(np.c_[run, train.energy_ev], axis=0, return_inverse=True)[1].ravel()
    level = _from_medians(windows.samples.view(np.complex64)[..., 0].mean(axis=1), line)[quiet]
    variance = np.var(scatter) + front_end.signals * DRIFT**2
    trust = np.clip(1 + np.vdot(scatter, level).real / len(scatter) / variance, 0, 1)
    front_end = replace(front_end, quiescent=quiescent, trust=float(np.float32(trust)))

    def moved(pulses: Pulses) -> Pulses:
        offset = (pulses.run[:, None] == runs) @ offsets
        shift = np.c_[offset.real, offset.imag][:, None, : front_end.signals]
        return replace(pulses, traces=pulses.traces - shift.astype(np.float32))

    train = moved(train)
    return front_end, front_end.apply(train.traces), train, moved(held_out)


def _from_medians(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    parts = (values[group == each] for each in range(group.max() + 1))
    medians = [complex(np.median(np.real(part)), np.median(np.imag(part))) for part in parts]
    return values - np.array(medians)[group]
