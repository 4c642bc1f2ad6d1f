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
    known = {memory.name: earlier.words[memory.span] for memory in earlier.board.memories} if earlier else {}
    ranges = []
    for memory in image.board.memories:
        new = image.words[memory.span]
        old = known.get(memory.name, new[:0])[: len(new)]
        differs = np.concatenate([old != new[: len(old)], np.ones(len(new) - len(old), bool)])
        ranges += [
            WordRange(memory.name, first, count, memory.base + first) for first, count in _runs(differs)
        ]
    return Changes(earlier is None or earlier.board.map_id != image.board.map_id, tuple(ranges))


def _runs(differs: np.ndarray) -> Iterator[tuple[int, int]]:
    words = np.flatnonzero(differs)
    for run in np.split(words, np.flatnonzero(np.diff(words) > _BRIDGED_WORDS + 1) + 1) if words.size else ():
        yield int(run[0]), int(run[-1] - run[0]) + 1
