"""Adding one ingest's runs to the store, all of them or none."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from ..locks import file_lock
from .runs import FORMAT_VERSION, VERSION_ATTRIBUTE

_CHUNK_BYTES = 2**20  # the least that a reader decodes
_CHUNKS_PER_SHARD = 32  # one file, and what a writer holds in memory
_LABELS_PER_CHUNK = 2**16
_PACK_BYTES = 2**30
_PACK_RECORDS = 2**20
_OPEN_PACKS = 6
_STAGING = ".staging"


class _Pack:
    """A group being filled. Each shard is written once and whole, as Zarr cannot append to one safely."""

    def __init__(self, folder: Path, dtype: np.dtype, record_shape: tuple[int, ...]) -> None:
        self.name = folder.name
        self.records = 0
        self._group = zarr.create_group(folder, attributes={VERSION_ATTRIBUTE: FORMAT_VERSION})
        self._record_bytes = dtype.itemsize * int(np.prod(record_shape))
        per_chunk = max(1, _CHUNK_BYTES // self._record_bytes)
        per_shard = per_chunk * max(1, _CHUNKS_PER_SHARD * _CHUNK_BYTES // (per_chunk * self._record_bytes))
        self._traces = self._group.create_array(
            "traces",
            shape=(0, *record_shape),
            dtype=dtype,
            chunks=(per_chunk, *record_shape),
            shards=(per_shard, *record_shape),
            compressors=[Crc32cCodec()],  # Noise hardly compresses, and trying slows ingest.
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=("record", "sample", "signal"),
            config={"write_empty_chunks": True},
        )
        self._shard = np.empty((per_shard, *record_shape), dtype)
        self._labels: list[tuple[np.ndarray, np.ndarray]] = []

    @property
    def is_full(self) -> bool:
        return self.records >= _PACK_RECORDS or self.records * self._record_bytes >= _PACK_BYTES

    def append(self, blocks: Iterable[np.ndarray], energy_ev: np.ndarray, mask: np.ndarray) -> None:
        self._labels.append((energy_ev, mask))
        for block in blocks:
            while len(block):
                held = self.records % len(self._shard)
                taken = min(len(block), len(self._shard) - held)
                self._shard[held : held + taken] = block[:taken]
                self.records += taken
                block = block[taken:]
                if held + taken == len(self._shard):
                    self._write(self._shard)

    def _write(self, records: np.ndarray) -> None:
        self._traces.resize((self.records, *records.shape[1:]))
        self._traces[self.records - len(records) :] = records

    def close(self) -> None:
        if held := self.records % len(self._shard):
            self._write(self._shard[:held])
        for name, parts in zip(("energy_ev", "mask"), zip(*self._labels, strict=True), strict=True):
            self._group.create_array(
                name,
                data=np.concatenate(parts),
                chunks=(max(1, min(self.records, _LABELS_PER_CHUNK)),),
                chunk_key_encoding={"name": "default", "separator": "."},
                dimension_names=("record",),
                config={"write_empty_chunks": True},
            )


class Batch:
    """The runs of one ingest, out of readers' sight until `publish`."""

    def __init__(self, staging: Path, target: Path) -> None:
        self.name, self._staging, self._target = target.name, staging, target
        self._open: dict[tuple[np.dtype, tuple[int, ...]], _Pack] = {}
        self._packs = 0

    def add(
        self,
        blocks: Iterable[np.ndarray],
        dtype: np.dtype,
        record_shape: tuple[int, int],
        energy_ev: np.ndarray,
        mask: np.ndarray,
    ) -> tuple[str, int]:
        """Store a run. Returns its pack, relative to the store, and its first record there."""
        layout = (dtype.newbyteorder("="), record_shape)
        pack = self._open.pop(layout, None)
        if pack is None:
            if len(self._open) == _OPEN_PACKS:
                self._open.pop(next(iter(self._open))).close()
            pack = _Pack(self._staging / f"{self._packs:04d}", *layout)
            self._packs += 1
        first_record = pack.records
        pack.append(blocks, energy_ev, mask)
        if pack.is_full:
            pack.close()
        else:
            self._open[layout] = pack
        return f"{self.name}/{pack.name}", first_record

    def publish(self) -> None:
        """Put the runs durably in place. Only then may the catalog refer to them."""
        if not self._packs:
            return
        while self._open:
            self._open.popitem()[1].close()
        zarr.create_group(self._staging, attributes={VERSION_ATTRIBUTE: FORMAT_VERSION})
        for path in [*self._staging.rglob("*"), self._staging]:
            _sync(path)
        self._staging.rename(self._target)
        _sync(self._target.parent)

    def withdraw(self) -> None:
        """Undo `publish`, once it is certain that the catalog does not refer to these runs."""
        shutil.rmtree(self._target, ignore_errors=True)


@contextmanager
def new_batch(store: Path) -> Iterator[Batch]:
    """A batch whose unpublished files go when the block ends or, after a crash, with the next batch."""
    name = f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:8]}"
    staging = store / _STAGING
    store.mkdir(parents=True, exist_ok=True)
    # Several homes may share a store, so a staged folder is abandoned only if its own lock is free.
    with file_lock(staging / f"{name}.lock", wait=True):
        try:
            others = {
                path.with_suffix("") for path in staging.iterdir() if path.is_dir() or path.suffix == ".lock"
            }
            for other in others:
                with file_lock(other.with_suffix(".lock"), wait=False) as abandoned:
                    if abandoned:
                        _discard(other)
            yield Batch(staging / name, store / name)
        finally:
            _discard(staging / name)


def _discard(staged: Path) -> None:
    shutil.rmtree(staged, ignore_errors=True)
    with suppress(OSError):
        staged.with_suffix(".lock").unlink()


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
