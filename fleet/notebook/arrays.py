"""A notebook's arrays as one resonator's pulses. Each is read as `ingest` reads a `.npy` file."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, SupportsFloat, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike

from ...model.measuring.meter import Meter
from ...model.outcome import Flagged
from ...model.pulses import HC_EV_NM, Pulses, line_name
from ...model.readout.setup import Readout
from ...model.sweep import Sweep
from ..deployment.loading import suited
from ..ingest.catalog_rows import clash
from ..ingest.checking import Examined, examine, fit_sweep
from ..readers.arrays import StoredArray
from ..readers.cells import ENERGY, WAVELENGTH, Notation, out_of_range
from ..readers.errors import InputError
from ..readers.formats import naming, read_source, recordings_in
from ..readers.manifest import Entry
from ..readers.recording import Request, Source, Stream, check_sample_rate
from ..store import Kind
from ..store.loading import LoadedRun, join_runs
from ..store.readouts import readout_of

_EXAMPLE = "{808: traces, 1310: traces}"


class Input(NamedTuple):
    pulses: Pulses | Flagged
    readout: Readout
    notes: list[str]  # what was noticed in the arrays


def read_runs(
    runs: Mapping[Any, ArrayLike],
    sample_rate_hz: SupportsFloat,
    trigger_index: SupportsIndex | None,
    noise: ArrayLike | None,
    sweep: Sweep | None,
    readout: str | None,
) -> Input:
    if not isinstance(runs, Mapping):
        raise InputError(f"Give the runs by wavelength in nm, as {_EXAMPLE}, not as {type(runs).__name__}.")
    if not runs:
        raise InputError(f"There are no runs. Give them by wavelength in nm, as {_EXAMPLE}.")
    index = None if trigger_index is None else _number("trigger_index", trigger_index)
    if index is not None and not index.is_integer():
        raise InputError(f"trigger_index is {index}, but must be a whole number of samples.")
    usual = Request(
        sample_rate_hz=check_sample_rate(_number("sample_rate_hz", sample_rate_hz)),
        trigger_index=None if index is None else int(index),
    )
    examined: list[Examined] = []
    for key, samples in runs.items():
        with naming(f"The run {key!r:.40}"):
            lines_ev = _lines_ev(key)
        name = " and ".join(map(line_name, lines_ev[::-1]))
        examined += _examine(f"the run at {name}", samples, replace(usual, lines_ev=lines_ev))
    if noise is not None:
        examined += _examine("the noise", noise, replace(usual, kind=Kind.NOISE))
    _require_compatible(examined)

    loaded = [
        LoadedRun(run.ref(), np.concatenate(list(run.blocks())), run.energy_ev, run.mask)
        for run in examined
        if run.recording.records
    ]
    notes = [
        f"{run.entry.file}: {note}"
        for run in examined
        for note in filter(None, (*run.recording.notes, run.labels_detail))
    ]
    notes += [f"{run.entry.file}: it holds no records" for run in examined if _is_empty(run)]
    sweeps = []
    if isinstance(loop := sweep and fit_sweep(sweep), str):
        notes.append(loop)
    elif loop:
        sweeps.append(replace(examined[0].ref(), kind=Kind.SWEEP, records=0, loop=loop))
    board = readout_of([run.ref for run in loaded], readout)
    pulses = join_runs(loaded, sweeps, board)
    if noise is not None and isinstance(pulses, Pulses) and pulses.noise is None:
        notes.append("the noise: it has no record as long as the pulses', and is not used")
    return Input(pulses, board, notes)


def read_for_meter(samples: ArrayLike, sample_rate_hz: SupportsFloat | None, meter: Meter) -> np.ndarray:
    """As the model's readout would give them. Raises InputError unless their rate suits the model."""
    with naming("The samples"):
        array = _as_array(samples)
        if sample_rate_hz is None and meter.readout and meter.readout.name:
            raise InputError("give their sample_rate_hz, which says whether the board has filtered them.")
        rate_hz = None if sample_rate_hz is None else _number("sample_rate_hz", sample_rate_hz)
        request = Request(sample_rate_hz=rate_hz, every_record=True)
        contents = read_source(_source(array), request)
        channel, _ = suited(contents if isinstance(contents, Stream) else contents[0], meter)
        return np.concatenate(list(channel.blocks()) or [array])


def as_sweep(sweep: tuple[ArrayLike, ArrayLike], tone_hz: SupportsFloat | None) -> Sweep:
    usage = "Give sweep=(frequency_hz, s21), with a complex sample for each frequency, and tone_hz."
    if not isinstance(sweep, tuple | list) or len(sweep) != 2 or tone_hz is None:
        raise InputError(usage)
    with naming("The sweep"):
        frequency_hz, s21 = sorted((_as_array(part).squeeze() for part in sweep), key=np.iscomplexobj)
    if s21.ndim == 2 and s21.shape[1] == 2 and not np.iscomplexobj(s21):
        s21 = s21[:, 0] + 1j * s21[:, 1]
    if frequency_hz.dtype.kind not in "iuf" or s21.dtype.kind != "c" or s21.shape != (frequency_hz.size,):
        raise InputError(f"The sweep's arrays have the shapes {frequency_hz.shape} and {s21.shape}. {usage}")
    return Sweep(s21, frequency_hz.ravel().astype(np.float64), _number("tone_hz", tone_hz))


def _as_array(samples: ArrayLike) -> np.ndarray:
    """A masked sample becomes NaN, which the readers leave out."""
    if isinstance(samples, np.ma.MaskedArray) and np.ma.is_masked(samples):
        return np.ma.filled(samples.astype(np.result_type(samples.dtype, np.float32)), np.nan)
    if isinstance(samples, str | bytes | Path | Mapping | None):
        raise InputError(f"it is of type {type(samples).__name__}. Give an array of samples.")
    try:
        array = np.asarray(samples)
    except ValueError:
        raise InputError("its records differ in length. Cut them to one.") from None
    if array.dtype.hasobject or not array.ndim:
        raise InputError(f"it is of type {type(samples).__name__}, and not an array of numbers.")
    return array


def _number(name: str, value: object) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r:.40}, but must be a number.")
    return float(value)


def _lines_ev(key: object) -> tuple[float, ...]:
    """A wavelength in nm, text with a unit such as "5.9 keV", or a tuple of these for a mixed run."""
    if isinstance(key, tuple) and key:
        return tuple(sorted({line for part in key for line in _lines_ev(part)}))
    if not isinstance(key, str):
        if not WAVELENGTH.low <= (nm := _number("its wavelength", key)) <= WAVELENGTH.high:
            raise InputError(f'{out_of_range(WAVELENGTH, nm)} An energy goes in text, as "5.9 keV".')
        return (HC_EV_NM / nm,)
    if re.search(r"ev\s*$", key, re.IGNORECASE):
        return tuple(sorted(set(Notation(".").measures(key, ENERGY))))
    return tuple(sorted({HC_EV_NM / nm for nm in Notation(".").measures(key, WAVELENGTH)}))


def _examine(name: str, samples: ArrayLike, request: Request) -> list[Examined]:
    entry = Entry("", "", name, Path(name), request)
    with naming(name[0].upper() + name[1:]):
        recordings = recordings_in(_source(_as_array(samples)), request)
        return [examine(entry, each.in_memory()) for each in recordings]


def _source(array: np.ndarray) -> Source:
    return Source(Path(), container="npy", arrays={"traces": StoredArray.holding("the array", array)})


def _is_empty(run: Examined) -> bool:
    return run.recording.kind is Kind.PULSES and not run.recording.records


def _require_compatible(runs: list[Examined]) -> None:
    for number, run in enumerate(runs):
        for other in runs[:number]:
            if problem := clash(run, other.ref()):
                raise InputError(f"In {run.entry.file}: there are {problem}.")
            if run.traces_checksum == other.traces_checksum and any(np.ptp(b) for b in run.blocks()):
                raise InputError(f"The same records are given as {other.entry.file} and {run.entry.file}.")
