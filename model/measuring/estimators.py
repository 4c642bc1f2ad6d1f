"""The table of estimators: each name, and how a calibration's photons are measured by it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..crowding.multi_pulse import MultiPulse
from ..flags import FLAG, PhotonFlag
from ..optimal_filter.filter import CHUNK
from .candidates import Candidates
from .estimator import Estimator
from .rows import Prediction

# A `calibration.calibrate.Calibrated`, which this package cannot import: a calibration is scored by it.
Calibration = Any


class Method(NamedTuple):
    """An estimator, and what it asks of the front end."""

    measure: Callable[[Candidates], Prediction]
    lone: bool = False  # It needs lone pulses, even from a model that was trained for a count rate.
    span: tuple[int, int] = (0, 0)  # the samples that it reads before a lone trigger, and from it on
    fit: MultiPulse | None = None


def network(estimator: Estimator) -> Method:
    return Method(estimator.measure)


def _optimal_filter(calibration: Calibration) -> Method:
    estimator, optimal_filter = calibration.estimator, calibration.optimal_filter

    def measure(found: Candidates) -> Prediction:
        """It takes the flags that the network's energy would earn a lone pulse, but for that of the range."""
        assert found.lone
        traces, front_end = found.lone.traces, found.lone.front_end
        flag = estimator.flags(found, replace(estimator, front_end=front_end).energies(traces))
        # BLAS rounds a row by the size of its matrix, so every matrix is made whole.
        padded = np.pad(traces, [(0, -len(traces) % CHUNK), (0, 0), (0, 0)])
        energy_ev, sigma_ev = np.array(optimal_filter.predict(padded, front_end.trigger_index))[
            :, : len(flag)
        ]
        flag = flag & ~FLAG(PhotonFlag.OUT_OF_RANGE) | estimator.scale.flags(energy_ev)
        return Prediction(energy_ev, sigma_ev, flag)

    return Method(measure, lone=True, span=(optimal_filter.span.before, optimal_filter.span.after))


def _multi_pulse(calibration: Calibration) -> Method:
    if not calibration.count_rate:
        raise ValueError("The multi-pulse fit needs a model from `recalibrate --count-rate HZ`.")
    peer, estimator = calibration.count_rate.multi_pulse, calibration.estimator

    def measure(found: Candidates) -> Prediction:
        fitted = peer.predict(found.amplitudes, found.edges, estimator.tails)
        return replace(estimator, scale=peer.scale).flagged(found, *vars(fitted).values())

    return Method(measure, fit=peer.fit)


ESTIMATORS: dict[str, Callable[[Calibration], Method]] = {
    "venom": lambda calibration: network(calibration.estimator),
    "optimal-filter": _optimal_filter,
    "multi-pulse": _multi_pulse,
}


def method_named(name: str, calibration: Calibration) -> Method:
    """Raises ValueError for an estimator that this calibration lacks."""
    if name not in ESTIMATORS:
        raise ValueError(f"There is no estimator {name!r}. Choose from {', '.join(ESTIMATORS)}.")
    return ESTIMATORS[name](calibration)
