"""`recalibrate`, from the plan to the summary."""

import functools
import logging
import math
import os
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, dataclass

from sqlalchemy import select, update

from ...model.outcome import Flagged, Reason
from ...model.recipe import Recipe
from ..catalog.detectors import Cooldown, as_names, find_cooldown
from ..catalog.jobs import Job, JobKind, Outcome
from ..catalog.summary import JobTally, Tally, summarise_job
from ..cluster.runner import Cluster
from ..cluster.task import Failure
from ..errors import UnavailableError
from ..home import Home
from ..jobs import exclusive, interrupted_job, new_job, running
from ..outcomes import State
from ..queries.status import resonator_statuses
from ..registry.publishing import Publisher
from ..settings.recipes import for_count_rate, for_readout, read_recipe, recipe_name, require_backend
from .costs import Costs
from .drift.survey import Survey, measure_checks, survey_drift
from .full_weights import deploy_full_weights
from .plan import Plan, batches, make_plan
from .recording import Recorder
from .request import Request
from .shared_parts import SharedParts
from .tasks import Provenance, make_tasks, shapes_in_need_of_prior
from .usual_job import usual_job, with_usual_count_rate, with_usual_readout
from .worker import (
    Attempt,
    DamagedModel,
    ResonatorTask,
    compile_count_rate_kernels,
    compile_kernels,
    train_resonator,
)
from .workload import training_work_s

Progress = Callable[[int, int], None]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recalibration:
    array: str
    cooldown: int
    job_id: int | None  # None, like `job`, where there was nothing to do
    job: JobTally | None
    summary: Tally  # where all the resonators that were asked for now stand, trained this time or not
    up_to_date: int
    held: int  # masked or pinned
    lacking_runs: int  # drifted, and not trained until they have a full set of new runs
    superseded_runs: int  # from before a drift, or taken again
    deferred: int  # left for the next job by the time budget
    waiting_for_space: int  # on the shared backbone, though full weights would serve them better
    registry_error: str | None  # why MLflow lags behind the catalog; the next job sends the rest
    costs: Costs
    # Sets of lasers from before a resonator's latest, which serve the data of their own time.
    earlier_calibrated: int = 0
    earlier_failed: int = 0

    @property
    def complete(self) -> bool:
        """No resonator is in error or left with a stale model, and at least one is calibrated."""
        return not (self.summary.errors or self.summary.stale) and self.summary.calibrated > 0


def recalibrate(
    home: Home,
    cooldown: int | None = None,
    array: str | None = None,
    *,
    recipe: Recipe | str | os.PathLike[str] = "fast",
    resonators: Sequence[str] | None = None,
    shared_backbone: bool = False,
    count_rate_hz: float | None = None,
    readout: str | None = None,
    force: bool = False,
    replace: bool = False,
    budget_s: float | None = None,
    progress: Progress = lambda done, total: None,
) -> Recalibration:
    """Train, gate and register each resonator whose runs or recipe have changed, or that ended in error.

    New runs are first checked for drift, and those from before one are superseded. Each full set of dated
    lasers gets a calibration of its own, and the latest is deployed.
    `recipe` is a name, a TOML file or a `Recipe`. `resonators` are trained in the order given, and none is
    begun after `budget_s`. `force` trains the unchanged ones too. `replace` deploys new models that pass the
    limits for a first model, even where they are worse than the deployed ones. `count_rate_hz` trains for
    light of up to that many photons a second on a resonator, and 0 for lone pulses. Without it, the rate
    is the recipe's, or else that of the deployed models. So is the `readout`: "gen3" models the stream as
    that board's low-pass leaves it, and "none" as it was recorded.
    """
    recipe = recipe if isinstance(recipe, Recipe) else read_recipe(recipe)
    recipe = for_readout(for_count_rate(recipe, count_rate_hz), readout)
    resonators = None if resonators is None else as_names(resonators)
    with home.session() as session:
        found = find_cooldown(session, cooldown, array)
    if count_rate_hz is None:
        recipe = with_usual_count_rate(recipe, usual_job(home, found))
    if readout is None:
        recipe = with_usual_readout(recipe, usual_job(home, found))
    request = Request(recipe, resonators, shared_backbone, force, replace, budget_s, home.settings.limits)
    with exclusive(home, found), cluster_on_demand(home) as cluster:
        check_drift = functools.partial(survey_drift, home, found, recipe, cluster, resonators)
        return run_job(home, found, request, progress, check_drift)


@contextmanager
def cluster_on_demand(home: Home) -> Iterator[Callable[[float], Cluster]]:
    """A call starts workers for so many core-seconds of work. A job within the block shares them."""
    with ExitStack() as stack:
        yield lambda work_s: stack.enter_context(Cluster.start(home.settings, work_s))


def run_job(
    home: Home,
    cooldown: Cooldown,
    request: Request,
    progress: Progress,
    check_drift: Callable[[], Survey],
) -> Recalibration:
    """`recalibrate` for a caller that holds `exclusive` itself."""
    deadline = time.monotonic() + (math.inf if request.budget_s is None else request.budget_s)
    costs, publisher = Costs(), Publisher(home)
    with costs.stage("drift"):
        survey = check_drift()
    with costs.stage("plan"):
        shared_parts = SharedParts.load(home, cooldown, request)
        with home.session() as session:
            cooldown = session.get_one(Cooldown, cooldown.id)
            array = cooldown.array.name
            job = interrupted_job(session, cooldown, request.key)
            plan = make_plan(session, cooldown, request, shared_parts.backbones, job, survey.lacking_runs)
    done = waiting = 0
    if plan.due or plan.earlier or job:
        require_backend(request.recipe, home.settings)
        with running(home, job or _new_job(cooldown, request)) as job:
            recorder = Recorder(home, job, request)
            done = _train(shared_parts, plan, survey, recorder, publisher, costs, deadline, progress)
            if request.shared_backbone:
                with costs.stage("reserves"):
                    waiting = deploy_full_weights(home, cooldown, job, request.recipe)
    with costs.stage("drift"), cluster_on_demand(home) as cluster:
        measure_checks(home, cooldown, request.recipe, cluster, survey)

    registry_error = None
    with costs.stage("publish"):
        try:
            publisher.finish()
        except UnavailableError as error:
            registry_error = str(error)
    costs.registry_s = publisher.cpu_s
    with home.session() as session:
        if job:
            session.execute(update(Job).filter_by(id=job.id).values(costs=asdict(costs)))
        statuses = resonator_statuses(session, cooldown)
        earlier = session.scalars(select(Outcome.state).filter_by(job_id=job and job.id, earlier=True)).all()
        return Recalibration(
            array=array,
            cooldown=cooldown.number,
            job_id=job and job.id,
            job=job and summarise_job(session, job),
            summary=Tally.of([status for status in statuses if status.id in plan.scope], among=statuses),
            up_to_date=plan.up_to_date,
            held=plan.held,
            lacking_runs=plan.lacking_runs,
            superseded_runs=survey.superseded,
            deferred=plan.size - done,
            waiting_for_space=waiting,
            registry_error=registry_error,
            costs=costs,
            earlier_calibrated=earlier.count(State.CALIBRATED),
            earlier_failed=len(earlier) - earlier.count(State.CALIBRATED),
        )


def _new_job(cooldown: Cooldown, request: Request) -> Job:
    return new_job(
        cooldown,
        JobKind.RECALIBRATE,
        request=request.key,
        recipe_name=recipe_name(request.recipe),
        recipe=request.recipe.model_dump(mode="json"),
        shared_backbone=request.shared_backbone,
    )


def _train(
    shared_parts: SharedParts,
    plan: Plan,
    survey: Survey,
    recorder: Recorder,
    publisher: Publisher,
    costs: Costs,
    deadline: float,
    progress: Progress,
) -> int:
    """Returns how many outcomes it gave."""
    recipe = shared_parts.request.recipe
    silent = [key for key, shape in plan.due.items() if shape is None]
    no_pulses = Attempt(Flagged(Reason.NO_PULSES, "No pulse run has been ingested."), 0.0)
    for batch in batches(silent):
        recorder.record([(provenance, no_pulses) for _, provenance in make_tasks(shared_parts, batch)])
    unchecked = [key for key, shape in plan.due.items() if shape and key in survey.unchecked]
    for _, provenance in make_tasks(shared_parts, unchecked):
        recorder.record_unchecked(provenance, survey.unchecked[provenance.resonator_id])
    ready = [key for key, shape in plan.due.items() if shape and key not in survey.unchecked]
    done = len(plan.due) - len(ready)
    if not (ready or plan.earlier) or time.monotonic() >= deadline:
        return done

    if recorder.job.id == 1:
        log.info("If this install has not yet compiled its kernel, that takes up to a minute.")
    lacking_prior = shapes_in_need_of_prior(shared_parts, plan)
    with ExitStack() as stack:
        with costs.stage("start"):
            work_s = training_work_s(shared_parts, plan, lacking_prior)
            cluster = stack.enter_context(Cluster.start(shared_parts.home.settings, work_s))
        stack.enter_context(publisher.meanwhile())
        compile_all = compile_count_rate_kernels if recipe.count_rate_hz else compile_kernels
        with costs.stage("geometry", cluster.usage), cluster.once_per_node(compile_all):
            shared_parts.measure_geometries(cluster)
            shared_parts.measure_wander(
                cluster, shared_parts.members if plan.earlier else {*plan.due.values()}
            )
        with costs.stage("prior", cluster.usage):
            shared_parts.train_priors(cluster, recorder.job, lacking_prior)
        progress(done, plan.size)
        for ids, earlier in [(ready, None), *((list(each), each) for each in plan.earlier)]:
            results = _attempts(shared_parts, cluster, ids, earlier, deadline)
            with costs.stage("calibrate", cluster.usage), closing(results):
                for attempts in results:
                    recorder.record(attempts)
                    for _ in attempts:
                        done += 1
                        progress(done, plan.size)
        costs.ray_s = cluster.overhead_s()
        with costs.stage("stop"):
            stack.close()
    return done


def _attempts(
    shared_parts: SharedParts,
    cluster: Cluster,
    resonator_ids: Sequence[int],
    earlier: Mapping[int, Sequence[int]] | None,
    deadline: float,
) -> Generator[list[tuple[Provenance, Attempt | Failure]]]:
    """The workers' results, as many at a time as have arrived."""
    in_flight: dict[int, Provenance] = {}

    def tasks(ids: Sequence[int], check_models: bool) -> Iterator[ResonatorTask]:
        for task, provenance in make_tasks(shared_parts, ids, check_models, earlier):
            if time.monotonic() >= deadline:
                return
            in_flight[task.resonator_id] = provenance
            yield task

    gpu = not shared_parts.request.recipe.fused
    for check_models in (False, True):
        with closing(
            cluster.map_in_groups(train_resonator, tasks(resonator_ids, check_models), gpu=gpu)
        ) as results:
            for group in results:
                yield [
                    (in_flight.pop(task.resonator_id), result)
                    for task, result in group
                    if not isinstance(result, DamagedModel)
                ]
        if not (resonator_ids := sorted(in_flight)):  # Those that are left had a damaged model.
            return
