"""The samples of a stream between two gaps, on their way through the follower and the front end."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .candidates import Candidates, Finder
from .follower import Followed, Follower

_AVERAGED = 8  # samples at an end, which give the level that it is padded with
_STRETCH = 1 << 16  # where there is no follower to choose

Found = tuple[Candidates | None, Followed]


class Segment:
    """Both ends are padded by the front end's margin, so that every front end lists the photons there.

    Candidates come with the stretch that completed them. None stands for a stretch without any.
    """

    def __init__(self, start: int, finder: Finder, follower: Follower | None, together: bool) -> None:
        """Unless `together`, the front end gets the samples at once, and the follower only looks on."""
        self.start = self.stop = start
        self._finder, self._follower, self._together = finder, follower, together
        self._waiting: list[np.ndarray] = []
        self._latest: Followed | None = None
        self._followed = self._found = 0  # how many samples the follower and the front end have had
        self._ends, self._clipped = np.empty((0, 1), np.float32), np.empty(0, np.int64)

    @property
    def _length(self) -> int:
        return self._follower.stretch_samples if self._follower else _STRETCH

    @property
    def live(self) -> list[tuple[int, int]]:
        first, stop = self.start + self._finder.margin[0], self.stop - self._finder.margin[1]
        return [(first, stop)] * (stop > first)

    def feed(self, samples: np.ndarray) -> Iterator[Found]:
        self.stop += len(samples)
        self._waiting.append(samples)
        if not self._together:
            yield from self._find(samples, self._as_recorded(samples), False)
        if self.stop - self.start - self._followed < self._length:
            self._waiting[-1] = samples.copy()
            return
        held = self._waiting[0] if len(self._waiting) == 1 else np.concatenate(self._waiting)
        while len(held) >= (length := self._length):
            yield from self._follow(held[:length], False)
            held = held[length:]
        self._waiting = [held.copy()]

    def finish(self) -> Iterator[Found]:
        held = np.concatenate(self._waiting)
        yield from self._follow(held, True)
        if not self._together:
            yield from self._find(held[:0], self._as_recorded(held), True)

    def _as_recorded(self, samples: np.ndarray) -> Followed:
        """With the latest verdict, for the notes, which count the photons that it is about."""
        return Followed(samples, np.empty(0, np.int64), self._latest.verdict if self._latest else None)

    def _follow(self, samples: np.ndarray, last: bool) -> Iterator[Found]:
        if len(samples) or self._latest is None:
            self._latest = self._follower.stretch(samples) if self._follower else self._as_recorded(samples)
        followed = self._latest
        yield None, followed
        if self._together:
            recent = self._clipped[self._clipped > self._followed - self._length]
            self._clipped = (
                np.concatenate([recent, self._followed + followed.clipped]) if len(samples) else recent
            )
            yield from self._find(
                followed.samples[: len(samples)], replace(followed, clipped=self._clipped), last
            )
        self._followed += len(samples)

    def _find(self, samples: np.ndarray, followed: Followed, last: bool) -> Iterator[Found]:
        before, after = self._finder.margin
        begun, self._found = self._found >= _AVERAGED, self._found + len(samples)
        if not begun:
            samples = np.concatenate([self._ends, samples]) if len(self._ends) else samples
            self._ends = samples[:0]
        self._ends = np.concatenate([self._ends, samples[-_AVERAGED:]], dtype=np.float32)[-_AVERAGED:]
        if self._found < _AVERAGED:
            return
        if before and not begun:
            samples = np.concatenate([_level(samples[:_AVERAGED], before), samples])
        if after and last:
            samples = np.concatenate([samples, _level(self._ends, after)])
        for found in self._finder.feed(samples) + (self._finder.finish() if last else []):
            at = found.rows["sample"] - before
            found.rows["sample"] += self.start - before
            found.rows["arrival"] += self.start - before
            cut_short = (at < before) | (at + after > self._found) if before else False
            yield replace(found, clipped=followed.clips(at), cut_short=cut_short), followed


def _level(samples: np.ndarray, count: int) -> np.ndarray:
    return np.tile(samples.astype(np.float32).mean(axis=0), (count, 1))
