"""The samples in an HDF5 file or a Zarr folder, and the arrays and attributes that describe them."""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from . import limits
from .arrays import StoredArray, rows_per_block
from .errors import IncompleteFileError, InputError, quoted
from .groups import NUMBERS, SAMPLES, Place, find_samples, key_of, places_beside
from .matlab import from_column_major

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"

_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")
# Zarr would run any codec that the metadata names, and one of them is pickle.
_ZARR_CODECS = {
    *("bytes", "transpose", "sharding_indexed", "crc32c", "crc32", "adler32", "fletcher32", "shuffle"),
    *("blosc", "zstd", "gzip", "zlib", "lz4", "bz2", "lzma", "delta", "bitround", "fixedscaleoffset"),
}


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _ZARR_METADATA)


def open_hdf5(path: Path, dataset: str | None, from_matlab: bool) -> dict[str, StoredArray]:
    import h5py

    @contextmanager
    def opened() -> Iterator[Any]:
        with _explained("HDF5 file"), h5py.File(path, "r") as file:
            yield file

    def node(place: Place) -> Any:
        """None for what is absent, and False for a link."""
        found: Any = file
        for name in place:
            link = found.get(name, getlink=True) if isinstance(found, h5py.Group) and name != "." else None
            if not isinstance(link, h5py.HardLink):
                return None if link is None else False
            found = found[name]
        linked = isinstance(found, h5py.Dataset) and (found.is_virtual or found.external)
        return False if linked else found

    def is_group(place: Place) -> bool | None:
        return None if (found := node(place)) is None else isinstance(found, h5py.Group)

    with opened() as file:
        samples = find_samples(dataset, is_group, node)
        if samples is None:
            return _names_only(list(islice(file, limits.ARCHIVE_MEMBERS)))
        arrays = {}
        for depth in range(len(samples) + 1):
            arrays |= _attributes(holder.attrs) if (holder := node(samples[:depth])) is not False else {}
        for place in (*places_beside(samples), samples):
            name = "/".join(place)
            if (found := node(place)) is False:
                raise InputError(f"{name} is a link to other data, which is not followed. Save a copy.")
            if isinstance(found, h5py.Dataset) and found.shape is not None:
                key = key_of(place, samples, dataset)
                if from_matlab or "MATLAB_class" in found.attrs:
                    found = from_column_major(found)
                    find = lambda file, name=name: from_column_major(file[name])  # noqa: E731
                else:
                    find = lambda file, name=name: file[name]  # noqa: E731
                arrays[key] = _stored(key, found, opened, find)
                _check_expansion(arrays[key], file[name].id.get_storage_size())
        return arrays


def open_zarr(folder: Path, dataset: str | None) -> dict[str, StoredArray]:
    def is_group(place: Place) -> bool | None:
        path = folder.joinpath(*place)
        return None if ".." in place or not is_zarr(path) else not _is_zarr_array(path)

    def members(place: Place) -> list[str]:
        paths = islice(folder.joinpath(*place).iterdir(), limits.ARCHIVE_MEMBERS)
        return sorted(path.name for path in paths if path.is_dir())

    with _explained("Zarr folder"):
        if _is_zarr_array(folder):
            return _attributes(_zarr_attributes(folder)) | {
                "traces": _zarr_array("traces", folder, whole=True)
            }
        samples = find_samples(dataset, is_group, members)
        if samples is None:
            return _names_only(members(()))
        arrays = {}
        for depth in range(len(samples) + 1):
            arrays |= _attributes(_zarr_attributes(folder.joinpath(*samples[:depth])))
        for place in (*places_beside(samples), samples):
            if is_group(place) is False:
                key = key_of(place, samples, dataset)
                arrays[key] = _zarr_array(key, folder.joinpath(*place), whole=place == samples)
        return arrays


def _names_only(names: list[str]) -> dict[str, StoredArray]:
    """For a message that says what a file holds."""
    return {name: StoredArray.holding(name, np.empty(0)) for name in names if name not in SAMPLES}


def _zarr_array(name: str, place: Path, whole: bool) -> StoredArray:
    import zarr

    array = zarr.open_array(place, mode="r")
    stored = _stored(name, array, lambda: _explained("Zarr folder"), lambda _: array)
    if whole:
        files = [f for f in place.rglob("*") if f.is_file() and not f.name.startswith((".", "zarr"))]
        _check_expansion(stored, sum(file.stat().st_size for file in files))
        sizes = zip(array.shape, array.shards or array.chunks, strict=True)
        if len(files) < (expected := math.prod(-(-length // part) for length, part in sizes)):
            raise IncompleteFileError(
                f"{name} has {len(files):,} of its {expected:,} chunks. If it is being copied, try again "
                "later; if the rest are zeros, save it with write_empty_chunks."
            )
    return stored


def _zarr_document(path: Path) -> dict[str, Any]:
    if not path.is_file():
        return {}
    limits.check(path.stat().st_size, limits.METADATA_BYTES, f"bytes in {path.name}")
    return json.loads(path.read_bytes())


def _zarr_attributes(folder: Path) -> dict[str, Any]:
    return _zarr_document(folder / ".zattrs") | _zarr_document(folder / "zarr.json").get("attributes", {})


def _is_zarr_array(folder: Path) -> bool:
    """Also refuses an array that names a codec which is not known to be harmless."""
    old, new = _zarr_document(folder / ".zarray"), _zarr_document(folder / "zarr.json")
    codecs = [old.get("compressor"), *(old.get("filters") or []), *new.get("codecs", [])]
    while codecs:
        if codec := codecs.pop():
            name = str(codec.get("id") or codec.get("name"))
            if name.removeprefix("numcodecs.") not in _ZARR_CODECS:
                raise InputError(f"{folder.name} uses the codec {quoted(name)}, which is not allowed.")
            settings = codec.get("configuration", {})
            codecs += [*settings.get("codecs", []), *settings.get("index_codecs", [])]
    return bool(old) or new.get("node_type") == "array"


def _stored(
    name: str, array: Any, opened: Callable[[], AbstractContextManager[Any]], find: Callable[[Any], Any]
) -> StoredArray:
    shape, dtype = tuple(array.shape), np.dtype(array.dtype)
    chunk = getattr(array, "shards", None) or array.chunks or ()
    limits.check(math.prod(chunk) * dtype.itemsize, limits.WHOLE_BYTES, f"bytes in a chunk of {quoted(name)}")

    def pieces(at: tuple[int, ...]) -> Iterator[np.ndarray]:
        with opened() as container:
            reopened = find(container)
            if not shape:
                yield np.asarray(reopened[()])
                return
            step = rows_per_block(math.prod(shape[len(at) + 1 :]) * dtype.itemsize)
            for start in range(0, shape[len(at)], step):
                yield np.asarray(reopened[(*at, slice(start, start + step))])

    return StoredArray(name, shape, dtype, pieces)


def _attributes(attributes: Mapping[str, Any]) -> dict[str, StoredArray]:
    return {
        key: StoredArray.holding(key, np.asarray(attributes[key])) for key in NUMBERS if key in attributes
    }


def _check_expansion(array: StoredArray, stored_bytes: int) -> None:
    limit = max(limits.WHOLE_BYTES, limits.EXPANSION * stored_bytes)
    limits.check(array.nbytes, limit, f"bytes in {array.name} once decompressed")


@contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Exception as error:  # Neither library has one exception for a damaged file.
        if "truncated file" in str(error) or "unable to lock" in str(error).lower():
            raise IncompleteFileError(
                f"the {what} is cut short or still being written. Try again later."
            ) from None
        raise InputError(f"the {what} is damaged ({str(error)[:200]}).") from None
