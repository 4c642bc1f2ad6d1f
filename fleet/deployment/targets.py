"""What `export --target` can write. A further target is one module with a `Target`, and one line here."""

from pathlib import Path

from ...firmware_export.listing import target_of
from ..errors import FleetError
from . import filter_target, image_target
from .plan import Target

TARGETS: dict[str, Target] = {
    "image": image_target.TARGET,
    "gen3-filter": filter_target.TARGET,
    "gen2-filter": filter_target.TARGET,
}


def named_target(name: str) -> Target:
    if name not in TARGETS:
        raise FleetError(f"There is no export target {name!r}. Choose from {', '.join(TARGETS)}.")
    return TARGETS[name]


def target_that_wrote(folder: Path) -> Target:
    return named_target(target_of(folder))
