"""The front end for lone pulses at work: each trigger is cut out with its own baseline."""

from dataclasses import replace

import numpy as np

from ..front_end.windows import FrontEnd
from .candidates import Candidates, LonePulses
from .rows import photon_rows
from .trigger import Trigger, edge_samples

_SAMPLES_AT_ONCE = 1 << 20  # of the records that are cut out


def lone_candidates(front_end: FrontEnd, traces: np.ndarray, sample: np.ndarray | None = None) -> Candidates:
    """Of records, or of the spans that were cut out of a stream at each `sample`."""
    windows, at = front_end.apply(traces), front_end.trigger_index if sample is None else sample
    rows = photon_rows(len(traces), sample=at, arrival=at)
    if sample is None:
        rows["record"], rows["primary"] = np.arange(len(traces)), True
    return Candidates(rows, windows.samples, LonePulses(front_end, traces, windows))


class LoneFinder:
    def __init__(self, front_end: FrontEnd, trigger: Trigger | None, span: tuple[int, int] = (0, 0)) -> None:
        """An estimator may read a longer `span` than the front end does. Records need no `trigger`."""
        geometry, delay = front_end.geometry, trigger.delay if trigger else 0
        self._front_end, self._trigger, self._box = front_end, trigger, edge_samples(geometry)
        self._cut = max(geometry.before, span[0]), max(geometry.after, span[1])
        self._least_next = span[1] if span[1] > geometry.after else 0
        ahead = self._least_next + 2 * self._box + delay
        self.margin = max(self._cut[0], 2 * self._box - delay), max(self._cut[1], ahead)
        self._least_gap = span[0] + geometry.after // 2 if span[0] > geometry.before else 0
        self._latest = -self._least_gap
        self._buffer, self._start = np.empty((0, front_end.signals), np.float32), 0

    def feed(self, samples: np.ndarray) -> list[Candidates]:
        assert self._trigger
        buffer, start, (before, after) = (
            np.concatenate([self._buffer, samples], dtype="f4"),
            self._start,
            self._cut,
        )
        found = self._trigger.find(buffer, self._box)
        whole = (found >= self.margin[0]) & (found + self.margin[1] <= len(buffer))
        found, followed = found[whole], (np.diff(found, append=np.inf) < self._least_next)[whole]
        # One sample short of a whole record is kept, so that no trigger is complete twice.
        spent = max(len(buffer) - (sum(self.margin) - 1), 0)
        self._buffer, self._start = buffer[spent:].copy(), start + spent
        if not len(found):
            return []
        spans = np.lib.stride_tricks.sliding_window_view(buffer, (before + after, buffer.shape[1]))[:, 0]
        front_end = replace(self._front_end, trigger_index=before)
        gaps, self._latest = np.diff(start + found, prepend=self._latest), start + found[-1]
        pieces = np.array_split(np.arange(len(found)), len(found) * (before + after) // _SAMPLES_AT_ONCE + 1)
        return [
            replace(
                lone_candidates(front_end, spans[found[piece] - before], start + found[piece]),
                crowded=(gaps[piece] < self._least_gap) | followed[piece],
            )
            for piece in pieces
        ]

    def finish(self) -> list[Candidates]:
        return []

    def records(self, traces: np.ndarray) -> Candidates:
        return lone_candidates(self._front_end, traces)
