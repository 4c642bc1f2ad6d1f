"""What every reader is asked, and what it answers."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from ...model.readout.setup import Readout
from ..store import Kind
from . import limits
from .arrays import StoredArray
from .cells import SAMPLE_RATE, out_of_range
from .errors import IncompleteFileError, InputError

Blocks = Callable[[], Iterator[np.ndarray]]

NO_SAMPLE_RATE = "it has no sample_rate_hz. Add that to the file, or as a column of the manifest."

_LARGEST_SAMPLE = 1e18  # its square must fit a float32
_LATEST_START_S = 1e10
_FEW_RECORDS, _MOST_VOID = 3, 0.1  # records with NaN that may be left out unasked: a count, or a share


@dataclass(frozen=True)
class Source:
    """A file, opened far enough to recognise it."""

    path: Path
    head: bytes = b""
    container: str | None = None  # npz, npy, hdf5, zarr or matlab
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
    start_unix_s: float | None = None
    peaks: tuple[int, ...] = ()  # the numbers of a mixed run's peaks that are its lines
    readout: Readout = field(default_factory=Readout)  # how Gen3's down-converter was set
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
    time_s: np.ndarray | None = None  # (records,), of each trigger, from the start
    start_unix_s: float | None = None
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
            time_s=None if self.time_s is None else self.time_s[keep],
        )

    def without_void_records(self) -> Self:
        """Without those that hold NaN or the like, which must be masked or few."""
        void: list[np.ndarray] = [np.zeros(0, bool)]
        problem = ""
        mask = np.ones(self.records, bool) if self.mask is None else self.mask
        for block in self.blocks():
            start, flags = sum(map(len, void)), np.asarray(~_tame(block).all(axis=(1, 2)))
            void.append(flags)
            if start + len(block) > self.records:
                break
            if not problem and (unmasked := np.flatnonzero(flags & mask[start : start + len(block)])).size:
                record = block[unmasked[0]]
                wild = first_wild_sample(record) or (0,)
                value = "NaN" if np.isnan(record[wild]) else f"{record[wild]:g}"
                problem = f"sample {wild[0]} of record {start + unmasked[0]} is {value}"
        if len(voids := np.concatenate(void)) != self.records:
            raise IncompleteFileError("it changed while it was being read. Try again later.")
        count, usable = int(np.sum(voids & mask)), int(mask.sum())
        if count and (count > max(_FEW_RECORDS, _MOST_VOID * usable) or 4 * count >= usable):
            raise InputError(
                f"{problem}, and {count:,} of its {usable:,} records hold such samples. If the others are "
                "sound, give these a false `mask`."
            )
        kept = self.select(~voids) if voids.any() else self
        if masked := int(np.sum(voids & ~mask)):
            kept = kept.noting(f"{masked:,} masked records hold NaN or infinite samples, and were left out")
        if count:
            kept = kept.noting(
                f"{count:,} records hold NaN or infinite samples, and were left out ({problem})"
            )
        return kept

    def noting(self, note: str) -> Self:
        return replace(self, notes=(*self.notes, note))


@dataclass(frozen=True)
class Stream:
    """One resonator's continuous samples in one file. They stay on disk until `blocks` is called."""

    format: str
    blocks: Blocks  # (some samples, signals) at a time, as they were saved; may be called again
    samples: int
    signals: int
    dtype: np.dtype
    sample_rate_hz: float | None
    start_unix_s: float | None = None
    kind: Kind = Kind.PULSES  # NOISE if the file says that it is dark
    frequency_hz: float | None = None
    column: tuple[StoredArray, int] | None = None  # where it is interleaved with other channels

    @classmethod
    def of_array(cls, format: str, array: StoredArray, sample_rate_hz: float | None) -> Self:
        """Complex samples, real samples × 2 (I, Q), or real samples."""
        empty = as_signals(np.empty((1, 0, *array.shape[1:]), array.dtype))
        if not array.shape or empty.ndim != 3 or empty.shape[2] not in (1, 2):
            raise InputError(
                f"{array.name} is {array.dtype} with shape {array.shape}, and so is not the stream of one "
                "channel. Give complex samples, real samples × 2 (I, Q), or real samples."
            )
        blocks = lambda: (as_signals(block[np.newaxis])[0] for block in array.blocks())  # noqa: E731
        return cls(format, blocks, array.shape[0], empty.shape[2], empty.dtype, sample_rate_hz)


Contents = list[Recording] | Stream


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
    if block.dtype.kind != "f" or (tame := _tame(block)).all():
        return None
    return tuple(map(int, np.unravel_index(np.argmin(tame), tame.shape)))


def _tame(block: np.ndarray) -> np.ndarray:
    if block.dtype == np.float16:
        return (block.view(np.uint16) & 0x7C00) != 0x7C00  # NumPy compares half floats slowly.
    return np.abs(block) < _LARGEST_SAMPLE


def check_sample_rate(rate_hz: float) -> float:
    if not SAMPLE_RATE.low <= rate_hz <= SAMPLE_RATE.high:
        raise out_of_range(SAMPLE_RATE, rate_hz)
    return rate_hz


def check_start(unix_s: float) -> float:
    if not 0 <= unix_s < _LATEST_START_S:
        raise InputError(f"start_unix_s is {unix_s:.13g}, but must be the seconds since 1970.")
    return unix_s


def choose_channel(request: Request, channels: int) -> int:
    """The index that the user asked for, which may be left out where there is only one."""
    if request.channel is None and channels > 1:
        raise InputError(f"it holds {channels} channels. Give the channel, from 0 to {channels - 1}.")
    if (request.channel or 0) >= channels:
        held = f"only channels 0 to {channels - 1}" if channels > 1 else f"{channels} channel"
        raise InputError(f"channel is {request.channel}, but the file holds {held}. Channels count from 0.")
    return request.channel or 0
