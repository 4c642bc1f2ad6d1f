"""The front end for crowded data, on a stream or on records. `stream_kernel` has its steps."""

from dataclasses import astuple, dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from ..front_end.tail_geometry import LENGTHS, TICK, TailGeometry
from ..front_end.windows import FrontEnd
from .response import Response
from .stream_kernel import EDGE, STATE, reset, run, run_records

_ROWS_AT_ONCE = 1024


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
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        geometry, groups = self.geometry, (self.response, self.trigger)
        names = [(field.name, "f8") for group in groups for field in fields(group)]
        kind = np.dtype([*names, ("ratio", "f8"), *((name, "i4") for name in LENGTHS)], align=True)
        lengths = (getattr(geometry, name) for name in LENGTHS)
        constants = np.array([(*astuple(groups[0]), *astuple(groups[1]), geometry.ratio, *lengths)], kind)
        return constants, geometry.taps.astype(float) * self.trigger.gain, geometry.decay.astype(float)

    def _memory(self) -> tuple[np.ndarray, ...]:
        """A channel's state, its pending photon, its latest Re y, Im y and edges, and its boxes.

        The boxes are the pending window, and then a ring of the latest `lead`.
        """
        geometry = self.geometry
        history = 2 * geometry.edge_samples + geometry.onset + 2 * geometry.reach
        recent = np.zeros((3, history + TICK))
        boxes = np.zeros((geometry.window + geometry.lead, 2))
        state = np.zeros(1, STATE)
        state["mean_gap"] = self.trigger.trained_gap
        return state, np.zeros(1, EDGE), recent, boxes

    def _room(self, rows: int) -> Found:
        return Found(np.zeros(rows, EDGE), np.empty((rows, self.geometry.window, 2), np.float32))


class TailRecords:
    """One channel's triggered records. Only the estimate of the count rate passes from one to the next.

    A record with a calm baseline takes its quiescent point from that, and any other from its quiet samples.
    """

    def __init__(self, front_end: TailFrontEnd, layout: RecordLayout) -> None:
        self._front_end, self._layout, self._memory = front_end, astuple(layout), front_end._memory()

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
                traces,
                done,
                self._layout,
                *front_end._tables,
                *self._memory,
                found.edges,
                found.windows,
                most,
                linear,
            )
            parts.append(found[:rows])
        return Found.join(parts)


class TailStream:
    """One channel's continuous data. What is found does not depend on how that is cut into blocks."""

    def __init__(self, front_end: TailFrontEnd, signals: int) -> None:
        self._front_end, self._memory = front_end, front_end._memory()
        self._waiting = np.empty((0, signals), np.float32)
        reset(front_end._tables[0], self._memory[0], self._memory[2], 0)
        self._memory[0]["tracking"] = True

    @property
    def rest(self) -> complex:
        """The quiescent point as it stands."""
        state = self._memory[0][0]
        return complex(state["rest_re"], state["rest_im"])

    def feed(self, samples: np.ndarray, linear: list[np.ndarray] | None = None) -> Found:
        """The photons that these samples complete. Blocks of y, (samples, 2), are added to `linear`."""
        if len(self._waiting):
            samples = np.concatenate([self._waiting, samples])
        whole = len(samples) // TICK * TICK
        self._waiting = samples[whole:].astype(np.float32)
        return self._run(samples[:whole], False, linear)

    def finish(self, linear: list[np.ndarray] | None = None) -> Found:
        """The photons that the stream's end cuts short."""
        samples, self._waiting = self._waiting, self._waiting[:0]
        return self._run(samples, True, linear)

    def _run(self, samples: np.ndarray, last: bool, linear: list[np.ndarray] | None) -> Found:
        front_end, parts, done = self._front_end, [], 0
        samples = np.ascontiguousarray(samples, np.float32)
        y = np.empty((0 if linear is None else len(samples), 2), np.float32)
        while done < len(samples) or not parts:
            found = front_end._room(min(_ROWS_AT_ONCE, len(samples) // 2) + 2 * TICK)
            used, rows = run(
                samples[done:].ravel(),
                samples.shape[1],
                last,
                *front_end._tables,
                *self._memory,
                found.edges,
                found.windows,
                0,
                y[done:],
            )
            parts.append(found[:rows])
            done += used
        if linear is not None:
            linear.append(y)
        return Found.join(parts)
