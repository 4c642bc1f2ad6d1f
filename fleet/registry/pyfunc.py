"""A calibration as an MLflow pyfunc: two small files and this loader, with no pickle.

Every registered version names this module, so it must stay importable under this name.
"""

import json
import logging
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...model.measuring.estimator import Estimator
from ...model.measuring.meter import measure_records
from ..catalog.artifact import decode, encode

if TYPE_CHECKING:
    import pandas as pd

_MODEL_FILE = "model.safetensors"
_RELEASE = version("venom-fleet")
# It has no inputs, because MLflow would enforce them: records come as integers, reals or complex numbers, in
# arrays or lists, and an input's schema admits only one of these. A version's description gives their shape.
_SIGNATURE = {
    "inputs": None,
    "outputs": json.dumps(
        [
            {"name": name, "type": kind, "required": True}
            for name, kind in (("energy_ev", "double"), ("sigma_ev", "double"), ("flag", "integer"))
        ]
    ),
}

log = logging.getLogger(__name__)


def model_files(estimator: Estimator, run_id: str, metadata: Mapping[str, Any]) -> dict[str, bytes]:
    flavor = {"loader_module": __name__, "data": _MODEL_FILE, "python_version": platform.python_version()}
    description = {
        "flavors": {"python_function": flavor},
        "run_id": run_id,
        "signature": _SIGNATURE,
        "metadata": {"venom_fleet_version": _RELEASE, **metadata},
    }
    # JSON is valid YAML, and far quicker to write.
    return {"MLmodel": json.dumps(description, indent=2).encode(), _MODEL_FILE: encode(estimator)}


@dataclass(frozen=True)
class EnergyModel:
    estimator: Estimator

    def predict(self, traces: Any, params: Mapping[str, Any] | None = None) -> "pd.DataFrame":
        """Raw records: real (n, samples, 2) for I and Q, complex (n, samples), or real for one signal."""
        import pandas as pd

        records = np.asarray(traces)
        if np.iscomplexobj(records):
            records = np.stack([np.real(records), np.imag(records)], axis=-1)
        elif records.ndim == 2:
            records = records[..., np.newaxis]
        if records.ndim != 3:
            raise ValueError(f"the records have shape {records.shape}; expected (records, samples[, 2])")
        measured = measure_records(self.estimator, [records])
        for note in measured.notes:
            log.warning("%s", note)
        table = pd.DataFrame(vars(measured.prediction))
        table.attrs["notes"] = list(measured.notes)
        return table


def _load_pyfunc(path: str) -> EnergyModel:
    """MLflow's entry point."""
    return EnergyModel(decode(Path(path).read_bytes(), Estimator))
