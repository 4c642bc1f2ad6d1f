"""MATLAB files. Version 7.3 is HDF5 with its axes reversed, and SciPy parses version 5 (-v6 and -v7).

SciPy trusts what it parses, and can crash on damage or allocate without bound. So it is given one variable at
a time, and only one whose structure has been checked here.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from . import limits
from .arrays import StoredArray
from .errors import IncompleteFileError, InputError
from .groups import Place, find_samples, key_of, places_beside

MATLAB_MAGIC = b"MATLAB "

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED, _INT32, _UINT32 = 14, 15, 5, 6
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}
_TEXT_TYPES = (1, 2, 4, 16, 17, 18)
_CELL, _STRUCT, _CHAR, _NUMERIC = 1, 2, 4, range(6, 16)
_COMPLEX = 0x800
_DEEPEST = 8


def open_matlab(path: Path, dataset: str | None) -> dict[str, StoredArray]:
    from scipy.io import loadmat

    limits.check(path.stat().st_size, limits.MATLAB_BYTES, "bytes, as a MATLAB file from before -v7.3")
    content = memoryview(path.read_bytes())
    header, order = bytes(content[:_HEADER_BYTES]), {b"IM": "<", b"MI": ">"}.get(bytes(content[126:128]))
    if len(header) < _HEADER_BYTES or header.startswith(b"MATLAB 7.3"):
        raise IncompleteFileError("it ends within its header. If it is being copied, try again later.")
    variables, room = {}, limits.MATLAB_BYTES
    try:
        if order is None:
            raise ValueError("its header has no byte order")
        for kind, body in _elements(content[_HEADER_BYTES:], order):
            if kind == _COMPRESSED:
                [(kind, body)] = _elements(_inflated(body, room), order)
            room -= len(body)
            if kind == _MATRIX and _is_plain(body, order):
                alone = b"".join([header, struct.pack(f"{order}II", _MATRIX, len(body)), body])
                variables |= loadmat(io.BytesIO(alone), chars_as_strings=False)
    except EOFError:
        raise IncompleteFileError(
            "it is cut short or damaged. If it is being copied, try again later."
        ) from None
    except InputError:
        raise
    except Exception as error:  # SciPy has no one exception for a damaged file.
        raise InputError(f"the MATLAB file is damaged ({str(error)[:200]}).") from None
    return _arrays({name: value for name, value in variables.items() if not name.startswith("__")}, dataset)


def _arrays(variables: dict[str, np.ndarray], dataset: str | None) -> dict[str, StoredArray]:
    """A single struct serves as a group."""

    def node(place: Place) -> Any:
        found: Any = variables
        for name in place:
            found = found.get(name) if isinstance(found, dict) else None
            if isinstance(found, np.ndarray) and found.dtype.names and found.size == 1:
                found = {field: found[field].item() for field in found.dtype.names}
        return found

    samples = find_samples(dataset, lambda at: None if node(at) is None else isinstance(node(at), dict), node)
    places = (*places_beside(samples), samples) if samples else [(name,) for name in variables]
    arrays = {}
    for place in places:
        key, value = key_of(place, samples, dataset), node(place)
        if isinstance(value, np.ndarray):
            arrays[key] = StoredArray.holding(key, value.reshape(_without_unit_axes(value.shape, key)))
    return arrays


def _without_unit_axes(shape: tuple[int, ...], name: str) -> tuple[int, ...]:
    """MATLAB has no array with fewer than two axes."""
    return (math.prod(shape),) if len(shape) == 2 and 1 in shape and name != "traces" else shape


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Each one's type and data."""
    while len(content):
        if len(content) < 8:
            raise EOFError
        kind, size = struct.unpack_from(f"{order}II", content)
        if kind >> 16:  # Up to four bytes share the tag.
            yield kind & 0xFFFF, content[4 : 4 + min(kind >> 16, 4)]
            content = content[8:]
        elif 8 + size > len(content):
            raise EOFError
        else:
            yield kind, content[8 : 8 + size]
            content = content[8 + size + (0 if kind == _COMPRESSED else -size % 8) :]


def _inflated(body: memoryview, room: int) -> memoryview:
    inflater = zlib.decompressobj()
    content = inflater.decompress(body, max(room, 1))
    if len(content) >= room:
        raise InputError(
            f"it holds over {limits.MATLAB_BYTES:,} bytes once decompressed. Save it with -v7.3."
        )
    if not inflater.eof:
        raise ValueError("a variable ends early")
    return memoryview(content)


def _is_plain(body: memoryview, order: str, depth: int = 0) -> bool:
    """Whether a matrix holds only numbers, text, cells and structs. Raises ValueError if it is damaged."""
    if not len(body):
        return depth > 0
    (flags_kind, flags), *rest = _elements(body, order)
    word = struct.unpack_from(f"{order}I", flags)[0]
    group = word & 0xFF
    if group not in (_CELL, _STRUCT, _CHAR, *_NUMERIC) or depth > _DEEPEST:
        return False
    (shape_kind, shape), _, *parts = rest
    lengths = np.frombuffer(shape, f"{order}i4").tolist()
    count = math.prod(lengths)
    whole = (flags_kind, len(flags), shape_kind) == (_UINT32, 8, _INT32) and min(lengths) >= 0
    if group in _NUMERIC:
        whole &= len(parts) == 1 + bool(word & _COMPLEX)
        whole &= all(
            len(data) == count * _ITEM_BYTES.get(kind, -1) and kind in _ITEM_BYTES for kind, data in parts
        )
    elif group == _CHAR:
        whole &= len(parts) == 1 and parts[0][0] in _TEXT_TYPES and count <= len(parts[0][1])
    else:
        fields = 1
        if group == _STRUCT:
            (_, width), (_, names), *parts = parts
            fields = len(names) // struct.unpack(f"{order}i", width)[0]
        whole &= (
            len(parts) == count * fields and count <= len(body) and all(kind == _MATRIX for kind, _ in parts)
        )
    if not whole:
        raise ValueError("a variable does not have the size that it declares")
    return group not in (_CELL, _STRUCT) or all(_is_plain(data, order, depth + 1) for _, data in parts)


@dataclass(frozen=True)
class _Reversed:
    """An HDF5 dataset, indexed as MATLAB shows it."""

    dataset: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...] | None

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        if len(self.shape) < self.dataset.ndim and self.dataset.shape[1] == 1:
            values = self.dataset[(*index, 0)]
        elif len(self.shape) < self.dataset.ndim:
            values = self.dataset[(0, *index)]
        else:
            values = self.dataset[(..., *index[::-1])].T
        return (values["real"] + 1j * values["imag"]).astype(self.dtype) if values.dtype.names else values


def from_column_major(dataset: Any) -> _Reversed:
    dtype = dataset.dtype
    if dtype.names == ("real", "imag"):
        dtype = np.result_type(dtype["real"], np.complex64)
    shape = _without_unit_axes(dataset.shape[::-1], dataset.name.rpartition("/")[2])
    return _Reversed(dataset, shape, dtype, dataset.chunks)
