"""The front end for crowded data, on a stream or on records. `stream_kernel` has its steps."""

from dataclasses import astuple, dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from ..front_end.tail_geometry import LENGTHS, TICK, TailGeometry
from ..front_end.windows import FrontEnd
from ..vectors import WIDTH
from .response import Response
from .stream_kernel import EDGE, STATE, TAPS_AT_ONCE, Channel, reset, run, run_records

_ROWS_AT_ONCE = 4096
_SAMPLES_AT_ONCE = 2**15  # made float32, in the cache
_SPARE_SAMPLES = 8 * TICK + WIDTH  # of a channel's series, beyond their history


@dataclass(frozen=True)
class EdgeTrigger:
    """An edge triggers above threshold + tail_threshold · (noise_gain(tail) - 1).

    Each value is exactly a float32.
    """

    gain: float  # gives a lone photon's edge its amplitude
    threshold: float
    tail_threshold: float
    trained_gap: float  # the mean samples between photons at the rate that the model was trained for
    baseline_variance_limit: float  # a record with a calmer baseline, in its own units, has no tail in it


@dataclass(frozen=True)
class Found:
    edges: np.ndarray  # (photons,) of `EDGE`
    windows: np.ndarray  # (photons, window, 2) float32

    def __getitem__(self, which: np.ndarray | slice) -> "Found":
        return Found(self.edges[which], self.windows[which])

    @staticmethod
    def join(parts: "list[Found]") -> "Found":
        if len(parts) == 1:
            return parts[0]
        return Found(np.concatenate([p.edges for p in parts]), np.concatenate([p.windows for p in parts]))


@dataclass(frozen=True)
class RecordLayout:
    """The samples of a record that are read, and where its photon is expected."""

    start: int
    baseline_stop: int
    trigger_index: int
    stop: int  # the quiescent point is taken from samples before this

    @classmethod
    def of(cls, front_end: FrontEnd) -> Self:
        trigger, geometry = front_end.trigger_index, front_end.geometry
        return cls(trigger - geometry.before, front_end.baseline.stop, trigger, trigger + geometry.after)


@dataclass(frozen=True)
class TailFrontEnd:
    geometry: TailGeometry
    response: Response
    trigger: EdgeTrigger

    def real(self, edges: np.ndarray, start: int) -> np.ndarray:
        """False for the edge with which data begin, at sample `start`, if they begin on a tail."""
        return edges["primary"] | (edges["sample"] >= start + self.geometry.edge_samples)

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The first five of a `Channel`."""
        geometry, groups = self.geometry, (self.response, self.trigger)
        reach = max(geometry.delay + (geometry.lead + 1) * geometry.box, 2 * geometry.edge_samples)
        lengths = {name: getattr(geometry, name) for name in LENGTHS}
        lengths["history"] = (reach // TICK + 1) * TICK
        names = [(field.name, "f8") for group in groups for field in fields(group)]
        kind = np.dtype([*names, ("ratio", "f8"), *((name, "i4") for name in lengths)], align=True)
        values = *astuple(groups[0]), *astuple(groups[1]), geometry.ratio, *lengths.values()
        return (
            np.array([values], kind),
            np.pad(geometry.taps.astype(float) * self.trigger.gain, (-len(geometry.taps) % TAPS_AT_ONCE, 0)),
            geometry.decay.astype(float),
            geometry.ratio ** np.arange(lengths["history"] + TICK),
            (1 - self.response.memory_rate) ** np.arange(WIDTH + 1),
        )

    def _channel(self) -> Channel:
        state, length = np.zeros(1, STATE), self._tables[0]["history"][0] + _SPARE_SAMPLES
        state["mean_gap"] = self.trigger.trained_gap
        memory = np.zeros(3 * length + 8)
        series = memory[-memory.ctypes.data % 64 // 8 :][: 3 * length].reshape(3, length)  # on cache lines
        return Channel(*self._tables, state, np.zeros(1, EDGE), np.zeros((self.geometry.window, 2)), *series)

    def _room(self, rows: int) -> Found:
        return Found(np.empty(rows, EDGE), np.empty((rows, self.geometry.window, 2), np.float32))


class TailRecords:
    """One channel's triggered records. Only the estimate of the count rate passes from one to the next.

    A record with a calm baseline takes its quiescent point from that, and any other from its quiet samples.
    """

    def __init__(self, front_end: TailFrontEnd, layout: RecordLayout) -> None:
        self._front_end, self._layout, self._channel = front_end, astuple(layout), front_end._channel()

    def find(self, traces: np.ndarray, linear: np.ndarray | None = None) -> Found:
        """Every photon of each record, and a primary one even where nothing triggers.

        `linear`, (records, samples, 2), is filled with y.
        """
        front_end, traces = self._front_end, np.ascontiguousarray(traces, np.float32)
        linear = np.empty((len(traces), 0, 2), np.float32) if linear is None else linear
        most = traces.shape[1] // front_end.geometry.reach + 2 * TICK
        parts, done = [], 0
        while done < len(traces) or not parts:
            found = front_end._room(min(_ROWS_AT_ONCE, 2 * len(traces)) + most)
            done, rows = run_records(
                traces, done, self._layout, self._channel, found.edges, found.windows, most, linear
            )
            parts.append(found[:rows])
        return Found.join(parts)


class TailStream:
    """One channel's continuous data. What is found does not depend on how that is cut into blocks."""

    def __init__(self, front_end: TailFrontEnd, signals: int) -> None:
        self._front_end, self._channel = front_end, front_end._channel()
        self._waiting = np.empty((0, signals), np.float32)
        reset(self._channel, 0)
        self._channel.state["tracking"] = True

    @property
    def rest(self) -> complex:
        """The quiescent point as it stands."""
        state = self._channel.state[0]
        return complex(state["rest_re"], state["rest_im"])

    def feed(self, samples: np.ndarray, linear: list[np.ndarray] | None = None) -> Found:
        """The photons that these samples complete. Blocks of y, (samples, 2), are added to `linear`."""
        if len(self._waiting):
            samples = np.concatenate([self._waiting, samples])
        whole = len(samples) // TICK * TICK
        self._waiting = samples[whole:].copy()
        return self._run(samples[:whole], False, linear)

    def finish(self, linear: list[np.ndarray] | None = None) -> Found:
        """The photons that the stream's end cuts short."""
        samples, self._waiting = self._waiting, self._waiting[:0]
        return self._run(samples, True, linear)

    def _run(self, samples: np.ndarray, ends: bool, linear: list[np.ndarray] | None) -> Found:
        parts, done, (length, signals) = [], 0, samples.shape
        y = np.empty((0 if linear is None else length, 2), np.float32)
        while done < length or not parts:
            found, rows = self._front_end._room(min(_ROWS_AT_ONCE, length // 2) + 2 * TICK), 0
            while rows + TICK <= len(found.edges):
                flat = np.array(samples[done : done + _SAMPLES_AT_ONCE], np.float32, order="C").ravel()
                used, rows = run(
                    flat, signals, ends, self._channel, found.edges, found.windows, rows, y[done:]
                )
                if (done := done + used) == length:
                    break
            parts.append(found[:rows])
        if linear is not None:
            linear.append(y)
        return Found.join(parts)
