"""What each study compares. A network's variant is nothing but a few settings of the recipe."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from ..recipe import Recipe


class Classical(StrEnum):
    """The estimators that need no training."""

    FILTER = "filter"
    FILTER_PER_LINE = "filter-per-line"
    LEAST_SQUARES = "least-squares"


@dataclass(frozen=True)
class Variant:
    name: str
    settings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by section of the recipe
    classical: Classical | None = None

    def recipe(self, base: Recipe, seed: int) -> Recipe:
        return base.with_settings({**self.settings, "seed": seed})

    @property
    def toml(self) -> str:
        """The settings as the lines of a recipe file, joined by semicolons."""
        return "; ".join(
            f"{section}.{key} = {json.dumps(value)}"
            for section, values in self.settings.items()
            for key, value in values.items()
        )


def _sweep(section: str, key: str, *values: object) -> tuple[Variant, ...]:
    return tuple(Variant(f"{key}={str(value).lower()}", {section: {key: value}}) for value in values)


def _training(name: str, **settings: object) -> Variant:
    return Variant(name, {"training": settings})


AS_GIVEN = Variant("recipe")
_FILTER = Variant(Classical.FILTER.value, classical=Classical.FILTER)

BASELINES = (
    *(Variant(kind.value, classical=kind) for kind in Classical),
    Variant("mlp", {"architecture": {"backbone": "mlp"}, "front_end": {"coordinates": "canonical"}}),
    Variant("s4d", {"architecture": {"backbone": "s4d"}}),
    Variant("tcn", {"architecture": {"backbone": "tcn"}}),
    Variant("venom", {"architecture": {"backbone": "selective"}}),
)

ARCHITECTURES = (
    AS_GIVEN,
    *_sweep("architecture", "pooling", "mean", "max", "last"),
    *_sweep("architecture", "gate", False),
    *_sweep("architecture", "d_model", 8, 32),
    *_sweep("architecture", "d_state", 4, 16),
    *_sweep("architecture", "layers", 2),
    *_sweep("architecture", "d_conv", 1, 2, 8),
    *_sweep("architecture", "expand", 2),
)

LOSSES = (
    *(_training(loss, loss=loss) for loss in ("mse", "huber", "nll", "beta-nll")),
    *(
        _training(f"floor={floor:g}", loss="beta-nll", beta=0.5, log_variance_floor=floor)
        for floor in (-6.0, -6.5, -8.0, -10.0, -14.0)
    ),
    *(
        _training(f"beta={beta:g}", loss="beta-nll", beta=beta, log_variance_floor=-14.0)
        for beta in (0.0, 0.1, 1.0)
    ),
)

COMPONENTS = tuple(Variant(f"K={k}", {"generator": {"components": k}}) for k in (*range(1, 21), 50))

EDGES = tuple(
    Variant(f"{target}:{margin:g}", {"generator": {"energy_margin": margin}, "training": {"target": target}})
    for target in ("energy", "reference")
    for margin in (0.0, 0.1, 0.2, 0.3)
)

# The paper reads σ from the head as it is: with the published floor, and with the floor lifted.
_RAW_HEAD = {"target": "energy", "calibrate_sigma": False}
UNCERTAINTIES = (
    AS_GIVEN,
    _training("paper-floor", loss="nll", log_variance_floor=-6.0, **_RAW_HEAD),
    _training("paper-lifted", loss="beta-nll", beta=0.5, log_variance_floor=-14.0, **_RAW_HEAD),
    _FILTER,
)
