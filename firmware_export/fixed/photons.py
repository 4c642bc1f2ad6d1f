"""The integer model behind a `Meter`, and so behind `predict`, `emulate` and `observe`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ...model.measuring.candidates import Candidates, Finder, Method
from ...model.measuring.meter import Meter
from ...model.measuring.rows import Prediction, photon_rows
from ...model.measuring.rules import Photons, apply_rules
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

    def meter(self, *, together: bool = True, circuit: Stream | None = None) -> Meter:
        """A simulated `circuit` takes the place of the integer model, for one stream without gaps."""
        model, circuits = self.integers, [circuit]

        def finder() -> Finder:
            if not circuits:
                raise ValueError("The stream has a gap, which the circuit's input cannot have.")
            return _IntegerFinder(self, model, (circuit and circuits.pop()) or IntegerStream(model))

        return Meter(self.estimator, None, Method(_as_measured), together=together, finder=finder)


def as_photons(
    results: np.ndarray, timed: bool, record: np.ndarray | int = 0, primary: np.ndarray | bool = False
) -> np.ndarray:
    """Rows of `PHOTON` from rows of `RESULT`, one for each photon that those stand for."""
    real = {
        name: np.ldexp(results[name].astype(float), -format_.point)
        for name, format_ in RESULT_FORMATS.items()
    }
    rows = photon_rows(len(results))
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
    each = np.repeat(np.arange(len(rows)), results["photons"])
    rows = rows[each]
    rows["primary"][1:] &= each[1:] > each[:-1]
    return rows


class _IntegerFinder:
    """Its candidates come measured and flagged by the integer model."""

    def __init__(self, channel: FixedChannel, model: IntegerModel, stream: Stream) -> None:
        self._model, self._stream, self._timed = model, stream, bool(channel.estimator.tails)
        self._records = IntegerRecords(model, channel.estimator)
        self.margin = channel.estimator.finder(channel.trigger).margin

    def feed(self, samples: np.ndarray) -> list[Candidates]:
        return [Candidates(as_photons(self._stream.feed(self._model.counts(samples)), self._timed))]

    def finish(self) -> list[Candidates]:
        return [Candidates(as_photons(self._stream.finish(), self._timed))]

    def records(self, traces: np.ndarray) -> Candidates:
        results, record, primary = self._records.measure(traces)
        return Candidates(as_photons(results, self._timed, record, primary))


def _as_measured(found: Candidates) -> Prediction:
    rows = found.rows
    flag = apply_rules(Photons(found, rows["energy_ev"], (-np.inf, np.inf), None), rows["flag"])
    return Prediction(rows["energy_ev"], rows["sigma_ev"], flag)
