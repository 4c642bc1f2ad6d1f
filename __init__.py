"""Calibrate every resonator of an MKID array with the VENOM state space model.

The names here are the public API. Each is imported on first use, so that commands start at once.
"""

import importlib
import types
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .fleet.deployment.decisions import accept as accept
    from .fleet.deployment.decisions import leave_out as leave_out
    from .fleet.deployment.export import export as export
    from .fleet.deployment.images import verify as verify
    from .fleet.deployment.overrides import mask as mask
    from .fleet.deployment.overrides import pin as pin
    from .fleet.deployment.overrides import rollback as rollback
    from .fleet.deployment.predict import emulate as emulate
    from .fleet.deployment.predict import predict as predict
    from .fleet.deployment.predict import predict_from_image as predict_from_image
    from .fleet.errors import FleetError as FleetError
    from .fleet.errors import UnavailableError as UnavailableError
    from .fleet.home import Home as Home
    from .fleet.ingest import ingest as ingest
    from .fleet.maintenance.backup import backup as backup
    from .fleet.maintenance.backup import restore as restore
    from .fleet.maintenance.doctor import doctor as doctor
    from .fleet.maintenance.prune import prune as prune
    from .fleet.nightly.night import nightly as nightly
    from .fleet.notebook.calibrating import FlaggedError as FlaggedError
    from .fleet.notebook.calibrating import calibrate as calibrate
    from .fleet.notebook.calibration import Calibration as Calibration
    from .fleet.observing.job import observe as observe
    from .fleet.queries.history import history as history
    from .fleet.queries.pulses import held_out_spectrum as held_out_spectrum
    from .fleet.queries.pulses import mean_pulses as mean_pulses
    from .fleet.queries.pulses import stored_pulses as stored_pulses
    from .fleet.queries.status import status as status
    from .fleet.readers import InputError as InputError
    from .fleet.recalibration.job import recalibrate as recalibrate
    from .fleet.report import write_report as write_report
    from .fleet.simulate import simulate as simulate
    from .fleet.studies.job import study as study
    from .fleet.tracking import import_beammap as import_beammap
    from .fleet.tracking import import_tones as import_tones
    from .model.flags import PhotonFlag as PhotonFlag
    from .model.recipe import Recipe as Recipe

_MODULES = {
    "calibrate": "fleet.notebook.calibrating",
    "Calibration": "fleet.notebook.calibration",
    "FlaggedError": "fleet.notebook.calibrating",
    "FleetError": "fleet.errors",
    "UnavailableError": "fleet.errors",
    "export": "fleet.deployment.export",
    "history": "fleet.queries.history",
    "Home": "fleet.home",
    "emulate": "fleet.deployment.predict",
    "verify": "fleet.deployment.images",
    "ingest": "fleet.ingest",
    "backup": "fleet.maintenance.backup",
    "restore": "fleet.maintenance.backup",
    "doctor": "fleet.maintenance.doctor",
    "prune": "fleet.maintenance.prune",
    "nightly": "fleet.nightly.night",
    "observe": "fleet.observing.job",
    "held_out_spectrum": "fleet.queries.pulses",
    "mean_pulses": "fleet.queries.pulses",
    "stored_pulses": "fleet.queries.pulses",
    "accept": "fleet.deployment.decisions",
    "leave_out": "fleet.deployment.decisions",
    "mask": "fleet.deployment.overrides",
    "pin": "fleet.deployment.overrides",
    "rollback": "fleet.deployment.overrides",
    "predict": "fleet.deployment.predict",
    "predict_from_image": "fleet.deployment.predict",
    "InputError": "fleet.readers",
    "recalibrate": "fleet.recalibration.job",
    "write_report": "fleet.report",
    "simulate": "fleet.simulate",
    "status": "fleet.queries.status",
    "study": "fleet.studies.job",
    "import_beammap": "fleet.tracking",
    "import_tones": "fleet.tracking",
    "Recipe": "model.recipe",
    "PhotonFlag": "model.flags",
}

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:
    __all__ = sorted(_MODULES)

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        found = getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)
        if isinstance(found, types.FunctionType):
            found = importlib.import_module(".fleet.arguments", __name__).checked(found)
            found.__module__ = __name__  # where pickle must look, to send the function to another process
        return globals().setdefault(name, found)

    def __dir__() -> list[str]:
        return __all__
