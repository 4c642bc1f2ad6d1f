"""Recipes by name or from a TOML file."""

import difflib
import importlib.util
import os
from pathlib import Path

from pydantic import ValidationError

from ...model.recipe import FAST, NAMED_RECIPES, Recipe
from ..errors import FleetError
from .reading import Settings
from .toml_files import read_toml


def read_recipe(source: str | os.PathLike[str]) -> Recipe:
    """A named recipe, or a file of changes to the one that it gives as `base`."""
    if source in NAMED_RECIPES:
        return NAMED_RECIPES[str(source)]
    file = Path(source)
    if not file.is_file():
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


def recipe_name(recipe: Recipe) -> str:
    return next((name for name, known in NAMED_RECIPES.items() if known == recipe), "custom")


def require_backend(recipe: Recipe, settings: Settings) -> None:
    """Refuse at once a recipe that every local worker would fail on."""
    if not (recipe.fused or settings.ray_address or importlib.util.find_spec("torch")):
        raise FleetError("This recipe's architecture or device needs PyTorch: pip install torch.")


def _problems(error: ValidationError) -> list[str]:
    known = ["base"]
    for name, value in FAST.model_dump().items():
        known += [name, *(f"{name}.{key}" for key in (value if isinstance(value, dict) else ()))]
    problems = []
    for problem in error.errors():
        name = ".".join(map(str, problem["loc"]))
        if problem["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            close = difflib.get_close_matches(name, known, n=1)
            problems.append(f"{name} is not a setting" + (f"; did you mean {close[0]}?" if close else "."))
        else:
            value = "" if isinstance(problem["input"], dict) else f" is {problem['input']!r}"
            problems.append(f"{name}{value}: {problem['msg'].removeprefix('Value error, ')}.")
    return problems
