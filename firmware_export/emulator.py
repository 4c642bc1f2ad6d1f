"""One channel of an image, run over a continuous stream as the firmware would run it."""

from dataclasses import dataclass

import numpy as np

from .errors import ImageError
from .records import ChannelModel
from .trigger import edge_samples

_SAMPLES_AT_ONCE = 1 << 17

PHOTON = np.dtype(
    [("sample", "i8"), ("time_s", "f8"), ("energy_ev", "f8"), ("sigma_ev", "f8"), ("flag", "u1")]
)
"""A row of a photon list. `sample` is the trigger, counted from the start of the stream."""


@dataclass
class _Buffer:
    samples: np.ndarray  # (samples, signals) float32
    start: int  # in the stream

    @property
    def end(self) -> int:
        return self.start + len(self.samples)


class Emulator:
    """Trigger, buffered window, Tier 1 sample by sample from a zero state, and Tier 2 once per photon.

    The photons do not depend on how the stream is cut into chunks. One is listed as soon as its window is
    complete, and only if the stream holds its whole baseline.
    """

    def __init__(self, model: ChannelModel) -> None:
        self._model = model
        front_end = model.estimator.front_end
        self._geometry = geometry = front_end.geometry
        self._box = edge_samples(geometry)
        self._before = max(geometry.before, 2 * self._box - model.trigger.delay)
        self._after = max(geometry.after, 2 * self._box + model.trigger.delay)
        self._buffer = _Buffer(np.empty((0, front_end.signals), np.float32), start=0)

    def feed(self, chunk: np.ndarray) -> np.ndarray:
        """The photons that these samples complete. They are (samples, signals), complex, or one signal."""
        samples = self._checked(np.asarray(chunk))
        starts = range(0, len(samples), _SAMPLES_AT_ONCE)
        photons = [self._advance(samples[start : start + _SAMPLES_AT_ONCE]) for start in starts]
        return np.concatenate([np.empty(0, PHOTON), *photons])

    def _checked(self, chunk: np.ndarray) -> np.ndarray:
        if chunk.dtype.kind not in "iufc":
            raise ImageError(f"The stream holds values of type {chunk.dtype}, not numbers.")
        samples = chunk
        if chunk.ndim == 1:
            samples = (
                np.stack([np.real(chunk), np.imag(chunk)], 1) if np.iscomplexobj(chunk) else chunk[:, None]
            )
        signals = self._buffer.samples.shape[1]
        if samples.shape[1:] != (signals,) or np.iscomplexobj(samples):
            raise ImageError(
                f"A chunk of the stream has shape {chunk.shape}; this channel takes (samples, {signals})."
            )
        with np.errstate(over="ignore"):
            samples = samples.astype(np.float32)
        finite = np.isfinite(samples).all(axis=1)
        if not finite.all():
            raise ImageError(
                f"Sample {self._buffer.end + np.argmin(finite)} of the stream is NaN or infinite."
            )
        return samples

    def _advance(self, samples: np.ndarray) -> np.ndarray:
        buffer = self._buffer
        buffer.samples = np.concatenate([buffer.samples, samples])
        found = self._model.trigger.find(buffer.samples, self._box)
        complete = found[(found >= self._before) & (found + self._after <= len(buffer.samples))]
        photons = self._measure(complete) if complete.size else np.empty(0, PHOTON)
        # One sample short of a whole record, so that no trigger is complete twice.
        spent = max(len(buffer.samples) - (self._before + self._after - 1), 0)
        buffer.samples, buffer.start = buffer.samples[spent:], buffer.start + spent
        return photons

    def _measure(self, triggers: np.ndarray) -> np.ndarray:
        geometry = self._geometry
        spans = self._buffer.samples[triggers[:, None] + np.arange(-geometry.before, geometry.after)]
        prediction = self._model.span_estimator.predict(spans)
        photons = np.empty(len(triggers), PHOTON)
        photons["sample"] = self._buffer.start + triggers
        photons["time_s"] = photons["sample"] / geometry.sample_rate_hz
        photons["energy_ev"], photons["sigma_ev"] = prediction.energy_ev, prediction.sigma_ev
        photons["flag"] = prediction.flag
        return photons
