"""Findings that most of a feedline shares, which point at the manifest or the set-up and not at detectors."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from ..errors import some
from .detectors import natural_order

_FEWEST = 3


def feedline_sizes(rows: Iterable[Any]) -> Counter[str | None]:
    return Counter(row.feedline for row in rows)


def slip(affected: Sequence[Any], sizes: Counter[str | None], run: str | None = None) -> str | None:
    """In a sentence, if `affected` are most of a feedline. Resonators without one count as one feedline."""
    counts = feedline_sizes(affected)
    shared = [name for name, count in counts.items() if count >= _FEWEST and count > sizes[name] / 2 > 0]
    if not shared:
        return None
    named = sorted((name for name in shared if name is not None), key=natural_order)
    place = f"feedline{'s' * (len(named) > 1)} {some(named)}" if named else "the array"
    suspect = f"the {run} run's row in the manifest, and the set-up" if run else "the manifest and the set-up"
    return f"Most of {place} shares this, so check {suspect}, rather than the detectors."
