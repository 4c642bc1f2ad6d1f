"""Measuring the runs that have come since each resonator was last trained, and recording the verdicts."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

from sqlalchemy import select

from ....model.calibration.drift import DriftLimits
from ....model.recipe import Recipe
from ...catalog.calibrations import Calibration, Deployment, StoredModel
from ...catalog.detectors import Cooldown
from ...catalog.laser_sets import Span, span_columns
from ...catalog.nights import DRIFT_VERDICTS, Drift, DriftVerdict
from ...catalog.runs import Run
from ...cluster.runner import Cluster
from ...cluster.task import Failure
from ...home import Home
from ...store import RunRef
from ..workload import DRIFT_CHECK_S
from .measuring import Baseline, DriftTask, Measurement, measure_drift
from .resonators import ResonatorRuns, load_resonators, with_later_runs
from .superseding import supersede, supersede_outdated


@dataclass
class Survey:
    night_id: int | None = None
    measured: set[int] = field(default_factory=set)  # by `Resonator.id`
    drifted: set[int] = field(default_factory=set)
    superseded: int = 0  # runs
    unmeasurable: dict[str, str] = field(default_factory=dict)  # by name; they are measured again next time
    # By `Resonator.id`, those whose training would mix runs from both sides of a drift, or might.
    lacking_runs: set[int] = field(default_factory=set)
    unchecked: dict[int, Failure] = field(default_factory=dict)

    def count(self, resonator: ResonatorRuns, drift: Drift) -> None:
        self.measured.add(resonator.id)
        if drift.verdict in DRIFT_VERDICTS:
            self.drifted.add(resonator.id)


class _Question(NamedTuple):
    """What is to be measured of one resonator. The runs are as in `DriftTask`."""

    resonator: ResonatorRuns
    latest: list[Run]
    earlier: list[list[Run]]


def survey_drift(
    home: Home,
    cooldown: Cooldown,
    recipe: Recipe,
    cluster: Callable[[float], Cluster],
    names: Sequence[str] | None = None,
    night_id: int | None = None,
) -> Survey:
    """Measure, then supersede. `cluster` is called only if there is something to measure."""
    survey, ids = Survey(night_id), with_later_runs(home, cooldown, names)
    if not ids:
        return survey

    def new_runs(resonator: ResonatorRuns) -> list[_Question]:
        return [
            _Question(resonator, resonator.runs_to_measure, resonator.passed_over)
        ] * resonator.needs_measuring

    for question, result in _answers(home, cooldown, recipe, cluster, ids, new_runs):
        resonator = question.resonator
        if isinstance(result, Failure):
            survey.unmeasurable[resonator.name] = result.message
            if not resonator.was_replaced:
                survey.unchecked[resonator.id] = result
            continue
        measurement, strays = result
        with home.session() as session:
            supersede(session, [run.id for run in resonator.current if run.checksum in strays], sound=True)
            if measurement:
                session.add(drift := _drift(question, measurement, night_id, resonator.current[-1].id))
                survey.count(resonator, drift)
        survey.superseded += len(strays)

    for resonators in load_resonators(home, cooldown, ids):
        survey.lacking_runs |= {resonator.id for resonator in resonators if resonator.lacks_runs}
        with home.session() as session:
            survey.superseded += supersede_outdated(session, resonators)
    return survey


def measure_checks(
    home: Home,
    cooldown: Cooldown,
    recipe: Recipe,
    cluster: Callable[[float], Cluster],
    survey: Survey,
) -> None:
    """After training: have the deployed models read the check lasers that waited for them."""
    later = (
        select(Run.resonator_id)
        .join(
            Deployment,
            (Deployment.resonator_id == Run.resonator_id) & (Deployment.cooldown_id == Run.cooldown_id),
        )
        .join(Calibration, Calibration.id == Deployment.calibration_id)
        .where(Run.cooldown_id == cooldown.id, Run.earlier, Run.start_unix_s > Calibration.end_unix_s)
    )
    with home.session() as session:
        ids = session.scalars(later.distinct()).all()

    def oldest_check(resonator: ResonatorRuns) -> list[_Question]:
        return [_Question(resonator, runs, []) for runs in resonator.unmeasured_checks[:1]]

    # One check of each resonator at a time, so that its latest has the last word on whether it is stale.
    while ids:
        answers, ids = _answers(home, cooldown, recipe, cluster, ids, oldest_check), []
        for question, result in answers:
            resonator = question.resonator
            if isinstance(result, Failure):
                survey.unmeasurable[resonator.name] = result.message
            elif result[0]:
                with home.session() as session:
                    session.add(drift := _drift(question, result[0], survey.night_id, resonator.runs[-1].id))
                    if drift.verdict in (
                        DriftVerdict.DRIFTED,
                        DriftVerdict.NEW_LINE,
                    ):  # It is never trained on.
                        drift.verdict = DriftVerdict.NEEDS_RUNS if drift.severity > 1 else DriftVerdict.STEADY
                survey.count(resonator, drift)
                ids += [resonator.id] * (len(resonator.unmeasured_checks) > 1)


def _answers(
    home: Home,
    cooldown: Cooldown,
    recipe: Recipe,
    cluster: Callable[[float], Cluster],
    ids: Sequence[int],
    ask: Callable[[ResonatorRuns], list[_Question]],
) -> Iterator[tuple[_Question, tuple[Measurement | None, set[str]] | Failure]]:
    """`ask` gives a resonator's question, if it has one."""
    in_flight: dict[int, _Question] = {}

    def tasks() -> Iterator[DriftTask]:
        for resonators in load_resonators(home, cooldown, ids):
            questions = [question for resonator in resonators for question in ask(resonator)]
            in_flight.update((question.resonator.id, question) for question in questions)
            yield from _tasks(home, questions, recipe)

    waiting = tasks()
    if first := next(waiting, None):
        with closing(
            cluster(DRIFT_CHECK_S * len(ids)).map(measure_drift, chain([first], waiting))
        ) as results:
            for task, result in results:
                yield in_flight.pop(task.resonator_id), result


def _tasks(home: Home, questions: Sequence[_Question], recipe: Recipe) -> Iterator[DriftTask]:
    settings = home.settings.nightly
    limits = DriftLimits(
        settings.max_gain_shift,
        settings.max_r_loss,
        settings.max_operating_point_shift,
        settings.drift_sigmas,
    )
    models = [model.id for question in questions if (model := question.resonator.deployed)]
    with home.session() as session:
        stored = session.scalars(select(StoredModel).where(StoredModel.calibration_id.in_(models)))
        contents = {model.calibration_id: model.content for model in stored}

    def refs(resonator: ResonatorRuns, runs: Sequence[Run]) -> list[RunRef]:
        return [run.ref for run in (*runs, *resonator.sweeps)]

    for resonator, latest, earlier in questions:
        model = resonator.deployed
        yield DriftTask(
            resonator.id,
            home.pulse_dir,
            model
            and Baseline(
                contents.get(model.id, b""), model.validation_fraction, refs(resonator, resonator.model_runs)
            ),
            refs(resonator, latest),
            [refs(resonator, delivery) for delivery in earlier],
            limits,
            recipe,
        )


def _drift(question: _Question, measurement: Measurement, night_id: int | None, last_run_id: int) -> Drift:
    resonator, runs = question.resonator, question.latest
    drift = Drift(
        cooldown_id=runs[0].cooldown_id,
        night_id=night_id,
        resonator_id=resonator.id,
        calibration_id=resonator.deployed and resonator.deployed.id,
        run_ids=[run.id for run in runs],
        last_run_id=last_run_id,
        **span_columns(Span.of(runs)),
    )
    change, obstacle = measurement.change, measurement.obstacle
    drift.severity, drift.detail, drift.pulses = (
        measurement.severity,
        measurement.detail,
        change.pulses if change else 0,
    )
    if change is None or measurement.severity > 1:
        drift.verdict = DriftVerdict.NEEDS_RUNS if obstacle else DriftVerdict.DRIFTED
        drift.detail += f". The new runs cannot give a model: {obstacle}" if obstacle else ""
    elif change.new_lines_ev:
        drift.verdict = DriftVerdict.NEW_LINE
    else:
        drift.verdict = DriftVerdict.STEADY if change.lines else DriftVerdict.UNMEASURED
    for name in ("gain_shift", "gain_error", "r", "r_ratio", "operating_point_shift"):
        value = getattr(change, name, math.nan)
        setattr(drift, name, value if math.isfinite(value) else None)
    return drift
