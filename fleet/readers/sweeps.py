"""Frequency sweeps: the project's own, with `sweep` and `frequency_hz`, and analogreadout's."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...model.sweep import Sweep
from . import analogreadout, limits
from .errors import InputError, quoted
from .formats import open_source
from .recording import Request, Source, as_signals, check_start, choose_channel

_MOST_POINTS = 2**20


@dataclass(frozen=True)
class SweepFile:
    format: str
    sweep: Sweep
    start_unix_s: float | None


def read_sweep(path: Path, request: Request, tone_hz: float | None) -> SweepFile:
    """`tone_hz` is the manifest's. Only analogreadout's files can do without it."""
    name = request.dataset or "sweep"
    source = open_source(path, name)
    if name not in source.arrays and analogreadout.recognises(source, request):
        return SweepFile(
            f"{analogreadout.NAME} sweep", analogreadout.sweep(source, request, tone_hz), request.start_unix_s
        )
    samples, frequency_hz = _plain(source, name)
    choose_channel(request, 1)
    if tone_hz is None:
        raise InputError("a sweep needs the tone. Give it in the manifest's column frequency_hz.")
    start_unix_s = request.start_unix_s
    if start_unix_s is None and "start_unix_s" in source.arrays:
        start_unix_s = check_start(source.arrays["start_unix_s"].number())
    return SweepFile(f"plain {source.container} sweep", Sweep(samples, frequency_hz, tone_hz), start_unix_s)


def _plain(source: Source, name: str) -> tuple[np.ndarray, np.ndarray]:
    if missing := [each for each in (name, "frequency_hz") if each not in source.arrays]:
        raise InputError(f"its kind is sweep, but it has no array named {quoted(missing[0])}.")
    swept, frequencies = source.arrays[name], source.arrays["frequency_hz"]
    points = math.prod(frequencies.shape)
    limits.check(points, _MOST_POINTS, "points in a sweep")
    shape = tuple(length for length in swept.shape if length != 1)
    paired = swept.dtype.kind == "c" or swept.dtype.names is not None
    if frequencies.dtype.kind not in "iuf" or shape != ((points,) if paired else (points, 2)):
        raise InputError(
            f"{name} is {swept.dtype} with shape {swept.shape}, and frequency_hz {frequencies.dtype} with "
            f"shape {frequencies.shape}. Give a complex sample, or I and Q, for each frequency."
        )
    i, q = as_signals(swept.load().reshape(1, *shape))[0].astype(np.float64).T
    return i + 1j * q, frequencies.load().reshape(-1).astype(np.float64)
