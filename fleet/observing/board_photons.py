"""The photons of a file of a board's own records, which hold a height or an energy each and no samples."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from ...firmware_export.fixed.core_records import unpacked
from ...firmware_export.fixed.photons import FixedChannel, as_photons
from ...firmware_export.stock.boards import GEN2, StockBoard
from ...firmware_export.stock.fitting import StockFilter
from ...firmware_export.stock.folder import FilterChannel
from ...firmware_export.stock.photons import DatedCurve, Heights
from ...model.flags import FLAG, PhotonFlag
from ...model.measuring.weights import Spacing, photon_weights
from ..readers.board_clock import BoardClock
from ..readers.errors import InputError
from ..readers.formats import naming, open_source
from ..readers.photon_records import VERSION_3, Layout, PhotonFile, Records, is_version_3, photon_file
from ..readers.recording import Request
from .parts import ROW, ChannelPart, PartWriter
from .sources import Progress, Source

_GROUP = 1024  # rows that are weighted together
_FEWEST_JUDGED = 10
_MOST_SHARED = 0.1  # of the records, whose hold-offs hold two photons
_GEN2_SIDE = 1024  # pixels


@dataclass(frozen=True)
class FilterModel:
    """One channel of an export of a stock board's filters."""

    board: StockBoard
    channel: FilterChannel
    filter: StockFilter
    timeline: tuple[DatedCurve, ...] = ()  # oldest first


def open_photon_file(path: Path, request: Request) -> PhotonFile | None:
    """None unless it holds photon records. Raises InputError, naming the file."""
    with naming(str(path)):
        return photon_file(open_source(path, request.dataset), request)


def span_unix_s(file: PhotonFile, request: Request) -> tuple[float, float] | None:
    """When the records were taken, if that is known."""
    if (zero_unix_s := file.dated(request.start_unix_s)) is None:
        return None
    clocks: dict[int, BoardClock] = defaultdict(lambda: BoardClock(file.clock_bits))
    for records, _ in file.blocks():
        _timed(records, clocks)
    good_us = np.concatenate([np.empty((0, 2)), *(clock.good_us for clock in clocks.values())])
    return (zero_unix_s + good_us.min() / 1e6, zero_unix_s + good_us.max() / 1e6) if len(good_us) else None


def board_sources(
    path: Path, requests: Sequence[Request], models: Sequence[object], writer: PartWriter
) -> dict[int, Source] | None:
    """By the index of their rows. None where both the file and the models are for samples.

    A channel whose model does not suit the file is failed.
    """
    problem = f"an export of filters measures only a board's photon records: {path} holds none"
    try:
        file = open_photon_file(path, requests[0])
    except InputError as error:
        file, problem = None, str(error)
    if file is None and not any(isinstance(model, FilterModel) for model in models):
        return None
    sources: dict[int, Source] = {}
    clocks: dict[int, BoardClock] = defaultdict(lambda: BoardClock(file and file.clock_bits))
    for index, (request, model) in enumerate(zip(requests, models, strict=True)):
        if model is None:
            continue
        if file is None:
            writer.fail(index, problem)
            continue
        try:
            sources[index] = _channel(file, request, model, clocks)
        except ValueError as error:
            writer.fail(index, f"a board's photon records cannot be measured: {path}: {error}")
    return sources


def _timed(records: Records, clocks: dict[int, BoardClock]) -> tuple[np.ndarray, np.ndarray]:
    """Whether each record's time can be believed, and that time by its own board's clock."""
    sound, time_us = np.zeros(len(records.time_us), bool), np.zeros_like(records.time_us)
    boards = [0] if records.board is None else np.flatnonzero(np.bincount(records.board)).tolist()
    for board in boards:
        own = slice(None) if records.board is None else records.board == board
        sound[own], time_us[own] = clocks[board].read(records.time_us[own])
    return sound, time_us


def _channel(file: PhotonFile, request: Request, model: object, clocks: dict[int, BoardClock]) -> "_Channel":
    """Raises ValueError where the model cannot have made these records."""
    if isinstance(model, FilterModel):
        return _StockChannel(file, request, clocks, model)
    if not isinstance(model, FixedChannel) or file.layout is Layout.GEN2:
        raise ValueError(
            "they hold no samples. Give as --image the export that the board was running: its filters, or "
            "the fixed-point image of our core"
        )
    if request.channel is None:
        raise ValueError("they are of many channels. Give the resonator's in a `channel` column")
    return _CoreChannel(file, request, clocks, model)


class _Channel:
    """A `Source`. The channels of one file share the clocks of its boards."""

    def __init__(
        self, file: PhotonFile, request: Request, clocks: dict[int, BoardClock], number: int
    ) -> None:
        if number >= _GEN2_SIDE**2:
            raise ValueError(f"channel is {number}, which no board has")
        self.number, self.length = number, file.length
        self._file, self._clocks, self._board = file, clocks, None
        self._zero_unix_s = file.dated(request.start_unix_s)
        self._photons = self._implausible = 0
        self._mismatches: list[str] = []
        self._notes: list[str] = []

    @classmethod
    def read(cls, path: Path, sources: Sequence[Self]) -> Iterator[Progress]:
        """The file is read once for all of its channels, a block at a time."""
        file, clocks = sources[0]._file, sources[0]._clocks
        numbers = np.unique([source.number for source in sources])
        places = np.full(_GEN2_SIDE**2, len(numbers), np.uint16 if len(numbers) < 2**16 else np.uint32)
        places[numbers] = np.arange(len(numbers))
        with naming(str(path)):
            for records, length in file.blocks():
                sound, time_us = _timed(records, clocks)
                place = places[records.channel]
                place[~sound] = len(numbers)
                order = np.argsort(place, kind="stable")
                edges = np.r_[0, np.bincount(place, minlength=len(numbers)).cumsum()]
                for index, source in enumerate(sources):
                    at = int(places[source.number])
                    own = order[edges[at] : edges[at + 1]]
                    rows = source._rows(records, own, time_us[own]) if len(own) else np.empty(0, ROW)
                    yield index, rows, length

    def _rows(self, records: Records, own: np.ndarray, time_us: np.ndarray) -> np.ndarray:
        """For the records at `own`, which are this channel's."""
        self._board = 0 if records.board is None else int(records.board[own[-1]])
        rows, spacing, implausible = self._measured(records, own, time_us)
        self._photons, self._implausible = self._photons + len(own), self._implausible + implausible
        if self._mismatches or self._is_foreign:
            rows["flag"] |= FLAG(PhotonFlag.OPERATING_POINT)
        rows["record"], flag = -1, self._flags_for_weights(rows)
        energy_ev, time = rows["energy_ev"].copy(), rows["time_s"] * 1e6
        edges = np.linspace(0, len(rows), max(len(rows) // _GROUP, 1) + 1).astype(int)
        for group in map(slice, edges[:-1], edges[1:]):
            rows["weight"][group] = photon_weights(energy_ev[group], flag[group], time[group], spacing)
        rows["time_s"] -= self._file.origin_us / 1e6
        return rows

    def describe(self, part: ChannelPart, path: Path) -> None:
        # A dark channel of a file of several boards is taken to have been read for as long as the busiest.
        known = self._clocks.values()
        clock = max(known, key=lambda each: each.records, default=BoardClock(None))
        clock = clock if self._board is None else self._clocks[self._board]
        if self._zero_unix_s is not None:
            part.start_unix_s = self._zero_unix_s + self._file.origin_us / 1e6
        part.good_s, part.tick_s = ((self._good_us(clock) - self._file.origin_us) / 1e6).tolist(), 1e-6
        part.span_s = (part.good_s[0][0], part.good_s[-1][1]) if part.good_s else None
        if self._is_foreign:
            self._mismatches.append("its records are not what this export would give, so another was loaded")
        part.mismatches += [f"{text}, in {path}" for text in self._mismatches]
        part.notes += [f"{text}: {path}" for text in self._notes]
        if len(part.good_s) > 1:
            cause = "gaps in all channels that are too long for chance are no part of the exposure"
            part.notes.append(f"{cause}: {len(part.good_s) - 1:,} in {path}")
        if clock.strays:
            cause = "records whose times are far from their neighbours' were discarded"
            part.problems.append(f"{cause}: {clock.strays:,} in {path}")
        if clock.resets:
            cause = "the board's clock was set back, so later records are put straight after the earlier ones"
            part.problems.append(f"{cause}: in {path}")

    @property
    def _is_foreign(self) -> bool:
        return self._photons >= _FEWEST_JUDGED and self._implausible > self._photons / 4

    def _measured(
        self, records: Records, own: np.ndarray, time_us: np.ndarray
    ) -> tuple[np.ndarray, Spacing, int]:
        """Rows timed by the board's clock, their spacing in µs, and how many the export cannot have made."""
        raise NotImplementedError

    def _flags_for_weights(self, rows: np.ndarray) -> np.ndarray:
        return rows["flag"].copy()

    def _good_us(self, clock: BoardClock) -> np.ndarray:
        return clock.good_us


class _StockChannel(_Channel):
    def __init__(
        self, file: PhotonFile, request: Request, clocks: dict[int, BoardClock], model: FilterModel
    ) -> None:
        if file.layout is Layout.CORE or (file.layout is Layout.GEN2) != (model.board.name == GEN2.name):
            raise ValueError(f"it holds {file.layout}, but the export is of --target {model.board.target}")
        if file.layout is Layout.NARROW and model.filter.taps.sum():
            raise ValueError(
                "records of 64 bits come from a board that removes no baseline, but these filters need one "
                "that does. Export them without --baseline-removed, and load those"
            )
        super().__init__(file, request, clocks, _number(file, request, model.channel))
        self._filter, self._heights = model.filter, Heights(model.filter, model.timeline)
        self._spacing = self._heights.spacing
        cause = "the down-converter is not set as it was for the lasers"
        self._mismatches += [
            f"{cause}: {each}" for each in model.channel.readout.differences(request.readout)
        ]

    def _measured(
        self, records: Records, own: np.ndarray, time_us: np.ndarray
    ) -> tuple[np.ndarray, Spacing, int]:
        if self._file.layout is Layout.WIDE and is_version_3(records.words[own[:64]]):
            raise InputError(VERSION_3)
        rows, height = np.empty(len(own), ROW), -records.phase[own].astype(np.float64)
        measured = self._heights.measure(time_us.astype(np.float64), height, self._zero_unix_s)
        rows["energy_ev"], rows["sigma_ev"], rows["flag"] = measured
        if records.piled_up is not None:
            rows["flag"] |= records.piled_up[own] * FLAG(PhotonFlag.PILE_UP)
        rows["time_s"], rows["time_sigma_s"] = (time_us - self._filter.delay) / 1e6, self._filter.jitter / 1e6
        return rows, self._spacing, int(np.count_nonzero(height < self._filter.threshold / 2))

    def describe(self, part: ChannelPart, path: Path) -> None:
        super().describe(part, path)
        live_us = 1e6 * sum(stop - start for start, stop in part.good_s)
        if (share := self._photons * self._filter.holdoff / max(live_us, 1)) > _MOST_SHARED:
            cause = (
                "the light is so bright that many records hide a second photon, and some of those read high"
            )
            part.notes.append(f"{cause}: about {share:.0%} in {path}")

    def _flags_for_weights(self, rows: np.ndarray) -> np.ndarray:
        """One height cannot show two photons at once, except by being too high for one."""
        too_high = rows["energy_ev"] > self._filter.curve.range_ev[1]
        return rows["flag"] | too_high * FLAG(PhotonFlag.SHAPE)

    def _good_us(self, clock: BoardClock) -> np.ndarray:
        return clock.good_us - self._filter.delay


def _number(file: PhotonFile, request: Request, channel: FilterChannel) -> int:
    """By which the file's records name the resonator."""
    if file.layout is Layout.GEN2:
        if channel.pixel is not None and all(0 <= each < _GEN2_SIDE for each in channel.pixel):
            return _GEN2_SIDE * channel.pixel[0] + channel.pixel[1]
        if request.channel is None:
            raise ValueError("Gen2 names a resonator by its pixel. Import the beam map that the board has")
        return request.channel
    if request.channel not in (None, channel.channel):
        raise ValueError(
            f"channel is {request.channel}, but the export has this resonator's filter on channel "
            f"{channel.channel}. If the board's order is another, export again with --channel-map"
        )
    return channel.channel


class _CoreChannel(_Channel):
    def __init__(
        self, file: PhotonFile, request: Request, clocks: dict[int, BoardClock], model: FixedChannel
    ) -> None:
        super().__init__(file, request, clocks, request.channel or 0)
        geometry = model.estimator.front_end.geometry
        self._timed, self._rate_hz = bool(geometry.tails), geometry.sample_rate_hz
        in_samples = vars(Spacing.of(geometry, self._timed))
        self._spacing = Spacing(**{name: value / self._rate_hz * 1e6 for name, value in in_samples.items()})
        if file.layout is Layout.NARROW:
            self._notes.append("the core's records of 64 bits have no σ, and only each photon's lowest flag")

    def _measured(
        self, records: Records, own: np.ndarray, time_us: np.ndarray
    ) -> tuple[np.ndarray, Spacing, int]:
        words, narrow = records.words[own], self._file.layout is Layout.NARROW
        results = words if self._file.layout is Layout.CORE else unpacked(words)
        results["sample"] = time_us.clip(0)
        photons = as_photons(results, self._timed and not narrow)
        rows = np.empty(len(photons), ROW)
        rows["time_s"] = photons["arrival"] / self._rate_hz
        rows["time_sigma_s"] = photons["arrival_sigma"] / self._rate_hz
        rows["energy_ev"], rows["flag"] = photons["energy_ev"], photons["flag"]
        rows["sigma_ev"] = np.nan if narrow else photons["sigma_ev"]
        # A stock board's pulses are negative, and its records look the same.
        return rows, self._spacing, int(np.count_nonzero(results["energy"] < 0))

    def _good_us(self, clock: BoardClock) -> np.ndarray:
        return clock.good_us / self._rate_hz * 1e6
