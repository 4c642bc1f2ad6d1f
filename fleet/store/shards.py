"""Reading a pack's records straight from its shards into place.

Zarr's own reader copies each sample several times, which cost a sixth of a calibration. The chunks are not
compressed, and a shard ends with the offset and length of each (the Zarr specification, "Sharding codec").
Their CRCs are passed over, since the caller checks every run against its SHA-256.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import zarr

_CRC_BYTES = 4


@dataclass(frozen=True)
class ShardedRecords:
    """Indexed by a slice of records, as the Zarr array is."""

    folder: Path
    dtype: np.dtype
    shape: tuple[int, ...]
    per_chunk: int
    per_shard: int

    @classmethod
    def of(cls, array: zarr.Array, folder: Path) -> Self:
        if array.shards is None:
            raise ValueError("its records are not in shards")
        return cls(folder, array.dtype.newbyteorder("<"), array.shape, array.chunks[0], array.shards[0])

    def __getitem__(self, records: slice) -> np.ndarray:
        return self.joined([records])

    def joined(self, spans: Sequence[slice]) -> np.ndarray:
        """The records of each span in turn."""
        if any(span.stop > self.shape[0] for span in spans):
            raise ValueError("records are missing")
        rest = found = np.empty((sum(span.stop - span.start for span in spans), *self.shape[1:]), self.dtype)
        for span in spans:
            for shard in range(span.start // self.per_shard, -(-span.stop // self.per_shard)):
                edge = shard * self.per_shard
                first, stop = max(span.start - edge, 0), min(span.stop - edge, self.per_shard)
                self._read(shard, first, rest[: stop - first])
                rest = rest[stop - first :]
        return found

    def _read(self, shard: int, first: int, into: np.ndarray) -> None:
        with (self.folder / f"c.{shard}.0.0").open("rb") as file:
            index = np.empty((self.per_shard // self.per_chunk, 2), "<u8")
            file.seek(-index.nbytes - _CRC_BYTES, 2)
            file.readinto(index.data)
            while len(into):
                chunk, skipped = divmod(first, self.per_chunk)
                part = into[: self.per_chunk - skipped]
                file.seek(int(index[chunk, 0]) + skipped * part[0].nbytes)
                if file.readinto(part.data) != part.nbytes:
                    raise ValueError("a shard is cut short")
                first, into = first + len(part), into[len(part) :]
