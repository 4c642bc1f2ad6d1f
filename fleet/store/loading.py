"""Reading runs back, checked against their checksums."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import cast

import numpy as np
import zarr

from ...model.outcome import Flagged, Reason
from ...model.pulses import Pulses
from ...model.readout.setup import Readout
from ...model.sweep import Loop
from ..errors import FleetError
from . import readouts
from .runs import FORMAT_VERSION, VERSION_ATTRIBUTE, Kind, Labels, RunRef, TracesChecksum, run_checksum
from .shards import ShardedRecords

_ARRAYS = ("traces", "energy_ev", "mask")
_READ_BYTES = 2**26


class StoreError(FleetError, OSError):
    """A stored run is missing or damaged."""


@dataclass(frozen=True)
class LoadedRun:
    ref: RunRef
    traces: np.ndarray
    energy_ev: np.ndarray
    mask: np.ndarray


def load_pulses(
    store: Path, refs: Iterable[RunRef], most_records: int | None = None, readout: str | None = None
) -> Pulses | Flagged:
    """One resonator's runs as one set of records, which does not depend on the order of `refs`.

    With `most_records`, a longer run is thinned evenly to that many; all of it is still checked. With a
    `readout`, the records are as that board's low-pass leaves them, in the last run's frame.
    """
    refs = list(refs)
    stored = [ref for ref in refs if ref.records]
    has_pulses = any(ref.kind is Kind.PULSES for ref in stored)
    runs = _load(store, stored, most_records, direct=True) if has_pulses else ()
    return join_runs(
        runs, [ref for ref in refs if ref.kind is Kind.SWEEP], readouts.readout_of(refs, readout)
    )


def join_runs(
    runs: Iterable[LoadedRun], sweeps: Sequence[RunRef] = (), readout: Readout | None = None
) -> Pulses | Flagged:
    runs = sorted((run for run in runs if run.ref.records), key=lambda run: run.ref.checksum)
    if not any(run.ref.kind is Kind.PULSES for run in runs):
        return Flagged(Reason.NO_PULSES, "no pulse records are stored")
    if readout and readout.name:
        refs = [run.ref for run in runs]
        if flagged := readouts.unsuited(refs):
            return flagged
        sweeps = [readouts.sweep_on_board(sweep, refs) for sweep in sweeps]
        runs = [
            LoadedRun(*readouts.on_board(run.ref, run.traces, readout), run.energy_ev, run.mask)
            for run in runs
        ]
    pulse_runs = [run for run in runs if run.ref.kind is Kind.PULSES]
    energy_ev = np.concatenate([run.energy_ev for run in pulse_runs])
    unresolved = [run.ref for run in pulse_runs if run.ref.labels is Labels.UNRESOLVED]
    if unresolved and len(np.unique(energy_ev[np.isfinite(energy_ev)])) < 2:
        return Flagged(Reason.LINES_NOT_SEPARATED, f"{unresolved[0].source}: {unresolved[0].labels_detail}")

    traces, trigger_index = _align(pulse_runs)
    mask = np.concatenate([run.mask for run in pulse_runs])
    taken_unix_s = _times(pulse_runs)
    return Pulses(
        traces,
        energy_ev,
        np.repeat(np.arange(len(pulse_runs)), [len(run.traces) for run in pulse_runs]),
        pulse_runs[0].ref.sample_rate_hz,
        trigger_index,
        None if mask.all() else mask,
        _noise([run for run in runs if run.ref.kind is Kind.NOISE], traces.shape[1]),
        tuple(run.ref.source for run in pulse_runs),
        loop=_loop(sweeps, taken_unix_s),
        taken_unix_s=taken_unix_s,
    )


def _times(runs: Sequence[LoadedRun]) -> np.ndarray | None:
    """The catalog knows when a run began and ended, and its records are spread evenly between."""
    spans = np.array([(run.ref.start_unix_s, run.ref.end_unix_s) for run in runs], np.float64)
    if np.isnan(spans).all():
        return None
    return np.concatenate(
        [np.linspace(start, end, len(run.traces)) for (start, end), run in zip(spans, runs, strict=True)]
    )


def _loop(sweeps: Sequence[RunRef], taken_unix_s: np.ndarray | None) -> Loop | None:
    """From the sweep nearest in time to the pulses or, if those are undated, from the latest."""
    middle_s = None if taken_unix_s is None else float(np.nanmedian(taken_unix_s))

    def distance_s(sweep: RunRef) -> float:
        if sweep.start_unix_s is None:
            return math.inf
        return -sweep.start_unix_s if middle_s is None else abs(sweep.start_unix_s - middle_s)

    return min(sweeps, key=lambda sweep: (distance_s(sweep), sweep.checksum)).loop if sweeps else None


def verify_run(store: Path, ref: RunRef) -> None:
    """Raise `StoreError` unless the run is whole. It is read in bounded memory."""
    if ref.records:
        list(_load(store, [ref], most_records=1))


def find_damaged(store: Path, refs: Iterable[RunRef]) -> dict[RunRef, StoreError]:
    """The runs that are not whole. Far quicker than `verify_run` on each."""
    packs: dict[str, list[RunRef]] = defaultdict(list)
    for ref in refs:
        if ref.records:
            packs[ref.path].append(ref)
    damaged, suspects = {}, list(packs.values())
    while suspects:
        together = suspects.pop()
        try:
            deque(_load(store, together, most_records=1), maxlen=0)
        except StoreError as error:
            if half := len(together) // 2:
                suspects += [together[half:], together[:half]]
            else:
                damaged[together[0]] = StoreError(str(error))  # without the frames, which hold samples
    return damaged


def _load(
    store: Path, refs: Sequence[RunRef], most_records: int | None, direct: bool = False
) -> Iterator[LoadedRun]:
    """Unless `direct`, through Zarr, which also finds damage beside the samples."""
    for path in dict.fromkeys(ref.path for ref in refs):
        in_pack = sorted((ref for ref in refs if ref.path == path), key=lambda ref: ref.first_record)
        with _explained(store, in_pack[0]):
            arrays = _open_pack(store / path, direct)
            record_bytes = arrays[0].dtype.itemsize * math.prod(arrays[0].shape[1:])
        for neighbours in _neighbours(in_pack, _READ_BYTES // record_bytes):
            # A read costs a millisecond however small it is, so runs that touch are read as one.
            start = neighbours[0].first_record
            stop = neighbours[-1].first_record + neighbours[-1].records
            with _explained(store, neighbours[0]):
                if len(neighbours) == 1:
                    yield _checked(neighbours[0], arrays, start, most_records)
                    continue
                # In the order of `load_pulses`, which then has nothing to copy.
                neighbours.sort(key=lambda ref: (ref.kind is not Kind.PULSES, ref.checksum))
                spans = [slice(ref.first_record, ref.first_record + ref.records) for ref in neighbours]
                order = np.r_[*spans] - start
                together = [
                    array.joined(spans)
                    if isinstance(array, ShardedRecords)
                    else np.asarray(array[start:stop])[order]
                    for array in arrays
                ]
            for ref, first in zip(
                neighbours, accumulate((ref.records for ref in neighbours), initial=0), strict=False
            ):
                with _explained(store, ref):
                    yield _checked(ref, together, first, most_records)


def _open_pack(folder: Path, direct: bool) -> list[zarr.Array | ShardedRecords]:
    group = zarr.open_group(folder, mode="r", zarr_format=3, use_consolidated=False)
    if (version := group.attrs.get(VERSION_ATTRIBUTE)) != FORMAT_VERSION:
        raise StoreError(
            f"{folder} has pulse store format {version}, and this release reads format {FORMAT_VERSION}. "
            "Upgrade venom-fleet."
        )
    traces, *labels = (cast(zarr.Array, group[name]) for name in _ARRAYS)
    return [ShardedRecords.of(traces, folder / _ARRAYS[0]) if direct else traces, *labels]


def _neighbours(refs: Sequence[RunRef], most_records: int) -> list[list[RunRef]]:
    groups: list[list[RunRef]] = []
    for ref in refs:
        touches = groups and ref.first_record == groups[-1][-1].first_record + groups[-1][-1].records
        if touches and ref.first_record + ref.records - groups[-1][0].first_record <= most_records:
            groups[-1].append(ref)
        else:
            groups.append([ref])
    return groups


def _checked(
    ref: RunRef,
    arrays: Sequence[zarr.Array | ShardedRecords | np.ndarray],
    start: int,
    most_records: int | None,
) -> LoadedRun:
    stop = start + ref.records
    energy_ev, mask = (np.asarray(array[start:stop]) for array in arrays[1:])
    count = min(ref.records, most_records or ref.records)
    wanted = np.zeros(ref.records, bool)
    wanted[np.arange(count) * ref.records // count] = True
    kept, checksum = [], TracesChecksum()
    step = max(1, _READ_BYTES // (ref.samples * ref.signals * arrays[0].dtype.itemsize))
    for first in range(0, ref.records, step):
        block = np.asarray(arrays[0][start + first : min(start + first + step, stop)])
        checksum.add(block)
        kept.append(block if count == ref.records else block[wanted[first : first + step]])
    traces = checksum.hexdigest()
    if run_checksum(traces, ref.kind, ref.sample_rate_hz, ref.trigger_index, energy_ev, mask) != ref.checksum:
        raise ValueError("its checksum has changed")
    return LoadedRun(
        ref, kept[0] if len(kept) == 1 else np.concatenate(kept), energy_ev[wanted], mask[wanted]
    )


@contextmanager
def _explained(store: Path, ref: RunRef) -> Iterator[None]:
    try:
        yield
    except (StoreError, MemoryError):
        raise
    except Exception as error:  # Zarr and its codecs have no exception in common.
        state = f"damaged ({error})" if (store / ref.path).is_dir() else "missing"
        raise StoreError(
            f"The stored copy of {ref.source} in {store / ref.path} is {state}. "
            "Check that the pulse store is mounted; else restore it, or ingest that file again."
        ) from error


def _align(runs: Sequence[LoadedRun]) -> tuple[np.ndarray, int | None]:
    """The samples that all runs have either side of their triggers, and where the trigger is in those."""
    known = [run.ref.trigger_index for run in runs if run.ref.trigger_index is not None]
    # Ingest accepts a run without a trigger index only beside runs that agree in length and trigger.
    triggers = known if len(known) == len(runs) else [known[0] if known else 0] * len(runs)
    before = min(triggers)
    after = min(run.ref.samples - trigger for run, trigger in zip(runs, triggers, strict=True))
    parts = [run.traces[:, at - before : at + after] for run, at in zip(runs, triggers, strict=True)]
    return _joined(parts), before if known else None


def _noise(runs: Sequence[LoadedRun], samples: int) -> np.ndarray | None:
    """Noise records cut to the length of the pulse records. Shorter ones are of no use."""
    parts = []
    for run in runs:
        pieces, traces = run.ref.samples // samples, run.traces[run.mask]
        if pieces and len(traces):
            parts.append(traces[:, : pieces * samples].reshape(-1, samples, run.ref.signals))
    return _joined(parts) if parts else None


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    dtype, whole = np.result_type(*(part.dtype for part in parts)), parts[0].base
    if (
        dtype != np.float16
        and isinstance(whole, np.ndarray)
        and whole.ctypes.data == parts[0].ctypes.data
        and all(part.base is whole and part.shape[1:] == whole.shape[1:] for part in parts)
        and all(one.ctypes.data + one.nbytes == other.ctypes.data for one, other in pairwise(parts))
    ):
        return whole[: sum(map(len, parts))]
    # Arithmetic in half precision would lose what the samples hold.
    return np.concatenate(parts, dtype=np.float32 if dtype == np.float16 else dtype)
