"""A person overruling the checks on a resonator's runs: accepting a flag, and leaving a run out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from ...model.pulses import HC_EV_NM
from ..catalog.base import now
from ..catalog.calibrations import Calibration, Deployment, deploy
from ..catalog.detectors import Cooldown, Resonator, as_names, find_cooldown, find_resonators, natural_order
from ..catalog.jobs import JobKind, JobState, Outcome
from ..catalog.models import withheld_models
from ..catalog.nights import Drift, DriftVerdict
from ..catalog.overrules import Action, Overrule
from ..catalog.runs import Run
from ..errors import FleetError, some
from ..home import Home
from ..jobs import exclusive, new_job
from ..outcomes import Decision, State, Withheld, advice
from ..recalibration.plan import batches
from .overrides import publish_or_warn

_LINE = re.compile(r"([0-9]+\.?[0-9]*) ?(nm|ev|kev)", re.IGNORECASE)
_SAME_LINE = 0.002


@dataclass(frozen=True)
class Accepted:
    id: str
    flag: str  # that was overruled
    r: float | None
    scale_error: float | None


@dataclass(frozen=True)
class Acceptance:
    array: str
    cooldown: int
    job_id: int  # for `rollback`
    resonators: list[Accepted]


@dataclass(frozen=True)
class ChosenRun:
    id: int
    resonator: str
    file: str


def accept(
    home: Home,
    resonators: Sequence[str],
    cooldown: int | None = None,
    array: str | None = None,
    *,
    reason: str,
) -> Acceptance:
    """Deploy the models that were trained for these resonators in spite of a flag, with every run in them.

    The `reason` is kept in their history. Runs that come later are checked as usual.
    """
    if not (isinstance(reason, str) and reason.strip()):
        raise FleetError("Give a reason, which `history` will show.")
    with home.session() as session:
        found = find_cooldown(session, cooldown, array)
    with exclusive(home, found), home.session() as session:
        if not (rows := find_resonators(session, found.array, resonators)):
            raise FleetError("Name a resonator to accept.")
        withheld, accepted = withheld_models(session, found.id), []
        session.add(job := new_job(found, JobKind.ACCEPT, state=JobState.FINISHED, finished_at=now()))
        session.flush()
        for row in rows:
            deployment = session.get(Deployment, (found.id, row.id))
            outcome = deployment and session.get_one(Outcome, deployment.outcome_id)
            if not (deployment and outcome and row.name in withheld) or deployment.pinned or row.masked:
                why = _why_not(row, deployment, outcome)
                raise FleetError(f"Resonator {row.name!r} cannot be accepted: {why} Nothing was changed.")
            model = session.get_one(Calibration, withheld[row.name])
            flag = model.decision_reason
            if model.decision == Decision.REFUSED:
                flag = f"{Withheld.FAILED_GATE}: {flag}"
                model.notes = [
                    *model.notes,
                    f"accepted by hand though it failed the gate: {model.decision_reason}",
                ]
            model.decision = Decision.DEPLOYED
            after = Outcome(
                job_id=job.id, resonator_id=row.id, state=State.CALIBRATED, calibration_id=model.id
            )
            after.key, after.last_run_id = outcome.key, outcome.last_run_id
            session.add(after)
            session.add(_overrule(found, row.id, Action.ACCEPTED, flag, reason, outcome.id, model.id))
            session.flush()
            deployment.outcome_id, outcome.picture = after.id, None
            deploy(session, job, deployment, model.id)
            accepted.append(Accepted(row.name, flag, model.r, model.scale_error))
    publish_or_warn(home)
    return Acceptance(found.array.name, found.number, job.id, accepted)


def _why_not(resonator: Resonator, deployment: Deployment | None, outcome: Outcome | None) -> str:
    if resonator.masked:
        return "it is masked."
    if deployment and deployment.pinned:
        return "it is pinned."
    if outcome is None:
        return "no job has tried it yet."
    if outcome.state == State.CALIBRATED:
        return "it is not flagged. `venom-fleet rollback --to` deploys a model that the gate refused."
    return (
        f"its last job ended as {outcome.reason}, and made no model. {advice(outcome.reason) or ''}".strip()
    )


def leave_out(
    home: Home,
    run: int | str,
    cooldown: int | None = None,
    array: str | None = None,
    *,
    resonators: Sequence[str] | None = None,
    reason: str = "",
    on: bool = True,
) -> list[ChosenRun]:
    """Stop calibrating on a run, from the next `recalibrate` or `nightly`; or bring it back.

    `run` is its number in `list runs`, its file, or its line, as in "980 nm". It must pick out one run of
    each of the `resonators` or, without those, of each resonator that has such a run.
    """
    with home.session() as session:
        found = find_cooldown(session, cooldown, array)
    with exclusive(home, found), home.session() as session:
        chosen = _find_runs(session, found, str(run).strip(), resonators, left_out=not on)
        for row in chosen.values():
            deployment = session.get(Deployment, (found.id, row.resonator_id))
            row.left_out, row.superseded, row.earlier = on, on, False
            action = Action.LEFT_OUT if on else Action.BROUGHT_BACK
            outcome_id = deployment and deployment.outcome_id
            session.add(_overrule(found, row.resonator_id, action, row.source, reason, outcome_id))
            _forget_checks(session, row)
    return [ChosenRun(row.id, name, row.source) for name, row in chosen.items()]


def _overrule(
    cooldown: Cooldown,
    resonator_id: int,
    action: Action,
    subject: str,
    reason: str,
    outcome_id: int | None,
    calibration_id: int | None = None,
) -> Overrule:
    return Overrule(
        cooldown_id=cooldown.id,
        resonator_id=resonator_id,
        action=action,
        subject=subject,
        # Neither database takes half of a surrogate pair, and PostgreSQL takes no NUL.
        reason=str(reason).replace("\0", "").encode(errors="replace").decode().strip(),
        outcome_id=outcome_id,
        calibration_id=calibration_id,
    )


def _forget_checks(session: Session, run: Run) -> None:
    """A check for drift that the run was part of, or was missing from, is made again by the next job."""
    own = select(Drift).filter_by(cooldown_id=run.cooldown_id, resonator_id=run.resonator_id)
    checks = session.scalars(own.order_by(Drift.id)).all()
    void = [each.id for each in checks if run.id in each.run_ids]
    if checks and not run.left_out and run.id <= checks[-1].last_run_id:
        void += [checks[-1].id] * (checks[-1].verdict == DriftVerdict.NEEDS_RUNS)
    session.execute(delete(Drift).where(Drift.id.in_(void)))


def _find_runs(
    session: Session, cooldown: Cooldown, wanted: str, resonators: Sequence[str] | None, left_out: bool
) -> dict[str, Run]:
    """By resonator. Lasers of an earlier night count only where none of the latest matches."""
    usable = Run.left_out if left_out else Run.earlier | ~Run.superseded
    query = (
        select(Resonator.name, Run).join(Run).where(Run.cooldown_id == cooldown.id, usable).order_by(Run.id)
    )
    names = None if resonators is None else as_names(resonators)
    if names is None:
        queries = [query]
    else:
        ids = [row.id for row in find_resonators(session, cooldown.array, names)]
        queries = [query.where(Resonator.id.in_(batch)) for batch in batches(ids)]
    matches: dict[str, list[Run]] = {}
    for each in queries:
        for name, run in session.execute(each):
            if _is_named(run, wanted):
                matches.setdefault(name, []).append(run)
    lacking = [name for name in names or () if name not in matches]
    if lacking or not matches:
        whose = f" of resonator {some(lacking)}" * bool(lacking)
        raise FleetError(
            f"No run{whose} that is {'left out' if left_out else 'in use'} matches {wanted!r}. Give its "
            "number in `venom-fleet list runs`, its file, or its line, as in 980nm. Nothing was changed."
        )
    chosen = {}
    for name in sorted(matches, key=natural_order):
        chosen[name], *others = [run for run in matches[name] if not run.earlier] or matches[name]
        if others:
            listed = some([f"{run.id} ({run.source})" for run in (chosen[name], *others)])
            raise FleetError(
                f"Resonator {name!r} has several runs that match {wanted!r}: {listed}. Give the number of "
                "one. Nothing was changed."
            )
    return chosen


def _is_named(run: Run, wanted: str) -> bool:
    if wanted in (str(run.id), run.source, PurePosixPath(run.source).name):
        return True
    if not (line := _LINE.fullmatch(wanted)) or len(run.lines_ev) != 1 or not (value := float(line[1])):
        return False
    energy_ev = {"nm": HC_EV_NM / value, "ev": value, "kev": 1e3 * value}[line[2].lower()]
    return abs(energy_ev / run.lines_ev[0] - 1) < _SAME_LINE
