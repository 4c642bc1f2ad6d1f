"""The photon list as MKIDPipeline's photon table (MazinLab/MKIDPipeline 1.9, `steps/buildhdf.py`)."""

import io
import itertools
import math
import pickle
import statistics
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from ...model.pulses import HC_EV_NM
from ..catalog.detectors import natural_order
from .models import Position
from .photon_list import PhotonList, Segment
from .result import PROVENANCE_KEY, Observation, ObservedResonator, Use

ROW = np.dtype([("resID", "<u4"), ("time", "<u4"), ("wavelength", "<f4"), ("weight", "<f4")])

# A flag's bit is its place here. The pipeline's later steps refuse a table that lacks one of theirs.
_BEAM_FLAGS = ("noDacTone", "failed", "yFailed", "xFailed", "double", "wrongFeedline", "duplicatePixel")
_WAVECAL_FLAGS = (
    *("bad", "failed_validation", "failed_convergence", "not_monotonic", "not_enough_histogram_fits"),
    *("not_attempted", "no_histograms", "histogram_fit_problems", "linear", "quadratic"),
)
FLAGS = (
    *(f"beammap.{name}" for name in _BEAM_FLAGS),  # a beam map's flags 1 to 7
    *(f"wavecal.{name}" for name in _WAVECAL_FLAGS),
    *("pixcal.hot", "pixcal.cold", "pixcal.dead", "flatcal.bad", "flatcal.not_all_weights_valid"),
    *("venom.masked", "venom.stale", "venom.mismatched"),
)

_LONGEST_S = 2**32 // 10**6  # of uint32 microseconds
_PIECE_S = 3600
_LARGEST_GRID = 2**22
_CHUNK_ROWS, _HELD_BYTES = 2**12, 2**20
_USUAL_R = 10.0  # of a model whose own is not known
_USUAL_RANGE_EV = (0.8, 1.8)  # of a table without photons


@dataclass(frozen=True)
class Piece:
    """One file's share of the time, in whole seconds on the pipeline's clock."""

    file: Path
    start_unix_s: int
    duration_s: int


def pieces(photons: PhotonList, out: Path) -> list[Piece]:
    """One, unless the observation is too long for that. Then one for each hour that has data."""
    origin = photons.start_unix_s or 0.0
    first, last = (origin + time_s for time_s in photons.span_s)
    start, stop = math.floor(first), max(math.ceil(last), math.floor(first) + 1)
    if stop - start <= _LONGEST_S:
        return [Piece(out, start, stop - start)]
    hours = {0}
    for segment in itertools.chain(*photons.segments.values()):
        if segment.span_s:
            early, late = (int((origin - start + time_s) // _PIECE_S) for time_s in segment.span_s)
            hours.update(range(early, late + 1))
    starts = [start + hour * _PIECE_S for hour in sorted(hours) if start + hour * _PIECE_S < stop]
    return [
        Piece(out.with_stem(f"{out.stem}-{each}") if each > start else out, each, min(_PIECE_S, stop - each))
        for each in starts
    ]


def notes(photons: PhotonList, files: Sequence[Piece]) -> list[str]:
    """What this format makes of the photons' times."""
    segments, found = itertools.chain(*photons.segments.values()), []
    if untimed := sum(segment.channel.kept for segment in segments if not segment.span_s):
        found.append(f"Photons whose records have no time stamps, put at time 0: {untimed:,}.")
    if len(files) > 1:
        found.append(f"A photon table holds at most 71 minutes, so there are {len(files):,}, an hour each.")
    return found


@dataclass(frozen=True)
class Grid:
    """Every cell has a resID of its own, as the pipeline needs, and every resonator a cell."""

    res_ids: dict[str, int]
    cells: dict[str, tuple[int, int]]
    map: np.ndarray  # (x, y)
    flag: np.ndarray
    notes: list[str]

    @classmethod
    def of(cls, resonators: Sequence[ObservedResonator], beam_map: Mapping[str, Position]) -> Self:
        observed = {resonator.id: resonator for resonator in resonators}
        names = sorted(observed.keys() | beam_map.keys(), key=natural_order)
        res_ids = {name: int(name) for name in names if _is_res_id(name)}
        # Pipelines take resID // 10000 for the feedline, so spare ones begin a feedline of their own.
        spare = itertools.count((max(res_ids.values(), default=0) // 10_000 + 1) * 10_000)
        renamed = [name for name in names if name not in res_ids]
        res_ids |= zip(renamed, spare, strict=False)
        cells, homeless = _cells(names, beam_map)
        shape = [max(axis) + 1 for axis in zip(*cells.values(), strict=True)]
        grid, flag = np.zeros(shape, np.int64), np.full(shape, _bit("beammap.noDacTone"), np.int64)
        taken = np.zeros(shape, bool)
        for name, cell in cells.items():
            beam_flag = beam_map[name].flag if name in beam_map else 0
            grid[cell], taken[cell], flag[cell] = res_ids[name], True, _flags(observed.get(name))
            if 0 < beam_flag <= len(_BEAM_FLAGS):
                flag[cell] |= 1 << (beam_flag - 1)
            elif beam_flag or (beam_map and name in homeless):
                flag[cell] |= _bit("beammap.failed")
        grid[~taken] = list(itertools.islice(spare, int((~taken).sum())))
        notes = []
        if renamed:
            first = f"{renamed[0]} is {res_ids[renamed[0]]}"
            notes.append(f"IDs that are no whole numbers, and were given resIDs: {len(renamed):,}. {first}.")
        if homeless:
            notes.append(f"Resonators with no pixel of their own, put in spare cells: {len(homeless):,}.")
        return cls(res_ids, cells, grid, flag, notes)


def _is_res_id(name: str) -> bool:
    return name.isascii() and name.isdecimal() and str(int(name)) == name and int(name) < 2**31


def _cells(
    names: Sequence[str], beam_map: Mapping[str, Position]
) -> tuple[dict[str, tuple[int, int]], set[str]]:
    """Measured positions come first. Whoever is left fills the gaps, and then further rows."""
    owners: dict[tuple[int, int], str] = {}
    for name in sorted(
        (name for name in names if name in beam_map), key=lambda name: beam_map[name].flag != 0
    ):
        x, y, _ = beam_map[name]
        if min(x, y) >= 0 and max(x, y) ** 2 < _LARGEST_GRID:
            owners.setdefault((int(x), int(y)), name)
    cells = {name: cell for cell, name in owners.items()}
    homeless = [name for name in names if name not in cells]
    width = max(x for x, _ in owners) + 1 if owners else math.ceil(math.sqrt(len(names)))
    free = (cell for y in itertools.count() for x in range(width) if (cell := (x, y)) not in owners)
    return cells | dict(zip(homeless, free, strict=False)), set(homeless)


def _bit(name: str) -> int:
    return 1 << FLAGS.index(name)


def _flags(resonator: ObservedResonator | None) -> int:
    if resonator is None:
        return _bit("beammap.noDacTone")
    raised = {
        "wavecal.bad": resonator.state != Use.OBSERVED,
        "wavecal.failed_validation": resonator.stale or resonator.mismatched,
        "venom.masked": resonator.state == Use.MASKED,
        "venom.stale": resonator.stale,
        "venom.mismatched": resonator.mismatched,
    }
    return sum(_bit(name) for name, on in raised.items() if on)


def write_photon_table(
    photons: PhotonList, observation: Observation, grid: Grid, piece: Piece, file: Path
) -> None:
    """Only photons with flag 0, as the pipeline has no flag for a photon."""
    kept_share = np.full(grid.map.shape, np.nan)
    for resonator in photons.resonators:
        if resonator.photons:
            kept_share[grid.cells[resonator.id]] = resonator.kept / resonator.photons
    with _Sink(file, "w+") as sink, h5py.File(sink, "w") as h5:
        table = h5.create_dataset("photons/photontable", (0,), ROW, maxshape=(None,), chunks=(_CHUNK_ROWS,))
        for rows in _rows(photons, observation, grid, piece):
            table.resize(len(table) + len(rows), axis=0)
            table[-len(rows) :] = rows
            sink.check()
        table.attrs.update(_header(observation, piece, photons.range_ev or _USUAL_RANGE_EV))
        h5["beammap/map"], h5["beammap/flag"] = grid.map, grid.flag
        own = h5.create_group(PROVENANCE_KEY)
        own["provenance"], own["kept_share"] = np.bytes_(observation.provenance()), kept_share
        own["resonator"] = np.array([name.encode() for name in grid.res_ids])
        own["resID"] = np.array(list(grid.res_ids.values()), np.uint32)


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
        return bytes(np.asarray(h5[f"{PROVENANCE_KEY}/provenance"]).item())


def _rows(photons: PhotonList, observation: Observation, grid: Grid, piece: Piece) -> Iterator[np.ndarray]:
    """By resID and then by time, many at once."""
    shift_s, end_us = (photons.start_unix_s or 0.0) - piece.start_unix_s, piece.duration_s * 1e6
    is_first, is_last = piece.file == observation.out[0], piece.file == observation.out[-1]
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
        if not s.span_s or (s.span_s[0] - 1 < start_s + duration_s and s.span_s[1] + 1 > start_s)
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


def _header(observation: Observation, piece: Piece, range_ev: tuple[float, float]) -> dict[str, object]:
    """The pipeline's default spectral bins are `energy_resolution` wide: here the median line's width."""
    r = statistics.median([each.r for each in observation.resonators if each.r] or [_USUAL_R])
    low_ev, high_ev = max(range_ev[0], range_ev[1] / 1000) * (1 - 0.01 / r), range_ev[1] * (1 + 0.01 / r)
    texts = {
        "wavecal": f"venom-fleet {observation.estimator}, cooldown {observation.cooldown}",
        "flatcal": "",
        "speccal": "",
        "E_BMAP": "venom-fleet",
        "data_path": str(observation.manifest.parent).encode(errors="replace").decode(),
        "INSTRUME": "XKID" if observation.array.casefold().startswith(("xkid", "darkness")) else "MEC",
    }
    return {
        **{key: _text(text) for key, text in texts.items()},
        **dict.fromkeys(("pixcal", "lincal", "cosmiccal"), np.uint8(0)),  # PyTables cannot read h5py's False.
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
