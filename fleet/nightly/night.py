"""`nightly`, from the inbox to the notification."""

import logging
import math
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from sqlalchemy import select, update

from ...model.recipe import Recipe
from ..catalog.base import now
from ..catalog.calibrations import Calibration
from ..catalog.detectors import Array, Cooldown, Resonator, find_array, find_cooldown
from ..catalog.jobs import Outcome
from ..catalog.nights import Night
from ..catalog.summary import Tally
from ..deployment.export import export as export_images
from ..deployment.export import is_exported
from ..errors import FleetError, hide_passwords
from ..home import Home
from ..jobs import exclusive
from ..outcomes import Decision, State
from ..queries.status import resonator_statuses
from ..recalibration.drift.survey import Survey, survey_drift
from ..recalibration.job import Progress, Recalibration, cluster_on_demand, run_job
from ..recalibration.request import Request
from ..registry.names import safe_array_name
from ..report import write_report
from ..settings import Settings
from ..settings.sections import NightlySettings
from .inbox import take_in
from .notification import notify as run_notification
from .plan import Item, plan_night
from .summary import NightSummary, Result, Retrained
from .usual_recipe import usual_request

AnyPath = str | os.PathLike[str]

log = logging.getLogger(__name__)


def nightly(
    home: Home,
    cooldown: int | None = None,
    array: str | None = None,
    *,
    inbox: AnyPath | None = None,
    out: AnyPath | None = None,
    recipe: Recipe | AnyPath | None = None,
    shared_backbone: bool | None = None,
    budget_s: float | None = None,
    export: bool | None = None,
    targets: Sequence[str] | None = None,
    report: bool | None = None,
    notify: str | None = None,
    progress: Progress = lambda done, total: None,
) -> NightSummary:
    """Ingest the inbox, measure drift, retrain what needs it, export, report and notify.

    What is not given comes from the `[nightly]` settings. A step that fails is listed in the summary's
    `failures`, and the later steps still do what they can.
    """
    settings = home.settings.nightly.overridden(
        inbox=inbox,
        out=out,
        budget_s=budget_s,
        export=export,
        targets=targets or None,
        report=report,
        notify=notify,
    )
    deadline = time.monotonic() + (math.inf if settings.budget_s is None else settings.budget_s)
    summary, own = NightSummary(array=array), ""
    with _step(summary):
        own = _subfolder(home, array)
    folder = home.path / settings.out.expanduser() / ("" if out else own)
    with ExitStack() as locks, _reported(summary, home.path, folder, settings), _step(summary):
        if summary.failures:
            return summary
        if not locks.enter_context(home.lock(f"nightly-{own}")):
            raise FleetError("Another nightly run of this home has not finished. Wait for it, or stop it.")
        with _step(summary):
            summary.manifests = take_in(home, _inbox(home, settings, "" if inbox else own), cooldown, array)
        with home.session() as session:
            if session.scalar(select(Array.id).limit(1)) is None:  # still waiting for its first delivery
                return summary
            found = find_cooldown(session, cooldown, array)
        summary.array, summary.cooldown = found.array.name, found.number
        with _step(summary), exclusive(home, found):
            request = usual_request(home, found, recipe, shared_backbone)
            _retrain(home, found, request, deadline, summary, progress)
        _deliver(home, found, folder, settings, summary)
    return summary


def unopened(home: Path, error: FleetError, out: Path | None, notify: str | None) -> NightSummary:
    """The night of a home that cannot be opened, of which somebody must hear all the more."""
    settings = NightlySettings()
    with suppress(FleetError):
        settings = Settings.read(home).nightly
    settings = settings.overridden(out=out, notify=notify)
    summary = NightSummary(failures=[hide_passwords(str(error))])
    with _reported(summary, home, home / settings.out.expanduser(), settings):
        return summary


def _subfolder(home: Home, array: str | None) -> str:
    """Where a home has several arrays, each has its own part of the inbox and of the results."""
    with home.session() as session:
        names = set(session.scalars(select(Array.name)))
        if array is None and len(names) > 1:
            find_array(session)  # refuses, naming them
    return safe_array_name(array) if array is not None and names - {array} else ""


@contextmanager
def _reported(summary: NightSummary, home: Path, folder: Path, settings: NightlySettings) -> Iterator[None]:
    """Write the summary and run the notification however the block ends."""

    def write() -> None:
        summary.conclude()
        with _step(summary):
            summary.write(folder)
        summary.conclude()

    try:
        yield
    except KeyboardInterrupt:
        summary.failures.append("Interrupted. What had finished is kept, and the next run does the rest.")
        raise
    finally:
        write()
        if settings.notify:
            with _step(summary):
                run_notification(settings.notify, summary, home, settings.notify_timeout_s)
            write()


@contextmanager
def _step(summary: NightSummary) -> Iterator[None]:
    """Nobody is watching, so even a bug must end in the summary and the notification."""
    try:
        yield
    except Exception as error:
        expected = isinstance(error, FleetError | OSError)
        if not expected:
            log.exception("This is a bug of venom-fleet. Please report it.")
        message = hide_passwords(str(error) if expected else f"{type(error).__name__}: {error}")
        if message not in summary.failures:
            summary.failures.append(message)


def _inbox(home: Home, settings: NightlySettings, subfolder: str) -> Path:
    inbox = home.path / settings.inbox.expanduser()
    if settings.inbox == NightlySettings().inbox:
        inbox.mkdir(exist_ok=True)
    if not inbox.is_dir():
        raise FleetError(f"The inbox {inbox} is not a folder. Is it mounted?")
    return (inbox / subfolder).resolve()


def _retrain(
    home: Home,
    cooldown: Cooldown,
    request: Request,
    deadline: float,
    summary: NightSummary,
    progress: Progress,
) -> None:
    with home.session() as session:
        session.add(night := Night(cooldown_id=cooldown.id, started_at=summary.started_at))
    with cluster_on_demand(home) as cluster:
        survey = survey_drift(home, cooldown, request.recipe, cluster, night_id=night.id)
        _note_survey(summary, survey)
        items = plan_night(home, cooldown, request)
        left_s = None if deadline == math.inf else max(deadline - time.monotonic(), 0)
        request = replace(request, resonators=[item.id for item in items], budget_s=left_s)
        job = run_job(home, cooldown, request, progress, lambda: survey)
        _note_survey(summary, survey)
    with home.session() as session:
        session.execute(update(Night).filter_by(id=night.id).values(job_id=job.job_id, finished_at=now()))
    summary.job_id, summary.retrained = job.job_id, _results(home, items, job)
    if job.registry_error:
        summary.failures.append(f"{job.registry_error} The models are safe, and the next run registers them.")


def _note_survey(summary: NightSummary, survey: Survey) -> None:
    summary.measured, summary.drifted = len(survey.measured), len(survey.drifted)
    summary.unmeasurable, summary.superseded_runs = survey.unmeasurable, survey.superseded


def _results(home: Home, items: list[Item], job: Recalibration) -> list[Retrained]:
    query = (
        select(
            Resonator.name, Outcome.state, Outcome.detail, Calibration.decision, Calibration.decision_reason
        )
        .join(Outcome, Outcome.resonator_id == Resonator.id)
        .outerjoin(Calibration, Calibration.id == Outcome.calibration_id)
        .where(Outcome.job_id == job.job_id, ~Outcome.earlier)
        .order_by(Outcome.id)
    )
    results = {}
    with home.session() as session:
        for name, state, detail, decision, reason in session.execute(query):
            if decision is None:
                results[name] = Result.ERROR if state == State.ERROR else Result.FLAGGED, detail
            else:
                results[name] = Result.DEPLOYED if decision == Decision.DEPLOYED else Result.REFUSED, reason
    untrained = (Result.DEFERRED, "the time budget ran out") if job.deferred else (Result.UNCHANGED, "")
    return [Retrained(item.id, item.cause, item.detail, *results.get(item.id, untrained)) for item in items]


def _deliver(
    home: Home, cooldown: Cooldown, folder: Path, settings: NightlySettings, summary: NightSummary
) -> None:
    number, array = cooldown.number, cooldown.array.name
    with home.session() as session:
        statuses = resonator_statuses(session, cooldown)
    summary.resonators = Tally.of(statuses)
    summary.needs_attention = {status.id: status.stale for status in statuses if status.stale}
    if settings.export and any(status.calibration_id and not status.masked for status in statuses):
        for target in dict.fromkeys(settings.targets):
            with _step(summary):
                if not is_exported(home, number, folder / target, array, target):
                    export_images(home, number, folder / target, array, target=target)
                    summary.exported = True
                summary.exports[target] = folder / target
                summary.export = summary.export or folder / target
    if settings.report:
        with _step(summary):
            summary.report = write_report(home, number, folder / "report", array)
