"""The energy scale between calibrations, and its error.

The gain leaves no mark in a pulse. But one model can read another calibration's mean pulses, once those are
brought to its own tone, and so tell how its readings had changed by then. That change is interpolated in
time. Some of it may come from following the tone with a far point that is a little wrong, or from a level
that moves the gain. That share, weighed by the errors of the two causes, goes by the drift itself.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..following.change import Change
from ..following.evidence import Evidence
from ..front_end.onset import moved_earlier
from ..measuring.verdicts import USUAL_LIMITS, Limits
from .calibrate import Calibrated

_FARTHEST_GAIN = 0.5  # Another calibration that differs by more is not of the same detector and tone.
_HOUR_S = 3600.0


class Moment(NamedTuple):
    """When a calibration's lasers were taken, or when it read other lasers too high by the factor `gain`."""

    unix_s: float
    calibrated: Calibrated
    gain: float = 1.0


@dataclass(frozen=True)
class _Reading:
    unix_s: float
    log_gain: np.ndarray  # at each of the model's lines
    drift: float


class Timeline:
    """Corrects one model's energies for their times, and keeps the error of what it has corrected."""

    def __init__(
        self, model: Calibrated, moments: Sequence[Moment] = (), limits: Limits = USUAL_LIMITS
    ) -> None:
        self._lines_ev, self._own_error = model.pulse_summary.lines_ev, model.scale_error
        readings = (_reading(model, Moment(*moment), limits) for moment in moments)
        self._readings = sorted(filter(None, readings), key=lambda reading: reading.unix_s)
        self._variance, self._photons, self._by_drift = 0.0, 0, 0.0
        point = model.estimator.operating_point
        if point and len(self._readings) > 1:
            first, last = self._readings[0], self._readings[-1]
            change, drift = float(np.mean(last.log_gain - first.log_gain)), last.drift - first.drift
            unknown = (2 * point.bend_error if point.bend else point.slope("venom").error) ** 2
            by_time = min(2 * limits.gain_wander, abs(change)) ** 2
            self._by_drift = change * drift * unknown / (unknown * drift**2 + by_time + 1e-30)

    @property
    def error(self) -> float | None:
        """The relative standard error of the scale, for the photons with flag 0 so far. None if unknown."""
        if self._own_error is None:
            return None
        return math.sqrt(self._own_error**2 + self._variance / max(self._photons, 1))

    def correct(self, rows: np.ndarray, unix_s: np.ndarray | float | None) -> None:
        """In place, for rows of `PHOTON`. Those without a date stay as the model read them."""
        variance = rows["drift_error"].astype(np.float64) ** 2
        dates = np.broadcast_to(np.nan if unix_s is None else unix_s, len(rows))
        if self._readings and len(dated := np.flatnonzero(np.isfinite(dates))):
            log_gain, variance[dated] = self._at(dates[dated], rows[dated], variance[dated])
            rows["energy_ev"][dated] *= np.exp(-log_gain)
            rows["sigma_ev"][dated] *= np.exp(-log_gain)
        kept = rows["flag"] == 0
        self._variance, self._photons = self._variance + variance[kept].sum(), self._photons + kept.sum()

    def _at(
        self, unix_s: np.ndarray, rows: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of the gain, and its variance with that of the following."""
        times = np.array([reading.unix_s for reading in self._readings])
        place = np.interp(unix_s, times, np.arange(len(times)))
        log_gain, drift = np.zeros(len(rows)), np.zeros(len(rows))
        for index, reading in enumerate(self._readings):
            if (weight := np.maximum(1 - np.abs(place - index), 0)).any():
                log_gain += weight * np.interp(rows["energy_ev"], self._lines_ev, reading.log_gain)
                drift += weight * reading.drift
        log_gain += self._by_drift * (rows["drift"] - drift)

        # The gain is a random walk: tied at both ends between two readings, and free beyond them.
        steps = np.diff([reading.log_gain.mean() for reading in self._readings], append=np.nan)
        share, hours = place % 1, np.maximum(times[0] - unix_s, unix_s - times[-1]).clip(0) / _HOUR_S
        between = np.nan_to_num(steps[place.astype(int)]) ** 2 * share * (1 - share) / 4
        beyond = (self._own_error or 0) ** 2 * hours
        # A reading on each side has measured what a wrong far point does, and has taken that out.
        measured = (hours == 0) & (len(times) > 1)
        return np.nan_to_num(log_gain), np.where(measured, variance / 4, variance) + between + beyond


def _reading(model: Calibrated, moment: Moment, limits: Limits) -> _Reading | None:
    """How the model reads the lines at that moment. None where it cannot read that calibration's pulses."""
    other, lines_ev = moment.calibrated, model.pulse_summary.lines_ev
    own, theirs = model.pulse_summary.mean_records, other.pulse_summary.mean_records
    if np.array_equal(own, theirs):
        return _Reading(moment.unix_s, np.full(len(lines_ev), math.log(moment.gain)), 0.0)
    estimator, geometry, their_geometry = (
        model.estimator,
        *(each.estimator.front_end.geometry for each in (model, other)),
    )
    if own.shape[2] != theirs.shape[2] or geometry.sample_rate_hz != their_geometry.sample_rate_hz:
        return None
    theirs = moved_earlier(theirs, their_geometry.before - geometry.before, own.shape[1])
    drift = by_level = 0.0
    if (point := estimator.operating_point) and (their_point := other.estimator.operating_point):
        change = Change.of(point, Evidence.of_point(their_point, abs(point.unit)))
        if abs(change.linewidths) > limits.detuning_linewidths:
            return None
        theirs, drift = change.restore(theirs, their_point.rest), change.drift
        by_level = point.slope("venom").value * drift
    cut = replace(estimator, front_end=replace(estimator.front_end, trigger_index=geometry.before))
    # A mean pulse has no noise, and may be read a little differently for that. So is the model's own.
    their_ev = other.pulse_summary.lines_ev
    ratio = cut.energies(theirs) / their_ev / np.interp(their_ev, lines_ev, cut.energies(own) / lines_ev)
    ratio /= 1 + by_level
    within = (their_ev > 0.9 * lines_ev[0]) & (their_ev < 1.1 * lines_ev[-1])
    if not within.any() or not np.all(np.abs(ratio[within] - 1) < _FARTHEST_GAIN):
        return None
    log_gain = np.interp(lines_ev, their_ev[within], np.log(ratio[within] * moment.gain))
    return _Reading(moment.unix_s, log_gain, drift)
