"""The project's own format: `traces` or a `stream`, with a few optional arrays beside it."""

import math
from dataclasses import replace

import numpy as np

from ..store import Kind
from . import limits
from .arrays import StoredArray
from .errors import InputError
from .groups import SAMPLES
from .orientation import has_samples_first
from .recording import Contents, Recording, Request, Source, Stream, check_start, choose_channel

NAME = "plain"

_SHORTEST_STREAM = 1000
# Rows of more samples are streams: beyond the first length if they are few, and always beyond the second.
_LONG_RECORD, _LONGEST_RECORD, _FEW_ROWS = 2**14, 2**16, 16


def recognises(source: Source, request: Request) -> bool:
    return _samples(source, request) is not None


def _samples(source: Source, request: Request) -> StoredArray | None:
    names = [name for name in (request.dataset, *SAMPLES) if name and name in source.arrays]
    if source.container == "npz" and request.dataset and request.dataset not in names:
        return None
    return source.arrays[names[0]] if names else None


def read(source: Source, request: Request) -> Contents:
    arrays, array = source.arrays, _samples(source, request)
    if array is None:
        raise InputError("it has no array named traces or stream.")
    format, rate_hz, start_unix_s = f"{NAME} {source.container}", None, None
    if "sample_rate_hz" in arrays and request.sample_rate_hz is None:
        rate_hz = arrays["sample_rate_hz"].number()
    if "start_unix_s" in arrays and request.start_unix_s is None:
        start_unix_s = check_start(arrays["start_unix_s"].number())
    if _is_stream(array, source, request):
        stream = Stream.of_array(f"{format} stream", _one_stream(array, request), rate_hz)
        return replace(stream, start_unix_s=start_unix_s)

    choose_channel(request, 1)
    recording = Recording.of_array(format, array).in_memory()
    lengths = {math.prod(arrays[name].shape) for name in ("mask", "energy_ev", "time_s") if name in arrays}
    if recording.records not in lengths and has_samples_first(recording):
        limits.check(
            array.nbytes, limits.WHOLE_BYTES, "bytes saved as samples × records, not records × samples"
        )
        recording = Recording.of_array(format, StoredArray.holding(array.name, array.load().swapaxes(0, 1)))
        recording = recording.noting(
            f"it was saved as samples × records, and is read as {recording.records:,} records"
        )
    recording = replace(recording, sample_rate_hz=rate_hz, start_unix_s=start_unix_s)
    if "time_s" in arrays and math.prod(arrays["time_s"].shape) == recording.records != recording.samples:
        recording = replace(
            recording, time_s=_per_record(arrays["time_s"], recording.records).astype(np.float64)
        )
    if "trigger_index" in arrays and (request.trigger_index is None or request.every_record):
        if not (index := arrays["trigger_index"].number()).is_integer():
            raise InputError(f"trigger_index is {index}, but must be a whole number of samples.")
        recording = replace(recording, trigger_index=int(index))
    if "mask" in arrays:
        mask = _per_record(arrays["mask"], recording.records)
        if not np.isin(mask, (0, 1)).all():
            raise InputError("mask must be true (keep) or false for each record, not a list of indices.")
        recording = replace(recording, mask=mask.astype(bool))
    if "energy_ev" in arrays and not request.lines_ev:
        energy_ev = _per_record(arrays["energy_ev"], recording.records).astype(np.float64)
        if (wrong := np.flatnonzero((energy_ev <= 0) | np.isinf(energy_ev))).size:
            raise InputError(
                f"energy_ev of record {wrong[0]} is {energy_ev[wrong[0]]:g}. "
                "Give a positive energy, or NaN where it is unknown."
            )
        recording = replace(recording, energy_ev=energy_ev)
    return [recording]


def _is_stream(array: StoredArray, source: Source, request: Request) -> bool:
    """An array whose name does not say is told by its shape."""
    if array.name in SAMPLES and source.container != "npy":
        return array.name == "stream"
    if array.shape[1:] in ((), (1,), (2,)):
        return array.shape[:1] >= (_SHORTEST_STREAM,)
    rows, length = array.shape[:2]
    if request.kind is Kind.NOISE or (request.format == NAME and request.channel is None and rows > 2):
        return False
    few = rows <= _FEW_ROWS or request.channel is not None
    return length > (_LONG_RECORD if few else _LONGEST_RECORD)


def _one_stream(array: StoredArray, request: Request) -> StoredArray:
    """With time along its first axis, from an array that may have a row for each channel, or for I and Q."""
    name, dtype, real = array.name, array.dtype, array.dtype.kind != "c"
    if real and len(array.shape) == 2 and min(array.shape) == 2 < max(array.shape) and not request.channel:
        array = array.transposed or array
        if array.shape[1] == 2:
            return array
        pairs = lambda at: map(np.column_stack, zip(array.blocks((0,)), array.blocks((1,)), strict=True))  # noqa: E731
        return StoredArray(name, array.shape[::-1], dtype, pairs)
    if len(array.shape) > 1 and array.shape[0] < array.shape[1] > 2:
        if request.channel is None and array.shape[0] > 1:
            raise InputError(
                f"its {array.shape[0]} rows of {array.shape[1]:,} samples are taken for the streams of as "
                "many channels. Give the channel or, if they are records, the format plain."
            )
        row = choose_channel(request, array.shape[0])
        return StoredArray(name, array.shape[1:], dtype, lambda at: array.blocks((row,)))
    choose_channel(request, 1)
    if array.shape[1:] == (1,) and not real:
        return StoredArray(name, array.shape[:1], dtype, lambda at: (block[:, 0] for block in array.blocks()))
    return array


def _per_record(array: StoredArray, records: int) -> np.ndarray:
    if array.dtype.kind not in "biuf" or array.shape not in (
        (),
        (1,),
        (records,),
        (records, 1),
        (1, records),
    ):
        raise InputError(
            f"{array.name} is {array.dtype} with shape {array.shape}. "
            f"It needs one number for each of the {records:,} records."
        )
    return np.broadcast_to(array.load().reshape(-1), records)
