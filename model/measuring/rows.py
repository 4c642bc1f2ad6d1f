"""A row of a photon list, and the samples that are fed in to get some."""

import numpy as np

from ..flags import FLAG
from .estimator import Prediction

PHOTON = np.dtype(
    [
        ("record", "i8"),  # 0 in a stream
        ("sample", "i8"),  # of the trigger, from the start of the stream or the record
        ("arrival", "f8"),  # on the same scale. A model for lone pulses knows only the trigger.
        ("arrival_sigma", "f8"),  # in samples; NaN from a model for lone pulses
        ("energy_ev", "f8"),
        ("sigma_ev", "f8"),
        ("flag", FLAG),
        ("weight", "f4"),  # how many photons it stands for, if its flag is 0
        ("primary", "?"),  # the photon that its record was triggered on
    ]
)


def photon_rows(prediction: Prediction, **columns: np.ndarray | float) -> np.ndarray:
    rows = np.zeros(len(prediction.flag), PHOTON)
    for name, values in ({"weight": 1} | vars(prediction) | columns).items():
        rows[name] = values
    return rows


def prediction_of(parts: list[np.ndarray]) -> Prediction:
    rows = np.concatenate([np.empty(0, PHOTON), *parts])
    return Prediction(rows["energy_ev"].copy(), rows["sigma_ev"].copy(), rows["flag"].copy())


def as_samples(block: np.ndarray, signals: int, first: int) -> np.ndarray:
    """(samples, signals), as integers or float32, from that shape, complex samples or one signal's.

    Raises ValueError for anything else. `first` is the number of the block's first sample.
    """
    if block.dtype.kind not in "iufc":
        raise ValueError(f"The stream holds values of type {block.dtype}, not numbers.")
    samples = block
    if block.ndim == 1:
        samples = np.stack([np.real(block), np.imag(block)], 1) if np.iscomplexobj(block) else block[:, None]
    if samples.shape[1:] != (signals,) or np.iscomplexobj(samples):
        raise ValueError(
            f"A chunk of the stream has shape {block.shape}; this channel takes (samples, {signals})."
        )
    if samples.dtype.kind in "iu":
        return samples
    with np.errstate(over="ignore"):
        samples = np.ascontiguousarray(samples, np.float32)
    if not np.isfinite(samples).all():
        raise ValueError(
            f"Sample {first + np.argmin(np.isfinite(samples).all(axis=1))} of the stream is NaN or infinite."
        )
    return samples
