"""Putting a manifest's runs into a batch: the new ones, and those whose stored copy is damaged."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..readers.errors import IncompleteFileError, InputError
from ..readers.manifest import Entry, Listing
from ..store.loading import find_damaged
from ..store.writing import Batch
from .catalog_rows import CatalogRows
from .checking import Examined, examine_all, place_of
from .report import IngestedRun


@dataclass(frozen=True, slots=True)
class Taken:
    entry: Entry
    checksum: str
    run: IngestedRun


def take_runs(
    listing: Listing,
    names: Mapping[str, str],
    catalog_rows: CatalogRows,
    batch: Batch | None,
    progress: Callable[[int, int], None],
) -> list[Taken]:
    """Stage the new runs. After a problem the rest are only checked, to tell all problems at once."""
    taken = []
    progress(0, len(listing.entries))
    with closing(examine_all(list(listing.entries))) as results:
        for index, result in enumerate(results):
            entry = listing.entries[index]
            name = names[entry.resonator]
            try:
                if isinstance(result, InputError):
                    raise result
                listing.notes += [f"{entry.file}: {note}" for note in result.notes]
                for run in result.runs:
                    if new := catalog_rows.admit(name, run):
                        catalog_rows.add(name, run, *_stage(run, None if listing.problems else batch))
                    described = _describe(name, run, new, catalog_rows.why_retired(name, run))
                    taken.append(Taken(entry, run.checksum, described))
                if entry.frequency_hz is None and result.frequency_hz:
                    listing.entries[index] = replace(entry, frequency_hz=result.frequency_hz)
            except InputError as error:
                listing.problems.append(error.with_traceback(None))
            progress(index + 1, len(listing.entries))
    return taken


def repair(
    store: Path, taken: list[Taken], catalog_rows: CatalogRows, batch: Batch | None
) -> list[IngestedRun]:
    """Stage again the runs whose stored copies are damaged. Returns every run."""
    stored = catalog_rows.listed_again()
    faults = find_damaged(store, stored.values())
    damaged = {key for key, ref in stored.items() if ref in faults}
    runs = []
    for item in taken:
        name = item.run.resonator
        if (name, item.checksum) not in damaged:
            runs.append(item.run)
            continue
        damaged.remove((name, item.checksum))
        if batch:
            run = _examine_again(item)
            catalog_rows.move(name, run, *_stage(run, batch))
        runs.append(replace(item.run, repaired=True))
    return runs


def _examine_again(item: Taken) -> Examined:
    [result] = examine_all([item.entry])
    for run in [] if isinstance(result, InputError) else result.runs:
        if run.checksum == item.checksum:
            return run
    raise IncompleteFileError(f"{place_of(item.entry)}: it changed while it was being read. Try again later.")


def _stage(run: Examined, batch: Batch | None) -> tuple[str, int]:
    recording = run.recording
    if not (batch and recording.records):
        return "", 0
    shape = (recording.samples, recording.signals)
    return batch.add(run.blocks(), recording.dtype, shape, run.energy_ev, run.mask)


def _describe(name: str, run: Examined, new: bool, retired: str) -> IngestedRun:
    recording = run.recording
    notes = (*recording.notes, run.labels_detail, retired)
    return IngestedRun(
        resonator=name,
        file=run.entry.file,
        format=recording.format,
        kind=recording.kind,
        records=recording.records,
        samples=recording.samples,
        signals=recording.signals,
        sample_rate_hz=run.sample_rate_hz,
        trigger_index=recording.trigger_index,
        lines_ev=run.lines_ev,
        labels=run.labels,
        labelled=int(np.isfinite(run.energy_ev).sum()),
        new=new,
        notes=tuple(filter(None, notes)),
        spectrum=run.spectrum,
    )
