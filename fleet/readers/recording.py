"""What every reader is asked, and what it answers."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from ..store import Kind
from . import limits
from .arrays import StoredArray
from .cells import SAMPLE_RATE, out_of_range
from .errors import InputError

Blocks = Callable[[], Iterator[np.ndarray]]

_LARGEST_SAMPLE = 1e18  # its square must fit a float32


@dataclass(frozen=True)
class Source:
    """A file, opened far enough to recognise it."""

    path: Path
    head: bytes = b""
    container: str | None = None  # npz, npy, hdf5 or zarr
    arrays: Mapping[str, StoredArray] = field(default_factory=dict)  # a lone array is named `traces`


@dataclass(frozen=True)
class Request:
    """What the user has said about a file. It overrides what the file says."""

    format: str | None = None
    dataset: str | None = None  # which array, where a file has several that could be meant
    kind: Kind | None = None
    channel: int | None = None
    monitor_channels: tuple[int, ...] = ()
    sample_rate_hz: float | None = None
    trigger_index: int | None = None
    record_samples: int | None = None  # of the records that are cut from a stream
    lines_ev: tuple[float, ...] = ()
    every_record: bool = False  # keep the empty and the repeated ones, so that records keep their numbers


@dataclass(frozen=True)
class Recording:
    """One resonator's records in one file. The samples stay on disk until `blocks` is called."""

    format: str
    blocks: Blocks  # (some records, samples, signals) at a time; may be called again
    records: int
    samples: int
    signals: int
    dtype: np.dtype
    kind: Kind = Kind.PULSES
    sample_rate_hz: float | None = None
    trigger_index: int | None = None
    lines_ev: tuple[float, ...] = ()  # the lines that were on
    energy_ev: np.ndarray | None = None  # (records,)
    mask: np.ndarray | None = None  # (records,), true = keep
    frequency_hz: float | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        limits.check(self.records, limits.RECORDS, "records")
        limits.check(self.samples, limits.RECORD_SAMPLES, "samples in a record")

    @classmethod
    def of_array(cls, format: str, array: StoredArray, at: tuple[int, ...] = ()) -> Self:
        """The records in `array[at]`: complex or (I, Q) pairs, or real with or without a last axis of 2."""
        shape = array.shape[len(at) :]
        empty = as_signals(np.empty((0, *shape[1:]), array.dtype)) if len(shape) > 1 else None
        if empty is None or empty.ndim != 3 or empty.shape[1] < 2 or empty.shape[2] not in (1, 2):
            raise InputError(
                f"{array.name} is {array.dtype} with shape {array.shape}. Give complex records × samples, "
                "real records × samples × 2 (I, Q), or real records × samples for a one-signal detector."
            )
        _, samples, signals = empty.shape
        records = array.shape[len(at)]
        return cls(format, lambda: map(as_signals, array.blocks(at)), records, samples, signals, empty.dtype)

    @property
    def fits_in_memory(self) -> bool:
        return self.records * self.samples * self.signals * self.dtype.itemsize <= 2 * limits.BLOCK_BYTES

    def in_memory(self) -> Self:
        """The same, read once and for all if it is small enough to keep."""
        if not self.fits_in_memory:
            return self
        blocks = list(self.blocks())
        return replace(self, blocks=lambda: iter(blocks))

    def select(self, keep: np.ndarray) -> Self:
        """Only the records where `keep` is true."""

        def blocks() -> Iterator[np.ndarray]:
            start = 0
            for block in self.blocks():
                chosen = block[keep[start : start + len(block)]]
                start += len(block)
                if len(chosen):
                    yield chosen

        return replace(
            self,
            blocks=blocks,
            records=int(keep.sum()),
            energy_ev=None if self.energy_ev is None else self.energy_ev[keep],
            mask=None if self.mask is None else self.mask[keep],
        )

    def noting(self, note: str) -> Self:
        return replace(self, notes=(*self.notes, note))


def as_signals(records: np.ndarray) -> np.ndarray:
    """Records with a last axis of signals, in the machine's byte order and otherwise their own type."""
    if records.dtype.names == ("I", "Q"):
        records = np.stack([records["I"], records["Q"]], axis=-1)
    if records.dtype.kind not in "iufc" or records.dtype.char in "gG":
        raise InputError(
            f"the samples are of type {records.dtype}. Give integers, floats or complex numbers."
        )
    records = np.ascontiguousarray(records, records.dtype.newbyteorder("="))
    if records.dtype.kind == "c":
        return records.view(f"f{records.dtype.itemsize // 2}").reshape(*records.shape, 2)
    return records[..., np.newaxis] if records.ndim == 2 else records


def first_wild_sample(block: np.ndarray) -> tuple[int, ...] | None:
    """The index of a NaN, an infinity, or a number that only damage could have made so large."""
    if block.dtype.kind != "f" or not block.size:
        return None
    if block.dtype.itemsize == 2:
        tame = (block.view(np.uint16) & 0x7C00) != 0x7C00  # NumPy compares half floats slowly.
    else:
        tame = np.abs(block) < _LARGEST_SAMPLE
    return None if tame.all() else tuple(np.argwhere(~tame)[0].tolist())


def check_sample_rate(rate_hz: float) -> float:
    if not SAMPLE_RATE.low <= rate_hz <= SAMPLE_RATE.high:
        raise out_of_range(SAMPLE_RATE, rate_hz)
    return rate_hz


def choose_channel(request: Request, channels: int) -> int:
    """The index that the user asked for, which may be left out where there is only one."""
    if request.channel is None and channels > 1:
        raise InputError(f"it holds {channels} channels. Give the channel, from 0 to {channels - 1}.")
    if (request.channel or 0) >= channels:
        held = f"only channels 0 to {channels - 1}" if channels > 1 else f"{channels} channel"
        raise InputError(f"channel is {request.channel}, but the file holds {held}. Channels count from 0.")
    return request.channel or 0
