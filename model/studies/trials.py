"""One variant with one seed: calibrated as an array's resonators are, and scored on the held-out pulses."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..calibration.calibrate import Calibrated, calibrate
from ..calibration.comparison import draw_counts
from ..calibration.correction import fit_energy_scale
from ..calibration.scoring import Answers, Predictor, Score, resolving_powers
from ..calibration.selection import Selection
from ..measuring.estimator import EnergyScale
from ..network.backend import evaluate
from ..network.weights import Weights
from ..optimal_filter.filter import OptimalFilter
from ..outcome import Flagged
from ..recipe import Recipe
from ..training.trainer import TrainingSet
from .variants import Classical

_CHECKPOINTS = 25  # of the first round of training


@dataclass(frozen=True)
class NetworkFacts:
    parameters: int
    pulses: int  # synthetic pulses that it was trained on
    r_fp32: float  # before rounding to INT8
    components: int  # which few pulses may hold below the recipe's
    explained: float  # share of the training pulses' variance in those
    sigma_floor_ev: float
    on_floor: float  # share of the held-out pulses whose σ is the floor


@dataclass(frozen=True)
class Trial:
    recipe: Recipe
    score: Score
    filter_score: Score  # of the optimal filter with one template, on the same pulses
    resampled_ratio: np.ndarray  # (resamples,) R over that filter's. Every trial draws the same resamples.
    residuals: list[np.ndarray]  # for each line, (Ê - E) / σ of its held-out pulses
    median_error_ev: float  # of |Ê - E|, over all of them
    network: NetworkFacts | None = None
    detail: Any = None
    notes: tuple[str, ...] = ()  # on the resonator's runs


Trials = dict[str, list[Trial]]
"""By variant, in the study's order, and then by seed."""


@dataclass(frozen=True)
class Checkpoint:
    pulses: int
    rate: float
    loss: float  # the mean since the last checkpoint
    weights: Weights


class _WatchedTrainingSet(TrainingSet):
    def __init__(self, selection: Selection, recipe: Recipe) -> None:
        super().__init__(selection.fit_generator(recipe), recipe)
        self.checkpoints: list[Checkpoint] = []
        self._recipe, self._losses = recipe, []

    def watch(self, flat: np.ndarray, rate: float, loss: float) -> None:
        training = self._recipe.training
        interval = max(1, training.pulses // training.batch // _CHECKPOINTS)
        self._losses.append(loss)
        if len(self._losses) % interval == 0:
            pulses, weights = (
                len(self._losses) * training.batch,
                Weights(self._recipe.architecture, flat.copy()),
            )
            self.checkpoints.append(
                Checkpoint(pulses, rate, float(np.mean(self._losses[-interval:])), weights)
            )


@dataclass(frozen=True)
class Fitted:
    """A calibration with what led to it."""

    selection: Selection
    recipe: Recipe
    training_set: _WatchedTrainingSet
    calibrated: Calibrated

    def windows(self, traces: np.ndarray) -> np.ndarray:
        return self.selection.front_end.apply(traces).samples

    def energy_scale(self, weights: Weights) -> EnergyScale:
        """The correction that these weights would be deployed with."""
        outputs, train = evaluate(weights, self.selection.windows), self.selection.train
        components = self.training_set.generator.components
        return fit_energy_scale(outputs, train.energy_ev, self.training_set.unit, self.recipe, components)

    def predictor(self, weights: Weights) -> Predictor:
        scale = self.energy_scale(weights)
        return lambda traces: scale.energy(evaluate(weights, self.windows(traces)))


def try_network(
    selection: Selection, recipe: Recipe, examine: Callable[[Fitted], object] | None = None
) -> Trial | Flagged:
    """From a cold start. `selection` was made with this recipe's front end."""
    training_set = _WatchedTrainingSet(selection, recipe)
    calibrated = calibrate(selection, recipe, training_set=training_set)
    if isinstance(calibrated, Flagged):
        return calibrated
    fitted, estimator = Fitted(selection, recipe, training_set, calibrated), calibrated.estimator
    sigma_ev = estimator.predict(selection.held_out.traces).sigma_ev
    floor_ev = float(estimator.scale.sigma(np.array([[0, -np.inf]]))[0])
    facts = NetworkFacts(
        parameters=recipe.architecture.parameters,
        pulses=calibrated.training.pulses,
        r_fp32=selection.held_out.score(fitted.predictor(calibrated.weights)).r,
        components=training_set.generator.components,
        explained=float(training_set.generator.explained.sum()),
        sigma_floor_ev=floor_ev,
        on_floor=float(np.mean(sigma_ev <= floor_ev * (1 + 1e-9))),
    )
    return scored(selection, recipe, estimator.energies, sigma_ev, facts, examine and examine(fitted))


def try_classical(selection: Selection, recipe: Recipe, kind: Classical) -> Trial:
    match kind:
        case Classical.FILTER:
            predict = selection.optimal_filter.predict
        case Classical.FILTER_PER_LINE:
            predict = _filter_bank(selection)
        case Classical.LEAST_SQUARES:
            predict = _least_squares(selection, recipe)
    return scored(selection, recipe, lambda traces: predict(traces)[0], predict(selection.held_out.traces)[1])


_WithSigma = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _least_squares(selection: Selection, recipe: Recipe) -> _WithSigma:
    generator = selection.fit_generator(recipe)
    return lambda traces: generator.reference(selection.front_end.apply(traces).samples)


def _filter_bank(selection: Selection) -> _WithSigma:
    """Each held-out record goes through the filter of its true line, which no photon from the sky can."""
    energy_ev, trigger_index = selection.held_out.energy_ev, selection.front_end.trigger_index
    filters = {
        line_ev: OptimalFilter.fit(selection.train, trigger_index, template_ev=line_ev)
        for line_ev in np.unique(energy_ev)
    }

    def predict(traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        answers = np.empty((2, len(traces)))
        for line_ev, its_filter in filters.items():
            answers[:, energy_ev == line_ev] = its_filter.predict(traces[energy_ev == line_ev])
        return answers[0], answers[1]

    return predict


def scored(
    selection: Selection,
    recipe: Recipe,
    predict: Predictor,
    sigma_ev: np.ndarray,
    network: NetworkFacts | None = None,
    detail: object = None,
) -> Trial:
    held_out = selection.held_out
    answers = held_out.answers(predict)
    filter_answers = held_out.answers(lambda traces: selection.optimal_filter.predict(traces)[0])
    return Trial(
        recipe,
        held_out.score_answers(answers),
        held_out.score_answers(filter_answers),
        _resampled_r(answers) / np.maximum(_resampled_r(filter_answers), 1e-6),
        [(line.plain - line.energy_ev) / sigma_ev[held_out.energy_ev == line.energy_ev] for line in answers],
        float(np.median(np.concatenate([np.abs(line.plain - line.energy_ev) for line in answers]))),
        network,
        detail,
    )


def _resampled_r(lines: list[Answers]) -> np.ndarray:
    rng = np.random.default_rng(0)
    drawn = [line.resampled(draw_counts(rng, len(line.plain))) for line in lines]
    return resolving_powers(drawn).mean(axis=0)
