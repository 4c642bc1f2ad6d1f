"""The network and the multi-pulse fit against count rate, on synthetic scenes and on measured overlaps."""

from collections import defaultdict

import numpy as np

from ..calibration.calibrate import calibrate, training_set_for
from ..calibration.count_rate import multi_pulse_measure, network_measure, rate_curves
from ..calibration.selection import Selection
from ..crowding.rate_curve import RatePoint
from ..crowding.training import SceneSet
from ..front_end.geometry import measure_timing
from ..outcome import Flagged
from ..recipe import Recipe
from .tables import Row, mean
from .trials import Trial, Trials, scored

_DEFAULT_LOAD = 0.4  # rate × decay time, where the recipe has no count rate
_RATES = (0.1, 0.25, 0.5, 1.0, 1.5)  # times the trained one
_PHOTONS = 2500


def try_count_rate(selection: Selection, recipe: Recipe) -> Trial | Flagged:
    """From a cold start. The trial's `detail` is each estimator's curve."""
    timing = measure_timing(selection.train)
    decay_samples = timing.decay_samples if timing else selection.front_end.geometry.after / 5
    rate_hz = recipe.count_rate_hz or float(
        f"{_DEFAULT_LOAD * selection.train.sample_rate_hz / decay_samples:.2g}"
    )
    recipe = recipe.with_settings({"count_rate_hz": rate_hz})
    if isinstance(scenes := training_set_for(selection, recipe), Flagged):
        return scenes
    if isinstance(calibrated := calibrate(selection, recipe, training_set=scenes), Flagged):
        return calibrated
    estimator = calibrated.estimator
    assert isinstance(scenes, SceneSet)
    assert calibrated.count_rate
    assert estimator.tails
    measures = (
        network_measure(estimator),
        multi_pulse_measure(calibrated.count_rate.multi_pulse, estimator.tails),
    )
    curves = rate_curves(selection, scenes, measures, [share * rate_hz for share in _RATES], _PHOTONS)
    sigma_ev = estimator.predict(selection.held_out.traces).sigma_ev
    detail = dict(zip(("venom", "multi-pulse"), curves, strict=True))
    return scored(selection, recipe, estimator.energies, sigma_ev, None, detail)


def tabulate(trials: Trials) -> list[Row]:
    """Seeds make new scenes, but share the measured photons, whose errors therefore do not shrink."""
    [seeds], groups = trials.values(), defaultdict[tuple[str, int], list[RatePoint]](list)
    for trial in seeds:
        for name, curve in trial.detail.items():
            for index, point in enumerate(curve):
                groups[name, index].append(point)

    def row(name: str, points: list[RatePoint]) -> Row:
        def average(key: str, factor: float = 1) -> float | None:
            value = mean(getattr(point, key) for point in points)
            return None if value is None else float(factor * value)

        shrink = 1 / np.sqrt(len(points)) if points[0].source == "synthetic" else 1
        return {
            "estimator": name,
            "source": points[0].source,
            "trained_hz": seeds[0].recipe.count_rate_hz,
            "rate_hz": average("rate_hz"),
            "photons": points[0].photons,
            "kept_percent": average("kept", 100),
            "r": average("r"),
            "r_error": average("r_error", shrink),
            "bias_percent": average("bias", 100),
            "bias_error_percent": average("bias_error", 100 * shrink),
        }

    return [row(name, points) for (name, _), points in groups.items()]
