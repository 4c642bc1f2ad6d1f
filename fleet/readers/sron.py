"""SRON and TU Delft time streams: big-endian (I, Q) pairs, described by a text file beside them."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from . import limits
from .arrays import read_rows
from .errors import IncompleteFileError, InputError
from .recording import Request, Source, Stream, choose_channel
from .sheets import decode

NAME = "sron"

_SAMPLE = np.dtype(">f8")
_NUMBER = r"[^\S\r\n]*[:=][^\S\r\n]*(\d{1,20}(?:[.,]\d{0,20})?(?:e[+-]?\d{1,2})?)[^\S\r\n]*(?:[\r\n]|$)"


def recognises(source: Source, request: Request) -> bool:
    """The stream has no header, but few other files start with eight doubles of a likely size."""
    values = np.abs(np.frombuffer(source.head[: len(source.head) // 8 * 8], _SAMPLE))
    likely = bool(np.all((values > 1e-12) & (values < 1e6))) and not source.head.isascii()
    return source.container is None and (likely or info_path(source.path).is_file())


def read(source: Source, request: Request) -> Stream:
    choose_channel(request, 1)
    size, info = source.path.stat().st_size, info_path(source.path)
    limits.check(size, limits.ARRAY_BYTES, "bytes")
    length, rest = divmod(size, 2 * _SAMPLE.itemsize)
    if rest:
        raise IncompleteFileError("it ends within a sample. If it is being copied, try again later.")
    text = ""
    if info.is_file():
        limits.check(info.stat().st_size, limits.METADATA_BYTES, f"bytes in {info.name}")
        text = decode(info.read_bytes()).content
    step_s, frequency_ghz = _value(text, r"sample\s+dt\s+in\s+sec\.?"), _value(text, r"frequency\s+in\s+GHz")
    if not (step_s or request.sample_rate_hz):
        advice = "or give sample_rate_hz in the manifest."
        if not text:
            raise IncompleteFileError(f"its sample rate is in {info.name}. Put that beside it, {advice}")
        raise InputError(f"{info.name} has no line like 'sample dt in sec. :0.000001'. Add one, {advice}")

    def stream() -> Iterator[np.ndarray]:
        with source.path.open("rb") as file:
            yield from (block.astype(np.float64) for block in read_rows(file, (length, 2), _SAMPLE))

    rate_hz = float(f"{1 / (step_s or 1):.12g}")
    return Stream(
        "SRON stream",
        stream,
        length,
        2,
        np.dtype(np.float64),
        rate_hz,
        frequency_hz=frequency_ghz * 1e9 or None,
    )


def info_path(stream: Path) -> Path:
    return stream.with_name(f"{stream.stem}_info.dat")


def _value(text: str, label: str) -> float:
    """0 if the label is not there."""
    match = re.search(label + _NUMBER, text, re.IGNORECASE)
    return float(match[1].replace(",", ".")) if match else 0.0
