"""One resonator's calibration, from its records to a scored INT8 model."""

from dataclasses import dataclass, replace

import numpy as np

from ..crowding.training import SceneSet, UntrainableError
from ..following.level import with_level_slopes
from ..front_end.geometry import Geometry
from ..generator.synthesis import PulseGenerator
from ..measuring.estimator import Estimator
from ..network.backend import FixedWindows
from ..network.weights import QuantisedWeights, Weights
from ..optimal_filter.filter import OptimalFilter
from ..outcome import Flagged, Reason
from ..pulses import Pulses
from ..readout.setup import Readout
from ..recipe import Recipe
from ..training.fitting import Training, fit_adapter, fit_hybrid, fit_network, round_weights
from ..training.hybrid import HybridSet, far_from_gaussian
from ..training.trainer import TrainingSet
from .choice import lead_on_lone_pulses
from .correction import fit_energy_scale, with_table
from .count_rate import (
    CountRate,
    beside_the_fit,
    finish_for_rate,
    scene_set,
)
from .pulse_summary import PulseSummary
from .scoring import Score
from .selection import Selection, select

_FILTER_TOLERANCE = 0.99
_RIVALS = {"optimal-filter": "the optimal filter", "multi-pulse": "the multi-pulse fit"}
_STREAMS_ONLY = (
    "its records have too few samples before the pulse for this model, which measures streams: "
    "measure such records with --estimator optimal-filter"
)


@dataclass(frozen=True)
class Calibrated:
    estimator: Estimator
    weights: Weights  # before any hybrid round and rounding: where a later calibration starts
    optimal_filter: OptimalFilter
    score: Score  # of the estimator, on held-out pulses
    filter_score: Score  # on the same pulses
    training: Training
    pulse_summary: PulseSummary
    notes: tuple[str, ...] = ()  # what was mended, and what to beware of
    count_rate: CountRate | None = None
    scale_error: float | None = None  # the relative standard error of its energies, where it is known
    # What observations use unless told otherwise: "venom", or the simpler estimator that is clearly better.
    best_estimator: str = "venom"
    readout: Readout | None = None

    @property
    def best_score(self) -> Score:
        """Of the best estimator, on the held-out pulses."""
        if self.best_estimator == "multi-pulse" and self.count_rate and self.count_rate.multi_pulse_score:
            return self.count_rate.multi_pulse_score
        return self.filter_score if self.best_estimator == "optimal-filter" else self.score


def calibrate(
    pulses: Pulses | Selection,
    recipe: Recipe,
    geometry: Geometry | None = None,
    start: Weights | None = None,
    *,
    training_set: TrainingSet | None = None,
    adapter_only: bool = False,
) -> Calibrated | Flagged:
    """Equal arguments give equal results. Without a `geometry`, the resonator's own pulses set one.

    A caller that needs the selection or the training set itself may make them and pass them in. With
    `adapter_only`, `start` is a shared backbone and stays as it is.
    """
    # 1. Split the pulses, fit the front end and the optimal filter, and keep the clean ones.
    selection = pulses if isinstance(pulses, Selection) else select(pulses, recipe, geometry)
    if isinstance(selection, Flagged):
        return selection

    # 2. Fit the generator, which supplies synthetic pulses at every energy, or scenes of overlapping ones.
    given = training_set is not None or adapter_only
    supply = training_set or training_set_for(selection, recipe)
    if isinstance(supply, Flagged):
        return supply
    training_set, scenes = supply, supply if isinstance(supply, SceneSet) else None

    # 3. Train on those, then on measured pulses too if they have more to teach, and round to INT8.
    measured = FixedWindows(scenes.lone.windows if scenes else selection.windows)
    if adapter_only and start:
        trained = [tensor.name for tensor in start.architecture.tensors if tensor.adapter]
        fit = fit_adapter(training_set, recipe, start, trained)
    else:
        trained = None
        teacher = training_set.generator if not scenes and recipe.training.target == "reference" else None
        fit = fit_network(
            training_set,
            recipe,
            start,
            lambda weights: not scenes and _trails_filter(measured.outputs(weights), selection, teacher),
        )
    # A caller's own training set is left as the only teacher, so that its networks can be compared.
    hybrid = None if given else _hybrid_set(selection, training_set, recipe)
    last = fit_hybrid(fit, hybrid, recipe) if hybrid else fit
    rounded = round_weights(last, hybrid or training_set, recipe, trained)
    quantised = rounded.weights.quantise()

    # 4. Fit the energy scale and the checks to what the INT8 network makes of the measured training pulses.
    outputs = measured.outputs(quantised.dequantise())
    if not (np.isfinite(outputs).all() and np.isfinite(rounded.training.excess)):
        return Flagged(Reason.POOR_MODEL, "training diverged")
    if scenes:
        try:
            estimator, count_rate = finish_for_rate(selection, scenes, quantised, outputs, recipe)
        except UntrainableError as error:
            return _untrainable(error)
        estimated_ev = estimator.on_tails(scenes.lone).energy_ev
    else:
        estimator, count_rate = _finish(selection, training_set, quantised, outputs, recipe), None
        estimated_ev = estimator.scale.energy(outputs)

    # 5. Score it as it will be deployed, beside the optimal filter, on the held-out pulses.
    held_out, optimal_filter = selection.held_out, selection.optimal_filter
    filter_answers = held_out.answers(lambda traces: optimal_filter.predict(traces)[0])
    energies_ev = {"venom": estimated_ev, "optimal-filter": selection.filter_ev}
    if scenes and count_rate:
        answers, fit_score, energies_ev["multi-pulse"], lead = beside_the_fit(
            selection, scenes, estimator, count_rate, estimated_ev
        )
        count_rate, rival = replace(count_rate, multi_pulse_score=fit_score), "multi-pulse"
    else:
        answers, rival = held_out.answers(estimator.energies), "optimal-filter"
        energies = selection.filter_ev, estimated_ev
        lead = lead_on_lone_pulses((filter_answers, answers), energies, selection.train.energy_ev)

    # 6. Where the simpler estimator is clearly better, observations use that.
    notes = [f"{_RIVALS[rival]} {lead}, so observations use it"] if lead else []
    point = with_level_slopes(
        selection.operating_point, selection.train_windows.baseline, selection.train.energy_ev, energies_ev
    )
    return Calibrated(
        replace(estimator, operating_point=point),
        fit.weights,
        optimal_filter,
        held_out.score_answers(answers),
        held_out.score_answers(filter_answers),
        rounded.training,
        PulseSummary.of(selection, answers, estimated_ev),
        (*selection.notes, *notes, *[_STREAMS_ONLY] * bool(scenes and scenes.padding)),
        count_rate,
        selection.scale_error,
        rival if lead else "venom",
    )


def training_set_for(selection: Selection, recipe: Recipe, stream: int = 0) -> TrainingSet | Flagged:
    """Sets of different `stream` draw different random numbers."""
    if not recipe.count_rate_hz:
        return TrainingSet(selection.fit_generator(recipe), recipe, stream)
    try:
        return scene_set(selection, recipe, stream)
    except UntrainableError as error:
        return _untrainable(error)


def _untrainable(error: UntrainableError) -> Flagged:
    return Flagged(Reason.POOR_MODEL, f"it cannot be trained for a count rate: {error}")


def _hybrid_set(selection: Selection, training_set: TrainingSet, recipe: Recipe) -> HybridSet | None:
    if recipe.count_rate_hz or not (recipe.training.escalate and recipe.training.target == "reference"):
        return None
    generator, measured = training_set.generator, (selection.windows, selection.train.energy_ev)
    return HybridSet(generator, recipe, *measured) if far_from_gaussian(generator, *measured) else None


def _finish(
    selection: Selection,
    training_set: TrainingSet,
    weights: QuantisedWeights,
    outputs: np.ndarray,
    recipe: Recipe,
) -> Estimator:
    generator, energy_ev = training_set.generator, selection.train.energy_ev
    scale = fit_energy_scale(outputs, energy_ev, training_set.unit, recipe, generator.components)
    if recipe.training.target == "reference":
        synthetic_outputs = training_set.fixed_windows.outputs(weights.dequantise())
        scale = with_table(
            scale, outputs, energy_ev, synthetic_outputs, training_set.fixed_pulses.reference_ev
        )
    checks = selection.fit_checks(generator, scale.energy(outputs), scale.range_ev)
    return Estimator(selection.front_end, weights, scale, selection.screen, checks)


def _trails_filter(outputs: np.ndarray, selection: Selection, teacher: PulseGenerator | None) -> bool:
    """Whether the optimal filter tells the lines apart better, on the training pulses.

    No more training can help a network that is as good as the `teacher`'s reference, which it learns from.
    """
    energy_ev, lines_ev = selection.train.energy_ev, selection.train.lines_ev

    def sharpness(values: np.ndarray) -> float:
        lines = [values[energy_ev == line] for line in lines_ev]
        slope = np.polyfit(lines_ev, [line.mean() for line in lines], 1)[0]
        return float(slope * np.mean(lines_ev / np.maximum([line.std() for line in lines], 1e-12)))

    enough = sharpness(outputs[:, 0].astype(np.float64)) / _FILTER_TOLERANCE
    return enough < sharpness(selection.filter_ev) and (
        teacher is None or enough < sharpness(teacher.reference(selection.windows)[0])
    )
