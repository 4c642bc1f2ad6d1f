"""What a file's time stamps say: when each record was taken, and during which times records were written."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Self

import numpy as np

from .errors import InputError

_DAY_S = 86_400
_UNIX_S = (1e9, 1e10)  # from 2001 to 2286
_LONGEST_S = 30 * _DAY_S  # of one file
_SLOWEST_STEP_S = 60.0  # between the records of a file that lasts over a day
_STRAY_STEPS, _RESET_STEPS = 100, 10  # in typical steps from one record to the next
_SHORTEST_PAUSE_S = 1.0
_NEIGHBOURS = 30  # records on each side of a gap, which give the count rate there
_FALSE_PAUSES = 1e-4  # in a file of steady light


class ClockError(InputError):
    """A file's time stamps cannot be times in seconds."""


@dataclass(frozen=True)
class Clock:
    start_unix_s: float | None
    time_s: np.ndarray  # of each record, from that start; NaN where it is not known
    good_s: np.ndarray  # (n, 2): when records were being written
    tick_s: float = 0.0  # to which the stamps were rounded
    # Each is a cause, and then a colon and its figures.
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # which leave some records' times unknown

    @classmethod
    def of(cls, stamps_s: np.ndarray, start_unix_s: float | None, sample_rate_hz: float) -> Self:
        time_s, notes, problems = np.where(np.isfinite(stamps_s), stamps_s, np.nan), [], []
        known = np.flatnonzero(np.isfinite(time_s))
        if not len(known) or (len(known) > 1 and not time_s[known].any()):
            return cls(start_unix_s, np.full(len(time_s), np.nan), np.empty((0, 2)))
        tick_s = _tick_s(time_s[known])
        _refuse_rounded(time_s[known], tick_s)
        if len(strays := known[_strays(time_s[known])]):
            first = f"record {strays[0]:,} has {time_s[strays[0]]:.13g}"
            problems.append(
                f"time stamps that are far from their neighbours' were discarded: {len(strays):,} ({first})"
            )
            time_s[strays], known = np.nan, np.setdiff1d(known, strays)
        resets = _resets(time_s[known])
        _refuse_other_units(time_s[known], resets, sample_rate_hz)
        if _UNIX_S[0] < (first_s := float(time_s[known].min())) < _UNIX_S[1]:
            if start_unix_s:
                _refuse_two_dates(first_s, start_unix_s)
                notes.append("time_s counts from 1970, and so is not added to start_unix_s: it is used alone")
            start_unix_s = start_unix_s or first_s
            time_s -= start_unix_s
        elif abs(first_s) > 12 * _LONGEST_S:
            raise ClockError(f"time_s begins at {first_s:.13g}. Give seconds from the start, or since 1970.")
        if len(resets):
            problems.append(
                "the clock was set back, so later records are put straight after the earlier ones, and their "
                f"true times are unknown: at record {known[resets[0]]:,}"
            )
            time_s[known] = _continued(time_s[known], resets)
        good_s = _good_s(np.sort(time_s[known]), tick_s, 1 / sample_rate_hz)
        if len(good_s) > 1:
            paused_s = np.sum(good_s[1:, 0] - good_s[:-1, 1])
            notes.append(
                "gaps between records that are too long for chance are taken for pauses, and are no part of "
                f"the exposure: {len(good_s) - 1:,}, of {paused_s:,.4g} s in all"
            )
        return cls(start_unix_s, time_s, good_s, tick_s, notes, problems)


def _tick_s(stamps_s: np.ndarray) -> float:
    """The coarsest step that all the stamps are multiples of: a power of ten, or the precision of float32."""
    ticks_s = [0.0]
    with np.errstate(over="ignore", invalid="ignore"):
        if np.array_equal(single := stamps_s.astype(np.float32), stamps_s):
            ticks_s.append(float(np.spacing(np.abs(single).max())))
        steps_s = stamps_s[:1000] - stamps_s[0]
        ticks_s += [
            t for t in (1e-4, 1e-3, 1e-2, 0.1, 1.0) if np.abs((steps_s / t + 0.5) % 1 - 0.5).max() < 0.01
        ]
    return max(ticks_s)


def _refuse_rounded(stamps_s: np.ndarray, tick_s: float) -> None:
    different = len(np.unique(stamps_s))
    if tick_s > 1 and different < 0.9 * len(stamps_s):
        raise ClockError(
            f"time_s has only {different:,} different values for {len(stamps_s):,} records, as float32 holds "
            f"such numbers only to {tick_s:g} s. Save it as float64, or count from the start."
        )
    if different == 1 and len(stamps_s) > 2:
        raise ClockError(f"time_s is {stamps_s[0]:.13g} for every record. Give each record its own time.")


def _typical_step_s(stamps_s: np.ndarray) -> float:
    steps_s = np.abs(np.diff(stamps_s))
    return float(np.median(steps_s[steps_s > 0])) if steps_s.any() else 0.0


def _strays(stamps_s: np.ndarray) -> np.ndarray:
    """Stamps that are out of order and far from both neighbours, and a few that are months from the rest."""
    far = np.abs(stamps_s - np.median(stamps_s)) > _LONGEST_S
    stray = far if far.sum() <= max(len(far) // 100, len(far) > 2) else np.zeros(len(far), bool)
    steps_s = np.diff(stamps_s)
    leaps = np.abs(steps_s) > _STRAY_STEPS * _typical_step_s(stamps_s)
    stray[1:-1] |= leaps[:-1] & leaps[1:] & (np.sign(steps_s[:-1]) != np.sign(steps_s[1:]))
    return stray & ~stray.all()


def _resets(stamps_s: np.ndarray) -> np.ndarray:
    """The records at which the clock goes back for good, into a time that earlier records have covered.

    Records that are merely out of order, or whose stamps scatter, step back as often as not and by as much.
    """
    steps_s, found = np.diff(stamps_s), []
    back = np.flatnonzero(steps_s < -_RESET_STEPS * _typical_step_s(stamps_s)) + 1
    for before, at, after in zip([0, *back], back, [*back[1:], len(stamps_s)], strict=False):
        earlier, later = stamps_s[before:at], stamps_s[at:after]
        if min(len(earlier), len(later)) >= 3 and later[2] < earlier[-3] and later.max() > earlier.min():
            found.append(at)
    return np.array(found, int)


def _continued(stamps_s: np.ndarray, resets: np.ndarray) -> np.ndarray:
    step_s, continued = _typical_step_s(stamps_s), stamps_s.copy()
    for first, stop in pairwise([*resets, len(stamps_s)]):
        continued[first:stop] += continued[:first].max() + step_s - continued[first:stop].min()
    return continued


def _refuse_other_units(stamps_s: np.ndarray, resets: np.ndarray, sample_rate_hz: float) -> None:
    span_s = max(float(np.ptp(piece)) for piece in np.split(stamps_s, resets))
    step_s, many = _typical_step_s(np.sort(stamps_s)), len(stamps_s) >= 5
    if span_s > _LONGEST_S or (many and span_s > _DAY_S and step_s > _SLOWEST_STEP_S):
        raise ClockError(
            f"time_s spreads its {len(stamps_s):,} records over {span_s / _DAY_S:,.1f} days. Is it in "
            "microseconds, or in samples? Give seconds or, if these are seconds, a file for each day."
        )
    if many and span_s * sample_rate_hz < 2 * len(stamps_s):
        raise ClockError(
            f"time_s puts its {len(stamps_s):,} records within {span_s:.3g} s, which is too short to hold "
            "them. Is it in days? Give seconds."
        )


def _refuse_two_dates(first_s: float, start_unix_s: float) -> None:
    if not -1 <= first_s - start_unix_s <= _DAY_S:
        raise ClockError(
            f"time_s counts from 1970 and begins at {first_s:.13g}, but start_unix_s is {start_unix_s:.13g}. "
            "Leave out start_unix_s, or count time_s from it."
        )


def _good_s(sorted_s: np.ndarray, tick_s: float, sample_s: float) -> np.ndarray:
    """The stretches between pauses. One of n records spans only n - 1 waits, so one more wait is added."""
    stretches = np.split(sorted_s, _pauses(sorted_s, tick_s) + 1)
    first_s, last_s = np.array([(each[0], each[-1]) for each in stretches]).T
    waits = np.array([len(each) - 1 for each in stretches])
    usual_s = np.sum(last_s - first_s) / max(waits.sum(), 1)
    wait_s = np.where(waits > 0, (last_s - first_s) / np.maximum(waits, 1), usual_s).clip(2 * sample_s)
    room_s = np.r_[max(first_s[0], 0), (first_s[1:] - last_s[:-1]) / 2, np.inf]
    before_s = np.minimum(wait_s / 2, room_s[:-1])
    return np.column_stack([first_s - before_s, last_s + np.minimum(wait_s - before_s, room_s[1:])])


def _pauses(sorted_s: np.ndarray, tick_s: float) -> np.ndarray:
    """The gaps that the count rate on neither side explains, each by the record before it.

    If n waits of a Poisson process took S in all, the next exceeds g with probability (1 + g / S) ** -n.
    """
    gaps_s, paused = np.diff(sorted_s), np.zeros(len(sorted_s) - 1, bool)
    long = np.flatnonzero(gaps_s > max(_SHORTEST_PAUSE_S, 2 * tick_s))
    sides = (
        (np.maximum(long - _NEIGHBOURS, 0), long),
        (long + 1, np.minimum(long + 1 + _NEIGHBOURS, len(gaps_s))),
    )
    # Another pause among the neighbours would hide this one, so no wait counts for more than 20 typical ones.
    longest_s = max(20 * _typical_step_s(sorted_s), _SHORTEST_PAUSE_S)
    elapsed_s = np.r_[0, np.cumsum(np.minimum(gaps_s, longest_s))]
    waits = np.array([stop - first for first, stop in sides])
    taken_s = np.array([elapsed_s[stop] - elapsed_s[first] for first, stop in sides])
    slower_s = np.max(taken_s / np.maximum(waits, 1), axis=0).clip(1e-9)
    count = waits.max(axis=0)
    surprise = count * np.log1p(gaps_s[long] / (slower_s * np.maximum(count, 1)))
    paused[long] = surprise > np.log(max(len(gaps_s), 1) / _FALSE_PAUSES)
    return np.flatnonzero(paused)
