"""One channel's heights, as a stock board recorded them, as energies, σ and flags."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.flags import FLAG, PhotonFlag
from ...model.measuring.weights import Spacing
from .curve import Curve
from .fitting import GAPS, StockFilter

_TAIL_ERROR = 0.3  # of the correction for an earlier photon's tail
_LARGEST_CORRECTION = 1.0  # in σ of the lowest line
_EARLIER = 3  # photons whose tails are counted


class DatedCurve(NamedTuple):
    """What the loaded taps made of the lasers at one time. A gain of 0.97 means that it read 3% low."""

    unix_s: float
    curve: Curve
    gain: float = 1.0


class Heights:
    """It remembers the last few photons, on whose tails the next ones sit."""

    def __init__(self, fitted: StockFilter, timeline: Sequence[DatedCurve] = ()) -> None:
        self._filter, self._timeline = fitted, timeline
        self._time_us, self._energy_ev = np.full(_EARLIER, -np.inf), np.zeros(_EARLIER)
        # Within this gap the filter reads both rising edges, or the hold-off has hidden the second peak.
        self._least_gap = max(len(fitted.taps), fitted.holdoff - fitted.delay / 2) + 4
        self._limit_ev = _LARGEST_CORRECTION * fitted.curve.sigma(fitted.tail_ev[0])
        self._effect = np.abs(fitted.tail).mean(axis=0)

    @property
    def spacing(self) -> Spacing:
        """In microseconds."""
        fitted = self._filter
        spoilt = GAPS[self._effect * fitted.tail_ev[1] > self._limit_ev]
        return Spacing(max([self._least_gap, *spoilt[-1:]]), 0, 2 * max(fitted.holdoff, len(fitted.taps)))

    def measure(
        self, time_us: np.ndarray, height: np.ndarray, zero_unix_s: float | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The energy, σ and flag of each of the next photons. `zero_unix_s` is when the clock read 0."""
        fitted, count = self._filter, len(height)
        energy_ev = self._energies(height, None if zero_unix_s is None else zero_unix_s + time_us / 1e6)
        times_us = np.concatenate([self._time_us, time_us])
        energies_ev = np.concatenate([self._energy_ev, energy_ev])
        self._time_us, self._energy_ev = times_us[-_EARLIER:], energies_ev[-_EARLIER:]

        shift_ev, usual_ev = np.zeros(count), np.zeros(count)
        reach = GAPS[self._effect * fitted.tail_ev[1] > self._limit_ev / 30].max(initial=0)
        for back in range(1, _EARLIER + 1):
            gap = time_us - times_us[_EARLIER - back : -back]
            near = np.flatnonzero(gap < reach)
            gap, earlier_ev = gap[near], energies_ev[_EARLIER - back + near]
            low, high = (np.interp(gap, GAPS, each) * earlier_ev for each in fitted.tail)
            place = ((energy_ev[near] - fitted.tail_ev[0]) / np.ptp(fitted.tail_ev)).clip(-0.5, 1.5)
            shift_ev[near] += low + place * (high - low)
            usual_ev[near] += np.abs(low + high) / 2
        energy_ev = energy_ev - shift_ev

        # Whether a photon is flagged does not depend on its own energy, so the kept ones are a fair sample.
        piled_up = (usual_ev > self._limit_ev) | (time_us - times_us[_EARLIER - 1 : -1] < self._least_gap)
        outside = (energy_ev < fitted.curve.range_ev[0]) | (energy_ev > fitted.curve.range_ev[1])
        flag = piled_up * FLAG(PhotonFlag.PILE_UP) | outside * FLAG(PhotonFlag.OUT_OF_RANGE)
        return energy_ev, np.sqrt(fitted.curve.sigma(energy_ev) ** 2 + (_TAIL_ERROR * shift_ev) ** 2), flag

    def _energies(self, height: np.ndarray, unix_s: np.ndarray | None) -> np.ndarray:
        """The answer moves evenly from one dated curve to the next, and beyond the last it stays."""
        if unix_s is None or not self._timeline:
            return self._filter.curve.energy(height)
        dates_s, energy_ev = [each.unix_s for each in self._timeline], np.zeros(len(height))
        for own, (_, curve, gain) in zip(np.eye(len(dates_s)), self._timeline, strict=True):
            if (share := np.interp(unix_s, dates_s, own)).any():
                energy_ev += share * curve.energy(height) / gain
        return energy_ev
