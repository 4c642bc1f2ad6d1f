"""The pulse store against the catalog."""

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from sqlalchemy import select

from ..catalog.detectors import Cooldown, Resonator
from ..catalog.runs import Run
from ..home import Home
from ..locks import file_lock
from ..store.loading import find_damaged
from .findings import Check, Finding, Level

SET_ASIDE = "orphans"

_STAGING = ".staging"
_RUNS_AT_ONCE = 500


def stored_folders(home: Home) -> set[str]:
    """The folders of the pulse store that the catalog refers to; each is one ingest."""
    with home.session() as session:
        return {path.partition("/")[0] for path in session.scalars(select(Run.path).distinct()) if path}


def check_checksums(
    home: Home, check: Check, quick: bool, progress: Callable[[int, int], None]
) -> Iterator[Finding]:
    store = home.pulse_dir
    with home.session() as session:
        query = select(Run.id).where(Run.records > 0).order_by(Run.path, Run.first_record)
        ids = session.scalars(query).all()
    if ids and not store.is_dir():
        yield check.problem(f"The pulse store {store} is missing. Mount it, or correct pulse_dir.")
        return
    damaged = []
    for start in range(0, len(ids), _RUNS_AT_ONCE):
        progress(start, len(ids))
        query = select(Run, Resonator.name, Cooldown.number).join(Run.resonator).join(Run.cooldown)
        with home.session() as session:
            rows = session.execute(query.where(Run.id.in_(ids[start : start + _RUNS_AT_ONCE]))).all()
        refs = [run.ref for run, *_ in rows]
        if quick:
            lost = {path for path in {ref.path for ref in refs} if not (store / path).is_dir()}
            bad = {ref for ref in refs if ref.path in lost}
        else:
            bad = find_damaged(store, refs)
        damaged += [
            f"{run.source} (resonator {name}, cooldown {number})"
            for run, name, number in rows
            if run.ref in bad
        ]
    advice = "Ingest their manifests again, which stores them anew, or restore a backup."
    yield from check.listing(Level.PROBLEM, "Runs whose stored copy is missing or damaged", damaged, advice)
    yield check.ok(f"{len(ids):,} runs in {store}" + (", not read." if quick else " match their checksums."))


def check_orphans(home: Home, check: Check) -> Iterator[Finding]:
    store = home.pulse_dir
    with home.lock("ingest") as idle:
        if not idle:
            yield check.note("Not checked, as an ingest is running.")
            return
        staged = [folder for folder in store.glob(f"{_STAGING}/*/") if _is_abandoned(folder)]
        yield from check.mendable(
            "Unfinished copies left by a killed ingest",
            [folder.name for folder in staged],
            lambda: [shutil.rmtree(folder, ignore_errors=True) for folder in staged],
        )
        orphans = sorted({file.parent.name for file in store.glob("*/zarr.json")} - stored_folders(home))
        what = "Folders of the pulse store that the catalog does not know"
        if home.settings.pulse_dir is not None:
            yield from check.listing(
                Level.NOTE, what, orphans, "Delete them if no other home shares the store."
            )
            if orphans:
                return
        else:
            # They are kept, since a catalog that is lost or too old makes orphans of good pulses.
            where = home.path / SET_ASIDE
            yield from check.mendable(
                f"{what}, to be moved to {where}", orphans, lambda: _move(orphans, store, where)
            )
    yield check.ok("None in the pulse store.")


def _is_abandoned(staged: Path) -> bool:
    with file_lock(staged.with_suffix(".lock"), wait=False) as free:
        return free


def _move(names: list[str], source: Path, target: Path) -> None:
    target.mkdir(exist_ok=True)
    for name in names:
        shutil.move(source / name, target / name)
