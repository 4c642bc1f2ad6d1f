"""A stock board's exported files: one `.npz` for each board, and the few lines that load it."""

import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from ...model.readout.setup import Readout
from ..errors import ImageError
from ..listing import ListedFolder, verify_listed
from ..verification import Verified, refusal
from .boards import GEN3, LONGEST_HOLDOFF, PI, SHORTEST_HOLDOFF, STOCK_BOARDS, StockBoard
from .curve import Curve
from .fitting import StockFilter

GEN3_CHANNELS = 2048

_LARGEST_RES_ID = 2**31
_CURVE = [field.name for field in fields(Curve)]
# The rest of a `StockFilter`. The board's own arrays hold its taps, threshold and hold-off.
_OTHERS = [f.name for f in fields(StockFilter) if f.name not in ("taps", "threshold", "holdoff", "curve")]


class FilterChannel(BaseModel):
    """A channel in `manifest.json`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    channel: int
    resonator: str
    reason: str | None = None  # why it is disabled
    frequency_hz: float | None = None
    pixel: tuple[int, int] | None = None  # by which Gen2's records name it
    model: str | None = None
    model_version: int | None = None
    model_uid: str | None = None  # of the calibration whose laser runs the filter was fitted to
    r: float | None = None  # of the filter, on that calibration's held-out pulses
    network_r: float | None = None
    scale_error: float | None = None
    rotation_rad: float | None = None
    centre: tuple[float, float] | None = None

    @property
    def readout(self) -> Readout:
        return Readout(None, self.rotation_rad, self.centre and complex(*self.centre))


def loader(board: StockBoard) -> tuple[str, bytes]:
    """The name and the text of the script that loads an export into the board."""
    name = f"load_{board.name}.py"
    return name, Path(__file__).with_name(name).read_bytes()


def encoded(board: StockBoard, channels: list[FilterChannel], filters: Mapping[int, StockFilter]) -> bytes:
    """One board's `.npz`. A channel without a filter has zero taps, and a threshold that nothing crosses."""
    row_of = _rows(board, channels)
    rows = GEN3_CHANNELS if board is GEN3 else len(channels)
    if max(row_of.values()) >= rows:
        raise ImageError(f"Gen3 has {GEN3_CHANNELS:,} channels. Set channels_per_board to no more.")

    def column(values: Mapping[int, Any], empty: Any, dtype: Any = np.float64) -> np.ndarray:
        shape = np.shape(next(iter(values.values()), empty))
        array = np.full((rows, *shape), empty, dtype)
        for channel, value in values.items():
            array[row_of[channel]] = value
        return array

    taps = column({key: each.taps for key, each in filters.items()}, np.zeros(board.taps), np.int16)
    raw = column({key: -each.threshold for key, each in filters.items()}, -PI, np.int16)
    names = {channel.channel: channel.resonator for channel in channels}
    arrays = {
        "resonators": column(names, "", f"U{max(map(len, names.values()))}"),
        "holdoffs": column({key: each.holdoff for key, each in filters.items()}, LONGEST_HOLDOFF, np.int64),
        "raw_thresholds": raw,
    }
    if board is GEN3:
        arrays |= {"coefficients": taps, "thresholds": raw / PI}
    else:
        ids = column({key: _res_id(name) for key, name in names.items()}, 0, np.int64)
        arrays |= {"res_ids": ids, "filters": taps / 2**board.shift, "thresholds": raw / PI * np.pi}
    for name in _CURVE:
        arrays[f"curve_{name}"] = column({k: getattr(f.curve, name) for k, f in filters.items()}, np.nan)
    for name in _OTHERS:
        arrays[name] = column({key: getattr(each, name) for key, each in filters.items()}, np.nan)
    np.savez_compressed(content := io.BytesIO(), allow_pickle=False, **arrays)
    return content.getvalue()


def _rows(board: StockBoard, channels: list[FilterChannel]) -> dict[int, int]:
    """Gen3 has a row for every channel. Gen2 looks a resonator up by its resID."""
    return {each.channel: each.channel if board is GEN3 else row for row, each in enumerate(channels)}


def _res_id(name: str) -> int:
    if not (name.isascii() and name.isdecimal() and int(name) < _LARGEST_RES_ID):
        raise ImageError(f"Gen2 knows a resonator by a whole number, its resID, and {name!r} is not one.")
    return int(name)


@dataclass(frozen=True)
class FilterFolder:
    listed: ListedFolder
    board: StockBoard
    channels: dict[str, list[FilterChannel]]  # by the name of their board

    @classmethod
    def open(cls, folder: Path) -> Self:
        listed = ListedFolder.open(folder)
        try:
            board = STOCK_BOARDS[listed.listing.target.removesuffix("-filter")]
            channels = {
                each["name"]: [FilterChannel.model_validate(channel) for channel in each["channels"]]
                for each in listed.listing.boards
            }
        except (KeyError, ValueError, TypeError):
            raise ImageError(f"{folder} does not hold a stock board's filters.") from None
        return cls(listed, board, channels)

    @property
    def baseline_removed(self) -> bool:
        given = self.listed.listing.settings.get("baseline_removed")
        return self.board.removes_baseline if given is None else given

    def file(self, name: str) -> str:
        return f"{name}/{self.board.name}.npz"

    def filters(self, name: str) -> dict[int, StockFilter]:
        """Of one board's enabled channels, from the very arrays that the board is given."""
        with np.load(io.BytesIO(self.listed.content(self.file(name)))) as saved:
            arrays = dict(saved)
        if self.board is GEN3:
            taps, thresholds = arrays["coefficients"], np.rint(arrays["thresholds"] * 128) * PI / 128
        else:
            taps = np.trunc(arrays["filters"] * 2**self.board.shift).astype(np.int16)
            thresholds = np.rint(arrays["thresholds"] / np.pi * PI)
        row_of = _rows(self.board, self.channels[name])

        def at(row: int) -> StockFilter:
            curve = Curve(**{field: arrays[f"curve_{field}"][row] for field in _CURVE})
            others = {field: arrays[field][row] for field in _OTHERS}
            return StockFilter(
                taps[row], int(-thresholds[row]), int(arrays["holdoffs"][row]), curve, **others
            )

        return {each.channel: at(row_of[each.channel]) for each in self.channels[name] if not each.reason}


def verify_filters(folder: Path) -> Verified:
    """Checks the checksums, the board's limits, and the energy that each filter gives for a known pulse."""
    verified, opened, problems = verify_listed(folder), FilterFolder.open(folder), []
    for name, channels in opened.channels.items():
        resonators = {channel.channel: channel.resonator for channel in channels}
        for channel, each in opened.filters(name).items():
            where = f"{folder / opened.file(name)}: channel {channel} (resonator {resonators[channel]!r})"
            problems += [
                f"{where} {fault}." for fault in _faults(each, opened.board, opened.baseline_removed)
            ]
    if problems:
        raise refusal(folder, problems[:20])
    return replace(verified, golden_vectors=verified.channels)


def _faults(fitted: StockFilter, board: StockBoard, baseline_removed: bool) -> Iterator[str]:
    taps, curve = fitted.taps.astype(np.int64), fitted.curve
    if not board.keeps_height and np.abs(taps).sum() >= 2**board.shift:
        yield "has taps that can overflow"
    if not baseline_removed and taps.sum():
        yield "has taps that do not sum to zero, though no baseline is removed"
    if not SHORTEST_HOLDOFF <= fitted.holdoff <= LONGEST_HOLDOFF:
        yield f"has a hold-off outside {SHORTEST_HOLDOFF} to {LONGEST_HOLDOFF}"
    if not np.all(np.diff(curve.height) > 0):
        yield "has a curve that does not rise"
    height = -board.filtered(np.rint(fitted.pulse), fitted.taps).min()
    if not 0 < fitted.threshold < height or height != fitted.pulse_height:
        yield "does not give the height that was recorded for its test pulse, or is not triggered by it"
