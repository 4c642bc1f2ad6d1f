"""What each board's filter and trigger can be given, and their arithmetic."""

from dataclasses import dataclass

import numpy as np

from ..errors import ImageError

PI = 2**15  # Phases and heights are counted in units of π / 32,768.
SHORTEST_HOLDOFF, LONGEST_HOLDOFF = 8, 254  # samples of 1 µs


class UnfitError(ImageError):
    """A stock board cannot measure this resonator as it is set up."""


@dataclass(frozen=True)
class StockBoard:
    name: str
    taps: int
    shift: int  # A tap of 2**shift passes the phase unchanged.
    threshold_step: int  # in units of height
    removes_baseline: bool  # unless the user says otherwise
    keeps_height: bool  # Its taps are scaled to leave a pulse's height, and not to rule out an overflow.

    @property
    def target(self) -> str:
        return f"{self.name}-filter"

    def rounded(self, taps: np.ndarray, gain: float, zero_sum: bool) -> np.ndarray:
        """The board's integers for real taps, whose output for a pulse is `gain` times its height."""
        if self.keeps_height:
            scaled = taps * min(2**self.shift / gain, (_LARGEST_GEN2_TAP - 1) / np.abs(taps).max())
        else:
            # No phase exceeds 2**15, so a sum of magnitudes below 2**shift cannot overflow 16 bits.
            scaled = taps * (2**self.shift - 1 - self.taps) / np.abs(taps).sum()
        # Rounding the running sum keeps the total, and moves the errors to where the noise is least.
        running = np.rint(np.cumsum(scaled))
        if zero_sum:
            running[-1] = 0
        return np.diff(running, prepend=0).astype(np.int16)

    def filtered(self, phases: np.ndarray, taps: np.ndarray) -> np.ndarray:
        """Output k is that after phase k + taps - 1 along the last axis. The sums are exact in float64."""
        return np.floor(convolved(phases.astype(np.float64), taps.astype(np.float64)) / 2**self.shift)


_LARGEST_GEN2_TAP = 2**11

GEN3 = StockBoard("gen3", taps=30, shift=15, threshold_step=256, removes_baseline=False, keeps_height=False)
GEN2 = StockBoard("gen2", taps=50, shift=9, threshold_step=1, removes_baseline=True, keeps_height=True)
STOCK_BOARDS = {board.name: board for board in (GEN3, GEN2)}


def convolved(values: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Along the last axis, where every tap has a sample. Tap k multiplies the sample k steps back."""
    samples, length = values.shape[-1], len(taps)
    if values.ndim == 1:
        return np.convolve(values, taps, "valid")
    band = np.zeros((samples, samples - length + 1), values.dtype)
    outputs = np.arange(band.shape[1])
    band[outputs + np.arange(length)[:, None], outputs] = taps[::-1, None]
    return values @ band


def phase_of(samples: np.ndarray) -> np.ndarray:
    """Of (..., signals): the board's arctangent of I and Q, or else a phase in its counts or in radians."""
    if samples.shape[-1] == 2:
        return np.rint(np.arctan2(samples[..., 1], samples[..., 0], dtype=np.float32) * (PI / np.pi))
    phase = samples[..., 0].astype(np.float32)
    return np.rint(phase * (PI / np.pi)) if np.abs(phase).max(initial=0) <= 2 * np.pi else np.rint(phase)
