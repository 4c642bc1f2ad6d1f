"""Where the pulse lies in a record, and which samples round it the network sees."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..pulses import Pulses
from ..recipe import FrontEndRecipe
from .tail_geometry import TailGeometry

_FILTER_REACH = 4  # decimated samples either side of the anti-aliasing filter's centre
_MIN_BEFORE, _MIN_AFTER = 3, 12  # native samples that a record must hold round the onset
_TRIGGER_SEARCH = 64  # how far a pulse may begin from a trigger index that the user gave
_TIMING_RECORDS = 256
_SHORT_BASELINE = 64  # native samples; the noise of a longer one's mean costs next to nothing
_SHORT_LEAD = 12  # native samples before the trigger that the window of a record with a short baseline holds


@dataclass(frozen=True)
class Timing:
    sample_rate_hz: float
    record_samples: int
    trigger_index: int  # the first sample at which the mean pulse passes a quarter of its peak
    decay_samples: float  # from the peak down to 1/e of it


def measure_timing(pulses: Pulses, among: np.ndarray | None = None) -> Timing | None:
    """The onset and decay of the mean pulse, or None where the records show no whole pulse."""
    samples, rows = pulses.traces.shape[1], np.arange(len(pulses))[... if among is None else among]
    if len(rows) < 2 or samples < _MIN_BEFORE + _MIN_AFTER:
        return None
    every = slice(None, None, math.ceil(len(rows) / _TIMING_RECORDS))
    traces = pulses.traces[every if among is None else rows[every]]
    mean = traces.sum(axis=0, dtype=np.float32).astype(np.float64) / len(traces)
    envelope = np.linalg.norm(mean - np.median(mean[: max(_MIN_BEFORE, samples // 32)], axis=0), axis=1)

    hint = pulses.trigger_index
    first = 0 if hint is None else min(max(hint - _TRIGGER_SEARCH, 0), samples - 1)
    peak = first + int(np.argmax(envelope[first:]))
    quiet = np.flatnonzero(envelope[:peak] < envelope[peak] / 4)
    if not quiet.size:
        return None
    onset = int(quiet[-1]) + 1
    if onset < _MIN_BEFORE or samples - onset < _MIN_AFTER:
        return None

    steps = traces[:, peak].astype(np.float32) - traces[:, 0]
    if envelope[peak] <= 6 * np.linalg.norm(steps.std(axis=0)) / math.sqrt(len(traces)):
        return None
    decayed = np.flatnonzero(envelope[peak:] < envelope[peak] / math.e)
    return Timing(
        pulses.sample_rate_hz, samples, onset, float(decayed[0] if decayed.size else samples - peak)
    )


@dataclass(frozen=True)
class Geometry:
    """The front end's lengths. One filter serves a whole board, so its channels share these."""

    sample_rate_hz: float
    decimation: int
    window: int  # decimated samples
    lead: int  # those of them that come before the trigger
    baseline_samples: int  # native samples
    baseline_gap: int  # native samples from the baseline's end to the trigger
    tails: TailGeometry | None = None  # of models trained for a count rate
    short_baseline: bool = False  # whether each front end has its own `trust` in a record's baseline

    @classmethod
    def for_timings(cls, timings: Sequence[Timing], recipe: FrontEndRecipe) -> Self:
        """The recipe's lengths for the median resonator, cut down to what its records hold."""
        before = int(np.median([timing.trigger_index for timing in timings]))
        after = int(np.median([timing.record_samples - timing.trigger_index for timing in timings]))
        decay = float(np.median([timing.decay_samples for timing in timings]))
        # Onsets differ a little between resonators. The shortest records have no sample to spare for that.
        if before + after > _SHORT_BASELINE:
            before, after = before - min(before // 8, 4), after - min(after // 16, 4)

        gap = min(recipe.baseline_gap, max(1, before * 2 // 7 + 1))
        baseline = min(recipe.baseline_samples, before - gap)
        short = baseline < _SHORT_BASELINE and recipe.coordinates == "canonical"
        # The samples after a pulse tell its level too, which a short baseline leaves in doubt.
        tail = min(max(recipe.decay_times * decay, _SHORT_BASELINE if short else _MIN_AFTER), after)
        lead = max(recipe.lead_decay_times * decay, _SHORT_LEAD * short)
        decimation = max(recipe.decimation, math.ceil((tail + lead) / recipe.max_window))
        # Short records keep their samples: decimating needs room for the filter and a window worth having.
        decimation = max(1, min(decimation, before // (3 * _FILTER_REACH), int(tail) // 32))
        reach = _reach(decimation)

        lead = min(max(round(lead / decimation), _FILTER_REACH), (before - reach) // decimation)
        tail = min(round(tail / decimation), (after - reach) // decimation)
        return cls(timings[0].sample_rate_hz, decimation, lead + tail, lead, baseline, gap, None, short)

    @property
    def taps(self) -> np.ndarray:
        """The anti-aliasing filter: a Hamming-windowed sinc with unit gain at zero frequency."""
        reach = _reach(self.decimation)
        taps = np.sinc(np.arange(-reach, reach + 1) / self.decimation) * np.hamming(2 * reach + 1)
        return (taps / taps.sum()).astype(np.float32)

    @property
    def before(self) -> int:
        """Native samples that the front end reads before the trigger."""
        return max(self.baseline_samples + self.baseline_gap, self.window_start)

    @property
    def window_start(self) -> int:
        """Native samples from the first tap of the window's first sample to the trigger."""
        return self.lead * self.decimation + _reach(self.decimation)

    @property
    def after(self) -> int:
        """Native samples that the front end reads from the trigger on, the trigger included."""
        return (self.window - self.lead - 1) * self.decimation + _reach(self.decimation) + 1


def _reach(decimation: int) -> int:
    return _FILTER_REACH * decimation if decimation > 1 else 0
