"""Giving each tone of one feedline its resonator."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..catalog.detectors import NAME_LENGTH
from ..errors import FleetError
from ..readers.lists import ListedTone
from .history import History
from .matching import UNMATCHED, match_tones
from .report import FeedlineReport, ToneVerdict, Verdict

NEW = "new"  # as an override

_STABLE_IDS = 0.9  # if this share of the matches keep their IDs, the lab does not renumber


@dataclass(frozen=True)
class Names:
    """What a new resonator may be called."""

    cooldown: int
    taken: Collection[str]  # by resonators that have a past, or another tone in this cooldown
    mapped: Collection[str]  # by pixels of a beam map

    def for_new(self, listed_as: str, stable: bool, used: Collection[str]) -> str:
        """Its ID, unless that would hand it the past or the position of another."""
        name, suffix = listed_as, f"-c{self.cooldown}"
        while name in self.taken or name in used or (name in self.mapped and not stable):
            name, suffix = listed_as[: NAME_LENGTH - len(suffix)] + suffix, suffix + "b"
        return name


def by_name(
    tones: Sequence[ListedTone], spelling: Mapping[str, str]
) -> tuple[list[ToneVerdict], FeedlineReport]:
    verdicts = [
        ToneVerdict(tone.feedline, tone.id, spelling.get(tone.id, tone.id), Verdict.NAMED, tone.frequency_hz)
        for tone in tones
    ]
    return verdicts, _report(tones, verdicts)


def seems_renumbered(verdicts: Sequence[ToneVerdict], history: History) -> bool:
    """Whether resonators of the same name have moved as no smooth shift would move them."""
    earlier = dict(zip(history.names, history.frequencies_hz, strict=True))
    pairs = sorted((earlier[v.resonator], v.frequency_hz) for v in verdicts if v.resonator in earlier)
    if len(pairs) < 20:
        return False
    then_hz, now_hz = np.array(pairs).T
    # A slip changes the gaps between neighbours, from the resonator that was lost or added onwards.
    changed = np.abs(np.diff(now_hz - then_hz)) > 0.25 * np.median(np.diff(then_hz))
    return bool(changed.sum() > max(3, 0.1 * len(changed)))


def by_match(
    tones: Sequence[ListedTone], history: History, overrides: Mapping[str, str], names: Names
) -> tuple[list[ToneVerdict], FeedlineReport]:
    """A verdict for each tone, in order, and then one for each resonator that was lost."""
    feedline, later_hz = tones[0].feedline, np.array([tone.frequency_hz for tone in tones])
    index_of = {name: index for index, name in enumerate(history.names)}
    fixed = {
        i: index_of.get(overrides[tone.id], UNMATCHED) for i, tone in enumerate(tones) if tone.id in overrides
    }
    matching = match_tones(history.frequencies_hz, later_hz, fixed, history.recent)
    if not matching.related:
        raise FleetError(
            f"No smooth shift of up to 2% takes the tones of {_called(feedline)} in cooldown "
            f"{history.cooldown} to those in {tones[0].file}. Check that the list is this feedline's. "
            "Nothing was imported."
        )

    given = {tones[i].id: history.names[old] for i, old in enumerate(matching.partners) if old != UNMATCHED}
    stable = sum(listed_as == name for listed_as, name in given.items()) >= _STABLE_IDS * len(given)
    given |= {listed_as: name for listed_as, name in overrides.items() if name != NEW}
    used, verdicts = set(given.values()), []
    for tone, old, ambiguous, rival in zip(
        tones, matching.partners, matching.ambiguous, matching.rivals, strict=True
    ):
        used.add(name := given.get(tone.id) or names.for_new(tone.id, stable, used))
        verdict = Verdict.NEW if old == UNMATCHED else Verdict.AMBIGUOUS if ambiguous else Verdict.MATCHED
        verdicts.append(
            ToneVerdict(
                feedline,
                tone.id,
                name,
                Verdict.OVERRIDDEN if tone.id in overrides else verdict,
                tone.frequency_hz,
                None if old == UNMATCHED else float(history.frequencies_hz[old]),
                None if old == UNMATCHED else float(tone.frequency_hz - matching.expected_hz[old]),
                history.names[rival] if ambiguous and rival != UNMATCHED else None,
            )
        )
    verdicts += [
        ToneVerdict(
            feedline, None, history.names[old], Verdict.LOST, None, float(history.frequencies_hz[old])
        )
        for old in np.flatnonzero(history.recent & _in_band(matching.expected_hz, later_hz))
        if history.names[old] not in used
    ]
    order = np.argsort(matching.expected_hz)
    shifts_hz = (matching.expected_hz - history.frequencies_hz)[order]
    low, high = np.interp([later_hz.min(), later_hz.max()], matching.expected_hz[order], shifts_hz).tolist()
    return verdicts, _report(tones, verdicts, history.cooldown, (low, high), matching.scatter_hz)


def _in_band(expected_hz: np.ndarray, later_hz: np.ndarray) -> np.ndarray:
    """Many resonators beyond one end of the lists are a band that was not listed; a few are lost."""
    below, above = expected_hz < later_hz.min(), expected_hz > later_hz.max()
    few = max(3, len(later_hz) // 20)
    return ~(below & (below.sum() > few)) & ~(above & (above.sum() > few))


def _called(feedline: str | None) -> str:
    return f"feedline {feedline}" if feedline else "this array"


def _report(
    tones: Sequence[ListedTone],
    verdicts: Sequence[ToneVerdict],
    earlier_cooldown: int | None = None,
    shift_hz: tuple[float, float] | None = None,
    scatter_hz: float | None = None,
) -> FeedlineReport:
    counts = Counter(verdict.verdict for verdict in verdicts)
    played, every_count = sum(tone.played for tone in tones), {kind: counts[kind] for kind in Verdict}
    return FeedlineReport(
        tones[0].feedline, len(tones), played, every_count, earlier_cooldown, shift_hz, scatter_hz
    )
