"""The project's own format: `traces`, with a few optional arrays beside it."""

from dataclasses import replace

import numpy as np

from .arrays import StoredArray
from .errors import InputError
from .recording import Recording, Request, Source, choose_channel

NAME = "plain"


def recognises(source: Source, request: Request) -> bool:
    return "traces" in source.arrays


def read(source: Source, request: Request) -> list[Recording]:
    arrays = source.arrays
    if "traces" not in arrays:
        raise InputError("it has no array named traces.")
    choose_channel(request, 1)
    recording = Recording.of_array(f"{NAME} {source.container}", arrays["traces"])
    if "sample_rate_hz" in arrays and request.sample_rate_hz is None:
        recording = replace(recording, sample_rate_hz=arrays["sample_rate_hz"].number())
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


def _per_record(array: StoredArray, records: int) -> np.ndarray:
    if array.dtype.kind not in "biuf" or array.shape not in ((), (1,), (records,), (records, 1)):
        raise InputError(
            f"{array.name} is {array.dtype} with shape {array.shape}. "
            f"It needs one number for each of the {records:,} records."
        )
    return np.broadcast_to(array.load().reshape(-1), records)
