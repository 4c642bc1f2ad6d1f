"""The multi-pulse fit, which a model for a count rate holds beside its network."""

from dataclasses import replace

from ..candidates import Candidates, Method
from ..rows import Prediction
from . import Calibration


def method(calibrated: Calibration) -> Method:
    if not calibrated.count_rate:
        raise ValueError("The multi-pulse fit needs a model from `recalibrate --count-rate HZ`.")
    peer = calibrated.count_rate.multi_pulse
    estimator = replace(calibrated.estimator, scale=peer.scale)

    def measure(found: Candidates) -> Prediction:
        fitted = peer.predict(found.amplitudes, found.edges, estimator.tails)
        return replace(fitted, flag=estimator.flags(found, fitted.energy_ev, fitted.flag))

    return Method(measure, fit=peer.fit)
