"""One ingest, from the manifest to the commit."""

import errno
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..catalog.detectors import ensure_array, ensure_cooldown
from ..catalog.identities import resolve_ids, tones_by_id
from ..errors import FleetError
from ..home import Home
from ..readers import limits
from ..readers.errors import InputError, together
from ..readers.folders import list_folder
from ..readers.frames import Frame
from ..readers.hierarchies import is_zarr
from ..readers.manifest import AnyManifest, Listing, read_manifest
from ..store.writing import Batch, new_batch
from .catalog_rows import CatalogRows
from .checking import place_of
from .growing_files import require_settled
from .report import IngestReport
from .staging import repair, take_runs
from .uncommitted import noted_as_uncommitted, remove_uncommitted

_CONSEQUENCE = "Nothing was ingested."


def ingest(
    home: Home,
    source: AnyManifest,
    cooldown: int,
    array: str | None = None,
    *,
    dry_run: bool = False,
    replace: bool = False,
    revive: bool = True,
    settle_s: float = 0.0,
    encoding: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> IngestReport:
    """Store every run of a manifest, or of a folder of analogreadout files, or else none.

    The manifest is a file, or a DataFrame whose paths start from the working directory.

    Runs that are stored already are passed over, unless the stored copy is damaged. With `replace`, the
    listed resonators are calibrated on the listed runs alone from now on. Without `revive`, superseded runs
    stay so and only a new run replaces others, so that reading an old manifest again changes nothing.

    Raises `InputError`, naming every bad row, or its subclass `IncompleteFileError` if all that is wrong is
    that files have not finished arriving. That includes files written in the last `settle_s` seconds.
    """
    listing = _list(home, source, cooldown, array, encoding, settle_s)
    require_settled({place_of(entry): entry.path for entry in listing.entries}, settle_s)
    _check_feedlines(listing)
    with home.lock("ingest", wait=True):
        with home.session() as session:
            found = ensure_cooldown(session, ensure_array(session, array), cooldown)
            array = found.array.name
            names, notes = resolve_ids(session, found.array, found, (e.resonator for e in listing.entries))
            catalog_rows = CatalogRows(replace, revive)
            catalog_rows.load(session, found, set(names.values()))
            session.rollback()

        with _batch(home, dry_run) as batch:
            taken = take_runs(listing, names, catalog_rows, batch, progress)
            if listing.problems:
                raise together(listing.problems, _CONSEQUENCE)
            runs = repair(home.pulse_dir, taken, catalog_rows, batch)
            if batch:
                with noted_as_uncommitted(home, batch.name), home.session() as session:
                    batch.publish()
                    try:
                        found = ensure_cooldown(session, ensure_array(session, array), cooldown)
                        catalog_rows.write(session, found, listing.entries, names)
                    except BaseException:
                        # A failure of the commit itself may hide a success, so then the files stay.
                        batch.withdraw()
                        raise
    notes = catalog_rows.notes() + listing.notes + notes
    return IngestReport(array, cooldown, dry_run, runs, len(catalog_rows.superseded()), notes)


def _list(
    home: Home, source: AnyManifest, cooldown: int, array: str | None, encoding: str | None, settle_s: float
) -> Listing:
    if isinstance(source, Frame):
        return read_manifest(source, encoding, limits.PROBLEMS)
    source = Path(source).expanduser()
    if source.is_dir() and (source / "manifest.csv").is_file():
        source /= "manifest.csv"
    if not source.is_dir():
        require_settled({str(source): source}, settle_s)
    if not source.is_dir() or is_zarr(source):
        return read_manifest(source, encoding, limits.PROBLEMS)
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
        remove_uncommitted(home)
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
                    f"{entry.place}: resonator {entry.resonator} is on feedline {entry.feedline} here, and "
                    f"on {other.feedline} in {other.place}. An ID must be unique in the whole array."
                )
            )
