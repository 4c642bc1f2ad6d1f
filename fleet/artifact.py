"""Dataclasses of arrays as safetensors, with everything else as JSON in the header.

The file names no class: the caller says what it expects and the type hints guide the reading, so loading a
model runs no code of the file's choosing. Equal values give equal bytes.
"""

import dataclasses
import functools
import json
import types
import typing
from collections.abc import Mapping
from enum import Enum
from typing import Any, TypeVar

import numpy as np
import safetensors.numpy
from pydantic import BaseModel
from safetensors import SafetensorError

from .errors import FleetError

FORMAT_VERSION = 1
_HEADER_KEY = "venom-fleet"

Value = TypeVar("Value")


def encode(value: object) -> bytes:
    tensors: dict[str, np.ndarray] = {}
    header = {"format": FORMAT_VERSION, "value": _flatten(value, "", tensors)}
    return safetensors.numpy.save(tensors, {_HEADER_KEY: json.dumps(header, separators=(",", ":"))})


def decode(content: bytes, kind: type[Value], field: str | None = None) -> Value:
    """What `encode` was given, or only its `field`, as a `kind`."""
    try:
        tensors = safetensors.numpy.load(content)
        length = int.from_bytes(content[:8], "little")
        header = json.loads(json.loads(content[8 : 8 + length])["__metadata__"][_HEADER_KEY])
        if header["format"] > FORMAT_VERSION:
            raise FleetError(
                f"This model has format {header['format']}, from a newer release. Upgrade venom-fleet."
            )
        return _rebuild(header["value"][field] if field else header["value"], kind, tensors)
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise FleetError(
            f"A stored model is damaged ({error!r}). `venom-fleet recalibrate --force` replaces it."
        ) from error


def _flatten(value: Any, path: str, tensors: dict[str, np.ndarray]) -> Any:
    def child(key: object, item: Any) -> Any:
        return _flatten(item, f"{path}.{key}" if path else str(key), tensors)

    if isinstance(value, np.ndarray):
        is_complex = np.iscomplexobj(value)
        tensors[path] = np.stack([value.real, value.imag], axis=-1) if is_complex else value
        tensors[path] = np.array(tensors[path], order="C")
        return {"$complex" if is_complex else "$tensor": path}
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, complex):
        return [value.real, value.imag]
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json")
    if dataclasses.is_dataclass(value):
        return {name: child(name, getattr(value, name)) for name in _field_types(type(value))}
    if isinstance(value, Mapping):
        return {key: child(key, item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [child(index, item) for index, item in enumerate(value)]
    raise TypeError(f"{path} is a {type(value).__name__}, which cannot be stored")


def _rebuild(stored: Any, kind: Any, tensors: dict[str, np.ndarray]) -> Any:
    if stored is None:
        return None
    if isinstance(stored, dict) and "$tensor" in stored:
        return tensors[stored["$tensor"]]
    if isinstance(stored, dict) and "$complex" in stored:
        parts = tensors[stored["$complex"]]
        return parts.view(np.result_type(parts, np.complex64))[..., 0]
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        [kind] = [argument for argument in arguments if argument is not types.NoneType]
        return _rebuild(stored, kind, tensors)
    if origin in (dict, Mapping):
        return {key: _rebuild(item, arguments[1], tensors) for key, item in stored.items()}
    if origin is tuple:
        kinds = arguments[:1] * len(stored) if arguments[-1] is ... else arguments
        return tuple(_rebuild(item, each, tensors) for item, each in zip(stored, kinds, strict=True))
    if origin is list:
        return [_rebuild(item, arguments[0], tensors) for item in stored]
    if origin is not None or not isinstance(kind, type):
        return stored
    if dataclasses.is_dataclass(kind):
        fields = _field_types(kind)
        return kind(**{name: _rebuild(item, fields[name], tensors) for name, item in stored.items()})
    if issubclass(kind, BaseModel):
        return kind.model_validate(stored)
    if issubclass(kind, Enum):
        return kind(stored)
    return complex(*stored) if isinstance(stored, list) and kind is complex else stored


@functools.cache
def _field_types(kind: type) -> dict[str, Any]:
    hints = typing.get_type_hints(kind)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind) if field.init}
