"""The records that kernels fetch from memories, and how those lie in 32-bit words."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..memory_files import WORD, Words
from .numbers import Format


@dataclass(frozen=True)
class Field:
    name: str
    format: Format
    value: Callable[[Any], ArrayLike]  # from a channel's model: (rows, count), or what broadcasts to that
    count: int = 1


@dataclass(frozen=True, eq=False)
class Record:
    """A row's values follow each other from bit 0 of its first word, and its last word is padded.

    A channel's record has one row, a set of weights one for each row of its kernel, and a table one for each
    address.
    """

    name: str
    of: Literal["channel", "weights", "table"]
    fields: tuple[Field, ...]
    rows: int = 1

    @cached_property
    def formats(self) -> list[Format]:
        """Of each value in a row."""
        return [field.format for field in self.fields for _ in range(field.count)]

    @cached_property
    def offsets(self) -> list[int]:
        """Each value's first bit, and then the row's length."""
        return np.cumsum([0, *(format_.bits for format_ in self.formats)]).tolist()

    @property
    def words(self) -> int:
        """Of one row."""
        return -(-self.offsets[-1] // 32)

    def integers(self, model: object = None) -> np.ndarray:
        """(values, rows). A table needs no model."""
        columns = []
        for field in self.fields:
            values = np.asarray(field.value(model))
            if values.dtype.kind == "c":
                values = np.stack([np.real(values), np.imag(values)], axis=-1)
            values = field.format.integers(values).reshape(-1, field.count)
            columns.append(np.broadcast_to(values, (self.rows, field.count)))
        return np.ascontiguousarray(np.concatenate(columns, axis=1).T)

    def pack(self, integers: np.ndarray) -> Words:
        which, place = self._bits
        bits = np.zeros((self.rows, 32 * self.words), np.uint8)
        bits[:, : len(which)] = integers.T[:, which] >> place & 1
        return np.packbits(bits, bitorder="little").view(WORD)

    def unpack(self, words: Words) -> np.ndarray:
        which, place = self._bits
        bits = np.unpackbits(words.view(np.uint8), bitorder="little").reshape(self.rows, -1)[:, : len(which)]
        values = np.add.reduceat(bits.astype(np.int64) << place, self.offsets[:-1], axis=1)
        low = np.array([format_.low for format_ in self.formats])
        return np.ascontiguousarray(((values ^ -low) + low).T)

    @cached_property
    def _bits(self) -> tuple[np.ndarray, np.ndarray]:
        """For each bit of a row, its value and its place in that."""
        which = np.repeat(np.arange(len(self.formats)), np.diff(self.offsets))
        return which, np.arange(len(which)) - np.array(self.offsets)[which]
