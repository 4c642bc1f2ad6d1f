"""Where a set of pulses begins, to a fraction of a sample, and moving records to begin elsewhere."""

from dataclasses import dataclass

import numpy as np

from ..pulses import Pulses
from .geometry import measure_timing

_MOST_RECORDS = 256


@dataclass(frozen=True)
class Onset:
    sample: float  # at which the mean pulse passes a quarter of its peak; `Timing.trigger_index` rounds it up
    rise_samples: float  # from there to three quarters
    decay_samples: float
    error: float  # of `sample`, from the noise and half a sample of jitter


def measure_onset(traces: np.ndarray, near: int | None = None) -> Onset | None:
    """None where the records show no pulse. Those without one only dilute the mean, and do not move it."""
    unknown = np.zeros(len(traces))
    if (timing := measure_timing(Pulses(traces, unknown, unknown, 1.0, near))) is None:
        return None
    at, some = timing.trigger_index, traces[:: -(-len(traces) // _MOST_RECORDS)]
    start = max(at - 64, 0)
    mean = some[:, start : at + round(timing.decay_samples) + 8].sum(axis=0, dtype=np.float32).astype(
        np.float64
    ) / len(some)
    quiet = mean[: max((at - start) // 2, 1)]
    envelope = np.linalg.norm(mean - quiet.mean(axis=0), axis=1)
    top = int(envelope.argmax())
    low, high = (_last_crossing(envelope[: top + 1], share * envelope[top]) for share in (0.25, 0.75))
    noise = float(quiet.std(axis=0).max()) * 2 * (high - low) / envelope[top]
    return Onset(
        start + low, high - low, timing.decay_samples, float(np.hypot(noise, 0.5 / len(some) ** 0.5))
    )


def _last_crossing(rising: np.ndarray, level: float) -> float:
    below = np.flatnonzero(rising < level)
    if not below.size:
        return 0.0
    last = int(below[-1])
    return last + float((level - rising[last]) / (rising[last + 1] - rising[last]))


def moved_earlier(traces: np.ndarray, shift: int, samples: int) -> np.ndarray:
    """Records of `samples`. An end that runs short is filled with its own mirror image."""
    kept = traces[:, max(shift, 0) : samples + shift]
    front = max(-shift, 0)
    return np.pad(kept, [(0, 0), (front, samples - front - kept.shape[1]), (0, 0)], "reflect")
