"""The eight numbers to which the paper's MLP baseline reduces a pulse."""

import numpy as np

_QUIET_SAMPLES = 3  # a window leads its trigger by four samples or more wherever the records allow


def hand_features(windows: np.ndarray) -> np.ndarray:
    """(pulses, 8), each of order one, from (pulses, window, 2) in canonical coordinates.

    They are the peak's height and time, the 10-90% rise, the 90-10% decay, the integral, the RMS before the
    trigger, the full width at half maximum and the time from the peak down to half of it.
    """
    signal = windows[..., 0]  # canonical coordinates turn the mean pulse's peak onto this axis
    height, top = signal.max(axis=1), signal.argmax(axis=1)
    rise_10, rise_50, rise_90 = (_crossing(signal, top, level * height, -1) for level in (0.1, 0.5, 0.9))
    fall_10, fall_50, fall_90 = (_crossing(signal, top, level * height, +1) for level in (0.1, 0.5, 0.9))
    decay_time = signal.shape[1] / 5
    features = [
        height,
        top / decay_time,
        (rise_90 - rise_10) / decay_time,
        (fall_10 - fall_90) / decay_time,
        signal.sum(axis=1) / decay_time,
        np.sqrt(np.mean(signal[:, :_QUIET_SAMPLES] ** 2, axis=1)),
        (fall_50 - rise_50) / decay_time,
        (fall_50 - top) / decay_time,
    ]
    return np.stack(features, axis=1, dtype=np.float32)


def _crossing(signal: np.ndarray, top: np.ndarray, level: np.ndarray, direction: int) -> np.ndarray:
    """Where the signal first falls below `level`, going from the peak in `direction`; else the end."""
    pulses, samples = np.arange(len(signal)), signal.shape[1]
    steps = direction * (np.arange(samples) - top[:, None])
    steps = np.where((steps > 0) & (signal < level[:, None]), steps, samples).min(axis=1)
    outer = (top + direction * steps).clip(0, samples - 1)
    below, above = signal[pulses, outer], signal[pulses, (outer - direction).clip(0, samples - 1)]
    back = np.where(steps < samples, (level - below) / np.maximum(above - below, 1e-12), 0)
    return outer - direction * back.clip(0, 1)
