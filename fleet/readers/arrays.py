"""Arrays in `.npy` and `.npz` files, read piece by piece and never unpickled."""

import io
import math
import re
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np

from . import limits
from .errors import IncompleteFileError, InputError, quoted

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGIC = b"PK\x03\x04"

_SMALL_MEMBER_BYTES = 2**16


@dataclass(frozen=True)
class StoredArray:
    """An array that is still on disk."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    # Yields array[at] in pieces along its first axis. For an array of objects it yields the pickle's bytes.
    pieces: Callable[[tuple[int, ...]], Iterator[np.ndarray]]
    # Maps the array into memory, where the container allows that.
    mapped: Callable[[], np.ndarray] | None = None
    # The same with its axes reversed, if it is stored in that order and so is better read so.
    transposed: "StoredArray | None" = None

    def __post_init__(self) -> None:
        if min(self.shape, default=0) < 0:
            raise InputError(f"it is damaged: {quoted(self.name)} claims the shape {self.shape}.")
        # An axis of length 0 must not hide the size of the others.
        declared = math.prod(max(length, 1) for length in self.shape) * max(self.dtype.itemsize, 1)
        limits.check(declared, limits.ARRAY_BYTES, f"bytes declared for {quoted(self.name)}")

    @classmethod
    def holding(cls, name: str, value: np.ndarray) -> "StoredArray":
        def pieces(at: tuple[int, ...]) -> Iterator[np.ndarray]:
            part = np.asarray(value[at])
            if not part.ndim:
                return iter([part])
            step = rows_per_block(part[:1].nbytes)
            return (part[first : first + step] for first in range(0, len(part), step))

        return cls(name, value.shape, value.dtype, pieces)

    def held(self) -> "StoredArray":
        """The same, read once and for all."""
        return self if self.dtype.hasobject else self.holding(self.name, self.load())

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def blocks(self, at: tuple[int, ...] = ()) -> Iterator[np.ndarray]:
        if self.dtype.hasobject:
            raise InputError(
                f"{self.name} holds pickled Python objects, which are never loaded. Save numbers."
            )
        limits.check(self._row_bytes(at), limits.WHOLE_BYTES, f"bytes in one row of {self.name}")
        return self.pieces(at) if self.nbytes else iter(())

    def load(self) -> np.ndarray:
        limits.check(self.nbytes, limits.WHOLE_BYTES, f"bytes in {self.name}")
        parts = list(self.blocks())
        if not parts:
            return np.empty(self.shape, self.dtype)
        return np.asarray(parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(self.shape)

    def number(self) -> float:
        if math.prod(self.shape) != 1 or self.dtype.kind not in "iuf":
            raise InputError(f"{self.name} must be one number, but is {self.dtype} with shape {self.shape}.")
        return float(self.load().item())

    def _row_bytes(self, at: tuple[int, ...]) -> int:
        return math.prod(self.shape[len(at) + 1 :]) * self.dtype.itemsize


def rows_per_block(row_bytes: int) -> int:
    return max(1, limits.BLOCK_BYTES // max(row_bytes, 1))


def read_rows(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> Iterator[np.ndarray]:
    """An array in C order from the file's present position, in pieces along its first axis."""
    rows, row_bytes = shape[0] if shape else 1, math.prod(shape[1:]) * dtype.itemsize
    step = rows_per_block(row_bytes)
    for start in range(0, rows, step):
        count = min(step, rows - start)
        content = file.read(count * row_bytes)
        if len(content) < count * row_bytes:
            raise IncompleteFileError("it ends before its data does. If it is being copied, try again later.")
        yield np.frombuffer(content, dtype).reshape(count, *shape[1:])


def open_npy(path: Path, name: str = "traces") -> StoredArray:
    with path.open("rb") as file:
        header = _Header.read(file, name)
    array = header.array(lambda: path.open("rb"), lambda: np.load(path, mmap_mode="r"))
    if not header.dtype.hasobject and (size := path.stat().st_size) < header.offset + array.nbytes:
        raise IncompleteFileError(
            f"it is cut short: {size:,} of {header.offset + array.nbytes:,} bytes. "
            "If it is being copied, try again later."
        )
    return array


def open_npz(path: Path) -> dict[str, StoredArray]:
    arrays = {}
    with open_zip(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name == member.filename:
                continue
            if member.file_size > limits.WHOLE_BYTES:
                limit = max(limits.WHOLE_BYTES, limits.EXPANSION * member.compress_size)
                limits.check(member.file_size, limit, f"bytes in {quoted(name)} once decompressed")
            with archive.open(member) as file:
                content = file.read(_SMALL_MEMBER_BYTES) if member.file_size <= _SMALL_MEMBER_BYTES else None
                header = _Header.read(file if content is None else io.BytesIO(content), name, whole=True)
            arrays[name] = header.array(_member_opener(path, member.filename, content))
            if not header.dtype.hasobject and member.file_size != header.offset + arrays[name].nbytes:
                raise InputError(
                    f"it is damaged: {quoted(name)} does not have the size that its header says."
                )
    return arrays


@contextmanager
def open_zip(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        # The directory of an archive is at its end.
        if not zipfile.is_zipfile(path):
            raise IncompleteFileError("the archive is cut short. If it is being copied, try again later.")
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            limits.check(len(members), limits.ARCHIVE_MEMBERS, "members")
            # Python bounds the output of no other method.
            if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
                raise InputError("the archive is damaged, or compressed by another method than deflate.")
            if any(member.header_offset < 0 for member in members):
                raise zipfile.BadZipFile("a member lies before the start of the file")
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError, OverflowError) as error:
        raise InputError(f"the archive is damaged ({str(error)[:100] or 'it ends early'}).") from None


def _member_opener(
    path: Path, member: str, content: bytes | None
) -> Callable[[], AbstractContextManager[IO[bytes]]]:
    @contextmanager
    def reopened() -> Iterator[IO[bytes]]:
        with open_zip(path) as archive:
            if member not in archive.namelist():
                raise IncompleteFileError("it changed while it was being read. Try again later.")
            with archive.open(member) as file:
                yield file

    return reopened if content is None else lambda: nullcontext(io.BytesIO(content))


@dataclass(frozen=True)
class _Header:
    name: str
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    offset: int

    @classmethod
    def read(cls, file: IO[bytes], name: str, whole: bool = False) -> "_Header":
        start = file.read(10)
        wide = start[6:7] != b"\x01"
        start += file.read(2 * wide)
        length = int.from_bytes(start[8:], "little")
        text = file.read(min(length, _SMALL_MEMBER_BYTES))
        if not whole and (len(start) < 10 + 2 * wide or len(text) < length <= _SMALL_MEMBER_BYTES):
            raise IncompleteFileError("it ends within its header. If it is being copied, try again later.")
        parse = np.lib.format.read_array_header_2_0 if wide else np.lib.format.read_array_header_1_0
        try:
            if not start.startswith(NPY_MAGIC):
                raise ValueError
            text = re.sub(rb"(?<=\d)L\b", b" ", text)  # Python 2's long integers, of which NumPy would warn
            shape, fortran_order, dtype = parse(io.BytesIO(start[8:] + text))
        except (
            ValueError,
            TypeError,
            LookupError,
            SyntaxError,
            RecursionError,
            tokenize.TokenError,
            Warning,
        ):
            raise InputError(f"it is damaged: the header of {quoted(name)} cannot be read.") from None
        if dtype.subdtype:
            raise InputError(f"it is damaged: {quoted(name)} claims the type {dtype}.")
        return cls(name, shape, fortran_order, dtype, len(start) + length)

    def array(
        self,
        opened: Callable[[], AbstractContextManager[IO[bytes]]],
        mapped: Callable[[], np.ndarray] | None = None,
    ) -> StoredArray:
        def pieces(at: tuple[int, ...]) -> Iterator[np.ndarray]:
            with opened() as file:
                file.read(self.offset)
                if self.dtype.hasobject:
                    yield np.frombuffer(file.read(limits.METADATA_BYTES + 1), np.uint8)
                elif self.fortran_order and len(self.shape) > 1:
                    whole = (mapped() if mapped else self._transposed(file))[at]
                    step = rows_per_block(whole[:1].nbytes)
                    yield from (np.array(whole[first : first + step]) for first in range(0, len(whole), step))
                else:
                    shape = self.shape[len(at) :]
                    before = int(np.ravel_multi_index(at, self.shape[: len(at)])) if at else 0
                    _skip(file, before * math.prod(shape) * self.dtype.itemsize, seek=mapped is not None)
                    yield from read_rows(file, shape, self.dtype)
                    if mapped is None:  # An archive checks a member's CRC on reaching its end.
                        _skip(file, limits.ARRAY_BYTES, seek=False)

        turned = replace(self, shape=self.shape[::-1], fortran_order=False)
        transposed = turned.array(opened) if self.fortran_order and not mapped else None
        return StoredArray(self.name, self.shape, self.dtype, pieces, mapped, transposed)

    def _transposed(self, file: IO[bytes]) -> np.ndarray:
        size = math.prod(self.shape) * self.dtype.itemsize
        limits.check(size, limits.WHOLE_BYTES, f"bytes of {self.name} in Fortran order")
        return np.concatenate(list(read_rows(file, self.shape[::-1], self.dtype))).T


def _skip(file: IO[bytes], count: int, seek: bool) -> None:
    if seek:
        file.seek(count, io.SEEK_CUR)
        return
    while count > 0 and (skipped := len(file.read(min(count, limits.BLOCK_BYTES)))):
        count -= skipped
