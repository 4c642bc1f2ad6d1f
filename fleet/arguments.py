"""Refusing a public function's arguments of the wrong type, with a message that names the argument."""

import functools
import inspect
import os
import types
import typing
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

from .errors import FleetError

Function = TypeVar("Function", bound=Callable[..., Any])

# By the name of a type in an annotation. Other types, such as sequences, are left to the function.
_WANTED = {
    "Home": "a Home, from Home.open(folder)",
    "Path": "a path",
    "PathLike": "a path",
    "Frame": "a DataFrame",
    "Recipe": "a Recipe",
    "int": "a whole number",
    "float": "a number",
    "str": "text",
    "NoneType": "None",
}


class ArgumentError(FleetError, TypeError):
    pass


def checked(function: Function) -> Function:
    """The function, with its arguments held against its annotations."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checking(*args: Any, **kwargs: Any) -> Any:
        try:
            given = signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise ArgumentError(f"{function.__name__}(): {error}.") from None
        for name, value in given.items():
            if signature.parameters[name].kind is not inspect.Parameter.VAR_KEYWORD:
                require_type(function.__name__, name, value, signature.parameters[name].annotation)
        return function(*args, **kwargs)

    return typing.cast(Function, checking)


def require_type(function: str, name: str, value: object, annotation: Any) -> None:
    is_union = typing.get_origin(annotation) in (types.UnionType, typing.Union)
    kinds = [
        typing.get_origin(each) or each
        for each in (typing.get_args(annotation) if is_union else [annotation])
    ]
    wanted = [_WANTED.get(getattr(kind, "__name__", ""), "") for kind in kinds]
    if not all(wanted) or any(_fits(value, kind, name, "a path" in wanted) for kind in kinds):
        return
    words = " or ".join(dict.fromkeys(word for word in wanted if word != "text" or "a path" not in wanted))
    found = "None" if value is None else f"of type {type(value).__name__}"
    raise ArgumentError(f"{function}(): {name} is {found}, but must be {words}.")


def _fits(value: object, kind: type, name: str, is_path: bool) -> bool:
    """A number may stand for a name, and text for any number but a cooldown's, as both always could."""
    if kind in (int, float):
        return isinstance(value, Real) or (isinstance(value, str) and name != "cooldown")
    if kind is str:
        return isinstance(value, str) or (not is_path and isinstance(value, Real | os.PathLike))
    return isinstance(value, os.PathLike if kind is Path else kind)
