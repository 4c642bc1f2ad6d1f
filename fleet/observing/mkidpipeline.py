"""The photon list as MKIDPipeline's photon table (MazinLab/MKIDPipeline 1.9, `steps/buildhdf.py`)."""

import errno
import io
import itertools
import json
import math
import os
import pickle
import re
import shutil
import statistics
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...model.pulses import HC_EV_NM
from ..errors import FleetError
from . import intervals
from .photon_list import PhotonList
from .pixel_grid import FLAGS, Grid
from .result import PROVENANCE_KEY, Observation
from .segments import Segment

START = "{start}"  # in a name, the second at which the table starts

ROW = np.dtype([("resID", "<u4"), ("time", "<u4"), ("wavelength", "<f4"), ("weight", "<f4")])

_LONGEST_S = 2**32 // 10**6  # of uint32 microseconds
_PIECE_S = 3600
_TABLE = "photons/photontable"
_LEAST_LIVE = 0.97
_INDEX_ROOM_BYTES = 2**24  # and as much again as the table, for the temporary files of its index
_CHUNK_ROWS, _HELD_BYTES = 2**12, 2**20
_USUAL_R = 10.0  # of a model whose own is not known
_USUAL_RANGE_EV = (0.8, 1.8)  # of a table without photons


@dataclass(frozen=True)
class Piece:
    """One file's share of the time, in whole seconds on the pipeline's clock."""

    file: Path
    start_unix_s: int
    duration_s: int
    whole: bool = True  # The pieces hold all the photons between them.


def pieces(photons: PhotonList, out: Path, spans: Sequence[tuple[float, float]]) -> list[Piece]:
    """A table for each of the `spans`. Without those, one for all the data, or one for each hour with any."""
    origin = photons.start_unix_s or 0.0
    times = [(math.floor(first), math.ceil(last)) for first, last in sorted(spans)]
    if not times:
        start, stop = math.floor(origin + photons.span_s[0]), math.ceil(origin + photons.span_s[1])
        if _is_start(out.stem) and 0 < start - int(out.stem) < _PIECE_S:
            start = int(out.stem)
        times = [(start, max(stop, start + 1))]
        if stop - start > _LONGEST_S:
            ends = ((photons.any_good_s + (origin - start)) // _PIECE_S).astype(int)
            hours = sorted(
                {0, *(hour for first, last in np.unique(ends, axis=0) for hour in range(first, last + 1))}
            )
            starts = (start + hour * _PIECE_S for hour in hours)
            times = [(each, min(each + _PIECE_S, stop)) for each in starts if each < stop]
    return [
        Piece(_name(out, start, first=not number), start, stop - start, whole=not spans)
        for number, (start, stop) in enumerate(times)
    ]


def check_spans(spans: Sequence[tuple[float, float]]) -> None:
    for first, last in spans:
        if not (math.isfinite(first) and 0 < last - math.floor(first) <= _LONGEST_S and last > first):
            raise FleetError(
                f"A table cannot span {first:.13g} to {last:.13g}. Give its start and its stop in seconds "
                "since 1970, at most 71 minutes apart."
            )
    if len({math.floor(first) for first, _ in spans}) < len(spans):
        raise FleetError("Two spans start in the same second, and their tables would have one name.")


def _is_start(stem: str) -> bool:
    return bool(re.fullmatch(r"[0-9]{10}", stem))


def _name(out: Path, start_unix_s: int, first: bool) -> Path:
    if START in out.stem:
        return out.with_stem(out.stem.replace(START, str(start_unix_s)))
    if first:
        return out
    return out.with_stem(str(start_unix_s) if _is_start(out.stem) else f"{out.stem}-{start_unix_s}")


def outdated_tables(out: Path, files: Sequence[Piece], observation: Observation) -> list[Path]:
    """What an earlier run with this `out` has left beside it, whose photons would be counted again.

    Where tables are named by their start alone, many observations share a folder. Then only those of the same
    manifest and of the same time are outdated.
    """
    found, shared = [], START in out.stem or _is_start(out.stem)
    first, last = files[0].start_unix_s, files[-1].start_unix_s + files[-1].duration_s
    for file in sorted(set(out.parent.iterdir()) - {piece.file for piece in files}):
        starts = [int(digits) for digits in re.findall(r"[0-9]+", file.stem)]
        if not any(file == _name(out, start, first=False) for start in starts):
            continue
        with suppress(OSError, KeyError, ValueError), file.open("rb") as source, h5py.File(source, "r") as h5:
            earlier = json.loads(_provenance(h5))
            start, duration_s = (float(np.asarray(h5[_TABLE].attrs[key])) for key in ("UNIXSTR", "EXPTIME"))
            if shared:
                same = earlier["manifest"] == str(observation.manifest)
                outdated = same and start < last and start + duration_s > first and files[0].whole
            else:  # A table that a user gave such a name begins with its data.
                outdated = start > (earlier["start_unix_s"] or 0) and file == _name(out, int(start), False)
            found += [file] * outdated
    return found


def notes(photons: PhotonList, files: Sequence[Piece]) -> list[str]:
    """What this format makes of the photons' times."""
    found, origin = [], photons.start_unix_s or 0.0
    tables_s = intervals.union(
        [(p.start_unix_s - origin, p.start_unix_s - origin + p.duration_s) for p in files]
    )
    live = intervals.total(intervals.intersection(photons.any_good_s, tables_s)) / intervals.total(tables_s)
    if len(photons.any_good_s) and live < _LEAST_LIVE:
        found.append(
            f"The data fill {live:.1%} of EXPTIME, by which MKIDPipeline divides. For rates, divide its "
            f"counts by /{PROVENANCE_KEY}/exposure_s."
        )
    if outside_s := round(intervals.total(intervals.without(photons.any_good_s, tables_s)), 3):
        found.append(f"Data outside the spans, which are in no table: {outside_s:,g} s.")
    if photons.untimed and files[0].whole:
        found.append(f"Photons whose records have no time stamps, put at time 0: {photons.untimed:,}.")
    if len(files) > 1 and files[0].whole:
        found.append(f"A photon table holds at most 71 minutes, so there are {len(files):,}, an hour each.")
    if _is_start(files[0].file.stem) and int(files[0].file.stem) != files[0].start_unix_s:
        found.append(
            f"{files[0].file.name} begins at {files[0].start_unix_s}. Name it {START}.h5 for mkidpipe."
        )
    return found


def write_photon_table(
    photons: PhotonList, observation: Observation, grid: Grid, piece: Piece, file: Path
) -> None:
    """Only photons with flag 0, as the pipeline has no flag for a photon."""
    kept_share, exposure_s = np.full(grid.map.shape, np.nan), np.zeros(grid.map.shape)
    own_s = intervals.union(
        np.array([0, piece.duration_s]) + (piece.start_unix_s - (photons.start_unix_s or 0.0))
    )
    for resonator in photons.resonators:
        good_s = photons.good_times[resonator.id]
        # The share of its time, as undated files lie on top of each other.
        share = intervals.total(intervals.intersection(good_s, own_s)) / (intervals.total(good_s) or 1)
        exposure_s[grid.cells[resonator.id]] = share * resonator.exposure_s
        if resonator.photons:
            kept_share[grid.cells[resonator.id]] = resonator.kept / resonator.photons
    with _Sink(file, "w+") as sink, h5py.File(sink, "w") as h5:
        table = h5.create_dataset(_TABLE, (0,), ROW, maxshape=(None,), chunks=(_CHUNK_ROWS,))
        for rows in _rows(photons, observation, grid, piece):
            table.resize(len(table) + len(rows), axis=0)
            table[-len(rows) :] = rows
            sink.check()
        table.attrs.update(_header(observation, grid, piece, photons.range_ev or _USUAL_RANGE_EV))
        h5["beammap/map"], h5["beammap/flag"] = grid.map, grid.flag
        own = h5.create_group(PROVENANCE_KEY)
        own["provenance"], own["kept_share"] = np.bytes_(observation.provenance()), kept_share
        own["resonator"] = np.array([name.encode() for name in grid.res_ids])
        own["resID"] = np.array(list(grid.res_ids.values()), np.uint32)
        own["exposure_s"] = exposure_s
    _index(file)


def _index(file: Path) -> None:
    """As the pipeline does. It asks for each pixel in turn, and would otherwise scan all rows for each."""
    import tables

    # HDF5 can crash when a disk fills under it, and PyTables writes to no `_Sink`.
    if shutil.disk_usage(file.parent).free < file.stat().st_size + _INDEX_ROOM_BYTES:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    try:
        with tables.open_file(os.fspath(file), "a") as h5:
            table: Any = h5.get_node(f"/{_TABLE}")
            for column in (table.cols.resID, table.cols.time):
                column.create_index(optlevel=6, kind="ultralight", tmp_dir=os.fspath(file.parent))
    except tables.HDF5ExtError as error:
        raise OSError(f"its index failed ({error.args[0]})") from None


class _Sink(io.FileIO):
    """A file that keeps a failure to write from HDF5, which can crash on closing after one."""

    _error: OSError | None = None

    def write(self, content: Any, /) -> int:
        left = memoryview(content).cast("B")
        try:
            while len(left) and not self._error:
                left = left[super().write(left) :]
        except OSError as error:
            self._error = error
        return memoryview(content).nbytes

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

    def check(self) -> None:
        if self._error:
            raise self._error

    def __exit__(self, *_: object) -> None:
        """The failure is the cause of whatever HDF5 has raised since."""
        self.close()
        self.check()


def h5_provenance(file: Path) -> bytes:
    with file.open("rb") as source, h5py.File(source, "r") as h5:
        return _provenance(h5)


def _provenance(h5: h5py.File) -> bytes:
    return bytes(np.asarray(h5[f"{PROVENANCE_KEY}/provenance"]).item())


def _rows(photons: PhotonList, observation: Observation, grid: Grid, piece: Piece) -> Iterator[np.ndarray]:
    """By resID and then by time, many at once."""
    shift_s, end_us = (photons.start_unix_s or 0.0) - piece.start_unix_s, piece.duration_s * 1e6
    # Rounding may put a photon just beyond the ends of the data.
    is_first, is_last = (piece.whole and piece.file == observation.out[end] for end in (0, -1))
    held = bytearray()
    for name in sorted(photons.segments, key=grid.res_ids.__getitem__):
        for kept in _in_order(photons.segments[name], -shift_s, piece.duration_s):
            time_us = np.rint((np.nan_to_num(kept["time_s"]) + shift_s) * 1e6)
            inside = ((time_us >= 0) | is_first) & ((time_us < end_us) | is_last)
            rows = np.empty(np.count_nonzero(inside), ROW)
            rows["resID"], rows["time"] = grid.res_ids[name], time_us[inside].clip(0, end_us - 1)
            rows["wavelength"], rows["weight"] = HC_EV_NM / kept["energy_ev"][inside], kept["weight"][inside]
            held += rows.tobytes()
            if len(held) >= _HELD_BYTES:
                yield np.frombuffer(held, ROW)
                held = bytearray()
    if held:
        yield np.frombuffer(held, ROW)


def _in_order(segments: Sequence[Segment], start_s: float, duration_s: int) -> Iterator[np.ndarray]:
    """One resonator's kept photons, from the files that touch this time.

    They are held whole only if they must be sorted. A record without a time stamp is put at the start.
    """
    near = [
        s
        for s in segments
        if not s.span_s
        or s.channel.untimed
        or (s.span_s[0] - 1 < start_s + duration_s and s.span_s[1] + 1 > start_s)
    ]
    near.sort(key=lambda segment: segment.span_s or (0.0, 0.0))
    blocks = (
        kept
        for segment in near
        for rows in segment.rows()
        if len(kept := rows[(rows["flag"] == 0) & (rows["energy_ev"] > 0)])
    )
    spans = [segment.span_s or (0.0, 0.0) for segment in near]
    apart = all(earlier[1] <= later[0] for earlier, later in itertools.pairwise(spans))
    if apart and all(segment.channel.ordered or not segment.span_s for segment in near):
        yield from blocks
    elif held := list(blocks):
        rows = np.concatenate(held)
        yield rows[np.argsort(np.nan_to_num(rows["time_s"]), kind="stable")]


def _header(
    observation: Observation, grid: Grid, piece: Piece, range_ev: tuple[float, float]
) -> dict[str, object]:
    """The pipeline's default spectral bins are `energy_resolution` wide: here the median line's width."""
    r = statistics.median([each.r for each in observation.resonators if each.r] or [_USUAL_R])
    low_ev, high_ev = max(range_ev[0], range_ev[1] / 1000) * (1 - 0.01 / r), range_ev[1] * (1 + 0.01 / r)
    texts = {
        "wavecal": f"venom-fleet {observation.estimator}, cooldown {observation.cooldown}",
        "flatcal": "",
        "speccal": "",
        "E_BMAP": "venom-fleet",
        "data_path": str(observation.manifest.parent).encode(errors="replace").decode(),
        "INSTRUME": grid.instrument,
    }
    return {
        **{key: _text(text) for key, text in texts.items()},
        "pixcal": np.uint8(0),  # PyTables cannot read h5py's False.
        # The weights make up for dead time already, and cosmic rays are left out.
        **dict.fromkeys(("lincal", "cosmiccal"), np.uint8(1)),
        "flags": np.bytes_(pickle.dumps(FLAGS, protocol=0)),
        "dead_time": 0,
        "UNIXSTR": piece.start_unix_s,
        "UNIXEND": piece.start_unix_s + piece.duration_s,
        "EXPTIME": piece.duration_s,
        "min_wavelength": HC_EV_NM / high_ev,
        "max_wavelength": HC_EV_NM / low_ev,
        "energy_resolution": min((low_ev + high_ev) / 2 / r, (high_ev - low_ev) / 1.001),
    }


def _text(text: str) -> object:
    """PyTables gives back text only from UTF-8 of fixed length, and empty text only from no value at all."""
    dtype = h5py.string_dtype(length=len(text.encode()) or 1)
    return np.array(text.encode(), dtype) if text else h5py.Empty(dtype)
