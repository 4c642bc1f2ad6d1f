"""Recipes by name or from a TOML file."""

import difflib
import importlib.util
import os
from pathlib import Path

from pydantic import ValidationError

from ...model.recipe import FAST, NAMED_RECIPES, Recipe, named_recipe
from ..errors import FleetError
from .reading import Settings
from .toml_files import MOST_PROBLEMS, read_toml


def read_recipe(source: str | os.PathLike[str]) -> Recipe:
    """A named recipe, or a file of changes to the one that it gives as `base`."""
    file = Path(source).expanduser()
    is_file = os.path.isfile(file)  # noqa: PTH113 (Path.is_file raises on a name that is too long)
    if (named := named_recipe(source)) and (source in NAMED_RECIPES or not is_file):
        return named
    if not is_file:
        raise FleetError(
            f"There is no recipe {str(source)!r}. Give {', '.join(NAMED_RECIPES)} or a TOML file."
        )
    try:
        return Recipe.from_settings(read_toml(file))
    except ValidationError as error:
        problems = "\n".join(f"  {problem}" for problem in _problems(error))
        raise FleetError(f"{file} is not a valid recipe:\n{problems}") from None
    except ValueError as error:
        raise FleetError(f"{file}: {error}.") from None


def for_count_rate(recipe: Recipe, rate_hz: float | None) -> Recipe:
    """Without a rate, the recipe as it is. A rate of 0 is for lone pulses."""
    if rate_hz is None:
        return recipe
    try:
        return recipe.with_settings({"count_rate_hz": rate_hz or None})
    except ValidationError:
        raise FleetError(f"The count rate is {rate_hz!r}. Give photons a second, such as 2500.") from None


def for_readout(recipe: Recipe, readout: str | None) -> Recipe:
    """Without a readout, the recipe as it is. "none" is for the samples as they were recorded."""
    if readout is None:
        return recipe
    try:
        return recipe.with_settings({"readout": None if readout == "none" else readout})
    except ValidationError:
        raise FleetError(f"There is no readout {readout!r}. Choose gen3 or none.") from None


def recipe_name(recipe: Recipe) -> str:
    """Whatever its count rate and readout."""
    lone = recipe.model_copy(update={"count_rate_hz": None, "readout": None})
    return next((name for name, known in NAMED_RECIPES.items() if known == lone), "custom")


def require_backend(recipe: Recipe, settings: Settings) -> None:
    """Refuse at once a recipe that every local worker would fail on."""
    if not (recipe.fused or settings.ray_address or importlib.util.find_spec("torch")):
        raise FleetError("This recipe's architecture or device needs PyTorch: pip install torch.")


def _problems(error: ValidationError) -> list[str]:
    known = ["base", "count_rate_hz", "readout"]
    for name, value in FAST.model_dump().items():
        known += [name, *(f"{name}.{key}" for key in (value if isinstance(value, dict) else ()))]
    problems = []
    for problem in error.errors()[:MOST_PROBLEMS]:
        name = ".".join(map(str, problem["loc"]))[:100]
        if problem["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            close = difflib.get_close_matches(name, known, n=1)
            problems.append(f"{name} is not a setting" + (f"; did you mean {close[0]}?" if close else "."))
        else:
            value = "" if isinstance(problem["input"], dict) else f" is {problem['input']!r:.60}"
            problems.append(f"{name}{value}: {problem['msg'].removeprefix('Value error, ')}.")
    return problems
