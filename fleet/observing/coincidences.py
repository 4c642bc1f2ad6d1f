"""Cosmic rays: moments at which more resonators are hit than chance explains at the array's count rate.

A particle that crosses the substrate sends phonons to many resonators within microseconds. A pulsed lamp also
hits many at once, but it does so regularly or often, and its photons are wanted.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.special import bdtrc

from ...model.flags import PhotonFlag
from . import intervals
from .segments import Segment
from .time_order import in_time_order

_WINDOW_S, _WINDOW_SAMPLES = 1e-5, 4  # The window is the longer of these.
_COARSEST_TICK_S = 2e-5  # of time stamps that can show a coincidence
_FLANK_WINDOWS = 200  # on each side of a window, from which the count rate there is taken
_FEWEST_HIT = 4
_FALSE_PER_S = 1e-3  # coincidences that chance gives
_FEWEST_PULSES = 10  # that show a source to be pulsed
_MOST_RAYS_PER_S = 10.0  # An array of a few square centimetres meets about one.

_TIME = np.dtype([("time_s", "f8")])


@dataclass(frozen=True)
class Coincidences:
    times_s: np.ndarray = field(default_factory=lambda: intervals.NO_TIME)  # whose photons are flagged
    pulsed: bool = False  # The light itself comes in pulses, so nothing is flagged.
    notes: list[str] = field(default_factory=list)


def well_timed(segments: Iterable[Segment]) -> list[Segment]:
    """Those whose times can be compared. Samples that several resonators' rows name count once."""
    timed = (s for s in segments if s.span_s and s.channel.photons and s.channel.tick_s <= _COARSEST_TICK_S)
    return list({(s.origin or s, s.offset_s): s for s in timed}.values())


def window_s(segments: Iterable[Segment]) -> float:
    """Within which the pulses of one event are timed."""
    return max([_WINDOW_S, *(_WINDOW_SAMPLES * segment.channel.tick_s for segment in segments)])


def hit_times_s(segment: Segment, window_s: float) -> Iterator[np.ndarray]:
    """Of its pulses, flagged or not. Those that follow each other within the window count as one."""
    for rows in segment.rows():
        time_s = np.sort(rows["time_s"][(rows["flag"] & PhotonFlag.EMPTY == 0) & np.isfinite(rows["time_s"])])
        yield time_s[np.diff(time_s, prepend=-np.inf) > window_s]


def find_coincidences(resonators: Iterable[Sequence[Segment]], scratch: Path) -> Coincidences:
    """From each resonator's segments."""
    timed = [own for segments in resonators if (own := well_timed(segments))]
    segments = well_timed(segment for own in timed for segment in own)
    if min(len(timed), len(segments)) < _FEWEST_HIT:
        return Coincidences()
    window, good_s = window_s(segments), intervals.union(*(segment.recorded_s for segment in segments))
    blocks = (time_s.view(_TIME) for segment in segments for time_s in hit_times_s(segment, window))
    count = sum(segment.channel.photons for segment in segments)
    ordered = (rows["time_s"] for rows in in_time_order(blocks, count, good_s, scratch))
    times_s, hits = bursts(ordered, window)
    if not len(times_s):
        return Coincidences()
    rate_hz = len(times_s) / (intervals.total(good_s) or window)
    if len(times_s) >= _FEWEST_PULSES and (
        _regular(times_s[:, 0]) or (rate_hz > _MOST_RAYS_PER_S and hits > count / 2)
    ):
        note = (
            f"Many resonators are hit at once {rate_hz:,.3g} times a second, too often or too regularly for "
            "cosmic rays. The light is taken to be pulsed, and no photon is flagged as coincident."
        )
        return Coincidences(pulsed=True, notes=[note])
    note = (
        f"Cosmic rays, or other moments with more hits than chance explains: {len(times_s):,}. "
        f"Their photons have flag {PhotonFlag.COINCIDENT:d}, and their "
        f"{1e3 * intervals.total(times_s):,.3g} ms are no part of the exposure."
    )
    return Coincidences(times_s, notes=[note])


def bursts(ordered: Iterable[np.ndarray], window_s: float) -> tuple[np.ndarray, int]:
    """The intervals that hold too many of these times, which come in order, and about how many they hold."""
    reach_s = (_FLANK_WINDOWS + 1) * window_s
    found, hits, held, done = [intervals.NO_TIME], 0, np.empty(0), 0
    for block in _ended(ordered):
        held = np.concatenate([held, block])
        ready = max(int(np.searchsorted(held, held[-1] - reach_s)), done) if len(block) else len(held)
        starts_s = _crowded(held, done, ready, window_s)
        # A window before and two after also take in the event's stragglers.
        found.append(intervals.union(starts_s[:, None] + window_s * np.array([-1, 3])))
        hits += int(np.diff(np.searchsorted(held, found[-1])).sum())
        spent = int(np.searchsorted(held, held[min(ready, len(held) - 1)] - reach_s)) if len(held) else 0
        held, done = held[spent:], ready - spent
    return intervals.union(*found), hits


def _ended(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """With one empty block, which is the last."""
    yield from (block for block in blocks if len(block))
    yield np.empty(0)


def _crowded(time_s: np.ndarray, first: int, stop: int, window_s: float) -> np.ndarray:
    """Those of `time_s[first:stop]` that open a window with too many others.

    In steady light, the k others in a window and the m in a flank beside it are spread over both at random,
    so k is binomial, whatever the rate. The fuller flank is used, so that a shutter's opening is no burst.
    """
    place = np.arange(first, stop)
    ends = np.searchsorted(time_s, time_s[first:stop] + window_s, side="right")
    place, ends = place[ends - place >= _FEWEST_HIT], ends[ends - place >= _FEWEST_HIT]
    start_s, others, flank_s = time_s[place], ends - place - 1, _FLANK_WINDOWS * window_s
    before = place - np.searchsorted(time_s, start_s - flank_s)
    flank = np.maximum(before, np.searchsorted(time_s, start_s + window_s + flank_s) - ends)
    usual = flank / _FLANK_WINDOWS
    likely = others > usual + 4 * np.sqrt(usual)
    start_s, others, flank = start_s[likely], others[likely], flank[likely]
    chance = bdtrc(others - 1, others + flank, 1 / (_FLANK_WINDOWS + 1))
    return start_s[chance * (flank + 1) / flank_s < _FALSE_PER_S]


def _regular(time_s: np.ndarray) -> bool:
    """Whether most steps are whole multiples of one period, as a few pulses may have been missed."""
    steps_s = np.diff(time_s)
    periods = steps_s / np.quantile(steps_s, 0.25, method="lower")
    return bool(np.mean(np.abs(periods - np.rint(periods)) < 0.01) > 0.7)
