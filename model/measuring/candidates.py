"""What a front end hands to an estimator and to the flag rules."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from ..crowding.multi_pulse import MultiPulse
from ..front_end.windows import FrontEnd, Windows
from .rows import Prediction


@dataclass(frozen=True)
class LonePulses:
    front_end: FrontEnd  # with the trigger index of `traces`
    traces: np.ndarray
    windows: Windows


@dataclass(frozen=True)
class Candidates:
    """Triggers that are yet to be measured."""

    rows: np.ndarray  # of `PHOTON`, with the place and time of each
    windows: np.ndarray | None = None  # (triggers, window, 2): what the network reads
    lone: LonePulses | None = None  # from the front end for lone pulses
    edges: np.ndarray | None = None  # of `EDGE`, from that for a count rate
    amplitudes: np.ndarray | None = None  # of the multi-pulse fit, if the estimator asked for it
    crowded: np.ndarray | bool = False  # by a pulse that the estimator would read, and the screen does not
    # The meter adds these two, which need the samples as they were recorded.
    clipped: np.ndarray | bool = False
    cut_short: np.ndarray | bool = False  # by an end of the stream, or by a gap

    def at_noise(self, ratio: float) -> Self:
        """With their noise divided by that of the samples around them, so that only a burst stands out."""
        if ratio == 1:
            return self
        if self.edges is not None:
            edges = self.edges.copy()
            edges["noise"] /= ratio
            return replace(self, edges=edges)
        assert self.lone
        windows = replace(self.lone.windows, baseline_rms=self.lone.windows.baseline_rms / ratio)
        return replace(self, lone=replace(self.lone, windows=windows))


class Method(NamedTuple):
    """An estimator, and what it asks of the front end."""

    measure: Callable[[Candidates], Prediction]
    lone: bool = False  # It needs lone pulses, even from a model that was trained for a count rate.
    span: tuple[int, int] = (0, 0)  # the samples that it reads before a lone trigger, and from it on
    fit: MultiPulse | None = None


class Finder(Protocol):
    """A front end at work on one stream without gaps, or on one channel's records.

    What it finds does not depend on how a stream is cut into blocks.
    """

    # The samples that it needs before a trigger and from it on, or else passes the trigger over.
    margin: tuple[int, int]

    def feed(self, samples: np.ndarray) -> list[Candidates]: ...
    def finish(self) -> list[Candidates]: ...
    def records(self, traces: np.ndarray) -> Candidates: ...
