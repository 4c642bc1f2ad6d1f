"""Measuring each deployed model on the pulses that came after it, and recording the verdicts."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain

from ...model.calibration.drift import Limits
from ...model.recipe import Recipe
from ..catalog.detectors import Cooldown
from ..catalog.models import stored_contents
from ..catalog.nights import Drift, DriftVerdict, Night
from ..cluster.runner import Cluster
from ..cluster.task import Failure
from ..home import Home
from ..store import Kind
from .measuring import DriftTask, Measurement, measure_drift
from .resonators import load_resonators


@dataclass(frozen=True)
class Survey:
    measured: int
    failures: dict[str, str]  # by resonator; they are measured again next time


def survey_drift(
    home: Home, cooldown: Cooldown, night: Night, recipe: Recipe, cluster: Callable[[], Cluster]
) -> Survey:
    """`cluster` is called only if there is something to measure."""
    settings = home.settings.nightly
    limits = Limits(
        settings.max_gain_shift,
        settings.max_r_loss,
        settings.max_operating_point_shift,
        settings.drift_sigmas,
    )
    in_flight: dict[int, tuple[str, Drift]] = {}

    def tasks() -> Iterator[DriftTask]:
        for resonators in load_resonators(home, cooldown):
            due = [
                (resonator, resonator.deployed, runs)
                for resonator in resonators
                if resonator.deployed and (runs := resonator.runs_to_measure())
            ]
            with home.session() as session:
                contents = dict(stored_contents(session, [model.id for _, model, _ in due]))
            for resonator, model, runs in due:
                drift = Drift(night_id=night.id, resonator_id=resonator.id, calibration_id=model.id)
                drift.run_ids, drift.last_run_id = [run.id for run in runs], resonator.current[-1].id
                in_flight[resonator.id] = resonator.name, drift
                before = [
                    run.ref
                    for run in resonator.runs
                    if run.kind == Kind.PULSES and run.checksum in model.run_checksums
                ]
                after = [run.ref for run in runs]
                yield DriftTask(
                    resonator.id,
                    home.pulse_dir,
                    contents[model.id],
                    model.validation_fraction,
                    before,
                    after,
                    limits,
                    recipe,
                )

    measured, failures, waiting = 0, {}, tasks()
    if first := next(waiting, None):
        with closing(cluster().map(measure_drift, chain([first], waiting))) as results:
            for task, result in results:
                name, drift = in_flight.pop(task.resonator_id)
                if isinstance(result, Failure):
                    failures[name] = result.message
                    continue
                with home.session() as session:
                    session.add(_filled(drift, result))
                measured += 1
    return Survey(measured, failures)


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
