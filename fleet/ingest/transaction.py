"""One ingest, from the manifest to the commit."""

import dataclasses
import errno
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from ..catalog.detectors import ensure_array, ensure_cooldown
from ..catalog.identities import resolve_ids, tones_by_id
from ..errors import FleetError
from ..home import Home
from ..readers.errors import InputError, together
from ..readers.folders import list_folder
from ..readers.manifest import Listing, read_manifest
from ..store.writing import Batch, new_batch
from .examination import Examined, examine_all
from .ledger import Ledger
from .report import IngestedRun, IngestReport

_CONSEQUENCE = "Nothing was ingested."


def ingest(
    home: Home,
    source: Path | str,
    cooldown: int,
    array: str | None = None,
    *,
    dry_run: bool = False,
    replace: bool = False,
    encoding: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> IngestReport:
    """Store every run of a manifest, or of a folder of analogreadout files, or else none.

    Runs that are stored already are passed over. With `replace`, the listed resonators are calibrated on the
    listed runs alone from now on. Raises `InputError`, naming every bad row, or its subclass
    `IncompleteFileError` if all that is wrong is that files have not finished arriving.
    """
    listing = _list(home, Path(source).expanduser(), cooldown, array, encoding)
    _check_feedlines(listing)
    with home.lock("ingest", wait=True):
        with home.session() as session:
            found = ensure_cooldown(session, ensure_array(session, array), cooldown)
            array = found.array.name
            names, notes = resolve_ids(session, found.array, found, (e.resonator for e in listing.entries))
            ledger = Ledger.load(session, found, set(names.values()), replace)
            session.rollback()

        with _batch(home, dry_run) as batch:
            runs = _take_runs(listing, names, ledger, batch, progress)
            if listing.problems:
                raise together(listing.problems, _CONSEQUENCE)
            if batch:
                batch.publish()
                with home.session() as session:
                    try:
                        found = ensure_cooldown(session, ensure_array(session, array), cooldown)
                        ledger.write(session, found, listing.entries, names)
                    except BaseException:
                        # A failure of the commit itself may hide a success, so then the files stay.
                        batch.withdraw()
                        raise
    return IngestReport(array, cooldown, dry_run, runs, len(ledger.superseded()), listing.notes + notes)


def _list(home: Home, source: Path, cooldown: int, array: str | None, encoding: str | None) -> Listing:
    if not source.is_dir():
        return read_manifest(source, encoding)
    if (source / "manifest.csv").is_file():
        return read_manifest(source / "manifest.csv", encoding)
    with home.session() as session:
        known_hz = tones_by_id(session, ensure_cooldown(session, ensure_array(session, array), cooldown))
        session.rollback()
    return list_folder(source, known_hz)


@contextmanager
def _batch(home: Home, dry_run: bool) -> Iterator[Batch | None]:
    if dry_run:
        yield None
        return
    try:
        with new_batch(home.pulse_dir) as batch:
            yield batch
    except OSError as error:
        advice = (
            "Free some disk space" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "Check that folder"
        )
        raise FleetError(
            f"The pulse store at {home.pulse_dir} cannot be written ({error.strerror or error}). "
            f"{_CONSEQUENCE} {advice} and ingest again."
        ) from error


def _check_feedlines(listing: Listing) -> None:
    first = {}
    for entry in listing.entries:
        if entry.feedline and (other := first.setdefault(entry.resonator, entry)).feedline != entry.feedline:
            listing.problems.append(
                InputError(
                    f"{entry.place}: resonator {entry.resonator} is on feedline {entry.feedline} here, and on "
                    f"{other.feedline} in {other.place}. An ID must be unique in the whole array."
                )
            )


def _take_runs(
    listing: Listing,
    names: Mapping[str, str],
    ledger: Ledger,
    batch: Batch | None,
    progress: Callable[[int, int], None],
) -> list[IngestedRun]:
    """Stage the new runs. After a problem the rest are only checked, to tell all problems at once."""
    runs = []
    progress(0, len(listing.entries))
    with closing(examine_all(list(listing.entries))) as results:
        for index, result in enumerate(results):
            entry = listing.entries[index]
            try:
                if isinstance(result, InputError):
                    raise result
                listing.notes += [f"{entry.file}: {note}" for note in result.notes]
                for run in result.runs:
                    runs.append(
                        _take(names[entry.resonator], run, ledger, None if listing.problems else batch)
                    )
                if entry.frequency_hz is None and result.frequency_hz:
                    listing.entries[index] = dataclasses.replace(entry, frequency_hz=result.frequency_hz)
            except InputError as error:
                listing.problems.append(error.with_traceback(None))
            progress(index + 1, len(listing.entries))
    return runs


def _take(name: str, run: Examined, ledger: Ledger, batch: Batch | None) -> IngestedRun:
    recording = run.recording
    if new := ledger.current_copy(name, run) is None:
        ledger.check(name, run)
        place = ("", 0)
        if batch and recording.records:
            shape = (recording.samples, recording.signals)
            place = batch.add(run.blocks(), recording.dtype, shape, run.energy_ev, run.mask)
        ledger.add(name, run, *place)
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
        notes=(*recording.notes, run.labels_detail) if run.labels_detail else recording.notes,
    )
