"""Photons from a model trained for a count rate, by its network or by the multi-pulse fit."""

import numpy as np

from ..calibration.count_rate import MultiPulseEstimator
from ..crowding.stream import Found, RecordLayout, TailRecords, TailStream
from ..crowding.stream_kernel import EDGE
from ..crowding.tails import Tails
from .estimator import Estimator, Prediction
from .judging import GROUP, elsewhere, judge_tracked
from .rows import photon_rows
from .verdicts import Verdict


class CrowdedPhotons:
    """Every trigger is listed, even one that the data's ends leave no room to measure.

    Two photons on one edge have two equal rows, flagged, which give the energy of both together.
    """

    def __init__(self, estimator: Estimator, tails: Tails, peer: MultiPulseEstimator | None) -> None:
        self._estimator, self._tails, self._peer = estimator, tails, peer
        self._layout = RecordLayout.of(estimator.front_end)
        self._stream = TailStream(tails.front_end, estimator.front_end.signals)
        self._records = TailRecords(tails.front_end, self._layout)
        self._unjudged, self._first_unjudged = np.empty(0, EDGE), 0
        # For the multi-pulse fit: the latest y, where that begins, its edges, and how many of those are done.
        self._linear, self._start, self._edges, self._done = (
            np.empty((0, 2), np.float32),
            0,
            np.empty(0, EDGE),
            0,
        )

    def feed(self, samples: np.ndarray) -> np.ndarray:
        linear = [self._linear] if self._peer else None
        return self._in_stream(self._stream.feed(samples, linear), linear, last=False)

    def finish(self) -> np.ndarray:
        linear = [self._linear] if self._peer else None
        return self._in_stream(self._stream.finish(linear), linear, last=True)

    def judge(self, rows: np.ndarray, first: int) -> Verdict | None:
        """These rows of the stream, numbered from `first`. No earlier one is asked for afterwards."""
        self._unjudged, self._first_unjudged = self._unjudged[first - self._first_unjudged :], first
        finding = judge_tracked(self._estimator, self._unjudged[: len(rows)], rows["flag"])
        # Data from elsewhere may give hardly a trigger.
        return finding or (elsewhere(self._estimator, self._stream.rest) if len(rows) < GROUP else None)

    def records(self, traces: np.ndarray) -> np.ndarray:
        self._estimator.check_records(traces)
        front_end, start = self._tails.front_end, self._layout.start
        if not self._peer:
            found = self._records.find(traces)
            return self._by_network(found[front_end.real(found.edges, start)])
        linear = np.zeros((*traces.shape[:2], 2), np.float32)
        edges = self._records.find(traces, linear).edges
        which = np.flatnonzero(front_end.real(edges, start))
        fitted = self._peer.fit.in_records(linear, edges, which, start)
        return self._rows(self._peer.predict(fitted, edges[which], self._tails), edges[which])

    def _in_stream(self, found: Found, linear: list[np.ndarray] | None, last: bool) -> np.ndarray:
        front_end = self._tails.front_end
        if not (self._peer and linear):
            real = front_end.real(found.edges, 0)
            found = found if real.all() else found[real]
            return self._by_network(found)
        geometry, fit = front_end.geometry, self._peer.fit
        y, edges = np.concatenate(linear), np.concatenate([self._edges, found.edges])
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
        return self._rows(self._peer.predict(fitted, edges[which], self._tails), edges[which])

    def _by_network(self, found: Found) -> np.ndarray:
        return self._rows(self._estimator.on_tails(found), found.edges)

    def _rows(self, prediction: Prediction, edges: np.ndarray) -> np.ndarray:
        arrival, sigma = self._tails.timing.arrivals(edges, self._tails.front_end)
        columns = {name: edges[name] for name in ("record", "sample", "primary")}
        rows = photon_rows(prediction, arrival=arrival, arrival_sigma=sigma, **columns)
        each = np.repeat(np.arange(len(rows)), 1 + self._tails.screen.doubled(edges, self._tails.front_end))
        if len(each) > len(rows):
            rows, edges = rows.take(each), edges.take(each)
            rows["primary"][1:] &= each[1:] > each[:-1]
        if edges["tracked"].any():
            self._unjudged = np.concatenate([self._unjudged, edges])
        return rows
