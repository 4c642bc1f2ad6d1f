"""Pairing one feedline's tones with its resonators' earlier frequencies, one to one or not at all."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from .shift import LARGEST_SHIFT, fit_shift, local_density

UNMATCHED = -1

_LEAST_ODDS = 50.0  # of a pairing against the best one without it, for it to count as certain
_LEAST_SHIFT_MARGIN = 9.0  # log-likelihood; the end of an even comb alone gives about 5
_WILD_SHARE, _WILD_SCATTERS = 0.02, 4.0  # a few resonators move much further than the rest
_LEAST_TURNOVER = 0.02
_RETURNING = 0.2  # the chance that a resonator which the last cooldown lacked is back
_NEIGHBOURS = 8


@dataclass(frozen=True)
class Matching:
    """The arrays have an entry for each later tone, but for `expected_hz`."""

    partners: np.ndarray  # index of the earlier resonator, or UNMATCHED
    ambiguous: np.ndarray
    rivals: np.ndarray  # the partner in the next best pairing, or UNMATCHED
    expected_hz: np.ndarray  # of each earlier resonator, after the smooth shift
    scatter_hz: float
    related: bool  # false if the lists fit no better than unrelated ones would


def match_tones(
    earlier_hz: np.ndarray,
    later_hz: np.ndarray,
    fixed: Mapping[int, int] | None = None,
    recent: np.ndarray | None = None,
) -> Matching:
    """Neither list need be sorted.

    `fixed` gives the partners of some later tones. `recent` is false for the earlier resonators that were
    already missing in the last cooldown.
    """
    fixed = fixed or {}
    old_order, new_order = np.argsort(earlier_hz, kind="stable"), np.argsort(later_hz, kind="stable")
    old_rank, new_rank = np.argsort(old_order), np.argsort(new_order)
    earlier, later = np.log(earlier_hz[old_order]), np.log(later_hz[new_order])
    recent = np.ones(len(earlier), bool) if recent is None else recent[old_order]
    anchors = {int(old_rank[old]): int(new_rank[new]) for new, old in fixed.items() if old != UNMATCHED}

    # The shift is fitted to the resonators that these lists could hold: they may be one band of several.
    covered = _covered(earlier, later)
    used = np.flatnonzero(covered & recent if (covered & recent).any() else np.ones_like(covered))
    places = {old: index for index, old in enumerate(used.tolist())}
    shift = fit_shift(
        earlier[used], later, {places[old]: new for old, new in anchors.items() if old in places}
    )
    expected = earlier + np.interp(earlier, earlier[used], shift.values)
    slips = np.interp(earlier, earlier[used], np.minimum(shift.margins, 1e6)) < _LEAST_SHIFT_MARGIN

    residuals = (later - expected[:, np.newaxis]) / shift.scatter
    likelihood = np.logaddexp(
        np.log(1 - _WILD_SHARE) - residuals**2 / 2,
        np.log(_WILD_SHARE / _WILD_SCATTERS) - (residuals / _WILD_SCATTERS) ** 2 / 2,
    ) - np.log(np.sqrt(2 * np.pi) * shift.scatter * local_density(later, later))
    likelihood[list(anchors), :] = likelihood[:, new_rank[list(fixed)]] = -np.inf
    in_span = recent & (expected > later[0] - 4 * shift.scatter) & (expected < later[-1] + 4 * shift.scatter)

    lost = new = 0.05
    gains, partners = likelihood, np.full(len(later), UNMATCHED)
    for _ in range(2):
        survival = np.where(recent, 1 - lost, _RETURNING)
        # The log-odds of "this is that resonator" against "that one is lost, and this one is new".
        gains = np.maximum(likelihood + np.log(survival / (1 - survival) / new)[:, np.newaxis], 0)
        partners, _ = _assign(gains)
        paired = np.sum(partners != UNMATCHED) + len(anchors)
        # The extra counts keep a short list from claiming any rate that it likes.
        lost, new = (
            np.clip((count - paired + 1) / (count + 20), _LEAST_TURNOVER, 0.9)
            for count in (in_span.sum(), len(later))
        )

    margins, rivals = _margins(gains, partners)
    paired = partners != UNMATCHED
    ambiguous = paired & ((margins < np.log(_LEAST_ODDS)) | slips[partners])
    partners, rivals = (
        np.where(at == UNMATCHED, UNMATCHED, old_order[at])[new_rank] for at in (partners, rivals)
    )
    partners[list(fixed)] = list(fixed.values())
    return Matching(
        partners,
        ambiguous[new_rank],
        rivals,
        np.exp(expected)[old_rank],
        shift.scatter * float(np.median(later_hz)),
        shift.evidence > 0.1 * min(len(used), len(later)) or len(later) < 20,
    )


def _covered(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The earlier resonators that have a tone within the largest shift."""
    return np.searchsorted(later, earlier + LARGEST_SHIFT) > np.searchsorted(later, earlier - LARGEST_SHIFT)


def _assign(gains: np.ndarray) -> tuple[np.ndarray, float]:
    """Each column's row in the pairing of greatest total gain, and that total."""
    rows, columns = linear_sum_assignment(gains, maximize=True)
    worthwhile = gains[rows, columns] > 0
    partners = np.full(gains.shape[1], UNMATCHED)
    partners[columns[worthwhile]] = rows[worthwhile]
    return partners, float(gains[rows, columns].sum())


def _margins(gains: np.ndarray, partners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What it costs to forbid each pair and pair its neighbourhood anew, and the tone's partner then."""
    margins, rivals = np.zeros(len(partners)), np.full(len(partners), UNMATCHED)
    free = np.ones(len(gains), bool)
    free[partners[partners != UNMATCHED]] = False
    possible = gains.T > 0
    for tone in np.flatnonzero(partners != UNMATCHED):
        near = slice(max(0, tone - _NEIGHBOURS), tone + _NEIGHBOURS + 1)
        available = free & possible[near].any(axis=0)
        available[partners[near][partners[near] != UNMATCHED]] = True
        rows = np.flatnonzero(available)
        local = gains[rows, near]
        _, best = _assign(local)
        local[rows == partners[tone], tone - near.start] = 0
        others, second = _assign(local)
        margins[tone] = best - second
        if (other := others[tone - near.start]) != UNMATCHED:
            rivals[tone] = rows[other]
    return margins, rivals
