"""Triggered records through the integer model, which the core never sees.

A record of a model for a count rate goes through the lane twice, as in `model.crowding.stream`: to fix the
quiescent point and the noise, and then to find its photons with the tracker standing still.
"""

import numpy as np

from ...model.crowding.stream import RecordLayout
from ...model.crowding.stream_kernel import GAPS_AVERAGED, LONGEST_GAP_AVERAGED
from ...model.measuring.estimator import Estimator
from .model import Columns, IntegerModel, IntegerStream


class IntegerRecords:
    """Only the estimate of the count rate passes from one record to the next."""

    def __init__(self, model: IntegerModel, estimator: Estimator) -> None:
        self._model, self._estimator, self._layout = model, estimator, RecordLayout.of(estimator.front_end)
        self._lane, self._exposure, self._gap_excess = model.kernels.front_end.lane, 0, 0

    def measure(self, traces: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows of `RESULT`, the record of each, and whether it is the photon that that was triggered on."""
        model, layout = self._model, self._layout
        self._estimator.check_records(traces)
        counts = model.counts(traces[:, layout.start :])
        if not self._estimator.tails or not len(traces):
            photons = dict.fromkeys(self._lane.ports["photon"].values, np.zeros(len(traces), int))
            photons["sample"] = np.full(len(traces), layout.trigger_index)
            return model.measure(photons, counts), np.arange(len(traces)), np.ones(len(traces), bool)
        found, values = zip(*map(self._find, counts), strict=True)
        photons = {name: np.concatenate([each[name] for each in found]) for name in found[0]}
        photons["sample"] += layout.start
        record = np.repeat(np.arange(len(traces)), [len(each) for each in values])
        return model.measure(photons, np.concatenate(values), in_records=True), record, photons["primary"]

    def _find(self, counts: np.ndarray) -> tuple[Columns, np.ndarray]:
        geometry, start = self._model.geometry.tails, self._surveyed(counts)
        assert geometry
        trigger = self._layout.trigger_index - self._layout.start
        at_trigger = np.arange(len(counts)) == min(
            trigger + geometry.edge_samples - 1 + geometry.reach, len(counts) - 1
        )

        def found(forced: np.ndarray | int) -> tuple[dict[str, np.ndarray], np.ndarray]:
            stream = IntegerStream(self._model, start.copy(), frozen=1)
            (most, values), (last, more) = stream.cut(counts, forced=forced), stream.cut(None)
            return {name: np.concatenate([most[name], last[name]]) for name in most}, np.concatenate(
                [values, more]
            )

        photons, values = found(0)
        if not np.any(np.abs(photons["sample"] - trigger) < geometry.edge_samples):
            photons, values = found(at_trigger)
        photons["primary"] = np.arange(len(values)) == np.argmin(np.abs(photons["sample"] - trigger))
        later = photons["sample"] >= geometry.edge_samples
        self._count(int(later.sum()) - 1, len(counts) - 2 * geometry.delay)
        listed = photons["primary"] | later
        return {name: column[listed] for name, column in photons.items()}, values[listed]

    def _surveyed(self, counts: np.ndarray) -> np.ndarray:
        """The lane's state at the start of this record."""
        model, layout, tails = self._model, self._layout, self._estimator.tails
        assert tails
        geometry, states = tails.front_end.geometry, self._lane.states
        baseline = counts[: layout.baseline_stop - layout.start].astype(np.int64)
        size, sums = len(baseline), baseline.sum(axis=0)
        limit = tails.front_end.trigger.baseline_variance_limit * (size * model.counts_per_unit) ** 2
        calm = size * int((baseline**2).sum()) - int(sums @ sums) <= limit
        survey, start = model.new_state(), model.new_state()
        if calm:
            (rest, _), (gain, point) = model.constant("sample", "rest"), model.constant("sample", "gain")
            away, divisor = sums - size * rest, size << point - states["drift0"].point
            for name, total in ("drift0", gain @ (away * [1, -1])), ("drift1", gain @ away[::-1]):
                survey[name] = start[name] = (total + divisor // 2) // divisor
            # The boxes lag the samples, so the first hold none.
            survey["since"] = max(geometry.quiet_samples - geometry.delay - geometry.box + 1, 0)
        model.lane(baseline if calm else counts[: layout.stop - layout.start], survey)
        for name in ("quiet", "noise") if calm else ("quiet", "noise", "drift0", "drift1"):
            start[name] = survey[name]
        if calm:
            start["noise"] += (survey["error2"] << states["noise"].point - states["error2"].point) // max(
                survey["quiet"], 1
            )
            start["quiet"], start["since"] = (
                max(survey["quiet"], geometry.settling_samples),
                geometry.tracking_samples,
            )
        start["gap_excess"] = self._gap_excess
        return start

    def _count(self, others: int, samples: int) -> None:
        """A record is triggered by its primary photon, so only the others tell of the rate."""
        trained, point = (
            int(self._model.constant("sample", "trained_gap")[0][0]),
            self._lane.states["gap_excess"].point,
        )
        self._exposure += samples
        for _ in range(others):
            excess = min(self._exposure // others, LONGEST_GAP_AVERAGED * trained) - trained << point
            self._gap_excess += (excess - self._gap_excess + GAPS_AVERAGED // 2) // GAPS_AVERAGED
        self._exposure *= others <= 0
