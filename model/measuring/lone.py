"""Photons from an estimator of lone pulses: the network of a model without a count rate, or the filter."""

from dataclasses import replace

import numpy as np

from ..optimal_filter.filter import OptimalFilter
from .estimator import Estimator, Prediction
from .judging import GROUP, judge_rest, judge_together
from .rows import PHOTON, photon_rows
from .trigger import Trigger, edge_samples
from .verdicts import Verdict

_SAMPLES_AT_ONCE = 1 << 19
_JUDGED = 64  # photons of each group


class LonePhotons:
    """Each trigger is cut out with its own baseline, and listed only if the stream holds all of that."""

    def __init__(
        self, estimator: Estimator, trigger: Trigger | None, optimal_filter: OptimalFilter | None
    ) -> None:
        self._estimator, self._trigger, self._filter = estimator, trigger, optimal_filter
        geometry = estimator.front_end.geometry
        self._box, self._cut = edge_samples(geometry), (geometry.before, geometry.after)
        if optimal_filter:
            self._cut = (
                max(geometry.before, optimal_filter.span.before),
                max(geometry.after, optimal_filter.span.after),
            )
        delay = trigger.delay if trigger else 0
        self._before, self._after = (
            max(self._cut[0], 2 * self._box - delay),
            max(self._cut[1], 2 * self._box + delay),
        )
        self._listed, self._sample, self._findings = 0, list[np.ndarray](), dict[int, Verdict]()
        self._buffer, self._start = np.empty((0, estimator.front_end.signals), np.float32), 0

    def feed(self, samples: np.ndarray) -> np.ndarray:
        starts = range(0, len(samples), _SAMPLES_AT_ONCE)
        return np.concatenate([self._in_piece(samples[start : start + _SAMPLES_AT_ONCE]) for start in starts])

    def _in_piece(self, samples: np.ndarray) -> np.ndarray:
        assert self._trigger
        buffer = np.concatenate([self._buffer, samples], dtype=np.float32)
        found = self._trigger.find(buffer, self._box)
        found = found[(found >= self._before) & (found + self._after <= len(buffer))]
        parts, (before, after) = [np.empty(0, PHOTON)], self._cut
        step = 2 * _SAMPLES_AT_ONCE // (before + after) + 1
        for first in range(0, len(found), step):
            triggers = found[first : first + step]
            spans = np.lib.stride_tricks.sliding_window_view(buffer, (before + after, buffer.shape[1]))
            spans = spans[triggers - before, 0]
            prediction, sample = self._predict(spans, before), self._start + triggers
            self._collect(spans)
            parts.append(photon_rows(prediction, sample=sample, arrival=sample, arrival_sigma=np.nan))
        # One sample short of a whole record, so that no trigger is complete twice.
        spent = max(len(buffer) - (self._before + self._after - 1), 0)
        self._buffer, self._start = buffer[spent:].copy(), self._start + spent
        return np.concatenate(parts)

    def finish(self) -> np.ndarray:
        self._judge_sample()
        return np.empty(0, PHOTON)

    def judge(self, rows: np.ndarray, first: int) -> Verdict | None:
        """These rows of the stream, numbered from `first`, by the first photons of theirs and the next."""
        finding = self._findings.pop(first // GROUP, None) or self._findings.get(first // GROUP + 1)
        # Data from elsewhere may give no trigger at all.
        return finding or (None if len(rows) >= _JUDGED else judge_rest(self._estimator, self._buffer))

    def _collect(self, spans: np.ndarray) -> None:
        """Few are kept, and not for long: a capture may have thousands of meters at once."""
        number, self._listed = self._listed + np.arange(len(spans)), self._listed + len(spans)
        if (wanted := number % GROUP < _JUDGED).any():
            counts = spans[wanted].clip(-32768, 32767).astype(np.int16)
            self._sample.append(counts if np.array_equal(counts, spans[wanted]) else spans[wanted])
        if self._listed % GROUP >= _JUDGED:
            self._judge_sample()

    def _judge_sample(self) -> None:
        if self._sample:
            spans, estimator = np.concatenate(self._sample, dtype=np.float32), self._at(self._cut[0])
            if finding := judge_together(estimator, spans, estimator.predict(spans)):
                self._findings[(self._listed - 1) // GROUP] = finding
            self._sample = []

    def records(self, traces: np.ndarray) -> np.ndarray:
        at = self._estimator.front_end.trigger_index
        columns = {"sample": at, "arrival": at, "arrival_sigma": np.nan, "primary": True}
        return photon_rows(self._predict(traces, at), record=np.arange(len(traces)), **columns)

    def _at(self, trigger_index: int) -> Estimator:
        return replace(
            self._estimator, front_end=replace(self._estimator.front_end, trigger_index=trigger_index)
        )

    def _predict(self, traces: np.ndarray, trigger_index: int) -> Prediction:
        estimator = self._at(trigger_index)
        return estimator.by_filter(self._filter, traces) if self._filter else estimator.predict(traces)
