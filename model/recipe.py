"""Every setting that shapes a calibration."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from .network.weights import VENOM, Architecture

# Part of every result's key. Raise it when the same pulses and recipe would give another model.
METHOD_VERSION = 1

MEASURED_MARGIN = 0.2  # Lines this far beyond the outer lasers are measured whole, without a flag.


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class FrontEndRecipe(_Section):
    """Lengths are upper limits: each shrinks to what the records hold."""

    coordinates: Literal["canonical", "paper"] = "canonical"
    align: bool = False  # sub-sample alignment of the training pulses
    decimation: int = Field(default=4, ge=1, le=256)
    max_window: int = Field(default=128, ge=16)  # decimation rises until the window is no longer than this
    decay_times: float = Field(default=5.0, gt=0)  # the window's length after the trigger
    lead_decay_times: float = Field(default=0.25, ge=0)  # and before it
    baseline_samples: int = Field(default=500, ge=1)
    baseline_gap: int = Field(default=16, ge=0)
    height_cut_sigma: float = Field(default=5.0, gt=0)


class GeneratorRecipe(_Section):
    components: int = Field(default=14, ge=1)
    denoise: bool = True  # whiten before the PCA, smooth the line means and shrink the covariances
    energy_margin: float = Field(default=0.1, ge=0, lt=1)


class TrainingRecipe(_Section):
    pulses: int = Field(default=50_000, ge=1)  # synthetic pulses in the first round of a cold start
    warm_pulses: int = Field(default=4_000, ge=1)  # and of a warm start
    warm_start: bool = True
    escalate: bool = True  # train on while the network trails the reference
    batch: int = Field(default=16, ge=1)
    optimiser: Literal["soap", "adamw"] = "soap"
    learning_rate: float = Field(default=8e-3, gt=0)
    warm_learning_rate: float = Field(default=3e-3, gt=0)
    warmup_fraction: float = Field(default=0.05, ge=0, lt=1)
    weight_decay: float = Field(default=1e-4, ge=0)
    gradient_clip: float = Field(default=1.0, ge=0)  # 0 turns it off
    target: Literal["reference", "energy"] = "reference"
    loss: Literal["nll", "beta-nll", "mse", "huber"] = "nll"
    beta: float = Field(default=0.5, ge=0, le=1)
    huber_delta: float = Field(default=0.05, gt=0)
    calibrate_sigma: bool = True  # scale σ to the scatter of the real training pulses
    log_variance_floor: float = -20.0
    log_variance_ceiling: float = 4.0
    device: str = Field(
        default="cpu", pattern=r"^(cpu|torch-cpu|mps|cuda(:\d+)?)$"
    )  # "cpu" is the fused kernel

    @model_validator(mode="after")
    def _floor_below_ceiling(self) -> Self:
        if self.log_variance_floor >= self.log_variance_ceiling:
            raise ValueError("log_variance_floor must lie below log_variance_ceiling")
        return self


class Recipe(_Section):
    """The defaults are the `fast` recipe."""

    seed: int = Field(default=42, ge=0)
    validation_fraction: float = Field(default=0.15, gt=0, lt=1)
    front_end: FrontEndRecipe = FrontEndRecipe()
    generator: GeneratorRecipe = GeneratorRecipe()
    architecture: Architecture = VENOM
    training: TrainingRecipe = TrainingRecipe()
    count_rate_hz: float | None = Field(default=None, gt=0)  # train for light up to this; None is lone pulses
    readout: Literal["gen3"] | None = None  # model the stream as this board's low-pass leaves it

    @model_serializer(mode="wrap")
    def _without_unused_count_rate(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Results are keyed on the dump, and those for lone pulses must keep their keys."""
        return {key: value for key, value in dump(self).items() if value is not None}

    @field_validator("architecture")
    @classmethod
    def _sizes_are_positive(cls, architecture: Architecture) -> Architecture:
        for field in fields(architecture):
            if field.type is int and not 1 <= getattr(architecture, field.name) <= 1024:
                raise ValueError(f"{field.name} must lie between 1 and 1024")
        return architecture

    @model_validator(mode="after")
    def _hand_features_are_canonical(self) -> Self:
        if self.architecture.backbone == "mlp" and self.front_end.coordinates != "canonical":
            raise ValueError(
                'architecture.backbone = "mlp" measures pulses from their baseline, '
                'so it needs front_end.coordinates = "canonical"'
            )
        return self

    @property
    def fused(self) -> bool:
        """Whether the fused kernel trains this recipe; otherwise PyTorch does."""
        return self.architecture == VENOM and self.training.device == "cpu"

    @staticmethod
    def from_settings(settings: Mapping[str, Any]) -> "Recipe":
        """The recipe named by `base`, changed by the other keys. Raises ValueError on a bad setting."""
        changes = dict(settings)
        base = changes.pop("base", "fast")
        if (named := named_recipe(base)) is None:
            raise ValueError(f"base is {base!r:.60}; choose from {', '.join(NAMED_RECIPES)}")
        return named.with_settings(changes)

    def with_settings(self, changes: Mapping[str, Any]) -> Self:
        """A validated copy: `recipe.with_settings({"training": {"loss": "mse"}})`."""
        merged = self.model_dump() | {"architecture": asdict(self.architecture)}
        for key, value in changes.items():
            both_tables = isinstance(value, Mapping) and isinstance(merged.get(key), dict)
            merged[key] = merged[key] | dict(value) if both_tables else value
        return self.model_validate(merged)


FAST = Recipe()

PAPER = Recipe(
    front_end=FrontEndRecipe(
        coordinates="paper",
        align=True,
        max_window=100_000,
        lead_decay_times=1.0,
        baseline_gap=200,
        height_cut_sigma=2.0,
    ),
    generator=GeneratorRecipe(components=50, denoise=False),
    training=TrainingRecipe(
        pulses=25 * 120_000,
        warm_start=False,
        escalate=False,
        batch=256,
        optimiser="adamw",
        learning_rate=1e-3,
        warmup_fraction=5 / 25,
        gradient_clip=0,
        target="energy",
        calibrate_sigma=False,
        log_variance_floor=-6.0,
    ),
)

# The paper trains its InHf resonator, with ten lines and long pulses, for 100 epochs instead of 25.
PAPER_LONG = PAPER.with_settings({"training": {"pulses": 100 * 120_000, "warmup_fraction": 5 / 100}})

NAMED_RECIPES = {"fast": FAST, "paper": PAPER, "paper-long": PAPER_LONG}


def named_recipe(name: object) -> Recipe | None:
    """Whatever its case, and with a space or an underscore for a hyphen."""
    words = name.casefold().replace("_", " ").split() if isinstance(name, str) else []
    return NAMED_RECIPES.get("-".join(words))
