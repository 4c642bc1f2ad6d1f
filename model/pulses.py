"""One resonator's records and their labels."""

import functools
import zlib
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .sweep import Loop

HC_EV_NM = 1239.842
RATE_TOLERANCE = 1e-3  # Two sample rates that differ by less than this share are the same.

_GOLDEN_FRACTION = (5**0.5 - 1) / 2
_HIGHEST_LASER_EV = 10


@functools.lru_cache
def line_name(energy_ev: float, roughly: bool = False) -> str:
    """A laser goes by its wavelength, and an X-ray line by its energy."""
    figures = 3 if roughly else 5
    if energy_ev < _HIGHEST_LASER_EV:
        return f"{round(HC_EV_NM / energy_ev, -1 if roughly else 1):.1f}".removesuffix(".0") + " nm"
    return f"{energy_ev:.{figures}g} eV" if energy_ev < 1e3 else f"{energy_ev / 1e3:.{figures}g} keV"


@dataclass(frozen=True)
class Pulses:
    traces: np.ndarray  # (records, samples, signals), native type; signals is 2 (I, Q) or 1
    energy_ev: np.ndarray  # (records,), NaN where unknown
    run: np.ndarray  # (records,), equal for the records of one run
    sample_rate_hz: float
    trigger_index: int | None = None
    mask: np.ndarray | None = None  # (records,), true = keep
    noise: np.ndarray | None = None  # (noise records, samples, signals)
    sources: tuple[str, ...] = ()  # the file of each run, by its number
    loop: Loop | None = None  # where a sweep gave it
    taken_unix_s: np.ndarray | None = None  # (records,), NaN where undated

    def __len__(self) -> int:
        return len(self.traces)

    @property
    def lines_ev(self) -> np.ndarray:
        return np.unique(self.energy_ev[np.isfinite(self.energy_ev)])

    def select(self, which: np.ndarray) -> Self:
        if which.dtype == bool and len(which) == len(self) and which.all():
            return self
        return replace(
            self,
            traces=self.traces[which],
            energy_ev=self.energy_ev[which],
            run=self.run[which],
            mask=None if self.mask is None else self.mask[which],
            taken_unix_s=None if self.taken_unix_s is None else self.taken_unix_s[which],
        )

    def split(self, fraction: float) -> tuple[Self, Self]:
        """The training and the held-out pulses, without the masked and the unlabelled ones."""
        train, held_out = self.sides(fraction)
        return self.select(train), self.select(held_out)

    def sides(self, fraction: float) -> tuple[np.ndarray, np.ndarray]:
        """For each record, whether `split` trains on it, and whether it holds it out."""
        usable = np.isfinite(self.energy_ev)
        if self.mask is not None:
            usable &= self.mask
        held_out = self._split_keys() < fraction
        return usable & ~held_out, usable & held_out

    def _split_keys(self) -> np.ndarray:
        """A number in [0, 1) for each record, which decides its side of the split.

        Within one line of one run the keys follow a golden-ratio sequence from a hashed start. So every
        line is split in proportion, a further run or a file that grows moves no record across, a larger
        fraction holds out a superset, and the samples themselves have no say.
        """
        keys = np.ones(len(self))
        for run in np.unique(self.run):
            in_run = self.run == run
            for line in np.unique(self.energy_ev[in_run & np.isfinite(self.energy_ev)]):
                members = np.flatnonzero(in_run & (self.energy_ev == line))
                start = zlib.crc32(f"{line:.3g}".encode()) / 2**32
                keys[members] = (start + _GOLDEN_FRACTION * np.arange(len(members))) % 1
        return keys
