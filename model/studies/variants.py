"""What each study compares. A network's variant is nothing but a few settings of the recipe."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from ..recipe import PAPER, Recipe
from ..training.trainer import EnergyUnit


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

    def in_network_unit(self, recipe: Recipe, lines_ev: np.ndarray) -> Recipe:
        """A variant gives the paper's numbers, in eV; a recipe's are in the unit of its network's output."""
        given = self.settings.get("training", {})
        ratio = (
            EnergyUnit.for_lines(lines_ev, PAPER).scale_ev / EnergyUnit.for_lines(lines_ev, recipe).scale_ev
        )
        changes = {key: round(given[key] + 2 * math.log(ratio), 3) for key in given if "log_variance" in key}
        if "huber_delta" in given:
            changes["huber_delta"] = float(f"{given['huber_delta'] * ratio:.4g}")
        return recipe.with_settings({"training": changes})

    def toml(self, recipe: Recipe) -> str:
        """Its settings as they stand in `recipe`: the lines of a recipe file, joined by semicolons."""
        return "; ".join(
            f"{section}.{key} = {json.dumps(getattr(getattr(recipe, section), key))}"
            for section, values in self.settings.items()
            for key in values
        )


def _sweep(section: str, key: str, *values: object) -> tuple[Variant, ...]:
    return tuple(Variant(f"{key}={str(value).lower()}", {section: {key: value}}) for value in values)


def _training(name: str, **settings: object) -> Variant:
    return Variant(name, {"training": settings})


def _clipped_nll(name: str, floor: float, beta: float, **settings: object) -> Variant:
    """β-NLL is plain NLL at β = 0."""
    clip = {"log_variance_floor": floor, "log_variance_ceiling": PAPER.training.log_variance_ceiling}
    return _training(name, loss="beta-nll", beta=beta, **clip, **settings)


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
    _training("mse", loss="mse"),
    _training("huber", loss="huber", huber_delta=0.05),
    _training("nll", loss="nll"),
    _training("beta-nll", loss="beta-nll", beta=0.5),
    *(_clipped_nll(f"floor={floor:g}", floor, beta=0.5) for floor in (-6, -6.5, -8, -10, -14)),
    *(_clipped_nll(f"beta={beta:g}", -14, beta) for beta in (0, 0.1, 1)),
)

COMPONENTS = tuple(Variant(f"K={k}", {"generator": {"components": k}}) for k in (*range(1, 21), 50))

EDGES = tuple(
    Variant(f"{target}:{margin:g}", {"generator": {"energy_margin": margin}, "training": {"target": target}})
    for target in ("energy", "reference")
    for margin in (0.0, 0.1, 0.2, 0.3)
)

# The paper reads σ from the head as it is: with the published floor, and with the floor lifted.
UNCERTAINTIES = (
    AS_GIVEN,
    _clipped_nll("paper-floor", -6, beta=0, target="energy", calibrate_sigma=False),
    _clipped_nll("paper-lifted", -14, beta=0.5, target="energy", calibrate_sigma=False),
    _FILTER,
)
