"""A readout board's own photon records: Gen3's of 64 and 128 bits, Gen2's `.bin`, and our core's.

They hold one height or energy for each photon and no samples, so only `observe` can use them.
"""

import calendar
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...firmware_export.fixed.model import OUTPUT
from . import sron
from .arrays import StoredArray
from .errors import InputError
from .recording import Contents, Request, Source

NAME = "photons"
VERSION_3 = "its records are of version 3, from gateware that filters other coordinates than the phase."

_BLOCK_RECORDS = 2**20
_SURVEYED_WORDS = 4096
_DISORDER_US = 2048  # Records leave the board when their hold-offs end, and so not quite in order of time.
_UNWRITTEN = np.uint64(2**64 - 1)
_GEN2_HEADER, _GEN2_LONGEST_PACKET, _GEN2_WRAP_S = 255, 128, 2**20
_EARLY_US = 50_000  # by which a Gen2 file's first packet may come before its second
_PER_RADIAN = 2**15 / np.pi
_UNIX_S = range(10**9, 10**10)


class Layout(StrEnum):
    NARROW = "records of 64 bits"
    WIDE = "records of 128 bits"
    GEN2 = "Gen2 records"
    CORE = "records of our core"  # of 192 bits


class Records(NamedTuple):
    """Some consecutive photons of all channels."""

    time_us: np.ndarray  # by the board's clock
    channel: np.ndarray  # Gen2 gives 1024 x + y, for the pixel (x, y).
    # As a stock board gives them: the filter's lowest output less any baseline, in units of π / 32,768.
    phase: np.ndarray
    words: np.ndarray  # as they were saved
    piled_up: np.ndarray | None = None
    board: np.ndarray | None = None  # Gen2's boards share a file.


@dataclass(frozen=True)
class PhotonFile:
    layout: Layout
    length: int  # of the file, in the units that `blocks` counts
    blocks: Callable[[], Iterator[tuple[Records, int]]]  # each with how much of the length it took
    clock_bits: int | None  # after which the time wraps
    zero_unix_s: float | None = None  # when the clock read 0, where the file tells
    origin_us: int = 0  # the clock at the file's start, to which a `start_unix_s` refers

    def dated(self, start_unix_s: float | None) -> float | None:
        """When the clock read 0. A Gen2 file's own date comes first, as one row may name many files."""
        if self.zero_unix_s is not None or start_unix_s is None:
            return self.zero_unix_s
        return start_unix_s - self.origin_us / 1e6


def recognises(source: Source, request: Request) -> bool:
    return photon_file(source, request) is not None


def read(source: Source, request: Request) -> Contents:
    found = photon_file(source, request)
    if found is None:
        raise InputError("it holds no photon records of Gen3, Gen2 or our core.")
    raise InputError(
        f"it holds a board's photon list ({found.layout}), and no samples. Only `observe` reads those, with "
        "--image naming the export that the board was running."
    )


def photon_file(source: Source, request: Request) -> PhotonFile | None:
    """None unless the source holds photon records."""
    if request.format not in (None, NAME):
        return None
    if source.container is None:
        return _headerless(source.path, request)
    named = [a for name, a in source.arrays.items() if name == request.dataset or source.container == "npy"]
    arrays = named or [array for array in source.arrays.values() if array.shape]
    found = [each for array in arrays if (each := _of_array(array, request.format == NAME))]
    return found[0] if len(found) == 1 and (named or not {"traces", "stream"} & set(source.arrays)) else None


def _of_array(array: StoredArray, asked: bool) -> PhotonFile | None:
    fields, flat = set(array.dtype.names or ()), len(array.shape) == 1

    def each(layout: Layout, unpack: Callable[[np.ndarray], Records], bits: int | None) -> PhotonFile:
        blocks = lambda: ((unpack(block), len(block)) for block in _gathered(array.blocks()))  # noqa: E731
        return PhotonFile(layout, array.shape[0], blocks, bits)

    if flat and array.dtype == OUTPUT:
        return each(
            Layout.CORE, lambda b: Records(b["sample"].astype(np.int64), b["channel"], b["energy"], b), None
        )
    if flat and {"time", "phase", "id"} <= fields:
        return each(Layout.NARROW, lambda block: _narrow(_packed_narrow(block)), 36)
    if flat and {"cycle", "phase", "baseline", "id"} <= fields:
        return each(Layout.WIDE, lambda block: _wide(_packed_wide(block)), 44)
    two_words = array.dtype.itemsize == 16 and all(array.dtype[name] == "<u8" for name in fields)
    if flat and array.dtype.kind == "V" and two_words:
        return each(Layout.WIDE, lambda block: _wide(np.ascontiguousarray(block).view("<u8")), 44)
    if (
        (array.dtype.kind, array.dtype.itemsize) != ("u", 8)
        or array.shape[1:] not in ((), (2,))
        or not array.shape
    ):
        return None
    first = next(array.blocks(), np.empty(0, np.uint64))[:_SURVEYED_WORDS].astype(np.uint64)
    if first.size and not asked and not (first >> np.uint64(28)).any():
        return None
    if flat and not _is_wide(first):
        return each(Layout.NARROW, _narrow, 36)
    return each(Layout.WIDE, _wide, 44)


def _headerless(path: Path, request: Request) -> PhotonFile | None:
    """A Gen2 file is told by its headers. Gen3's words have no mark, and must be named by the `format`."""
    if sron.info_path(path).is_file():
        return None
    length = path.stat().st_size // 8
    first = np.fromfile(path, "<u8", min(length, _SURVEYED_WORDS))

    def words(dtype: str) -> Iterator[np.ndarray]:
        with path.open("rb") as file:
            for start in range(0, length, _BLOCK_RECORDS):
                yield np.fromfile(file, dtype, min(_BLOCK_RECORDS, length - start))

    if (first_us := _gen2_start_us(first.byteswap())) is not None:
        origin_us = (first_us + _EARLY_US) // 10**6 * 10**6
        blocks = lambda: _gen2(words(">u8"))  # noqa: E731
        return PhotonFile(Layout.GEN2, length, blocks, None, _gen2_zero(path, origin_us), origin_us)
    if request.format != NAME:
        return None
    array = StoredArray(path.name, (length,), np.dtype("<u8"), lambda at: words("<u8"))
    return _of_array(array, asked=True)


def _gathered(pieces: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Large blocks, since each costs every channel a fixed time. A flat one has an even length."""
    held: list[np.ndarray] = []
    for piece in pieces:
        held.append(piece)
        if (count := sum(map(len, held))) >= _BLOCK_RECORDS:
            block = np.concatenate(held)
            held = [block[count - count % 2 :].copy()]
            yield block[: count - count % 2]
    if sum(map(len, held)):
        yield np.concatenate(held)


def _bits(words: np.ndarray, first: int, count: int) -> np.ndarray:
    return (words >> np.uint64(first)).view(np.int64) & (1 << count) - 1


def _signed(words: np.ndarray, first: int, count: int) -> np.ndarray:
    return (words << np.uint64(64 - first - count)).view(np.int64) >> 64 - count


def _is_wide(words: np.ndarray) -> bool:
    """Read as records of 64 bits, the halves of wider ones give times that fall at every other step."""
    words = words[(words != 0) & (words != _UNWRITTEN)]
    return len(words) > 2 and bool(np.mean(np.diff(_bits(words, 28, 36)) < -_DISORDER_US) > 0.3)


def _narrow(words: np.ndarray) -> Records:
    words = words.astype(np.uint64, copy=False)
    words = words[(words != 0) & (words != _UNWRITTEN)]
    return Records(_bits(words, 28, 36), _bits(words, 16, 12), _signed(words, 0, 16), words)


def _wide(words: np.ndarray) -> Records:
    words = words.astype(np.uint64, copy=False).reshape(-1)
    words = words[: len(words) // 2 * 2].reshape(-1, 2)
    words = words[(words[:, 1] != _UNWRITTEN) & (words[:, 0] | words[:, 1] != 0)]
    low, high = words.T
    time_us = _bits(low, 32, 32) | _bits(high, 0, 12) << 32
    phase = _signed(low, 0, 16) - _signed(low, 16, 16)
    return Records(time_us, _bits(high, 12, 11), phase, words, piled_up=_bits(high, 57, 1) > 0)


def is_version_3(words: np.ndarray) -> bool:
    """Of a stock board's records of 128 bits. Only that version sets the field `dt`."""
    return bool(np.mean(_bits(words[:, 1], 49, 8) != 0) > 0.5)


def _placed(values: np.ndarray, first: int, count: int) -> np.ndarray:
    return (values.astype(np.int64) & (1 << count) - 1).view(np.uint64) << np.uint64(first)


def _packed_narrow(rows: np.ndarray) -> np.ndarray:
    """The words that the board's driver has unpacked. Our core gives their bits other meanings."""
    return _placed(rows["phase"], 0, 16) | _placed(rows["id"], 16, 12) | _placed(rows["time"], 28, 36)


def _packed_wide(rows: np.ndarray) -> np.ndarray:
    cycle, names = rows["cycle"].astype(np.int64), rows.dtype.names or ()
    low = _placed(rows["phase"], 0, 16) | _placed(rows["baseline"], 16, 16) | _placed(cycle, 32, 32)
    high = _placed(cycle >> 32, 0, 12) | _placed(rows["id"], 12, 11)
    for name, first, count in (("x", 25, 12), ("y", 37, 12), ("dt", 49, 8), ("pileup", 57, 1)):
        high |= _placed(rows[name], first, count) if name in names else np.uint64(0)
    return np.stack([low, high], axis=-1)


def _gen2_start_us(words: np.ndarray) -> int | None:
    """The first header's time, if the words are Gen2's: packets whose headers' times lie close together."""
    places = np.flatnonzero(_bits(words, 56, 8) == _GEN2_HEADER)
    ticks = _bits(words[places], 0, 36)
    if not len(places) or places[0] > _GEN2_LONGEST_PACKET or (len(places) == 1 and places[0]):
        return None
    in_year = ticks < 2000 * 367 * 86_400
    if in_year.mean() < 0.9 or np.median(np.abs(ticks - np.median(ticks))) > 2000 * 3600:
        return None
    return 500 * int(np.median(ticks[in_year][:9]))


def _gen2_zero(path: Path, first_us: int) -> float | None:
    """The clock counts from the start of the UTC year, and wraps. The file is named after its own second."""
    if not (path.stem.isascii() and path.stem.isdecimal() and int(path.stem) in _UNIX_S):
        return None
    named_s = int(path.stem)
    year_s = calendar.timegm((time.gmtime(named_s).tm_year, 1, 1, 0, 0, 0))
    zero_s = year_s + _GEN2_WRAP_S * round((named_s - year_s - first_us / 1e6) / _GEN2_WRAP_S)
    # A clock that the name contradicts was not set, or still counts from the year before.
    return zero_s if abs(zero_s + first_us / 1e6 - named_s) < 3600 else named_s - first_us // 10**6


def _gen2(blocks: Iterator[np.ndarray]) -> Iterator[tuple[Records, int]]:
    header, first_us = np.empty(0, np.uint64), None
    for block in blocks:
        words = np.concatenate([header, block.astype(np.uint64)])
        is_header = _bits(words, 56, 8) == _GEN2_HEADER
        headers, packet = words[is_header], np.cumsum(is_header) - 1
        if not len(headers):
            continue
        header, start_us = headers[-1:], 500 * _bits(headers, 0, 36)
        first_us = start_us[0] if first_us is None else first_us
        start_us[start_us < first_us - _GEN2_WRAP_S * 10**6 // 2] += _GEN2_WRAP_S * 10**6
        # A packet that is not full ends with a photon at x = 511, off every array.
        photon = ~is_header & (packet >= 0) & (_bits(words, 54, 10) != 511)
        words, packet = words[photon], packet[photon]
        # The board has taken the baseline from the phase already.
        phase = _signed(words, 17, 18) * (_PER_RADIAN / 2**15)
        time_us, board = start_us[packet] + _bits(words, 35, 9), _bits(headers, 48, 8)[packet]
        yield Records(time_us, _bits(words, 44, 20), phase, words, board=board), len(block)
