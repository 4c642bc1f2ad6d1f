"""One trained network in the forms that it passes through on the way to firmware."""

from dataclasses import dataclass

import numpy as np

from ..calibration.scoring import Predictor, Score
from .tables import Row, mean
from .trials import Fitted, Trials

_PERCENTILES = {"median_uev": 50, "p95_uev": 95, "p99_uev": 99, "p99.9_uev": 99.9, "max_uev": 100}


@dataclass(frozen=True)
class Form:
    weight_bytes: int
    energy_ev: np.ndarray  # of the held-out pulses, line after line
    score: Score


Forms = dict[str, Form]


def examine(fitted: Fitted) -> Forms:
    """The FP32 forms share one energy correction. Rounding moves the scale, so INT8 forms get their own."""
    from ..network.torch_backend import TorchBackend

    weights, estimator = fitted.calibrated.weights, fitted.calibrated.estimator
    scale, held_out = fitted.energy_scale(weights), fitted.selection.held_out
    int8_bytes = sum(tensor.nbytes for tensor in estimator.weights.tensors.values())
    int8_bytes += 4 * len(estimator.weights.scales)

    def form(weight_bytes: int, predict: Predictor) -> Form:
        answers = held_out.answers(predict)
        return Form(
            weight_bytes, np.concatenate([line.plain for line in answers]), held_out.score_answers(answers)
        )

    def in_torch(backend: TorchBackend) -> Predictor:
        return lambda traces: scale.energy(backend.outputs(weights.flat, fitted.windows(traces)))

    return {
        "parallel": form(
            weights.flat.nbytes, in_torch(TorchBackend(weights.architecture, "cpu", "parallel"))
        ),
        "recurrent": form(
            weights.flat.nbytes, in_torch(TorchBackend(weights.architecture, "cpu", "recurrent"))
        ),
        "compiled": form(weights.flat.nbytes, fitted.predictor(weights)),
        "w8a32": form(int8_bytes, fitted.predictor(weights.rounded())),
        "deployed": form(int8_bytes, estimator.energies),
    }


def pairs(trials: Trials) -> dict[tuple[str, str], list[tuple[Form, Form]]]:
    """Each step from one form to another, for every seed."""
    seeds: list[Forms] = [trial.detail for seeds in trials.values() for trial in seeds]
    steps = [("parallel", "recurrent"), ("recurrent", "compiled"), ("compiled", "w8a32")]
    # They differ only where rounding cost enough to be done again with training in the loop.
    if any(not np.array_equal(forms["w8a32"].energy_ev, forms["deployed"].energy_ev) for forms in seeds):
        steps.append(("compiled", "deployed"))
    return {(old, new): [(forms[old], forms[new]) for forms in seeds] for old, new in steps}


def differences_uev(seeds: list[tuple[Form, Form]]) -> np.ndarray:
    return 1e6 * np.abs(np.concatenate([new.energy_ev - old.energy_ev for old, new in seeds]))


def tabulate(trials: Trials) -> list[Row]:
    rows: list[Row] = []
    for (old_name, new_name), seeds in pairs(trials).items():
        differences = differences_uev(seeds)
        kde_changes = [
            abs(after.r_kde - before.r_kde)
            for old, new in seeds
            for before, after in zip(old.score.lines, new.score.lines, strict=True)
            if before.r_kde and after.r_kde
        ]
        rows.append(
            {
                "change": f"{old_name} to {new_name}",
                "bytes": seeds[0][1].weight_bytes,
                **{name: float(np.percentile(differences, q)) for name, q in _PERCENTILES.items()},
                "r_before": mean(old.score.r for old, _ in seeds),
                "delta_r": mean(new.score.r - old.score.r for old, new in seeds),
                "worst_line_delta_r_kde": max(kde_changes, default=None),
            }
        )
    return rows
