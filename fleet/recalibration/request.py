"""What a job is asked to do, and the digests by which work that is done already is recognised."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from ...model.measuring.verdicts import Limits
from ...model.recipe import FAST, METHOD_VERSION, Recipe
from ..errors import FleetError


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Request:
    recipe: Recipe = FAST
    resonators: Sequence[str] | None = None  # in the order of training; None is all of them
    shared_backbone: bool = False
    force: bool = False  # train even those whose inputs have not changed
    replace: bool = False  # judge new models as first ones, not against the deployed ones
    budget_s: float | None = None  # start no resonator after this long
    limits: Limits = field(default_factory=Limits)

    def __post_init__(self) -> None:
        if self.shared_backbone and self.recipe.front_end.coordinates != "canonical":
            raise FleetError(
                "A backbone can only be shared in canonical coordinates, which this recipe does not use. "
                "Use `--recipe fast`, or leave out --shared-backbone."
            )

    @cached_property
    def method_key(self) -> str:
        return digest(METHOD_VERSION, self.recipe.model_dump(mode="json"))

    @cached_property
    def weights_key(self) -> str:
        """Equal for recipes whose weights can start each other's training."""
        recipe = self.recipe.model_dump(mode="json")
        return digest(
            recipe["architecture"],
            recipe["front_end"]["coordinates"],
            *["tails"] * bool(self.recipe.count_rate_hz),
        )

    @property
    def key(self) -> str:
        """Equal for requests that take up each other's interrupted jobs."""
        resonators = None if self.resonators is None else sorted(set(self.resonators))
        return digest(self.method_key, resonators, self.shared_backbone, self.force, self.replace)

    def result_key(self, checksums: Sequence[str], backbone_uid: str | None) -> str:
        """Names one resonator's result by its inputs. The start is left out: it is the last result itself."""
        return digest(self.method_key, sorted(checksums), backbone_uid, *self._changed_limits)

    @cached_property
    def _changed_limits(self) -> list[tuple[str, float]]:
        return sorted(vars(self.limits).items() - vars(Limits()).items())
