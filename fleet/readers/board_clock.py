"""A board's clock, read from its photon records a block at a time: their times, and when it was writing."""

import numpy as np

_LEAP_US = 10**6  # Records are never this far out of order.
_SHORTEST_PAUSE_US = 5000
_NEIGHBOURS = 30  # records on each side of a gap, which give the count rate there
_PAUSE_WAITS = 40  # Chance gives so long a gap once in 10¹¹, where the rate is known from that many records.


class BoardClock:
    """All of a board's channels share it, so even a dark channel's live time is known."""

    def __init__(self, bits: int | None) -> None:
        self._bits = bits
        self._last: tuple[int, int] | None = (
            None  # the last record's time as it was saved, and as it is taken
        )
        self._recent = np.empty(0, np.int64)
        self._edges: list[int] = []  # the start of each stretch of writing, and the end of each but the last
        self.records = self.strays = self.resets = 0

    def read(self, saved_us: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which records have a believable time, and each one's time without the wraps and resets."""
        sound = np.ones(len(saved_us), bool)
        if not len(saved_us):
            return sound, saved_us
        saved, taken = self._last or (int(saved_us[0]),) * 2
        steps = self._steps(saved_us, saved)
        if len(leaps := np.flatnonzero(np.abs(steps[:-1]) > _LEAP_US)):
            sound[leaps[np.abs(self._wrapped(steps[leaps] + steps[leaps + 1])) < _LEAP_US]] = False
            self.strays += int(np.sum(~sound))
            steps = self._steps(saved_us := saved_us[sound], saved)
        self.resets += int(np.count_nonzero(reset := steps < -_LEAP_US))
        steps[reset] = _SHORTEST_PAUSE_US
        time_us = taken + np.cumsum(steps)
        self._last, self.records = (int(saved_us[-1]), int(time_us[-1])), self.records + len(time_us)
        self._find_pauses(time_us)
        times_us = np.zeros(len(sound), np.int64)
        times_us[sound] = time_us
        return sound, times_us

    @property
    def good_us(self) -> np.ndarray:
        """(n, 2). Records span one wait fewer than their number, so half a wait is added at each end."""
        if not self.records:
            return np.empty((0, 2))
        stretches = np.array([*self._edges, self._recent[-1]], np.float64).reshape(-1, 2)
        wait_us = max(np.diff(stretches).sum() / max(self.records - len(stretches), 1), 2)
        margin_us = wait_us / 2 if len(stretches) == 1 else min(wait_us, _SHORTEST_PAUSE_US) / 2
        return stretches + np.array([-margin_us, margin_us])

    def _steps(self, saved_us: np.ndarray, before: int) -> np.ndarray:
        return self._wrapped(np.diff(saved_us, prepend=before))

    def _wrapped(self, steps: np.ndarray) -> np.ndarray:
        return steps if self._bits is None else steps << 64 - self._bits >> 64 - self._bits

    def _find_pauses(self, time_us: np.ndarray) -> None:
        """A pause is a gap that the count rate on neither side explains."""
        self._edges = self._edges or [int(time_us.min())]
        latest = np.maximum.accumulate(np.concatenate([self._recent, time_us]))
        gaps = np.flatnonzero(np.diff(latest) > _SHORTEST_PAUSE_US)
        gaps = gaps[gaps >= len(self._recent) - 1]
        first, last = np.maximum(gaps - _NEIGHBOURS, 0), np.minimum(gaps + 1 + _NEIGHBOURS, len(latest) - 1)
        before = (latest[gaps] - latest[first]) / np.maximum(gaps - first, 1)
        after = (latest[last] - latest[gaps + 1]) / np.maximum(last - gaps - 1, 1)
        judged = last - first > _NEIGHBOURS
        paused = judged & (latest[gaps + 1] - latest[gaps] > _PAUSE_WAITS * np.maximum(before, after))
        self._edges += latest[gaps[paused, None] + [0, 1]].ravel().tolist()
        self._recent = latest[-_NEIGHBOURS - 1 :].copy()
