"""Calibrate every resonator of an MKID array with the VENOM state space model.

The names here are the public API. Each is imported on first use, so that commands start at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .fleet.errors import FleetError as FleetError
    from .fleet.errors import UnavailableError as UnavailableError
    from .fleet.export import export as export
    from .fleet.history import history as history
    from .fleet.home import Home as Home
    from .fleet.images import emulate as emulate
    from .fleet.images import verify as verify
    from .fleet.ingest import ingest as ingest
    from .fleet.maintenance.backup import backup as backup
    from .fleet.maintenance.backup import restore as restore
    from .fleet.maintenance.doctor import doctor as doctor
    from .fleet.maintenance.prune import prune as prune
    from .fleet.nightly.night import nightly as nightly
    from .fleet.overrides import mask as mask
    from .fleet.overrides import pin as pin
    from .fleet.overrides import rollback as rollback
    from .fleet.predict import predict as predict
    from .fleet.predict import predict_from_image as predict_from_image
    from .fleet.readers import InputError as InputError
    from .fleet.recalibration.job import recalibrate as recalibrate
    from .fleet.report import write_report as write_report
    from .fleet.simulate import simulate as simulate
    from .fleet.status import status as status
    from .fleet.studies.job import study as study
    from .fleet.tracking import import_beammap as import_beammap
    from .fleet.tracking import import_tones as import_tones
    from .model.recipe import Recipe as Recipe
    from .model.screen import PhotonFlag as PhotonFlag

_MODULES = {
    "FleetError": "fleet.errors",
    "UnavailableError": "fleet.errors",
    "export": "fleet.export",
    "history": "fleet.history",
    "Home": "fleet.home",
    "emulate": "fleet.images",
    "verify": "fleet.images",
    "ingest": "fleet.ingest",
    "backup": "fleet.maintenance.backup",
    "restore": "fleet.maintenance.backup",
    "doctor": "fleet.maintenance.doctor",
    "prune": "fleet.maintenance.prune",
    "nightly": "fleet.nightly.night",
    "mask": "fleet.overrides",
    "pin": "fleet.overrides",
    "rollback": "fleet.overrides",
    "predict": "fleet.predict",
    "predict_from_image": "fleet.predict",
    "InputError": "fleet.readers",
    "recalibrate": "fleet.recalibration.job",
    "write_report": "fleet.report",
    "simulate": "fleet.simulate",
    "status": "fleet.status",
    "study": "fleet.studies.job",
    "import_beammap": "fleet.tracking",
    "import_tones": "fleet.tracking",
    "Recipe": "model.recipe",
    "PhotonFlag": "model.screen",
}

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:
    __all__ = sorted(_MODULES)

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)

    def __dir__() -> list[str]:
        return __all__
