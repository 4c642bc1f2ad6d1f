"""Each resonator's runs, models and drift so far, a batch at a time."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

from sqlalchemy import and_, func, select
from sqlalchemy.orm import Session, aliased

from ...catalog.calibrations import Calibration, Deployment
from ...catalog.detectors import Cooldown, Resonator, find_resonators
from ...catalog.jobs import Outcome
from ...catalog.laser_sets import ENOUGH_RECORDS, PAUSE_S, Span, check_sets, full_sets, laser_sets, lines_of
from ...catalog.nights import Drift, DriftVerdict
from ...catalog.runs import Run, in_cooldown
from ...home import Home
from ...store import Kind
from ..plan import batches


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
    measured: set[int]  # the `Run.id`s that any check for drift has seen

    @property
    def current(self) -> list[Run]:
        return [run for run in self.runs if not run.superseded]

    @property
    def sweeps(self) -> list[Run]:
        return [run for run in self.current if run.kind == Kind.SWEEP]

    @property
    def untrained(self) -> list[Run]:
        """The runs that have come since the last outcome."""
        last = self.outcome.last_run_id if self.outcome else 0
        return [run for run in self.current if run.id > last]

    @property
    def last_drift(self) -> Drift | None:
        return self.drifts[-1] if self.drifts else None

    @property
    def model_runs(self) -> list[Run]:
        """The pulses that its deployed model was calibrated on."""
        checksums = self.deployed.run_checksums if self.deployed else ()
        return [run for run in self.runs if run.kind == Kind.PULSES and run.checksum in checksums]

    @property
    def was_replaced(self) -> bool:
        """Whether some of the runs of its last model no longer count, even for their own time."""
        model, sound = (
            self.tried or self.deployed,
            {r.checksum for r in self.runs if r.earlier or not r.superseded},
        )
        return bool(model and set(model.run_checksums) - sound)

    @cached_property
    def overtaken(self) -> list[Run]:
        """The dated runs from before its latest full set of lasers. Noise stays until later noise comes."""
        if not (full := full_sets(laser_sets(self.current))):
            return []
        since_s = full[-1].span.start_unix_s - PAUSE_S
        old = [run for run in self.current if (span := Span.of([run])) and span.end_unix_s < since_s]
        later_noise = any(run.kind == Kind.NOISE and run not in old for run in self.current)
        return [run for run in old if run.kind == Kind.PULSES or (run.kind == Kind.NOISE and later_noise)]

    @cached_property
    def checks(self) -> list[Run]:
        """The dated runs, such as one laser at dawn, that show the gain at their time and are not trained on.

        They either came with the full set before them, or were found steady. The others may be a bad run
        taken again, or the start of a full set.
        """
        runs = [run for each in check_sets(self.current) for run in each.runs]
        if not runs or all(run in self.untrained for run in full_sets(laser_sets(self.current))[-1].runs):
            return runs
        steady = {key for each in self.drifts if each.verdict == DriftVerdict.STEADY for key in each.run_ids}
        return [run for run in runs if run.id in steady]

    @property
    def unmeasured_checks(self) -> list[list[Run]]:
        """By set and oldest first, the `checks` that were set aside until there was a model to read them."""
        span = Span.of(run for run in self.current if run.kind == Kind.PULSES)
        if not (self.deployed and span) or set(self._unproven) & set(self.untrained):
            return []
        waiting = laser_sets(run for run in self.runs if run.earlier and run.id not in self.measured)
        return [each.runs for each in waiting if each.span.start_unix_s > span.end_unix_s]

    @property
    def lacks_runs(self) -> bool:
        """It has drifted, and only the runs from before that would make a full set."""
        last = self.last_drift
        return last is not None and last.verdict == DriftVerdict.NEEDS_RUNS and not self.was_replaced

    def is_relabelled(self, run: Run) -> bool:
        """Whether these records came before under another label, and so say nothing new of the detector."""
        return any(each.traces_checksum == run.traces_checksum for each in self.runs if each.id < run.id)

    @property
    def needs_measuring(self) -> bool:
        """Without a model there is only something to compare if a line was delivered twice."""
        seen = self.last_drift or self.outcome
        is_new = any(run.id > (seen.last_run_id if seen else 0) for run in self.runs_to_measure)
        return is_new and bool(self.deployed or self.passed_over)

    @cached_property
    def runs_to_measure(self) -> list[Run]:
        """The latest pulses on each line, of those not found steady yet. Too few are made up from before."""
        untrained = self.untrained if self.deployed else self.current
        open_runs = [run for run in self._unproven if run in untrained]
        if self.deployed:
            open_runs = [run for run in open_runs if not self.is_relabelled(run)]
        chosen: list[Run] = []
        records = Counter[float | None]()
        for delivery in reversed(_deliveries(open_runs)):
            wanted = [
                run for run in delivery if any(records[line] < ENOUGH_RECORDS for line in lines_of(run))
            ]
            for run in wanted:
                records.update(dict.fromkeys(lines_of(run), run.records // len(lines_of(run))))
            chosen = wanted + chosen
        return chosen

    @cached_property
    def passed_over(self) -> list[list[Run]]:
        """By delivery, the earlier pulses that would be trained on too, and that nothing vouches for."""
        vouched = {*self.runs_to_measure, *self.model_runs}
        return _deliveries(
            [run for run in self._unproven if run not in vouched and not self.is_relabelled(run)]
        )

    @property
    def _unproven(self) -> list[Run]:
        steady = max((d.last_run_id for d in self.drifts if d.verdict == DriftVerdict.STEADY), default=0)
        aside = {*self.overtaken, *self.checks}
        return [
            run for run in self.current if run.kind == Kind.PULSES and run.id > steady and run not in aside
        ]


def _deliveries(runs: list[Run]) -> list[list[Run]]:
    return [list(group) for _, group in groupby(runs, key=lambda run: run.ingested_at)]


def with_later_runs(home: Home, cooldown: Cooldown, names: Sequence[str] | None) -> list[int]:
    """Of those named, or of all, the resonators with several deliveries and runs that no job has tried.

    Those whose lasers were taken far apart in time are among them too.
    """
    query = (
        select(Run.resonator_id)
        .outerjoin(
            Deployment,
            and_(Deployment.resonator_id == Run.resonator_id, Deployment.cooldown_id == cooldown.id),
        )
        .outerjoin(Outcome, Outcome.id == Deployment.outcome_id)
        .where(Run.cooldown_id == cooldown.id)
        .group_by(Run.resonator_id)
        .having(func.min(Run.ingested_at) < func.max(Run.ingested_at))
        .having(func.max(Run.id) > func.coalesce(func.max(Outcome.last_run_id), 0))
    )
    spread = (
        select(Run.resonator_id)
        .where(Run.cooldown_id == cooldown.id, Run.kind == Kind.PULSES, ~Run.superseded)
        .group_by(Run.resonator_id)
        .having(func.max(Run.start_unix_s) - func.min(Run.end_unix_s) > PAUSE_S)
    )
    with home.session() as session:
        ids = {*session.scalars(query), *session.scalars(spread)}
        if names is not None:
            ids &= {row.id for row in find_resonators(session, cooldown.array, names)}
    return sorted(ids)


def load_resonators(
    home: Home, cooldown: Cooldown, among: Sequence[int] | None = None
) -> Iterator[list[ResonatorRuns]]:
    """All, or those with these `Resonator.id`s. Masked resonators are left out."""
    with home.session() as session:
        query = select(Resonator.id).where(in_cooldown(cooldown), ~Resonator.masked).order_by(Resonator.id)
        ids = session.scalars(query).all()
    if among is not None:
        ids = sorted(set(ids) & set(among))
    for batch in batches(ids):
        with home.session() as session:
            resonators = _resonators(session, cooldown, list(batch))
        yield resonators


def _resonators(session: Session, cooldown: Cooldown, ids: list[int]) -> list[ResonatorRuns]:
    runs, drifts = defaultdict(list), defaultdict(list)
    of_these = select(Run).where(Run.cooldown_id == cooldown.id, Run.resonator_id.in_(ids))
    for run in session.scalars(of_these.order_by(Run.id)):
        runs[run.resonator_id].append(run)
    measured = select(Drift).where(Drift.cooldown_id == cooldown.id, Drift.resonator_id.in_(ids))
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
        seen = {run_id for drift in drifts[key] for run_id in drift.run_ids}
        resonators.append(
            ResonatorRuns(key, name, bool(pinned), outcome, last, model, runs[key], since, seen)
        )
    return resonators
