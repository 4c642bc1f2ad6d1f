"""A model or a part of one as safetensors, with all but its arrays as JSON in the header.

The file names no class: the caller says what it expects and `model_schema` guides the reading, so loading a
model runs no code of the file's choosing. Equal values give equal bytes.
"""

import functools
import json
import types
import typing
from collections.abc import Mapping
from operator import getitem
from typing import Any, TypeVar

import numpy as np
import safetensors.numpy

from ..errors import FleetError
from .json_text import parse_json
from .model_schema import FORMAT_VERSION, SCHEMA

_HEADER_KEY = "venom-fleet"
# Safetensors names a type by its kind and bits, as in F32.
_DTYPES = {"BOOL": np.dtype(bool)} | {
    f"{dtype.kind.upper()}{8 * dtype.itemsize}": dtype.newbyteorder("<")
    for dtype in map(np.dtype, "efdFbhilqBHILQ")
}

Value = TypeVar("Value")


def encode(value: object) -> bytes:
    tensors: dict[str, np.ndarray] = {}
    header = {"format": FORMAT_VERSION, "value": _flatten(value, "", tensors)}
    return safetensors.numpy.save(tensors, {_HEADER_KEY: json.dumps(header, separators=(",", ":"))})


def decode(content: bytes, kind: type[Value], key: str | None = None) -> Value:
    """What `encode` was given, or only the part stored under `key`, as a `kind`."""
    return decode_parts(content, {key or "": kind})[0]


def decode_parts(content: bytes, kinds: Mapping[str, type]) -> list[Any]:
    """Several parts for the price of one, each by a path of keys such as "estimator.front_end"."""
    try:
        tensors = _Tensors(content)
        header = parse_json(tensors.metadata[_HEADER_KEY])
        if header["format"] > FORMAT_VERSION:
            raise FleetError(
                f"This model has format {header['format']}, from a newer release. Upgrade venom-fleet."
            )
        parts = (functools.reduce(getitem, filter(None, path.split(".")), header["value"]) for path in kinds)
        return [
            _rebuild(part, kind, tensors, header["format"])
            for part, kind in zip(parts, kinds.values(), strict=True)
        ]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise FleetError(
            f"A stored model is damaged ({error!r}). `venom-fleet recalibrate --force` replaces it."
        ) from error


class _Tensors:
    """A safetensors file is its index's length, the index and the arrays. The library copies every array."""

    def __init__(self, content: bytes) -> None:
        start = 8 + int.from_bytes(content[:8], "little")
        self._index, self._data = parse_json(content[8:start]), memoryview(content)[start:]
        self.metadata = self._index.pop("__metadata__")
        if max((entry["data_offsets"][1] for entry in self._index.values()), default=0) != len(self._data):
            raise ValueError("its length is not that of its arrays")

    def __getitem__(self, name: str) -> np.ndarray:
        entry = self._index[name]
        data = bytearray(self._data[slice(*entry["data_offsets"])])
        return np.frombuffer(data, _DTYPES[entry["dtype"]]).reshape(entry["shape"])


def _flatten(value: Any, path: str, tensors: dict[str, np.ndarray]) -> Any:
    def child(key: object, item: Any) -> Any:
        return _flatten(item, f"{path}.{key}" if path else str(key), tensors)

    if isinstance(value, np.ndarray):
        tensors[path] = np.array(value, order="C")
        return {"$tensor": path}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, complex):
        return [value.real, value.imag]
    if value is None or isinstance(value, int | float | str):
        return value
    if type(value) in SCHEMA:
        return {key.name: child(key.name, getattr(value, key.attribute)) for key in SCHEMA[type(value)]}
    if isinstance(value, Mapping):
        return {key: child(key, item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [child(index, item) for index, item in enumerate(value)]
    raise TypeError(f"{path or 'This'} is a {type(value).__name__}, which the model's schema does not list")


def _rebuild(stored: Any, kind: Any, tensors: _Tensors, version: int) -> Any:
    if kind in (int, float, str, bool):
        return stored
    if stored is None:
        return None
    if isinstance(stored, dict) and "$tensor" in stored:
        return tensors[stored["$tensor"]]
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        [kind] = [argument for argument in arguments if argument is not types.NoneType]
        return _rebuild(stored, kind, tensors, version)
    if origin is dict:
        return {key: _rebuild(item, arguments[1], tensors, version) for key, item in stored.items()}
    if origin is tuple:
        return tuple(_rebuild(item, arguments[0], tensors, version) for item in stored)
    if kind in SCHEMA:
        kinds, keys = _type_hints(kind), [key for key in SCHEMA[kind] if key.since <= version]
        return kind(
            **{k.attribute: _rebuild(stored[k.name], kinds[k.attribute], tensors, version) for k in keys}
        )
    return complex(*stored) if isinstance(stored, list) and kind is complex else stored


_type_hints = functools.cache(typing.get_type_hints)
