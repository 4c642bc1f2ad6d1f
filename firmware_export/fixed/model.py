"""One channel of a fixed-point image, run in software. The core must give these rows, bit for bit."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ...model.front_end.geometry import Geometry
from ...model.network.weights import Architecture
from ..dataflow.kernel import Kernel
from ..dataflow.native import Program
from ..records import ChannelModel
from .head import ENERGY, SIGMA
from .kernels import RECORD_INPUTS, Kernels, kernels_for
from .stages import ARRIVAL, ARRIVAL_SIGMA, COUNTS

RESULT_FORMATS = {"late": ARRIVAL, "late_sigma": ARRIVAL_SIGMA, "energy": ENERGY, "sigma": SIGMA}
RESULT = np.dtype([(name, np.int64) for name in ("sample", *RESULT_FORMATS, "flag", "photons")])
"""A photon as the core gives it. `sample` is its trigger, and `photons` is 2 for two on one edge."""

OUTPUT = np.dtype(
    [
        *(("sample", "<u8"), ("energy", "<i4"), ("sigma", "<u4"), ("late", "<i2"), ("late_sigma", "<u2")),
        *(("channel", "<u2"), ("flag", "u1"), ("photons", "u1")),
    ]
)
"""The same with its channel, as it lies in a beat of the core's output."""

_STEPS_AT_ONCE = 1 << 15

_compiled = functools.lru_cache(64)(Program)

Columns = Mapping[str, np.ndarray]


def columns(rows: np.ndarray) -> dict[str, np.ndarray]:
    return {name: rows[name] for name in rows.dtype.names or ()}


@dataclass(frozen=True)
class IntegerModel:
    geometry: Geometry
    architecture: Architecture
    counts_per_unit: float
    records: Mapping[str, np.ndarray]  # each is (values, rows)

    @classmethod
    def of(cls, model: ChannelModel, known: Mapping[str, np.ndarray] | None = None) -> Self:
        """Records that are not `known` are made from the floating-point model."""
        geometry, architecture = model.estimator.front_end.geometry, model.estimator.weights.architecture
        records = dict(known or {})
        for record in kernels_for(geometry, architecture).all_records:
            if record.name not in records:
                records[record.name] = record.integers(model)
        return cls(geometry, architecture, model.counts_per_unit, records)

    @property
    def kernels(self) -> Kernels:
        return kernels_for(self.geometry, self.architecture)

    def constant(self, record: str, field: str) -> tuple[np.ndarray, int]:
        """A field's integers, and their binary point."""
        first, fields = 0, iter(self.kernels.records[record].fields)
        while (found := next(fields)).name != field:
            first += found.count
        return self.records[record][first : first + found.count, 0], found.format.point

    def counts(self, samples: np.ndarray) -> np.ndarray:
        """(…, 2) int16, from (…, signals) in the calibration's units. What saturates here is flagged."""
        counts = np.zeros((*samples.shape[:-1], 2), np.int16)
        scaled = samples if self.counts_per_unit == 1 else samples * np.float64(self.counts_per_unit)
        counts[..., : samples.shape[-1]] = np.rint(scaled).clip(COUNTS.low, COUNTS.high)
        return counts

    def _run(
        self,
        kernel: Kernel,
        shape: tuple[int, ...],
        inputs: Mapping[str, ArrayLike],
        state: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        return _compiled(kernel).run(shape, {"channel": 0, **RECORD_INPUTS, **inputs}, self.records, state)

    def new_state(self) -> np.ndarray:
        """Of a lane, with a field for each name."""
        return np.zeros((), [(name, np.int64) for name in self.kernels.front_end.lane.states])

    def lane(self, counts: np.ndarray, state: np.ndarray, **inputs: ArrayLike) -> dict[str, np.ndarray]:
        inputs = {"i": counts[:, 0], "q": counts[:, 1], "stop": 0, **inputs}
        return self._run(
            self.kernels.front_end.lane, (len(counts),), inputs, state[None].view(np.int64)[:, None]
        )

    def measure(self, photons: Columns, values: np.ndarray, in_records: bool = False) -> np.ndarray:
        """Rows of `RESULT`.

        `photons` are from a lane, with their `sample`. `values` are from its ring: (photons, values, 2).
        """
        kernels, front_end, results = self.kernels, self.kernels.front_end, []
        sweep = np.repeat(np.arange(len(front_end.sweeps)), [each.count for each in front_end.sweeps])
        index = np.concatenate([np.arange(each.count) for each in front_end.sweeps])
        place, step = (
            index + np.array([each.first for each in front_end.sweeps])[sweep],
            np.arange(front_end.window),
        )
        at_once = max(_STEPS_AT_ONCE // 4 // len(sweep), 1)
        for start in range(0, max(len(values), 1), at_once):
            x = values[start : start + at_once, place]
            given = {name: column[start : start + at_once, None] for name, column in photons.items()}
            given |= {"sweep": sweep, "index": index, "x0": x[..., 0], "x1": x[..., 1]}
            cut = self._run(front_end.cutter, x.shape[:2], given)
            given = {name: column[:, None] for name, column in columns(cut["header"]).items()}
            given |= {
                name: column.reshape(len(x), len(step)) for name, column in columns(cut["window"]).items()
            }
            given |= {"first": step == 0, "last": step == step[-1]}
            given = columns(self._run(kernels.engine, (len(x), len(step)), given)["pooled"])
            if in_records and "record" in cut:
                given["shift"] = cut["record"]["shift"]
            results.append(self._run(kernels.head, (len(x),), given | columns(cut["summary"]))["photon"])
        rows, found = (
            np.empty(len(values), RESULT),
            columns(np.concatenate(results)) | {"sample": photons["sample"]},
        )
        for name in columns(rows):
            rows[name] = found[name]
        return rows


class IntegerStream:
    """A channel from the moment that it starts. What is found does not depend on how its samples are cut."""

    def __init__(self, model: IntegerModel, state: np.ndarray | None = None, **inputs: int) -> None:
        self._model, self._front_end, self._inputs = model, model.kernels.front_end, inputs
        self.state = model.new_state() if state is None else state
        self._span = max(sweep.first + sweep.count for sweep in self._front_end.sweeps)
        self._ring, self._sample = np.zeros((self._front_end.ring, 2), np.int32), 0
        self._waiting: dict[str, np.ndarray] = {}

    def feed(self, counts: np.ndarray) -> np.ndarray:
        """The rows of `RESULT` that these samples complete."""
        starts = range(0, max(len(counts), 1), _STEPS_AT_ONCE)
        return np.concatenate(
            [self._model.measure(*self.cut(counts[s : s + _STEPS_AT_ONCE])) for s in starts]
        )

    def finish(self) -> np.ndarray:
        return self._model.measure(*self.cut(None))

    def cut(self, counts: np.ndarray | None, **inputs: ArrayLike) -> tuple[Columns, np.ndarray]:
        """What `IntegerModel.measure` takes. None stops the channel, which closes a window that is open."""
        stop = counts is None
        counts = np.zeros((1, 2), np.int16) if counts is None else counts
        ports = self._model.lane(counts, self.state, stop=stop, **self._inputs, **inputs)
        values, found = ports["value"][: 0 if stop else None], columns(ports["photon"])
        ring = np.concatenate([self._ring, np.stack([values["x0"], values["x1"]], axis=1)], dtype=np.int32)
        stored = len(self._ring) + np.searchsorted(values["step"], found["step"], "right")
        found |= {"sample": self._sample + found["step"] - found["ago"], "start": stored - found["back"]}
        found = {name: np.r_[self._waiting.get(name, column[:0]), column] for name, column in found.items()}
        # A lone pulse is announced before its record is whole.
        ready = found["start"] + (self._span if "wait" in found else 0) <= len(ring)
        places = (found["start"][ready, None] + np.arange(self._span)).clip(max=len(ring) - 1)

        self._ring, self._sample = ring[len(values) :].copy(), self._sample + len(counts)
        self._waiting = {name: column[~ready] for name, column in found.items()}
        self._waiting["start"] -= len(values)
        return {name: column[ready] for name, column in found.items()}, ring[places]
