"""The photon records of `venom_gen3`, whose time and channel lie where MKIDGen3's own records have them.

`gateware/gen3.v` packs them, and `docs/reference/gateware.md` lists their bits.
"""

import math

import numpy as np

from .core import CorePlan
from .model import OUTPUT

_ENERGY_SHIFT = 4  # from a record's 2⁻¹² eV to the 2⁻¹⁶ eV of `OUTPUT`
_FLAG_BITS = 3  # that a record of 64 bits takes from its energy


def gen3_misfit(plan: CorePlan) -> str | None:
    """Why this core cannot take MKIDGen3's stream, if it cannot."""
    if not math.isclose(rate_hz := plan.geometry.sample_rate_hz, 1e6, rel_tol=1e-3):
        return (
            f"its models are for {rate_hz / 1e6:g} MS/s, and that board gives a core 1 MS/s. For captures "
            "from such a board, recalibrate with --readout gen3"
        )
    if plan.size.beat != 8 or plan.size.channels > 2048:
        return (
            f"it takes {plan.size.beat} channels a beat, and that board gives 8, of 2,048 in all. Export "
            "with 2,048 channels a board and a clock of 256 MHz"
        )
    return None


def unpacked(words: np.ndarray) -> np.ndarray:
    """Rows of `OUTPUT` from uint64 words: (n, 2) for records of 128 bits, or (n,) for those of 64.

    `sample` is the board's time in frames. A record of 64 bits has no σ and no fraction of a frame, which are
    then 0, and it has only the lowest of a photon's flags. An energy is the middle of its record's step.
    """
    rows = np.zeros(len(words), OUTPUT)
    rows["photons"] = 1
    if words.ndim == 1:
        energy, number = _signed(words, 0, 16), _bits(words, 0, _FLAG_BITS)
        rows["energy"] = energy - number + (1 << _FLAG_BITS - 1) << _ENERGY_SHIFT
        rows["flag"] = 1 << number >> 1
        rows["channel"], rows["sample"] = _bits(words, 16, 12), _bits(words, 28, 36)
        return rows
    low, high = words.T
    rows["energy"] = (_signed(low, 0, 16) << _ENERGY_SHIFT) + (1 << _ENERGY_SHIFT - 1)
    rows["sigma"] = _bits(low, 16, 16)
    rows["sample"] = _bits(low, 32, 32) | _bits(high, 0, 12) << 32
    rows["channel"], rows["flag"] = _bits(high, 12, 11), _bits(high, 25, 8)
    rows["late"], rows["late_sigma"] = _signed(high, 33, 16), _bits(high, 49, 14)
    return rows


def _bits(words: np.ndarray, first: int, count: int) -> np.ndarray:
    return (words >> np.uint64(first) & np.uint64((1 << count) - 1)).astype(np.int64)


def _signed(words: np.ndarray, first: int, count: int) -> np.ndarray:
    half = 1 << count - 1
    return (_bits(words, first, count) ^ half) - half
