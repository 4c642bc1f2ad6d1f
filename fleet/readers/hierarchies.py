"""The arrays and attributes at the top of an HDF5 file or a Zarr folder."""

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

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"

_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")
_ATTRIBUTES = ("sample_rate_hz", "trigger_index", "energy_ev")
# Zarr would run any codec that the metadata names, and one of them is pickle.
_ZARR_CODECS = {
    *("bytes", "transpose", "sharding_indexed", "crc32c", "crc32", "adler32", "fletcher32", "shuffle"),
    *("blosc", "zstd", "gzip", "zlib", "lz4", "bz2", "lzma", "delta", "bitround", "fixedscaleoffset"),
}


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _ZARR_METADATA)


def open_hdf5(path: Path) -> dict[str, StoredArray]:
    import h5py

    @contextmanager
    def opened() -> Iterator[Any]:
        with _explained("HDF5 file"), h5py.File(path, "r") as file:
            yield file

    arrays, attributes = {}, {}
    with opened() as file:
        limits.check(len(file), limits.ARCHIVE_MEMBERS, "members")
        for name in file:
            link = file.get(name, getlink=True)
            dataset = file[name] if isinstance(link, h5py.HardLink) else None
            if dataset is None or (
                isinstance(dataset, h5py.Dataset) and (dataset.is_virtual or dataset.external)
            ):
                if name in ("traces", "mask", *_ATTRIBUTES):
                    raise InputError(f"{name} is a link to other data, which is not followed. Save a copy.")
            elif isinstance(dataset, h5py.Dataset) and dataset.shape is not None:
                arrays[name] = _stored(name, dataset, opened, lambda file, name=name: file[name])
                if name == "traces":
                    attributes = _attributes(dataset.attrs)
                    _check_expansion(arrays[name], dataset.id.get_storage_size())
        return _attributes(file.attrs) | attributes | arrays


def open_zarr(folder: Path) -> dict[str, StoredArray]:
    import zarr

    with _explained("Zarr folder"):
        places = {"traces": folder} if _is_zarr_array(folder) else {}
        for place in [] if places else islice(folder.iterdir(), limits.ARCHIVE_MEMBERS):
            if place.name in ("traces", "mask", *_ATTRIBUTES) and _is_zarr_array(place):
                places[place.name] = place
        found = {} if folder in places.values() else _attributes(_zarr_attributes(folder))
        for name, place in places.items():
            array = zarr.open_array(place, mode="r")
            stored = _stored(name, array, lambda: _explained("Zarr folder"), lambda _, array=array: array)
            if name == "traces":
                found = _attributes(array.attrs) | found
                files = [f for f in place.rglob("*") if f.is_file() and not f.name.startswith((".", "zarr"))]
                _check_expansion(stored, sum(file.stat().st_size for file in files))
                sizes = zip(array.shape, array.shards or array.chunks, strict=True)
                if len(files) < (expected := math.prod(-(-whole // part) for whole, part in sizes)):
                    raise IncompleteFileError(
                        f"traces has {len(files):,} of its {expected:,} chunks. If it is being copied, try "
                        "again later; if the rest are zeros, save it with write_empty_chunks."
                    )
            found[name] = stored
        return found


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
        key: StoredArray.holding(key, np.asarray(attributes[key])) for key in _ATTRIBUTES if key in attributes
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
