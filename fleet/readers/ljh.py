"""NIST LJH 2.0, 2.1 and 2.2: a text header, then time-stamped records of one 16-bit signal."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from . import limits
from .arrays import read_rows
from .errors import IncompleteFileError, InputError, quoted
from .recording import Recording, Request, Source

NAME = "ljh"

_MAGIC = b"#ljh memorial file format"
_OLD_STAMP = np.dtype([("ticks", "u1"), ("unused", "u1"), ("ms", "<u4")])
_STAMPS = {"2.0": _OLD_STAMP, "2.1": _OLD_STAMP, "2.2": np.dtype([("subframe", "<i8"), ("us", "<i8")])}
_TICK_US = 4
_LONGEST_PAUSE_US = 20 * 86_400 * 10**6
_HOST_SCATTER_S, _CLOCK_TOLERANCE = 0.5, 1e-3  # how far the host may differ from the counter, and as a share
_DATING_RECORDS = 1000
_NEARBY_STEPS, _MOST_WILD_STEPS = 16, 2  # a clock that is set back makes one
_REPLACEMENT = "\ufffd".encode()
# Before DASTARD, the pulse began this many samples later than the header says.
_OLD_PRESAMPLE_OFFSET = 3


def recognises(source: Source, request: Request) -> bool:
    return source.container is None and _MAGIC.startswith(source.head[: len(_MAGIC)].lower())


def read(source: Source, request: Request) -> list[Recording]:
    with source.path.open("rb") as file:
        header, offset = _parse_header(file.read(limits.METADATA_BYTES))
    version = header.get("save file format version", "")
    if version[:3] not in _STAMPS:
        raise InputError(f"its LJH version is {quoted(version)}. Versions {', '.join(_STAMPS)} are read.")
    if header.get("digitized word size in bytes", "2") != "2":
        raise InputError("its samples are not 2 bytes wide, and no other LJH word size is read.")
    samples, presamples = int(_number(header, "Total Samples", 2)), int(_number(header, "Presamples", 0))
    limits.check(samples, limits.RECORD_SAMPLES, "samples in a record")
    if "DASTARD" not in header.get("software version", "").upper():
        presamples += _OLD_PRESAMPLE_OFFSET
    rate_hz = request.sample_rate_hz or 1 / _number(header, "Timebase", 1e-12)

    layout = np.dtype([("stamp", _STAMPS[version[:3]]), ("samples", "<u2", (samples, 1))])
    records, rest = divmod(source.path.stat().st_size - offset, layout.itemsize)
    limits.check(records, limits.RECORDS, "records")
    if rest and not records:
        raise IncompleteFileError("it ends within its first record. If it is being copied, try again later.")

    def stored() -> Iterator[np.ndarray]:
        with source.path.open("rb") as file:
            file.seek(offset)
            yield from read_rows(file, (records,), layout)

    def unsigned() -> Iterator[np.ndarray]:
        return (block["samples"].astype(np.uint16) for block in stored())

    stamps = np.concatenate([np.empty(0, layout["stamp"]), *(block["stamp"].copy() for block in stored())])
    clock_us = _clock_us(stamps, version)
    counted_s = _counted_s(stamps, header) if version.startswith("2.2") else None
    if records:
        _check_credible(clock_us if counted_s is None else 1e6 * counted_s, next(stored()).tobytes())
    dtype = np.dtype(np.int16 if records and _is_signed(next(unsigned())) else np.uint16)
    blocks = lambda: (block.view(dtype) for block in unsigned())  # noqa: E731
    trigger_index = presamples if 0 < presamples < samples else None
    recording = Recording(
        f"LJH {version[:3]}",
        blocks,
        records,
        samples,
        1,
        dtype,
        sample_rate_hz=rate_hz,
        trigger_index=trigger_index,
    )
    if counted_s is not None:
        # The counter has no date. The host's first stamps give one, before the two clocks have drifted apart.
        start_unix_s = float(np.median((clock_us / 1e6 - counted_s)[:_DATING_RECORDS]))
        recording = replace(
            recording, time_s=counted_s, start_unix_s=start_unix_s if clock_us.any() else None
        )
    elif records and (clock_us[-1] != clock_us[0] or (records == 1 and clock_us[0])):
        zero_s = 0.0 if version.startswith("2.2") else _clock_offset_s(header)
        start_unix_s = None if zero_s is None else zero_s + int(clock_us.min()) / 1e6
        recording = replace(recording, time_s=(clock_us - clock_us.min()) / 1e6, start_unix_s=start_unix_s)
    return [recording.noting("its last record is incomplete, and was left out") if rest else recording]


def _clock_us(stamps: np.ndarray, version: str) -> np.ndarray:
    if version.startswith("2.2"):
        return stamps["us"]
    ms = stamps["ms"].astype(np.int64)
    ms[1:] += 2**32 * np.cumsum((ms[:-1] > 0.99 * 2**32) & (ms[1:] < 0.01 * 2**32))  # It wraps in 50 days.
    return 1000 * ms + (_TICK_US * stamps["ticks"].astype(np.int64) if version.startswith("2.1") else 0)


def _counted_s(stamps: np.ndarray, header: dict[str, str]) -> np.ndarray | None:
    """From the first record, by the frame counter, which is exact where the host's stamps scatter.

    None if the counter is unused or has started again, or if it does not keep pace with the host.
    """
    steps, host_s = np.diff(stamps["subframe"]), np.diff(stamps["us"]) / 1e6
    if not steps.any() or (steps < 0).any():
        return None
    try:
        key = "Subframe divisions" if "subframe divisions" in header else "Number of rows"
        subframe_s = _number(header, "Timebase", 1e-12) / _number(header, key, 1)
    except InputError:
        return None
    counted_s = steps * subframe_s
    agree = np.abs(host_s - counted_s) < _HOST_SCATTER_S + _CLOCK_TOLERANCE * counted_s
    slip_s = abs(np.sum((host_s - counted_s)[agree]))
    in_pace = agree.mean() > 0.5 and slip_s < _HOST_SCATTER_S + _CLOCK_TOLERANCE * counted_s.sum()
    if not (in_pace or not stamps["us"].any()) or not counted_s.max() < _LONGEST_PAUSE_US / 1e6:
        return None
    return (stamps["subframe"] - stamps["subframe"][0]) * subframe_s


def _clock_offset_s(header: dict[str, str]) -> float | None:
    try:
        return _number(header, "Timestamp offset (s)", 1)
    except InputError:
        return None


def _check_credible(clock_us: np.ndarray, start: bytes) -> None:
    """Once a byte is added or lost, what is read as a time stamp is part of a record, and is random."""
    steps = np.diff(clock_us.astype(np.float64))
    wild = np.flatnonzero((steps < -1e6 * _HOST_SCATTER_S) | (steps > _LONGEST_PAUSE_US))
    crowded = wild[:-_MOST_WILD_STEPS][wild[_MOST_WILD_STEPS:] - wild[:-_MOST_WILD_STEPS] < _NEARBY_STEPS]
    replaced = start.count(_REPLACEMENT)
    if replaced > len(start) / 50 or (replaced > len(start) / 10_000 and wild.size):
        raise InputError(
            "it is damaged: it has been read as text and saved again, which turned its bytes over 127 into "
            "EF BF BD. Copy it again from the original, in binary mode."
        )
    if crowded.size:
        raise InputError(
            f"it is damaged: from record {crowded[0] + 1:,} on, its time stamps leap back and forth. Bytes "
            "have been added or lost, as by a transfer in text mode, or Total Samples is wrong."
        )


def _parse_header(start: bytes) -> tuple[dict[str, str], int]:
    """The first value of each key, and where the records begin."""
    if not _MAGIC.startswith(start[: len(_MAGIC)].lower()):
        raise InputError("it does not start as an LJH file does.")
    # The first record may begin with a line-end byte, so exactly the first line's terminator is taken.
    newline = re.search(rb"\r\n|\r|\n", start)
    end = newline and re.search(newline[0] + rb"#end of header[ \t]*" + newline[0], start, re.IGNORECASE)
    if not end:
        if len(start) < limits.METADATA_BYTES and b"\0" not in start:
            raise IncompleteFileError("it ends within its header. If it is being copied, try again later.")
        raise InputError("it is damaged: its header has no line '#End of Header'.")
    header: dict[str, str] = {}
    for line in start[: end.start()].splitlines():
        key, _, value = line.decode("latin-1").partition(":")
        header.setdefault(key.strip().lower(), value.strip())
    return header, end.end()


def _number(header: dict[str, str], key: str, least: float) -> float:
    if key.lower() not in header:
        raise InputError(f"its header has no line '{key}'.")
    try:
        value = float(header[key.lower()])
    except ValueError:
        value = math.nan
    if not least <= value < 2**62:
        raise InputError(f"it is damaged: its header gives {key} as {quoted(header[key.lower()])}.")
    return value


def _is_signed(block: np.ndarray) -> bool:
    """The file does not say. A signed signal shows by leaping between the ends of the unsigned range."""
    unsigned_leaps, signed_leaps = (
        np.count_nonzero(np.abs(np.diff(block[:64].view(dtype).astype(np.int32), axis=1)) > 2**15)
        for dtype in (np.uint16, np.int16)
    )
    return bool(unsigned_leaps > signed_leaps)
