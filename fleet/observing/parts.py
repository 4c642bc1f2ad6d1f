"""The photons of each finished file, kept beside the output until that is written.

    .<output's stem>.parts/<key>/part.json, <channel>.rows

The key is a digest of all that the rows depend on, so a changed input or model is never taken for done.
"""

import json
import secrets
import shutil
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

import numpy as np

from ...model.flags import FLAG
from ..errors import FleetError
from ..locks import file_lock
from . import intervals

ROW = np.dtype(
    [
        ("time_s", "<f8"),  # from its channel's start; NaN for a record without a time stamp
        ("time_sigma_s", "<f4"),
        ("energy_ev", "<f8"),
        ("sigma_ev", "<f8"),
        ("record", "<i4"),  # -1 in a stream
        ("flag", FLAG),
        ("weight", "<f4"),
    ]
)

_SUMMARY, _LOCK = "part.json", "lock"
_HELD_BYTES = 2**22
_ROWS_AT_ONCE = 2**15


@dataclass
class ChannelPart:
    """What one row of the manifest gave."""

    error: str | None = None  # why it gave nothing
    start_unix_s: float | None = None
    column: str = ""  # which of its file's samples were read. Empty where the model chooses, as by its pixel.
    span_s: tuple[float, float] | None = None  # what it covers, from that start; None without time stamps
    good_s: list[list[float]] = field(default_factory=list)  # the starts and stops of its recording in that
    refused_s: list[list[float]] = field(default_factory=list)  # stretches whose rows all have the weight 0
    tick_s: float = 0.0  # a sample, or the step to which its time stamps are rounded if that is longer
    photons: int = 0
    kept: int = 0
    untimed: int = 0  # of those that are kept
    range_ev: tuple[float, float] | None = None  # of those that are kept
    scale_error: float | None = None  # of their energies, as a share
    ordered: bool = True  # by time
    crc32: int = 0
    mismatches: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # with its times
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Part:
    channels: list[ChannelPart]
    sha256: dict[str, str]

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """None unless it is whole, which a power cut may have undone, and nothing in it is worth retrying."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads((folder / _SUMMARY).read_bytes())
            channels = [ChannelPart(**channel) for channel in stored["channels"]]
            for index, channel in enumerate(channels):
                crc32 = 0
                for rows in read_rows(folder, index, channel.photons):
                    crc32 = zlib.crc32(rows.data, crc32)
                if channel.error or crc32 != channel.crc32:
                    return None
            return cls(channels, stored["sha256"])
        return None


def read_rows(folder: Path, index: int, photons: int) -> Iterator[np.ndarray]:
    if photons:
        with (folder / f"{index}.rows").open("rb") as file:
            for first in range(0, photons, _ROWS_AT_ONCE):
                count = min(_ROWS_AT_ONCE, photons - first)
                yield np.frombuffer(file.read(count * ROW.itemsize), ROW, count)


class PartWriter:
    """The part appears when it is closed."""

    def __init__(self, folder: Path, channels: int) -> None:
        self.channels = [ChannelPart() for _ in range(channels)]
        self._folder, self._staged = folder, folder.with_suffix(f".{secrets.token_hex(4)}")
        self._held: dict[int, bytearray] = {}
        self._held_bytes, self._latest_s = 0, [-np.inf] * channels
        self._refused_since_s = [
            -np.inf
        ] * channels  # the time of the latest row, or NaN if that has a weight
        self._staged.mkdir()

    def add(self, index: int, rows: np.ndarray) -> None:
        if not len(rows):
            return
        channel, time_s, content = self.channels[index], rows["time_s"], rows.tobytes()
        channel.photons += len(rows)
        if len(kept_ev := rows["energy_ev"][rows["flag"] == 0]):
            ends_ev = [float(kept_ev.min()), float(kept_ev.max()), *(channel.range_ev or ())]
            channel.kept, channel.range_ev = channel.kept + len(kept_ev), (min(ends_ev), max(ends_ev))
        channel.untimed += int(np.count_nonzero(np.isnan(time_s) & (rows["flag"] == 0)))
        self._add_refused(index, rows)
        channel.ordered &= bool(time_s[0] >= self._latest_s[index] and (time_s[1:] >= time_s[:-1]).all())
        channel.crc32, self._latest_s[index] = zlib.crc32(content, channel.crc32), time_s[-1]
        self._held.setdefault(index, bytearray()).extend(content)
        self._held_bytes += len(content)
        if self._held_bytes > _HELD_BYTES:
            self._flush()

    def _add_refused(self, index: int, rows: np.ndarray) -> None:
        """The time between two rows of weight 0 is refused, unless the rows are in no order of time."""
        time_s = np.r_[self._refused_since_s[index], np.where(rows["weight"] == 0, rows["time_s"], np.nan)]
        self._refused_since_s[index] = time_s[-1]
        if not np.isnan(time_s[1:]).all() and np.sum(time_s[1:] < time_s[:-1]) <= len(rows) / 4:
            channel, steps_s = self.channels[index], np.column_stack([time_s[:-1], time_s[1:]])
            channel.refused_s[-1:] = intervals.union(channel.refused_s[-1:], steps_s).tolist()

    def fail(self, index: int, error: str) -> None:
        self.channels[index] = ChannelPart(error, self.channels[index].start_unix_s)

    def close(self, sha256: dict[str, str]) -> Part:
        self._flush()
        for channel, since_s in zip(self.channels, self._refused_since_s, strict=True):
            channel.refused_s += [[float(since_s), np.inf]] * bool(np.isfinite(since_s) and channel.refused_s)
        part = Part(self.channels, sha256)
        (self._staged / _SUMMARY).write_text(json.dumps(asdict(part)), encoding="ascii")
        shutil.rmtree(self._folder, ignore_errors=True)
        self._staged.rename(self._folder)
        return part

    def _flush(self) -> None:
        for index, content in self._held.items():
            with (self._staged / f"{index}.rows").open("ab") as file:
                file.write(content)
        self._held, self._held_bytes = {}, 0


@contextmanager
def parts_folder(out: Path, keys: Collection[str]) -> Iterator[Path]:
    """Locked, and cleared of all but these parts. It outlasts the block only if that fails with some done."""
    folder = out.with_name(f".{out.stem[:100]}.parts")
    folder.mkdir(parents=True, exist_ok=True)
    with file_lock(folder / _LOCK, wait=False) as taken:
        if not taken:
            raise FleetError(f"Another `observe` is working in {folder}. Wait for it, or change --out.")
        _clear(folder, keys)
        try:
            yield folder
            keys = ()
        finally:
            if not _clear(folder, keys):
                shutil.rmtree(folder, ignore_errors=True)


def _clear(folder: Path, keys: Collection[str]) -> int:
    """Returns how many parts are left."""
    left = 0
    for entry in list(folder.iterdir()):
        if entry.name in keys:
            left += 1
        elif entry.is_dir():
            shutil.rmtree(entry, ignore_errors=True)
        elif entry.name != _LOCK:
            entry.unlink(missing_ok=True)
    return left
