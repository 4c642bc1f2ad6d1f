"""All that a night needs to know about each resonator, a batch at a time."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

from sqlalchemy import and_, select
from sqlalchemy.orm import Session, aliased

from ..catalog.calibrations import Calibration, Deployment
from ..catalog.detectors import Cooldown, Resonator
from ..catalog.jobs import Outcome
from ..catalog.nights import Drift, DriftVerdict, Night
from ..catalog.runs import Run, in_cooldown
from ..home import Home
from ..recalibration.plan import batches
from ..store import Kind

# A line with fewer new records than this is made up from the deliveries before.
_ENOUGH_RECORDS = 50


@dataclass(frozen=True)
class ResonatorRuns:
    id: int
    name: str
    pinned: bool
    outcome: Outcome | None  # the last
    tried: Calibration | None  # the model of that outcome, deployed or not
    deployed: Calibration | None
    runs: list[Run]  # oldest first, superseded ones included
    drifts: list[Drift]  # since that outcome, oldest first

    @property
    def current(self) -> list[Run]:
        return [run for run in self.runs if not run.superseded]

    @property
    def untrained(self) -> list[Run]:
        """The runs that have come since the last outcome."""
        last = self.outcome.last_run_id if self.outcome else 0
        return [run for run in self.current if run.id > last]

    def runs_to_measure(self) -> list[Run]:
        """The latest pulses on each line, of those not found steady yet. None unless some are new."""
        steady = max((d.last_run_id for d in self.drifts if d.verdict == DriftVerdict.STEADY), default=0)
        open_runs = [run for run in self.untrained if run.kind == Kind.PULSES and run.id > steady]
        if not open_runs or (self.drifts and open_runs[-1].id <= self.drifts[-1].last_run_id):
            return []
        chosen: list[Run] = []
        records = Counter[float | None]()
        for _, group in groupby(reversed(open_runs), key=lambda run: run.ingested_at):
            wanted = [run for run in group if any(records[line] < _ENOUGH_RECORDS for line in lines_of(run))]
            for run in wanted:
                records.update(dict.fromkeys(lines_of(run), run.records // len(lines_of(run))))
            chosen += wanted
        return chosen[::-1]


def lines_of(run: Run) -> list[float | None]:
    """Rounded so that runs of one laser agree. A run without labels is on a line of its own, None."""
    return [float(f"{line:.3g}") for line in run.lines_ev] or [None]


def load_resonators(home: Home, cooldown: Cooldown) -> Iterator[list[ResonatorRuns]]:
    """Masked resonators are left out."""
    with home.session() as session:
        query = select(Resonator.id).where(in_cooldown(cooldown), ~Resonator.masked).order_by(Resonator.id)
        ids = session.scalars(query).all()
    for batch in batches(ids):
        with home.session() as session:
            resonators = _resonators(session, cooldown, list(batch))
        yield resonators


def _resonators(session: Session, cooldown: Cooldown, ids: list[int]) -> list[ResonatorRuns]:
    runs, drifts = defaultdict(list), defaultdict(list)
    of_these = select(Run).where(Run.cooldown_id == cooldown.id, Run.resonator_id.in_(ids))
    for run in session.scalars(of_these.order_by(Run.id)):
        runs[run.resonator_id].append(run)
    measured = select(Drift).join(Night).where(Night.cooldown_id == cooldown.id, Drift.resonator_id.in_(ids))
    for drift in session.scalars(measured.order_by(Drift.id)):
        drifts[drift.resonator_id].append(drift)
    tried, deployed = aliased(Calibration), aliased(Calibration)
    query = (
        select(Resonator.id, Resonator.name, Deployment.pinned, Outcome, tried, deployed)
        .outerjoin(
            Deployment, and_(Deployment.resonator_id == Resonator.id, Deployment.cooldown_id == cooldown.id)
        )
        .outerjoin(Outcome, Outcome.id == Deployment.outcome_id)
        .outerjoin(tried, tried.id == Outcome.calibration_id)
        .outerjoin(deployed, deployed.id == Deployment.calibration_id)
        .where(Resonator.id.in_(ids))
        .order_by(Resonator.id)
    )
    resonators = []
    for key, name, pinned, outcome, last, model in session.execute(query):
        since = [drift for drift in drifts[key] if outcome and drift.last_run_id > outcome.last_run_id]
        resonators.append(ResonatorRuns(key, name, bool(pinned), outcome, last, model, runs[key], since))
    return resonators
