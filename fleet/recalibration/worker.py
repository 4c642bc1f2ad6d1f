"""What runs in the workers: pure functions from stored runs and a recipe to a result."""

import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import count, islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...firmware_export.stock.fitting import stock_r
from ...model.calibration.calibrate import Calibrated, calibrate, training_set_for
from ...model.calibration.comparison import Comparison, at_models_tone, compare
from ...model.calibration.count_rate import PulseEdge, measure_edge
from ...model.calibration.run_gains import learn_wander
from ...model.calibration.run_review import run_heights
from ...model.calibration.scoring import Score
from ...model.calibration.selection import Selection, select
from ...model.calibration.shared_backbone import calibrate_on_backbone
from ...model.crowding.rate_curve import RatePoint
from ...model.front_end.geometry import Geometry, Timing, measure_timing
from ...model.measuring.verdicts import Limits
from ...model.network.weights import Weights
from ...model.outcome import Flagged
from ...model.pulses import Pulses
from ...model.readout.setup import Readout
from ...model.recipe import FAST, Recipe
from ...model.training.fitting import Training
from ...model.training.prior import train_prior
from ...model.training.trainer import TrainingSet
from ..catalog.artifact import decode, encode
from ..catalog.pictures import from_records
from ..errors import FleetError
from ..outcomes import Start
from ..store import RunRef
from ..store.loading import load_pulses
from ..store.readouts import CAPTURE_NOTE, needs_readout, readout_of

Finding = TypeVar("Finding")

_READ_AHEAD = 2

log = logging.getLogger(__name__)


def compile_kernels(count_rate: bool = False) -> Calibrated | Flagged:
    """Calibrate a toy resonator, so that Numba's cache holds all that a real one will need."""
    rng, sample = np.random.default_rng(0), np.arange(160) - 60
    energy_ev = np.repeat([1.0, 2.0], 40)
    pulse = np.exp(-sample.clip(0) / 15) * (sample >= 0)
    traces = np.einsum("n,t,s->nts", energy_ev, pulse, [800, 600]) + rng.normal(0, 30, (80, 160, 2))
    recipe = FAST.with_settings({"training": {"pulses": 64, "warm_pulses": 64, "escalate": False}})
    recipe = recipe.with_settings({"count_rate_hz": 1e4 if count_rate else None})
    return calibrate(Pulses(traces.astype(np.int16), energy_ev, np.zeros(80, int), 1e6), recipe)


def compile_count_rate_kernels() -> Calibrated | Flagged:
    return compile_kernels(count_rate=True)


@dataclass(frozen=True)
class Sample:
    """Resonators that stand for the array. The first `size` that prove usable are taken."""

    pulse_dir: Path
    candidates: dict[str, tuple[RunRef, ...]]
    size: int
    recipe: Recipe
    limits: Limits = field(default_factory=Limits)

    def survey(self, examine: Callable[[Pulses], Finding | Flagged | None]) -> dict[str, Finding]:
        """Threads read and check the next few meanwhile, since nothing else can run until this is done."""
        findings: dict[str, Finding] = {}
        waiting, loading = iter(self.candidates.items()), deque()
        with ThreadPoolExecutor(_READ_AHEAD) as readers:
            while len(findings) < self.size:
                for name, runs in islice(
                    waiting, min(_READ_AHEAD + 1, self.size - len(findings)) - len(loading)
                ):
                    loading.append(
                        (name, readers.submit(load_pulses, self.pulse_dir, runs, readout=self.recipe.readout))
                    )
                if not loading:
                    break
                name, loaded = loading.popleft()
                try:
                    pulses = loaded.result()
                    finding = pulses if isinstance(pulses, Flagged) else examine(pulses)
                except Exception:  # Its own task will meet this fault again, and report it.
                    log.exception("Resonator %s is left out of the sample.", name)
                    continue
                if finding is not None and not isinstance(finding, Flagged):
                    findings[name] = finding
        return findings


def sample_timings(sample: Sample) -> list[Timing]:
    fraction = sample.recipe.validation_fraction
    return list(sample.survey(lambda pulses: measure_timing(pulses, pulses.sides(fraction)[0])).values())


def sample_wander(sample: Sample) -> float | None:
    heights = sample.survey(lambda pulses: run_heights(pulses, sample.recipe, sample.limits) or None)
    return learn_wander(list(heights.values()), sample.limits)


def sample_edges(sample: Sample) -> list[PulseEdge]:
    fraction = sample.recipe.validation_fraction
    return list(sample.survey(lambda pulses: measure_edge(pulses.split(fraction)[0])).values())


@dataclass(frozen=True)
class PriorTask:
    sample: Sample
    geometry: Geometry
    fewest: int
    shared: bool
    wander: float | None = None


def fit_prior(task: PriorTask) -> tuple[list[str], Weights] | None:
    """The members and the weights trained on them; None if too few are usable."""
    recipe, streams = task.sample.recipe, count()

    def training_set(pulses: Pulses) -> TrainingSet | Flagged:
        selection = select(pulses, recipe, task.geometry, task.sample.limits, wander=task.wander)
        return (
            selection
            if isinstance(selection, Flagged)
            else training_set_for(selection, recipe, next(streams))
        )

    members = task.sample.survey(training_set)
    if len(members) < task.fewest:
        return None
    return list(members), train_prior(list(members.values()), recipe, task.shared)


@dataclass(frozen=True)
class DeployedModel:
    """The deployed model, for a new one to be compared with."""

    content: bytes
    validation_fraction: float
    compare_on_all: bool
    stale: bool = False


@dataclass(frozen=True, kw_only=True)
class TrainingTask:
    recipe: Recipe
    geometry: Geometry | None = None
    start: Start = Start.COLD
    start_content: bytes | None = None  # encoded: its own `Calibrated`, or the array's `Weights`
    incumbent: DeployedModel | None = None
    limits: Limits = field(default_factory=Limits)
    accept: bool = False  # A person has accepted these runs in spite of their flag.
    wander: float | None = None  # of the array's gain from run to run
    readout: Readout | None = None  # to be recorded with the model
    notes: tuple[str, ...] = ()  # and these


@dataclass(frozen=True, kw_only=True)
class ResonatorTask(TrainingTask):
    resonator_id: int
    pulse_dir: Path
    runs: Sequence[RunRef]


@dataclass(frozen=True)
class Candidate:
    """A new model, encoded here so that the driver need only store it."""

    content: bytes
    score: Score
    filter_score: Score
    training: Training
    comparison: Comparison | None  # of the estimators that each model is observed with
    # Of the networks, where the new one trails its filter and would replace a sound one on the board.
    network_comparison: Comparison | None
    notes: tuple[str, ...]
    rate_curve: tuple[RatePoint, ...] | None
    scale_error: float | None
    best_estimator: str
    best_score: Score
    stock_r: float | None = None  # of the best taps for a stock Gen3 board


@dataclass(frozen=True)
class Attempt:
    result: Candidate | Flagged
    worker_s: float
    # Where the result is an adapter that loses too much: full weights, and the share of R that is lost.
    reserve: Candidate | None = None
    reserve_gain: float | None = None
    picture: dict[str, Any] | None = None  # of the records, where they were flagged
    withheld: Candidate | None = None  # trained on every run, in spite of a verdict on one


@dataclass(frozen=True)
class DamagedModel:
    """In place of an attempt: the task holds an earlier model that cannot be read."""


def is_readable(content: bytes) -> bool:
    try:
        decode(content, Calibrated)
    except FleetError:
        return False
    return True


def train_resonator(task: ResonatorTask) -> Attempt | DamagedModel:
    began = time.process_time()
    earlier = {
        task.start_content if task.start == Start.OWN else None,
        task.incumbent and task.incumbent.content,
    }
    if not all(is_readable(content) for content in earlier if content is not None):
        return DamagedModel()
    pulses = load_pulses(task.pulse_dir, task.runs, readout=task.recipe.readout)
    readout = readout_of(task.runs, task.recipe.readout)
    task = replace(task, readout=readout, notes=(CAPTURE_NOTE,) * needs_readout(task.runs, readout))
    attempt = Attempt(pulses, 0.0) if isinstance(pulses, Flagged) else calibrate_pulses(pulses, task)
    return replace(attempt, worker_s=time.process_time() - began)


def calibrate_pulses(pulses: Pulses, task: TrainingTask) -> Attempt:
    """The attempt's `worker_s` is left at 0."""
    selection = _select(pulses, task)
    withheld = None
    doubted = selection.reason.can_be_accepted if isinstance(selection, Flagged) else selection.left_out
    if doubted and not task.accept:
        regardless = calibrate_pulses(pulses, replace(task, accept=True, incumbent=None)).result
        withheld = regardless if isinstance(regardless, Candidate) else None
    if isinstance(selection, Flagged):
        return Attempt(selection, 0.0, picture=from_records(pulses, task.recipe), withheld=withheld)
    key = "weights" if task.start == Start.OWN else None
    start = decode(task.start_content, Weights, key) if task.start_content else None
    own, loss = None, None
    if task.start == Start.BACKBONE and start:
        result = calibrate_on_backbone(selection, task.recipe, start)
        if not isinstance(result, Flagged):
            result, own, loss = result.shared, result.own, result.loss
    else:
        result = calibrate(selection, task.recipe, start=start)
    if isinstance(result, Flagged):
        return Attempt(result, 0.0)

    readout = None if task.readout == Readout() else task.readout
    stock = stock_r(selection) if readout and readout.name else None

    def candidate(new: Calibrated) -> Candidate:
        comparison, network_comparison = _compare(new, pulses, selection, task)
        new = replace(new, readout=readout, notes=(*new.notes, *task.notes))
        return Candidate(
            content=encode(new),
            score=new.score,
            filter_score=new.filter_score,
            training=new.training,
            comparison=comparison,
            network_comparison=network_comparison,
            notes=new.notes,
            rate_curve=new.count_rate.curve if new.count_rate else None,
            scale_error=new.scale_error,
            best_estimator=new.best_estimator,
            best_score=new.best_score,
            stock_r=stock,
        )

    return Attempt(candidate(result), 0.0, own and candidate(own), loss, withheld=withheld)


def _select(pulses: Pulses, task: TrainingTask) -> Selection | Flagged:
    return select(pulses, task.recipe, task.geometry, task.limits, task.accept, task.wander)


def _compare(
    new: Calibrated, pulses: Pulses, selection: Selection, task: TrainingTask
) -> tuple[Comparison | None, Comparison | None]:
    """A `Candidate`'s two comparisons. There are none where no deployed model can read the records."""
    if task.incumbent is None:
        return None, None
    deployed, on_all = decode(task.incumbent.content, Calibrated), task.incumbent.compare_on_all
    try:
        old = _best_energies(deployed, selection.train)
    except ValueError:
        return None, None
    # The smaller fraction holds out pulses that neither model has trained on.
    if (fraction := task.incumbent.validation_fraction) < task.recipe.validation_fraction:
        recipe = task.recipe.model_copy(update={"validation_fraction": fraction})
        fewer = _select(pulses, replace(task, recipe=recipe, geometry=new.estimator.front_end.geometry))
        selection = selection if isinstance(fewer, Flagged) else fewer
    best = compare(selection, _best_energies(new), old, on_all)
    if task.incumbent.stale or (new.best_estimator, deployed.best_estimator) != ("optimal-filter", "venom"):
        return best, None
    return best, compare(selection, new.estimator.energies, old, on_all)


def _best_energies(model: Calibrated, pulses: Pulses | None = None) -> Callable[[np.ndarray], np.ndarray]:
    """For records like `pulses`, or else like the model's own."""
    estimator = model.estimator if pulses is None else model.estimator.following(pulses)
    tone = np.asarray if pulses is None else at_models_tone(estimator, pulses)
    if model.best_estimator != "optimal-filter":
        return lambda traces: estimator.energies(tone(traces))
    return lambda traces: model.optimal_filter.predict(tone(traces), estimator.front_end.trigger_index)[0]
