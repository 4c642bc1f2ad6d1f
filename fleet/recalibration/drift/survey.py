"""Measuring the runs that have come since each resonator was last trained, and recording the verdicts."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain

from sqlalchemy import select

from ....model.calibration.drift import DriftLimits
from ....model.recipe import Recipe
from ...catalog.calibrations import StoredModel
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
    measured: int = 0
    drifted: int = 0  # of those
    superseded: int = 0  # runs
    unmeasurable: dict[str, str] = field(default_factory=dict)  # by name; they are measured again next time
    # By `Resonator.id`, those whose training would mix runs from both sides of a drift, or might.
    lacking_runs: set[int] = field(default_factory=set)
    unchecked: dict[int, Failure] = field(default_factory=dict)


def survey_drift(
    home: Home,
    cooldown: Cooldown,
    recipe: Recipe,
    cluster: Callable[[float], Cluster],
    names: Sequence[str] | None = None,
    night_id: int | None = None,
) -> Survey:
    """Measure, then supersede. `cluster` is called only if there is something to measure."""
    survey, ids = Survey(), with_later_runs(home, cooldown, names)
    if not ids:
        return survey
    in_flight: dict[int, ResonatorRuns] = {}

    def tasks() -> Iterator[DriftTask]:
        for resonators in load_resonators(home, cooldown, ids):
            due = [resonator for resonator in resonators if resonator.needs_measuring]
            in_flight.update((resonator.id, resonator) for resonator in due)
            yield from _tasks(home, due, recipe)

    waiting = tasks()
    if first := next(waiting, None):
        with closing(
            cluster(DRIFT_CHECK_S * len(ids)).map(measure_drift, chain([first], waiting))
        ) as results:
            for task, result in results:
                resonator = in_flight.pop(task.resonator_id)
                if isinstance(result, Failure):
                    survey.unmeasurable[resonator.name] = result.message
                    if not resonator.was_replaced:
                        survey.unchecked[resonator.id] = result
                    continue
                measurement, strays = result
                with home.session() as session:
                    supersede(
                        session, [run.id for run in resonator.current if run.checksum in strays], sound=True
                    )
                    if measurement and resonator.deployed:
                        dates = span_columns(Span.of(resonator.runs_to_measure))
                        drift = Drift(
                            cooldown_id=cooldown.id, night_id=night_id, resonator_id=resonator.id, **dates
                        )
                        drift.calibration_id, drift.last_run_id = (
                            resonator.deployed.id,
                            resonator.current[-1].id,
                        )
                        drift.run_ids = [run.id for run in resonator.runs_to_measure]
                        session.add(_filled(drift, measurement))
                        survey.drifted += drift.verdict in DRIFT_VERDICTS
                survey.measured += measurement is not None
                survey.superseded += len(strays)

    for resonators in load_resonators(home, cooldown, ids):
        survey.lacking_runs |= {resonator.id for resonator in resonators if resonator.lacks_runs}
        with home.session() as session:
            survey.superseded += supersede_outdated(session, resonators)
    return survey


def _tasks(home: Home, resonators: Sequence[ResonatorRuns], recipe: Recipe) -> Iterator[DriftTask]:
    settings = home.settings.nightly
    limits = DriftLimits(
        settings.max_gain_shift,
        settings.max_r_loss,
        settings.max_operating_point_shift,
        settings.drift_sigmas,
    )
    models = [resonator.deployed.id for resonator in resonators if resonator.deployed]
    with home.session() as session:
        stored = session.scalars(select(StoredModel).where(StoredModel.calibration_id.in_(models)))
        contents = {model.calibration_id: model.content for model in stored}

    def refs(resonator: ResonatorRuns, runs: Sequence[Run]) -> list[RunRef]:
        return [run.ref for run in (*runs, *resonator.sweeps)]

    for resonator in resonators:
        model = resonator.deployed
        yield DriftTask(
            resonator.id,
            home.pulse_dir,
            model
            and Baseline(
                contents.get(model.id, b""), model.validation_fraction, refs(resonator, resonator.model_runs)
            ),
            refs(resonator, resonator.runs_to_measure),
            [refs(resonator, delivery) for delivery in resonator.passed_over],
            limits,
            recipe,
        )


def _filled(drift: Drift, measurement: Measurement) -> Drift:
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
