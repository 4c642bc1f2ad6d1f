"""The integer model behind a `Meter`, and so behind `predict`, `emulate` and `observe`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ...model.measuring.meter import Meter, photons_for
from ...model.measuring.rows import PHOTON
from ...model.measuring.verdicts import Verdict
from ..records import ChannelModel
from .model import RESULT_FORMATS, IntegerModel, IntegerStream
from .triggered import IntegerRecords


class Stream(Protocol):
    """Counts in, and rows of `RESULT` out."""

    def feed(self, counts: np.ndarray) -> np.ndarray: ...
    def finish(self) -> np.ndarray: ...


@dataclass(frozen=True)
class FixedChannel(ChannelModel):
    """A channel of a fixed-point image. Its `estimator` is the model that the integers were made from."""

    records: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def integers(self) -> IntegerModel:
        return IntegerModel.of(self, self.records)

    def meter(self, *, together: bool = True, stream: Stream | None = None) -> Meter:
        """`stream` takes the place of the integer model's own."""
        return Meter(self.estimator, self.trigger, together=together, photons=_IntegerPhotons(self, stream))


def as_photons(
    results: np.ndarray, timed: bool, record: np.ndarray | int = 0, primary: np.ndarray | bool = False
) -> np.ndarray:
    """Rows of `PHOTON` from rows of `RESULT`, one for each photon that those stand for."""
    real = {
        name: np.ldexp(results[name].astype(float), -format_.point)
        for name, format_ in RESULT_FORMATS.items()
    }
    rows = np.zeros(len(results), PHOTON)
    rows["record"], rows["sample"], rows["flag"], rows["primary"] = (
        record,
        results["sample"],
        results["flag"],
        primary,
    )
    rows["arrival"], rows["arrival_sigma"] = (
        rows["sample"] + real["late"],
        real["late_sigma"] if timed else np.nan,
    )
    rows["energy_ev"], rows["sigma_ev"] = real["energy"], real["sigma"]
    rows["weight"] = 1
    each = np.repeat(np.arange(len(rows)), results["photons"])
    rows = rows[each]
    rows["primary"][1:] &= each[1:] > each[:-1]
    return rows


class _IntegerPhotons:
    """Every row is the integer model's. The floating-point model only judges the stream as a whole."""

    def __init__(self, channel: FixedChannel, stream: Stream | None) -> None:
        self._model, self._timed = channel.integers, bool(channel.estimator.tails)
        self._stream = stream or IntegerStream(self._model)
        self._records = IntegerRecords(self._model, channel.estimator)
        self._judge = photons_for(channel.estimator, channel.trigger, None)

    def feed(self, samples: np.ndarray) -> np.ndarray:
        self._judge.feed(samples)
        return as_photons(self._stream.feed(self._model.counts(samples)), self._timed)

    def finish(self) -> np.ndarray:
        self._judge.finish()
        return as_photons(self._stream.finish(), self._timed)

    def judge(self, rows: np.ndarray, first: int) -> Verdict | None:
        return self._judge.judge(rows, first)

    def records(self, traces: np.ndarray) -> np.ndarray:
        results, record, primary = self._records.measure(traces)
        return as_photons(results, self._timed, record, primary)
