"""The table of estimators. Each is a module whose `method(calibrated)` gives a `Method`.

They are imported on use, so that a command can list their names at once.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..candidates import Method

# A `calibration.calibrate.Calibrated`, which this package cannot import: a calibration is scored by it.
Calibration = Any

ESTIMATORS = {"venom": ".network", "optimal-filter": ".optimal_filter", "multi-pulse": ".multi_pulse"}


def method_named(name: str, calibrated: Calibration) -> Method:
    """Raises ValueError for an estimator that this calibration lacks."""
    if name not in ESTIMATORS:
        raise ValueError(f"There is no estimator {name!r}. Choose from {', '.join(ESTIMATORS)}.")
    return importlib.import_module(ESTIMATORS[name], __name__).method(calibrated)
