"""A row of a photon list, and the samples that are fed in to get some."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..flags import FLAG
from .record_checks import FEATURES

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
        ("drift", "f4"),  # `Change.drift` of its samples
        ("drift_error", "f4"),  # the relative error that following them leaves in its energy
        ("residual", "f2", FEATURES),  # from the calibration's pulse, whitened; NaN where not measured
    ]
)


@dataclass(frozen=True)
class Prediction:
    energy_ev: np.ndarray
    sigma_ev: np.ndarray
    flag: np.ndarray  # a `PhotonFlag` for each record

    def __iter__(self) -> Iterator[dict[str, float]]:
        """Its rows, so that `pandas.DataFrame` takes it."""
        rows = zip(*(column.tolist() for column in vars(self).values()), strict=True)
        return (dict(zip(vars(self), row, strict=True)) for row in rows)


@dataclass(frozen=True)
class TimedPrediction(Prediction):
    time_s: np.ndarray  # from the start of the stream


def photon_rows(count: int, **columns: np.ndarray | float) -> np.ndarray:
    rows = np.zeros(count, PHOTON)
    for name, values in ({"weight": 1, "residual": np.nan, "arrival_sigma": np.nan} | columns).items():
        rows[name] = values
    return rows


def joined(parts: list[np.ndarray]) -> np.ndarray:
    # As bytes, since NumPy would compare the parts' fields one by one.
    raw = [np.ascontiguousarray(part).view(np.uint8) for part in parts]
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, np.uint8), *raw]).view(PHOTON)


def prediction_of(parts: list[np.ndarray]) -> Prediction:
    rows = joined(parts)
    return Prediction(rows["energy_ev"].copy(), rows["sigma_ev"].copy(), rows["flag"].copy())


def as_samples(block: np.ndarray, signals: int) -> np.ndarray:
    """(samples, signals), as integers or float32, from that shape, complex samples or one signal's.

    Raises ValueError for anything else.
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
        return np.ascontiguousarray(samples, np.float32)
