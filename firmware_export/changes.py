"""The words that must be written to turn a loaded image into a newer one."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .board import BoardImage

_BRIDGED_WORDS = 8  # equal words between two differences that are cheaper to rewrite than to skip


@dataclass(frozen=True)
class WordRange:
    memory: str
    first_word: int  # in the memory
    words: int
    bin_word: int  # where the new words start in the new `.bin` file


@dataclass(frozen=True)
class Changes:
    map_changed: bool  # sizes or offsets differ, so the header and the package do too
    ranges: tuple[WordRange, ...]

    @property
    def words(self) -> int:
        return sum(part.words for part in self.ranges)


def changes(earlier: BoardImage | None, image: BoardImage) -> Changes:
    """Compared memory by memory, so that one that grows does not make the later ones differ."""
    comparable = earlier and bool(earlier.core) == bool(image.core)
    (old_map, known), (new_map, memories) = (
        _held(earlier) if earlier and comparable else (None, {}),
        _held(image),
    )
    ranges = []
    for name, (base, new) in memories.items():
        old = known.get(name, (0, new[:0]))[1][: len(new)]
        differs = np.concatenate([old != new[: len(old)], np.ones(len(new) - len(old), bool)])
        ranges += [WordRange(name, first, count, base + first) for first, count in _runs(differs)]
    return Changes(old_map != new_map, tuple(ranges))


def _held(image: BoardImage) -> tuple[int, dict[str, tuple[int, np.ndarray]]]:
    """The ID of the board's map, and each memory's base and words."""
    layout, words = (image.core.plan, image.core.words) if image.core else (image.board, image.words)
    return layout.map_id, {memory.name: (memory.base, words[memory.span]) for memory in layout.memories}


def _runs(differs: np.ndarray) -> Iterator[tuple[int, int]]:
    words = np.flatnonzero(differs)
    for run in np.split(words, np.flatnonzero(np.diff(words) > _BRIDGED_WORDS + 1) + 1) if words.size else ():
        yield int(run[0]), int(run[-1] - run[0]) + 1
