"""Where earlier cooldowns found each resonator."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np
from scipy.ndimage import median_filter
from sqlalchemy import select
from sqlalchemy.orm import Session

from ..catalog.detectors import Cooldown, Feedline, Resonator, Tone
from ..readers.lists import feedline_of

_SMOOTHING = 15  # resonators


@dataclass(frozen=True)
class History:
    """One feedline's resonators, all at the frequencies of the last cooldown in which it had tones."""

    cooldown: int
    names: list[str]
    frequencies_hz: np.ndarray
    recent: np.ndarray  # false for those that were last seen before that cooldown

    def without(self, names: Collection[str]) -> Self:
        """Less the resonators that already have a tone, unless that leaves none."""
        keep = np.array([name not in names for name in self.names])
        if not keep.any():
            return self
        left = list(compress(self.names, keep))
        return replace(self, names=left, frequencies_hz=self.frequencies_hz[keep], recent=self.recent[keep])


def load_histories(session: Session, cooldown: Cooldown) -> dict[str | None, History]:
    query = (
        select(Cooldown.number, Feedline.name, Resonator.name, Tone.frequency_hz)
        .select_from(Tone)
        .join(Cooldown)
        .join(Resonator)
        .outerjoin(Feedline, Feedline.id == Resonator.feedline_id)
        .where(Cooldown.array_id == cooldown.array_id, Cooldown.number < cooldown.number)
        .order_by(Cooldown.number.desc(), Resonator.id)
    )
    seen: dict[str | None, dict[int, dict[str, float]]] = defaultdict(lambda: defaultdict(dict))
    for number, feedline, name, frequency_hz in session.execute(query):
        seen[feedline or feedline_of(name)][number][name] = frequency_hz
    return {feedline: _merged(cooldowns) for feedline, cooldowns in seen.items()}


def _merged(cooldowns: dict[int, dict[str, float]]) -> History:
    """A resonator that has been missing is carried forward by the shift of those round it."""
    latest, *older = cooldowns
    known = dict(cooldowns[latest])
    for tones in map(cooldowns.__getitem__, older):
        common = sorted((hz, known[name] / hz) for name, hz in tones.items() if name in known)
        then_hz, ratios = np.array(common or [(0.0, 1.0)]).T
        ratios = median_filter(ratios, _SMOOTHING, mode="nearest")
        known |= {
            name: hz * np.interp(hz, then_hz, ratios) for name, hz in tones.items() if name not in known
        }
    recent = np.arange(len(known)) < len(cooldowns[latest])
    return History(latest, list(known), np.array(list(known.values())), recent)
