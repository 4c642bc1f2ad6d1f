"""Gen3's samples as its low-pass filter leaves them: 16-bit counts at 1 MS/s.

Captures are taken before that filter, at 2 MS/s. Stamps, the matched filter and our core come after it.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..pulses import RATE_TOLERANCE
from ..sweep import Loop
from .setup import Readout

CAPTURE_RATE_HZ, BOARD_RATE_HZ = 2e6, 1e6

_HALF_TAPS = (-5286, 1332, 13882, 25538)  # The other four mirror these.
_LENGTH, _SHIFT = 2 * len(_HALF_TAPS), 17
_GAIN = 2 * sum(_HALF_TAPS) / 2**_SHIFT
_FULL_SCALE = 2**15
# The board's driver divides counts by these, where it gives floats.
_CAPTURE_UNIT, _STAMP_UNIT = 2**15 - 1, 2**14


def is_capture(sample_rate_hz: float | None, signals: int) -> bool:
    """Whether Gen3 gives such samples before its low-pass."""
    return signals == 2 and math.isclose(sample_rate_hz or 0, CAPTURE_RATE_HZ, rel_tol=RATE_TOLERANCE)


def is_board_rate(sample_rate_hz: float | None) -> bool:
    return math.isclose(sample_rate_hz or 0, BOARD_RATE_HZ, rel_tol=RATE_TOLERANCE)


def low_pass(counts: np.ndarray) -> np.ndarray:
    """(..., samples, 2) at half the rate. Output k reads inputs 2k to 2k + 7, and NaN among them stays."""
    outputs = max((counts.shape[-2] - _LENGTH) // 2 + 1, 0)
    exact = counts.dtype.kind in "iu"
    wide = counts.astype(np.int64 if exact else np.float64)
    total = np.zeros((*counts.shape[:-2], outputs, 2), wide.dtype)
    for place, tap in enumerate(_HALF_TAPS):
        early, late = (wide[..., first::2, :][..., :outputs, :] for first in (place, _LENGTH - 1 - place))
        total += tap * (early + late)
    if exact:
        return (total // 2**_SHIFT).astype(np.int16 if counts.dtype == np.int16 else np.int32)
    return np.floor(total / 2**_SHIFT).astype(np.float32)


def counts_per_unit(samples: np.ndarray, capture: bool) -> int:
    """1 for I and Q in counts, or else what the board's driver has divided them by."""
    if samples.dtype.kind != "f" or samples.shape[-1] != 2:
        return 1
    largest = np.abs(samples[np.isfinite(samples)]).max(initial=0)
    return 1 if largest > _FULL_SCALE / _STAMP_UNIT else _CAPTURE_UNIT if capture else _STAMP_UNIT


def board_records(traces: np.ndarray, sample_rate_hz: float | None) -> np.ndarray:
    """(records, samples, signals) from either side of the low-pass, as they are after it."""
    capture = is_capture(sample_rate_hz, traces.shape[2])
    traces = _in_counts(traces, counts_per_unit(traces, capture))
    if not capture:
        return traces
    # A photon arrives anywhere within the board's sample, so half of the records keep the odd samples.
    even, odd = low_pass(traces[0::2, :-1]), low_pass(traces[1::2, 1:])
    records = np.empty((len(traces), *even.shape[1:]), even.dtype)
    records[0::2], records[1::2] = even, odd
    return records


def board_trigger(trigger_index: int | None) -> int | None:
    """Where a capture's trigger lies in its `board_records`."""
    return None if trigger_index is None else max((trigger_index - _LENGTH // 2 + 1) // 2, 0)


def board_samples(samples: int, records: bool = False) -> int:
    """How many samples the low-pass leaves of a captured stream, or of each captured record."""
    return max((samples + (-1 if records else _LENGTH // 2) - _LENGTH) // 2 + 1, 0)


class StreamFilter:
    """Brings a stream from either side of the low-pass to what it is after it, a block at a time."""

    def __init__(self, capture: bool) -> None:
        self._capture = capture
        self._unit: int | None = None
        self._left: np.ndarray | None = None

    def __call__(self, block: np.ndarray) -> np.ndarray:
        if self._unit is None and np.nan_to_num(block).any():
            self._unit = counts_per_unit(block, self._capture)
        block = _in_counts(block, self._unit or 1)
        if not self._capture or not len(block):
            return block
        if self._left is None:  # Half a filter's length before the start keeps the samples' times.
            self._left = np.repeat(block[:1], _LENGTH // 2, axis=0)
        joined = np.concatenate([self._left, block])
        filtered = low_pass(joined)
        self._left = joined[2 * len(filtered) :].copy()
        return filtered

    def each(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        return (filtered for block in blocks if len(filtered := self(block)))


def reframed(records: np.ndarray, taken: Readout, wanted: Readout) -> np.ndarray:
    """`board_records` as they would be with the down-converter's `wanted` rotation and centre."""
    if records.shape[2] != 2 or not taken.differences(wanted):
        return records
    old, new = ((each.centre or 0) * _FULL_SCALE * _GAIN for each in (taken, wanted))
    turn = np.exp(1j * ((taken.rotation_rad or 0) - (wanted.rotation_rad or 0)))
    z = (records[..., 0] + 1j * records[..., 1] + old) * turn - new
    return np.stack([z.real, z.imag], axis=-1).round().astype(np.float32)


def board_loop(loop: Loop, capture: bool) -> Loop:
    """A sweep's loop, which is in the units of the records on one side of the low-pass, as it is after it."""
    unit = counts_per_unit(np.array([[abs(loop.far_point), loop.diameter / 2]]), capture)
    gain = unit * (_GAIN if capture else 1)
    scaled = {name: getattr(loop, name) * gain for name in ("far_point", "far_point_error", "diameter")}
    return replace(loop, detuning=loop.detuning / gain, **scaled)


def _in_counts(samples: np.ndarray, unit: int) -> np.ndarray:
    return samples if unit == 1 else np.rint(samples.astype(np.float32) * unit)
