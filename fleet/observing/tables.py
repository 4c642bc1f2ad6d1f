"""The photon list as CSV or Parquet."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from .photon_list import PhotonList
from .result import PROVENANCE_KEY

_NAME = pa.dictionary(pa.int32(), pa.string())
SCHEMA = pa.schema(
    {
        "resonator": _NAME,
        "time_s": pa.float64(),
        "energy_ev": pa.float64(),
        "sigma_ev": pa.float64(),
        "flag": pa.uint16(),
        "pixel_x": pa.float64(),
        "pixel_y": pa.float64(),
        "time_sigma_s": pa.float32(),
        "file": _NAME,
        "record": pa.int32(),
        "weight": pa.float32(),
    }
)

_GROUP_ROWS = 2**17
_REPETITIVE = ["resonator", "flag", "pixel_x", "pixel_y", "file"]


def write_parquet(photons: PhotonList, provenance: str, file: Path) -> None:
    schema = SCHEMA.with_metadata({PROVENANCE_KEY: provenance})
    # Measured numbers hardly compress. The statistics let a reader skip to a resonator or a time.
    options = {
        "use_dictionary": _REPETITIVE,
        "compression": "none",
        "write_statistics": ["resonator", "time_s"],
    }
    with file.open("wb") as sink, pyarrow.parquet.ParquetWriter(sink, schema, **options) as writer:
        for table in _tables(photons, str):
            writer.write_table(table)


def write_csv(photons: PhotonList, file: Path) -> None:
    names = "".join([*(resonator.id for resonator in photons.resonators), *photons.files])
    quoting = "needed" if set(names) & set(',"\r\n') else "none"  # "needed" quotes every name.
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
    with file.open("wb") as sink:
        sink.write(",".join(SCHEMA.names).encode() + b"\n")
        for table in _tables(photons, _harmless):
            pyarrow.csv.write_csv(table, sink, options)


def parquet_provenance(file: Path) -> bytes:
    with file.open("rb") as source:
        return (pyarrow.parquet.read_schema(source).metadata or {})[PROVENANCE_KEY.encode()]


def _harmless(name: str) -> str:
    """A spreadsheet would run text that begins like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) and not name[1:].isdecimal() else name


def _tables(photons: PhotonList, spelt: Callable[[str], str]) -> Iterator[pa.Table]:
    held, count = [], 0
    for block in photons.blocks():
        held.append(block)
        if (count := count + len(block[2])) >= _GROUP_ROWS:
            yield _table(photons, held, spelt)
            held, count = [], 0
    if held:
        yield _table(photons, held, spelt)


def _table(
    photons: PhotonList, blocks: Sequence[tuple[int, int, np.ndarray]], spelt: Callable[[str], str]
) -> pa.Table:
    numbers, files, rows = zip(*blocks, strict=True)
    lengths, resonators = list(map(len, rows)), [photons.resonators[number] for number in numbers]

    def names(of_blocks: list[str]) -> pa.Array:
        codes = {name: code for code, name in enumerate(dict.fromkeys(of_blocks))}
        indices = np.repeat(np.array([codes[name] for name in of_blocks], np.int32), lengths)
        return pa.DictionaryArray.from_arrays(_array(indices), _strings(list(map(spelt, codes))))

    columns = {name: np.concatenate([block[name] for block in rows]) for name in rows[0].dtype.names}
    for axis in ("pixel_x", "pixel_y"):
        columns[axis] = np.repeat(np.array([getattr(each, axis) for each in resonators], float), lengths)
    arrays = {name: _array(values) for name, values in columns.items()}
    arrays["resonator"] = names([resonator.id for resonator in resonators])
    arrays["file"] = names([photons.files[file] for file in files])
    return pa.table({name: arrays[name] for name in SCHEMA.names}, SCHEMA)


def _strings(texts: list[str]) -> pa.Array:
    """`pa.array` would import pandas, which is slow."""
    encoded = [text.encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(len(texts), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded)))


def _array(values: np.ndarray) -> pa.Array:
    """Empty where a value is NaN, or a negative count."""
    known = values == values if values.dtype.kind == "f" else values >= 0
    bitmap = None if known.all() else pa.py_buffer(np.packbits(known, bitorder="little"))
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(values.dtype), len(values), [bitmap, pa.py_buffer(values)]
    )
