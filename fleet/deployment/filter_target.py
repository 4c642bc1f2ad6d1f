"""The `gen3-filter` and `gen2-filter` targets: taps, thresholds and curves for a board's stock firmware."""

import math
from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, replace
from statistics import median
from typing import NamedTuple

from sqlalchemy import select

from ...firmware_export.errors import ImageError
from ...firmware_export.stock.boards import STOCK_BOARDS, StockBoard, UnfitError
from ...firmware_export.stock.fitting import StockFilter, fit_filter, run_scatter
from ...firmware_export.stock.folder import FilterChannel, FilterFolder, encoded, loader, verify_filters
from ..catalog.detectors import Resonator
from ..cluster.runner import Cluster
from ..cluster.task import Failure
from ..errors import FleetError, some
from ..queries.status import ResonatorStatus
from .laser_runs import LaserRuns, laser_runs
from .plan import Built, Plan, Target, enabled, model_id, why_disabled

_WORK_S = 0.15  # to load one resonator's pulses and fit its filter
_POOR = 0.8  # of the R that a calibration found for the stock filter, with the loop centred


@dataclass(frozen=True)
class FilterBoard:
    name: str
    feedline: str | None
    enabled: int
    disabled: int
    median_r: float | None  # of the filters
    median_network_r: float | None  # of the same resonators, on the same held-out pulses


@dataclass(frozen=True)
class _Task:
    lasers: LaserRuns
    board: str
    baseline_removed: bool
    false_rate_hz: float
    counts_per_unit: float | None


class _Fit(NamedTuple):
    filter: StockFilter
    r: float
    scale_error: float | None


def build(plan: Plan) -> Built:
    board = STOCK_BOARDS[plan.name.removesuffix("-filter")]
    given = plan.settings.baseline_removed
    baseline_removed = board.removes_baseline if given is None else given
    with plan.home.session() as session:
        lasers = laser_runs(plan.home, session, [key for key, _, _ in enabled(plan.wirings)])
        columns = Resonator.name, Resonator.pixel_x, Resonator.pixel_y
        placed = session.execute(select(*columns).filter_by(array_id=plan.cooldown.array_id))
        pixels = {name: (int(x), int(y)) for name, x, y in placed if x is not None and y is not None}
    fits = _fits(plan, board, baseline_removed, lasers.values())

    files, described, summaries, unfit, faint, poor = dict([loader(board)]), [], [], {}, [], []
    for wiring in plan.wirings:
        channels, filters = [], {}
        for number, status in sorted(wiring.channels.items()):
            channel = FilterChannel(
                channel=number,
                resonator=status.id,
                frequency_hz=status.frequency_hz,
                pixel=pixels.get(status.id),
            )
            if (key := model_id(status)) is None:
                channel = channel.model_copy(update={"reason": why_disabled(status)})
            elif isinstance(fit := fits[lasers[key].uid], str):
                channel, unfit[status.id] = channel.model_copy(update={"reason": fit}), fit
            else:
                channel, filters[number] = _enabled(channel, status, lasers[key], fit), fit.filter
                faint += [status.id] * fit.filter.cuts_a_line
                poor += [status.id] * (fit.r < _POOR * (status.stock_r or 0))
            channels.append(channel)
        files[f"{wiring.name}/{board.name}.npz"] = encoded(board, channels, filters)
        medians = (_median(getattr(channel, name) for channel in channels) for name in ("r", "network_r"))
        summaries.append(
            FilterBoard(wiring.name, wiring.feedline, len(filters), len(channels) - len(filters), *medians)
        )
        listed = [channel.model_dump(mode="json", exclude_none=True) for channel in channels]
        described.append(asdict(summaries[-1]) | {"channels": listed})
    if len(unfit) == len(lasers):
        name, cause = next(iter(unfit.items()))
        raise FleetError(f"No resonator can be given a filter for this board. For {name}, {cause}.")
    notes = _notes(plan, baseline_removed, summaries, lasers.values())
    if faint:
        notes += (
            f"The threshold cuts into the lowest line of {some(faint)}. A higher --false-rate lowers it.",
        )
    if poor:
        notes += (f"With their loops centred and rotated, these would have a far better R: {some(poor)}.",)
    return replace(plan.of_files(files, described), boards=tuple(summaries), notes=notes, unfit=unfit)


TARGET = Target(build, frozenset({"baseline_removed", "false_rate_hz", "counts_per_unit"}), verify_filters)


def _fits(
    plan: Plan, board: StockBoard, baseline_removed: bool, lasers: Iterable[LaserRuns]
) -> dict[str, _Fit | str]:
    """Each calibration's filter or why it has none, by `uid`."""
    fits: dict[str, _Fit | str] = dict(_earlier_fits(plan))
    options = board.name, baseline_removed, plan.settings.false_rate_hz, plan.settings.counts_per_unit
    tasks = [_Task(each, *options) for each in lasers if each.uid not in fits]
    with (
        Cluster.start(plan.home.settings, _WORK_S * len(tasks) / 2) as cluster,
        closing(cluster.map(_fit, tasks)) as results,
    ):
        for task, result in results:
            if isinstance(result, Failure):
                source = task.lasers.runs[0].source
                raise FleetError(
                    f"No filter could be fitted to {source}, so none was exported. {result.message}"
                )
            fits[task.lasers.uid] = result
    return fits


def _fit(task: _Task) -> _Fit | str:
    try:
        (selection, recorded), board = task.lasers.read(task.counts_per_unit), STOCK_BOARDS[task.board]
        fitted, score = fit_filter(selection, board, task.baseline_removed, task.false_rate_hz)
    except UnfitError as error:
        return str(error)
    scatter = run_scatter(selection, recorded, board, fitted)
    return _Fit(fitted, score.r, math.hypot(selection.scale_error or 0, scatter))


def _earlier_fits(plan: Plan) -> dict[str, _Fit]:
    """Those in the export that this one replaces, so that only retrained channels are fitted and change."""
    fits = {}
    with suppress(ImageError):
        earlier = plan.folder and FilterFolder.open(plan.folder)
        if (
            earlier
            and earlier.board.target == plan.name
            and TARGET.is_current(earlier.listed.folder, plan.settings)
        ):
            for name, channels in earlier.channels.items():
                filters = earlier.filters(name)
                fits |= {
                    c.model_uid: _Fit(filters[c.channel], c.r or 0, c.scale_error)
                    for c in channels
                    if c.model_uid
                }
    return fits


def _enabled(channel: FilterChannel, status: ResonatorStatus, lasers: LaserRuns, fit: _Fit) -> FilterChannel:
    readout = lasers.readout
    described = {
        "model": status.model_name,
        "model_version": status.model_version,
        "model_uid": lasers.uid,
        "r": fit.r if math.isfinite(fit.r) else None,
        "network_r": status.r,
        "scale_error": fit.scale_error,
        "rotation_rad": readout.rotation_rad,
        "centre": None if readout.centre is None else (readout.centre.real, readout.centre.imag),
    }
    return channel.model_copy(update=described)


def _notes(
    plan: Plan, baseline_removed: bool, boards: list[FilterBoard], lasers: Iterable[LaserRuns]
) -> tuple[str, ...]:
    notes = []
    for board in boards:
        feedline = f" (feedline {board.feedline})" if board.feedline else ""
        notes.append(f"{board.name}{feedline}: {board.enabled:,} enabled, {board.disabled:,} disabled.")
        if board.median_r and board.median_network_r:
            notes[-1] += (
                f" Median R {board.median_r:.2f}, against the network's {board.median_network_r:.2f}."
            )
    kind = "removes the baseline" if baseline_removed else "removes no baseline, and so sum to zero"
    notes.append(
        f"The taps are for a board that {kind}. Noise should cross each threshold at most "
        f"{plan.settings.false_rate_hz:g} times a second."
    )
    if not plan.settings.counts_per_unit and any(run.signals == 1 for each in lasers for run in each.runs):
        notes.append(
            "Runs of one signal are taken as the phase, in the board's counts or else in radians. For units "
            "of π, add --counts-per-unit 32768."
        )
    return tuple(notes)


def _median(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return median(known) if known else None
