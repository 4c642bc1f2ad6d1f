"""The front end for a count rate at work, with the multi-pulse fit for an estimator that needs it."""

import numpy as np

from ..crowding.multi_pulse import MultiPulse
from ..crowding.stream import Found, RecordLayout, TailRecords, TailStream
from ..crowding.stream_kernel import EDGE
from ..crowding.tails import Tails
from ..front_end.windows import FrontEnd
from .candidates import Candidates
from .rows import photon_rows


class CrowdedFinder:
    """Two photons on one edge are two equal candidates, which its screen flags."""

    margin: tuple[int, int] = (0, 0)

    def __init__(self, front_end: FrontEnd, tails: Tails, fit: MultiPulse | None = None) -> None:
        self._tails, self._fit, self._layout = tails, fit, RecordLayout.of(front_end)
        self._stream = TailStream(tails.front_end, front_end.signals)
        self._records = TailRecords(tails.front_end, self._layout)
        # For the multi-pulse fit: the latest y, where that begins, its edges, and how many of those are done.
        self._linear, self._start = np.empty((0, 2), np.float32), 0
        self._edges, self._done = np.empty(0, EDGE), 0

    def feed(self, samples: np.ndarray) -> list[Candidates]:
        linear = [self._linear] if self._fit else None
        return self._in_stream(self._stream.feed(samples, linear), linear, last=False)

    def finish(self) -> list[Candidates]:
        linear = [self._linear] if self._fit else None
        return self._in_stream(self._stream.finish(linear), linear, last=True)

    def records(self, traces: np.ndarray) -> Candidates:
        linear = np.zeros((*traces.shape[:2], 2), np.float32) if self._fit else None
        found, start = self._records.find(traces, linear), self._layout.start
        which = np.flatnonzero(self._tails.front_end.real(found.edges, start))
        if self._fit and linear is not None:
            return self._candidates(
                found.edges[which], None, self._fit.in_records(linear, found.edges, which, start)
            )
        return self._candidates(found.edges[which], found.windows[which], None)

    def _in_stream(self, found: Found, linear: list[np.ndarray] | None, last: bool) -> list[Candidates]:
        front_end, fit = self._tails.front_end, self._fit
        if not (fit and linear):
            real = front_end.real(found.edges, 0)
            found = found if real.all() else found[real]
            return [self._candidates(found.edges, found.windows, None)] if len(found.edges) else []
        geometry, y, edges = (
            front_end.geometry,
            np.concatenate(linear),
            np.concatenate([self._edges, found.edges]),
        )
        # A photon is found only when its window closes, and a fit must know all those within its reach.
        end = self._start + len(y) - geometry.delay
        horizon = end - (geometry.window - geometry.lead + fit.after) * geometry.box
        ready = len(edges) if last else max(self._done, int(np.searchsorted(edges["sample"], horizon)))
        which = np.arange(self._done, ready)
        which = which[front_end.real(edges[which], 0)]
        placed = edges.copy()
        placed["sample"] -= self._start
        bounds = np.array([max(geometry.rise_boxes * geometry.box - self._start, 0), end - self._start])
        fitted = fit.amplitudes(y, placed, which, np.tile(bounds, (len(which), 1)))

        needed = max(
            horizon - geometry.onset - (fit.before + geometry.rise_boxes) * geometry.box, self._start
        )
        spent = min(int(np.searchsorted(edges["sample"], needed)), ready)
        self._linear, self._start = y[needed - self._start :].copy(), needed
        self._edges, self._done = edges[spent:], ready - spent
        return [self._candidates(edges[which], None, fitted)] if len(which) else []

    def _candidates(
        self, edges: np.ndarray, windows: np.ndarray | None, fitted: np.ndarray | None
    ) -> Candidates:
        tails = self._tails
        each = np.repeat(np.arange(len(edges)), 1 + tails.screen.doubled(edges, tails.front_end))
        if len(each) > len(edges):
            edges = edges[each]
            windows, fitted = (None if part is None else part[each] for part in (windows, fitted))
        arrival, sigma = tails.timing.arrivals(edges, tails.front_end)
        columns = {name: edges[name] for name in ("record", "sample", "primary")}
        rows = photon_rows(len(edges), arrival=arrival, arrival_sigma=sigma, **columns)
        rows["primary"][1:] &= each[1:] > each[:-1]
        return Candidates(rows, windows, edges=edges, amplitudes=fitted)
