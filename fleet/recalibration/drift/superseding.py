"""Which runs no longer count: those from the other side of a drift, and bad ones that were taken again."""

from collections.abc import Sequence

from sqlalchemy import update
from sqlalchemy.orm import Session

from ....model.outcome import Reason
from ...catalog.laser_sets import lines_of
from ...catalog.nights import DRIFT_VERDICTS, DriftVerdict
from ...catalog.runs import Run
from ...store import Kind
from ..plan import batches
from .resonators import ResonatorRuns

# Flags that more pulses of the same kind would not cure.
_BAD_RUNS = set(Reason) - {Reason.NO_LABELS, Reason.TOO_FEW_PULSES, Reason.ONE_LINE, Reason.POOR_MODEL}


def supersede(session: Session, run_ids: Sequence[int], sound: bool) -> None:
    """`sound` runs that are dated go on serving the data of their own time."""
    earlier = Run.start_unix_s.is_not(None) if sound else False
    for batch in batches(run_ids):
        statement = update(Run).where(Run.id.in_(batch)).values(superseded=True, earlier=earlier)
        session.execute(statement, execution_options={"synchronize_session": False})


def supersede_outdated(session: Session, resonators: Sequence[ResonatorRuns]) -> int:
    """Returns how many runs."""
    free = [resonator for resonator in resonators if not (resonator.pinned or resonator.lacks_runs)]
    old = {
        run.id
        for resonator in free
        for run in (*resonator.overtaken, *resonator.checks, *_across_drift(resonator))
    }
    bad = {run.id for resonator in free for run in _taken_again(resonator)} - old
    supersede(session, sorted(old), sound=True)
    supersede(session, sorted(bad), sound=False)
    return len(old) + len(bad)


def _across_drift(resonator: ResonatorRuns) -> list[Run]:
    last = resonator.last_drift
    if last and last.verdict == DriftVerdict.DRIFTED:
        since = min(run.ingested_at for run in resonator.runs if run.id >= min(last.run_ids))
        return [
            run
            for run in resonator.current
            if run.id <= last.last_run_id
            and run.kind != Kind.SWEEP
            and (run.ingested_at < since if run.kind == Kind.NOISE else run.id not in last.run_ids)
        ]
    if last and last.verdict in (DriftVerdict.STEADY, DriftVerdict.NEW_LINE):
        # It is back where it was calibrated, so the runs of its excursion would only mislead.
        strayed = {
            key for drift in resonator.drifts if drift.verdict in DRIFT_VERDICTS for key in drift.run_ids
        }
        return [run for run in resonator.current if run.id in strayed and run.id not in last.run_ids]
    return []


def _taken_again(resonator: ResonatorRuns) -> list[Run]:
    if not (resonator.outcome and resonator.outcome.reason in _BAD_RUNS):
        return []
    new = [run for run in resonator.untrained if run.kind == Kind.PULSES and run not in resonator.overtaken]
    taken_again = {line for run in new if not resonator.is_relabelled(run) for line in lines_of(run)}
    old = [run for run in resonator.current if run.kind == Kind.PULSES and run not in new]
    return [run for run in old if taken_again.issuperset(lines_of(run))]
