"""VENOM, on the front end that it was trained for."""

from ..candidates import Method
from . import Calibration


def method(calibrated: Calibration) -> Method:
    return Method(calibrated.estimator.measure)
