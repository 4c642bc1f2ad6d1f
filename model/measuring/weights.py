"""How many photons each kept photon stands for, from a group of rows alone.

Photons arrive at random, whatever their energies, so the rows themselves show what was lost:

1. The trigger's dead time δ shows as a lack of short gaps between rows. Beyond a length G > δ the gaps fall
   off as exp(-rate · (gap - δ)). With N gaps, N₁ of them over G and N₂ over 2G, the photons that have no row
   number rate · δ = ln(N₁² / (N · N₂)) for each row.
2. Rows far from their neighbours are a fair sample of the spectrum, flagged or not, once those that hide a
   second photon are discounted. That sample shares all the photons out among bands of energy. The share of
   those beyond the model's range goes to no band.
3. What a band lacks is spread over its kept photons, in proportion to the flagged rows near each.

A long stretch in which nothing could be measured, as in a burst of noise or at another operating point, is
not made up for. Its rows get the weight 0, and its time is no part of the exposure.

None of this needs a model of the detector, so it holds for any estimator, and for a board's own heights.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..flags import FLAG, PhotonFlag
from ..front_end.geometry import Geometry

_BAND = 0.15  # in ln(energy), between the peaks of triangular bands that overlap by half
_NEIGHBOURS = 4  # kept photons on each side, over which the flagged rows are averaged
_PRIOR_PHOTONS = 1.0  # of the group's mean weight, which each band has beside its own
_PRIOR_GAPS = 24  # that show no dead time, so that a handful of rows cannot show a large one
_FEWEST_LONGER = 0.01  # of the gaps
# A stretch without a measured row is refused at this many times the usual length, within these bounds.
_REFUSED_TIMES, _REFUSED_ROWS = 12, (32, 256)

_BEYOND = FLAG(PhotonFlag.OUT_OF_RANGE | PhotonFlag.EMPTY | PhotonFlag.SATURATED)  # of the model's range


@dataclass(frozen=True)
class Spacing:
    """How far apart photons must be. All three are in the unit of the rows' times."""

    before: float  # from the last row, for a row's energy to be about right
    after: float  # and to the next row
    dead: float  # a bound on the trigger's dead time, best about twice that time

    @classmethod
    def of(cls, geometry: Geometry, crowded: bool) -> Self:
        """In samples. `crowded` is whether the estimator measures photons on each other's tails."""
        if crowded and geometry.tails:
            decay, edge = geometry.tails.decay_samples, geometry.tails.edge_samples
            return cls(max(decay, 2 * edge), max(decay / 4, edge), max(decay, 2 * edge))
        return cls(geometry.before + geometry.after / 2, geometry.after, geometry.after / 3)

    def with_hold_off(self, triggers: np.ndarray, record_length: float) -> Self:
        """For records taken at these times, by a trigger that may have been blind for up to a record."""
        shortest = np.diff(np.unique(triggers[np.isfinite(triggers)])).min(initial=np.inf)
        # No hold-off explains a longer gap than that: the light is faint, or pulsed.
        return replace(self, dead=max(self.dead, shortest)) if shortest < 1.1 * record_length else self


def photon_weights(
    energy: np.ndarray, flag: np.ndarray, time: np.ndarray | None, spacing: Spacing
) -> np.ndarray:
    """For about a thousand consecutive rows of one resonator.

    The weights of the rows with flag 0 in a band of `energy`, which may have any unit, add up to the photons
    that arrived in that band, and each is at least 1. A flagged row has 1, or 0 in a refused stretch.
    Without a `time` for each row, photons that have no row are not made up for.
    """
    refused = _refused(flag)
    if not refused.any():
        return _weights(energy, flag, time, spacing)
    weights, used = np.zeros(len(flag), np.float32), ~refused
    weights[used] = _weights(energy[used], flag[used], None if time is None else time[used], spacing)
    return weights


def _refused(flag: np.ndarray) -> np.ndarray:
    unmeasured = flag & ~_BEYOND != 0
    stretch = np.cumsum(~unmeasured)
    lengths = np.bincount(stretch, unmeasured)
    usual = (len(flag) - lengths) / max(len(lengths) - 1, 1)
    return unmeasured & (lengths >= np.clip(_REFUSED_TIMES * usual, *_REFUSED_ROWS))[stretch]


def _weights(energy: np.ndarray, flag: np.ndarray, time: np.ndarray | None, spacing: Spacing) -> np.ndarray:
    weights, kept = np.ones(len(flag), np.float32), np.flatnonzero(flag == 0)
    if not len(kept):
        return weights
    unseen, apart = 0.0, flag & FLAG(PhotonFlag.PILE_UP) == 0
    if time is not None:
        gaps = np.diff(time)
        unseen = _unseen_per_row(gaps, spacing.dead)
        before, after = np.append(np.inf, gaps), np.append(gaps, np.inf)
        far = (before > spacing.before) & (after > spacing.after)
        # An estimator that reads a longer span keeps no photon whose neighbour lies within that.
        far &= (before >= before[kept].min()) & (after >= after[kept].min())
        apart = far if far[kept].any() else apart
    # A row from another operating point has no energy worth the name.
    apart &= flag & FLAG(PhotonFlag.OPERATING_POINT) == 0
    votes = _votes(flag, apart, unseen)
    photons = votes * (len(flag) * (1 + unseen) / votes.sum())
    photons[(flag & _BEYOND != 0) | ~(energy > 0)] = 0

    bands = _Bands(energy, kept)
    crowding = _crowding(kept, (flag & ~_BEYOND != 0).cumsum())
    lost = bands.sums(photons) - bands.sums(flag == 0)
    usual = max(lost.sum(), 0) / len(kept)
    spread = np.zeros(len(flag))
    spread[kept] = crowding
    per_photon = np.maximum(lost + _PRIOR_PHOTONS * usual, 0) / (bands.sums(spread) + _PRIOR_PHOTONS)
    weights[kept] += crowding * np.interp(bands.place[kept], np.arange(len(lost)), per_photon)
    return weights


def _unseen_per_row(gaps: np.ndarray, dead: float) -> float:
    # With the half, the logarithm of a count has no bias.
    every, long, longer = (np.count_nonzero(gaps >= k * dead) + 0.5 for k in range(3))
    if longer < 1 + _FEWEST_LONGER * every:
        return 0.0  # Such even gaps are those of a pulsed source.
    return max(math.log(long**2 / (every * longer)), 0.0) * every / (every + _PRIOR_GAPS)


def _votes(flag: np.ndarray, apart: np.ndarray, unseen: float) -> np.ndarray:
    """How much each row counts in the sample of the spectrum.

    A row that hides a photon does not have the energy of either. Most such rows are flagged as pile-up, so
    those are discounted first. The others that are out of range bear what is left.
    """
    piled = apart & (flag & FLAG(PhotonFlag.PILE_UP) != 0)
    others = apart & ~piled & (flag & FLAG(PhotonFlag.OUT_OF_RANGE) != 0)
    rows, pile_ups, rest = (np.count_nonzero(each) for each in (apart, piled, others))
    hiding = -rows * math.expm1(-unseen)
    pile_up_share = min(hiding / max(pile_ups, 1), 1)
    other_share = min(max(hiding - pile_ups, 0) / max(rest, 1), 1)
    return apart - pile_up_share * piled - other_share * others


def _crowding(kept: np.ndarray, flagged_so_far: np.ndarray) -> np.ndarray:
    """The flagged rows near each kept row, over their mean."""
    index = np.arange(len(kept))
    first, last = np.maximum(index - _NEIGHBOURS, 0), np.minimum(index + _NEIGHBOURS, len(kept) - 1)
    # The small constant spreads the unseen photons evenly where no row is flagged.
    near = (flagged_so_far[kept[last]] - flagged_so_far[kept[first]]) / np.maximum(last - first, 1) + 0.01
    return near / near.mean()


class _Bands:
    """Triangles in ln(energy) that add up to 1. Rows beyond the kept ones belong to the outermost."""

    def __init__(self, energy: np.ndarray, kept: np.ndarray) -> None:
        place = np.log(np.fmin(np.fmax(energy, 1e-30), 1e30)) / _BAND
        low, high = np.floor(place[kept].min()), np.floor(place[kept].max()) + 1
        self.place, self._count = place.clip(low, high) - low, int(high - low) + 2
        self._below = self.place.astype(np.intp)

    def sums(self, values: np.ndarray) -> np.ndarray:
        upper = values * (self.place - self._below)
        below, count = self._below, self._count
        return np.bincount(below, values - upper, count) + np.bincount(below + 1, upper, count)
