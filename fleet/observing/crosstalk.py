"""Crosstalk: how often a resonator's pulse comes with one in its neighbour, beyond chance.

Only a copy that is large enough to trigger shows here. A smaller one adds to the neighbour's noise.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from . import intervals
from .coincidences import hit_times_s, well_timed, window_s
from .result import Crosstalk, ObservedResonator
from .segments import Segment

_PHOTONS = 2**14  # of each resonator, from its start
_FLANK_WINDOWS = 50  # on each side, whose pairs show what chance gives
_DISTANT_PAIRS, _SIGMAS = 200, 4
_LEAST_SHARE = 0.01  # that is worth a note
_FALSE_NOTES = 1e-3  # in an observation


def measure_crosstalk(
    resonators: Sequence[ObservedResonator], segments: Mapping[str, Sequence[Segment]]
) -> tuple[list[Crosstalk], dict[str, list[str]]]:
    """A figure for each kind of neighbour that the data hold, and notes on the resonators that stand out."""
    timed = {name: own for name, each in segments.items() if (own := well_timed(each))}
    window = window_s(segment for own in timed.values() for segment in own)

    @functools.lru_cache(512)
    def times_s(name: str) -> np.ndarray:
        found = np.empty(0)
        for segment in timed[name]:
            for time_s in hit_times_s(segment, window):
                found = np.concatenate([found, time_s[~intervals.holds(segment.coincidences_s, time_s)]])
                if len(found) >= _PHOTONS:
                    return np.sort(found)[:_PHOTONS]
        return np.sort(found)

    def compared(pairs: Sequence[tuple[str, str]]) -> _Counts:
        found = [_pairs(times_s(one), times_s(other), window) for one, other in pairs]
        return _Counts(*np.array(found, int).reshape(-1, 3).T)

    present = [resonator for resonator in resonators if resonator.id in timed]
    kinds = {"pixel": list(_by_pixel(present)), "frequency": list(_by_frequency(present))}
    neighbours = {frozenset(pair) for pairs in kinds.values() for pair in pairs}
    if not neighbours:
        return [], {}
    # What distant resonators share too is in the light, and is no crosstalk.
    names = [resonator.id for resonator in present]
    distant = [
        pair
        for pair in zip(names, names[max(len(names) // 2, 2) :], strict=False)
        if frozenset(pair) not in neighbours
    ]
    common, common_error = compared(distant[:: len(distant) // _DISTANT_PAIRS + 1]).share
    if common < _SIGMAS * common_error:
        common = common_error = 0.0

    figures, notes = [], defaultdict[str, list[str]](list)
    for kind, pairs in kinds.items():
        counts = compared(pairs)
        if not counts.photons.any():
            continue
        share, error = counts.share
        figures.append(Crosstalk(kind, len(pairs), share - common, math.hypot(error, common_error)))
        excess = counts.excess - common * counts.photons
        usual = counts.beside + np.rint(_FLANK_WINDOWS * common * counts.photons).astype(int)
        chance = bdtrc(counts.together - 1, counts.together + usual, 1 / (_FLANK_WINDOWS + 1))
        for place in np.flatnonzero(
            (chance * len(pairs) < _FALSE_NOTES) & (excess > _LEAST_SHARE * counts.photons)
        ):
            cause = f"pulses come together with those of a neighbour in {kind}, as with crosstalk"
            for name, other in (pairs[place], pairs[place][::-1]):
                notes[name].append(
                    f"{cause}: {excess[place] / counts.photons[place]:.1%} of them, with {other}"
                )
    return figures, notes


class _Counts(NamedTuple):
    """For each pair of resonators, what `_pairs` gives."""

    together: np.ndarray
    beside: np.ndarray
    photons: np.ndarray

    @property
    def excess(self) -> np.ndarray:
        return self.together - self.beside / _FLANK_WINDOWS

    @property
    def share(self) -> tuple[float, float]:
        """Of all the photons, with its standard error."""
        variance = max(self.together.sum(), 1) + self.beside.sum() / _FLANK_WINDOWS**2
        photons = max(int(self.photons.sum()), 1)
        return float(self.excess.sum() / photons), math.sqrt(variance) / photons


def _pairs(one_s: np.ndarray, other_s: np.ndarray, window_s: float) -> tuple[int, int, int]:
    """The pairs within a window, those in its flanks, and the two's mean count in their common time."""
    if not (len(one_s) and len(other_s)):
        return 0, 0, 0
    first_s, last_s = max(one_s[0], other_s[0]) - window_s, min(one_s[-1], other_s[-1]) + window_s
    one_s, other_s = (each[(each >= first_s) & (each <= last_s)] for each in (one_s, other_s))
    near, far = (
        int(np.sum(np.searchsorted(other_s, one_s + reach_s) - np.searchsorted(other_s, one_s - reach_s)))
        for reach_s in (window_s, (_FLANK_WINDOWS + 1) * window_s)
    )
    return near, far - near, (len(one_s) + len(other_s)) // 2


def _by_pixel(resonators: Sequence[ObservedResonator]) -> Iterator[tuple[str, str]]:
    placed = {
        (round(each.pixel_x), round(each.pixel_y)): each.id
        for each in resonators
        if each.pixel_x is not None and each.pixel_y is not None
    }
    for (x, y), name in sorted(placed.items()):
        yield from ((name, placed[cell]) for cell in ((x + 1, y), (x, y + 1)) if cell in placed)


def _by_frequency(resonators: Sequence[ObservedResonator]) -> Iterator[tuple[str, str]]:
    tones = sorted(
        (each.feedline or "", each.frequency_hz, each.id) for each in resonators if each.frequency_hz
    )
    return ((lower[2], upper[2]) for lower, upper in pairwise(tones) if lower[0] == upper[0])
