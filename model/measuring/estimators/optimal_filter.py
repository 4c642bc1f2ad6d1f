"""The optimal filter. A pulse has the flags that the network's energy would earn it, but for its range."""

from dataclasses import replace

import numpy as np

from ...flags import FLAG, PhotonFlag
from ...optimal_filter.filter import CHUNK
from ..candidates import Candidates, Method
from ..rows import Prediction
from . import Calibration


def method(calibrated: Calibration) -> Method:
    estimator, optimal_filter = calibrated.estimator, calibrated.optimal_filter

    def measure(found: Candidates) -> Prediction:
        assert found.lone
        traces, front_end = found.lone.traces, found.lone.front_end
        flag = estimator.flags(found, replace(estimator, front_end=front_end).energies(traces))
        # BLAS rounds a row by the size of its matrix, so every matrix is made whole.
        padded = np.pad(traces, [(0, -len(traces) % CHUNK), (0, 0), (0, 0)])
        answers = optimal_filter.predict(padded, front_end.trigger_index)
        energy_ev, sigma_ev = np.array(answers)[:, : len(traces)]
        flag = flag & ~FLAG(PhotonFlag.OUT_OF_RANGE) | estimator.scale.flags(energy_ev)
        return Prediction(energy_ev, sigma_ev, flag)

    return Method(measure, lone=True, span=(optimal_filter.span.before, optimal_filter.span.after))
