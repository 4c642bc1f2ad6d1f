"""NIST LJH 2.0, 2.1 and 2.2: a text header, then time-stamped records of one 16-bit signal."""

import math
import re
from collections.abc import Iterator

import numpy as np

from . import limits
from .arrays import read_rows
from .errors import IncompleteFileError, InputError, quoted
from .recording import Recording, Request, Source

NAME = "ljh"

_MAGIC = b"#ljh memorial file format"
_STAMP_BYTES = {"2.0": 6, "2.1": 6, "2.2": 16}
# Before DASTARD, the pulse began this many samples later than the header says.
_OLD_PRESAMPLE_OFFSET = 3


def recognises(source: Source, request: Request) -> bool:
    return source.container is None and _MAGIC.startswith(source.head[: len(_MAGIC)].lower())


def read(source: Source, request: Request) -> list[Recording]:
    with source.path.open("rb") as file:
        header, offset = _parse_header(file.read(limits.METADATA_BYTES))
    version = header.get("save file format version", "")
    if version[:3] not in _STAMP_BYTES:
        raise InputError(
            f"its LJH version is {quoted(version)}. Versions {', '.join(_STAMP_BYTES)} are read."
        )
    if header.get("digitized word size in bytes", "2") != "2":
        raise InputError("its samples are not 2 bytes wide, and no other LJH word size is read.")
    samples, presamples = int(_number(header, "Total Samples", 2)), int(_number(header, "Presamples", 0))
    limits.check(samples, limits.RECORD_SAMPLES, "samples in a record")
    if "DASTARD" not in header.get("software version", "").upper():
        presamples += _OLD_PRESAMPLE_OFFSET
    rate_hz = request.sample_rate_hz or 1 / _number(header, "Timebase", 1e-12)

    stamp_words = _STAMP_BYTES[version[:3]] // 2
    records, rest = divmod(source.path.stat().st_size - offset, 2 * (stamp_words + samples))
    if rest and not records:
        raise IncompleteFileError("it ends within its first record. If it is being copied, try again later.")

    def unsigned() -> Iterator[np.ndarray]:
        with source.path.open("rb") as file:
            file.seek(offset)
            for block in read_rows(file, (records, stamp_words + samples), np.dtype("<u2")):
                yield block[:, stamp_words:, np.newaxis].astype(np.uint16)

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
    return [recording.noting("its last record is incomplete, and was left out") if rest else recording]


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
