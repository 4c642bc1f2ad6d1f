"""The sets of lasers from before a resonator's latest that still lack a calibration of their own."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session

from ..catalog.calibrations import Calibration
from ..catalog.detectors import Cooldown
from ..catalog.jobs import Job, Outcome
from ..catalog.laser_sets import PAUSE_S, LaserSet, Span, full_sets, laser_sets
from ..catalog.nights import Drift, DriftVerdict
from ..catalog.runs import Run
from ..outcomes import Decision, State
from ..store import Kind
from .request import Request


def with_earlier_runs(session: Session, cooldown: Cooldown) -> set[int]:
    return set(
        session.scalars(select(Run.resonator_id).filter_by(cooldown_id=cooldown.id, earlier=True).distinct())
    )


def earlier_key(request: Request, runs: Iterable[Run]) -> str:
    """Noise and sweeps are left out, or each new sweep would retrain every earlier night."""
    return request.result_key([run.checksum for run in runs if run.kind == Kind.PULSES], None)


def untrained_sets(
    session: Session, cooldown: Cooldown, request: Request, resonator_ids: Sequence[int]
) -> dict[int, list[list[int]]]:
    """By `Resonator.id` and newest first, the `Run.id`s to train on.

    A set needs no training if it has a model for this count rate, or was found steady under one.
    """

    def grouped(query: Any, table: type[Run | Calibration | Drift | Outcome]) -> dict[int, list[Any]]:
        rows = defaultdict(list)
        for row in session.execute(
            query.add_columns(table.resonator_id).where(table.resonator_id.in_(resonator_ids))
        ):
            rows[row.resonator_id].append(row)
        return rows

    runs = grouped(select(Run).where(Run.cooldown_id == cooldown.id, Run.earlier | ~Run.superseded), Run)
    models = grouped(
        select(Calibration.id, Calibration.run_checksums, Job.recipe)
        .join(Job)
        .where(Job.cooldown_id == cooldown.id, Calibration.decision != Decision.WITHHELD),
        Calibration,
    )
    steady = grouped(
        select(Drift.calibration_id, Drift.run_ids).filter_by(
            cooldown_id=cooldown.id, verdict=DriftVerdict.STEADY
        ),
        Drift,
    )
    tried = grouped(
        select(Outcome.key)
        .join(Job)
        .where(Job.cooldown_id == cooldown.id, Outcome.earlier, Outcome.state != State.ERROR),
        Outcome,
    )
    left_out = grouped(select(Run.checksum).filter_by(cooldown_id=cooldown.id, left_out=True), Run)

    due = {}
    for key in resonator_ids:
        unwanted = {row.checksum for row in left_out[key]}
        trained = {
            row.id: set(row.run_checksums)
            for row in models[key]
            if (row.recipe or {}).get("count_rate_hz") == request.recipe.count_rate_hz
            and unwanted.isdisjoint(row.run_checksums)
        }
        vouched = {run for row in steady[key] if row.calibration_id in trained for run in row.run_ids}
        own = [row.Run for row in runs[key]]
        sets = [
            [run.id for run in (*lasers.runs, *_beside(lasers, own))]
            for lasers in _trainable(own)
            if not (
                any(all(run.checksum in checksums for run in lasers.runs) for checksums in trained.values())
                or all(run.id in vouched for run in lasers.runs)
                or earlier_key(request, lasers.runs) in {row.key for row in tried[key]}
            )
        ]
        if sets:
            due[key] = sets[::-1]
    return due


def _trainable(runs: Sequence[Run]) -> list[LaserSet]:
    """The earlier sets that have the range of energies of those before them, or of the lasers now in use."""
    sets = laser_sets(run for run in runs if run.earlier)
    full, current = full_sets(sets), full_sets(laser_sets(run for run in runs if not run.superseded))
    return [each for each in sets if each in full or (current and each.reaches(current[-1]))]


def _beside(lasers: LaserSet, runs: Sequence[Run]) -> list[Run]:
    """The sweeps, and the noise that was taken with these lasers or has no date."""
    return [
        run
        for run in runs
        if run.kind == Kind.SWEEP
        or (run.kind == Kind.NOISE and (Span.of([run]) or lasers.span).gap_s(lasers.span) <= PAUSE_S)
    ]
