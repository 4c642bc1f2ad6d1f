"""One channel of an image, run over a continuous stream as the firmware would run it."""

import numpy as np

from .errors import ImageError
from .fixed.photons import FixedChannel, Stream
from .records import ChannelModel

PHOTON = np.dtype(
    [
        ("sample", "i8"),
        ("time_s", "f8"),
        ("energy_ev", "f8"),
        ("sigma_ev", "f8"),
        ("flag", "u1"),
        ("time_sigma_s", "f8"),
    ]
)
"""A row of a photon list. `sample` is the trigger, counted from the start of the stream.

A model trained for a count rate gives `time_s` to a fraction of a sample. Any other gives the trigger's time,
and NaN for its σ.
"""


class Emulator:
    """Trigger, buffered window, Tier 1 sample by sample from a zero state, and Tier 2 once per photon.

    The photons do not depend on how the stream is cut into chunks.
    """

    def __init__(self, model: ChannelModel, circuit: Stream | None = None) -> None:
        """A simulated `circuit` does the work of a fixed-point model."""
        if circuit and isinstance(model, FixedChannel):
            self._meter = model.meter(together=False, circuit=circuit)
        else:
            self._meter = model.meter(together=False)

    @property
    def notes(self) -> list[str]:
        """What the photons so far show when they are judged together, which firmware does not do."""
        return self._meter.notes

    def feed(self, chunk: np.ndarray) -> np.ndarray:
        """The photons that these samples complete. They are (samples, signals), complex, or one signal."""
        try:
            return self._timed(self._meter.feed(chunk))
        except ValueError as error:
            raise ImageError(str(error)) from error

    def finish(self) -> np.ndarray:
        """The photons that the stream's end cuts short."""
        try:
            return self._timed(self._meter.finish())
        except ValueError as error:
            raise ImageError(str(error)) from error

    def _timed(self, rows: np.ndarray) -> np.ndarray:
        photons, rate_hz = (
            np.empty(len(rows), PHOTON),
            self._meter.estimator.front_end.geometry.sample_rate_hz,
        )
        for name in ("sample", "energy_ev", "sigma_ev", "flag"):
            photons[name] = rows[name]
        photons["time_s"], photons["time_sigma_s"] = (
            rows["arrival"] / rate_hz,
            rows["arrival_sigma"] / rate_hz,
        )
        return photons
