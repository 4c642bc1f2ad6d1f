"""One resonator's calibration, from its records to a scored INT8 model."""

from dataclasses import dataclass

import numpy as np

from .backend import evaluate
from .correction import fit_energy_scale
from .estimator import Estimator
from .fitting import Fit, Training, fit_network, round_weights
from .geometry import Geometry
from .optimal_filter import OptimalFilter
from .outcome import Flagged, Reason
from .portrait import Portrait
from .pulses import Pulses
from .recipe import Recipe
from .scoring import Score
from .selection import Selection, select
from .trainer import Lesson
from .weights import Weights

_FILTER_TOLERANCE = 0.99


@dataclass(frozen=True)
class Calibrated:
    estimator: Estimator
    weights: Weights  # before rounding: where a later calibration starts
    optimal_filter: OptimalFilter
    score: Score  # of the estimator, on held-out pulses
    filter_score: Score  # on the same pulses
    training: Training
    portrait: Portrait


def calibrate(
    pulses: Pulses, recipe: Recipe, geometry: Geometry | None = None, start: Weights | None = None
) -> Calibrated | Flagged:
    """Equal arguments give equal results. Without a `geometry`, the resonator's own pulses set one."""
    selection = select(pulses, recipe, geometry)
    return selection if isinstance(selection, Flagged) else calibrate_selection(selection, recipe, start)


def calibrate_selection(selection: Selection, recipe: Recipe, start: Weights | None) -> Calibrated | Flagged:
    return train_and_finish(selection, Lesson(selection.fit_generator(recipe), recipe), recipe, start)


def train_and_finish(
    selection: Selection, lesson: Lesson, recipe: Recipe, start: Weights | None
) -> Calibrated | Flagged:
    fit = fit_network(lesson, recipe, start, lambda weights: _trails_filter(weights, selection))
    return finish(selection, lesson, recipe, fit.weights, round_weights(fit, lesson, recipe))


def finish(
    selection: Selection, lesson: Lesson, recipe: Recipe, weights: Weights, rounded: Fit
) -> Calibrated | Flagged:
    """Fit the energy scale to the INT8 network, and score it as it will be deployed."""
    quantised = rounded.weights.quantise()
    outputs = evaluate(quantised.dequantise(), selection.windows)
    if not (np.isfinite(outputs).all() and np.isfinite(rounded.training.excess)):
        return Flagged(Reason.POOR_MODEL, "training diverged")
    scale = fit_energy_scale(
        outputs, selection.train.energy_ev, lesson.unit, recipe, lesson.generator.components
    )
    estimator = Estimator(selection.front_end, quantised, scale, selection.screen)

    held_out, optimal_filter = selection.held_out, selection.optimal_filter
    answers = held_out.answers(estimator.energies)
    return Calibrated(
        estimator,
        weights,
        optimal_filter,
        held_out.score_answers(answers),
        held_out.score(lambda traces: optimal_filter.predict(traces)[0]),
        rounded.training,
        Portrait.draw(selection, answers),
    )


def _trails_filter(weights: Weights, selection: Selection) -> bool:
    """Whether the optimal filter tells the lines apart better, on the training pulses."""
    energy_ev, lines_ev = selection.train.energy_ev, selection.train.lines_ev

    def sharpness(values: np.ndarray) -> float:
        lines = [values[energy_ev == line] for line in lines_ev]
        slope = np.polyfit(lines_ev, [line.mean() for line in lines], 1)[0]
        return float(slope * np.mean(lines_ev / np.maximum([line.std() for line in lines], 1e-12)))

    network = evaluate(weights, selection.windows)[:, 0].astype(np.float64)
    return sharpness(network) < _FILTER_TOLERANCE * sharpness(selection.filter_ev)
