"""The `image` target: a cooldown's deployed networks as firmware images, one for each board."""

import functools
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy.orm import Session

from ...firmware_export.board import Assignment, BoardImage, Deployed, build_board, common_format
from ...firmware_export.budget import Budget
from ...firmware_export.changes import Changes, changes
from ...firmware_export.errors import ImageError
from ...firmware_export.fixed.fitting import why_not
from ...firmware_export.golden import Golden
from ...firmware_export.image import Image
from ...firmware_export.memory_map import Layout, State
from ...firmware_export.quantising.board import build_fixed_board
from ...firmware_export.quantising.golden import FixedGolden
from ...firmware_export.settings import FirmwareSettings
from ...firmware_export.verification import verify
from ...firmware_export.writer import replaceable_files, write_export
from ...model.readout.low_pass import is_board_rate
from ..catalog.models import load_calibrations
from ..errors import FleetError, some
from ..queries.boards import Wiring
from .plan import Built, Plan, Target, model_id, why_disabled

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ExportedBoard:
    name: str
    feedline: str | None
    layout: Layout
    enabled: int
    disabled: int
    unused: int
    full_weights: int  # enabled channels that do not use the shared backbone
    in_uram: int  # enabled channels whose weights can only be loaded at run time
    budget: Budget
    changes: Changes | None  # None where there is no earlier export to compare with
    no_core: str | None = None  # why `gateware` would refuse this fixed-point board


def build(plan: Plan) -> Built:
    """Changes are listed against the export in `since`, by default the one that this one replaces."""
    if plan.layout is not None and plan.layout not in set(Layout):
        raise FleetError(f"There is no layout {plan.layout!r}. Choose {' or '.join(Layout)}.")
    earlier, layout = _earlier(plan.since, plan.folder), Layout(plan.layout) if plan.layout else None
    with plan.home.session() as session:
        built, lossy = _build(session, plan.wirings, layout, plan.settings)
    write = functools.partial(
        write_export,
        boards=built,
        array=plan.array,
        cooldown=plan.cooldown.number,
        device=plan.settings.device,
        channel_order=plan.channel_order,
    )
    rates_hz = {image.board.geometry.sample_rate_hz for image, _ in built if image.core}
    notes = tuple(
        f"These models are for {rate_hz / 1e6:g} MS/s, but Gen3 gives a core 1 MS/s, after its low-pass. "
        "For that board, run `recalibrate --readout gen3` first."
        for rate_hz in sorted(rates_hz)
        if not is_board_rate(rate_hz)
    )
    exported = [status for wiring in plan.wirings for status in wiring.channels.values() if model_id(status)]
    if trailing := [status.id for status in exported if status.estimator not in (None, "venom")]:
        notes += (
            "An image holds only the networks, though another estimator does better for "
            f"{some(trailing)}. `venom-fleet status` has their R.",
        )
    return Built(write, tuple(_summary(image, earlier) for image, _ in built), notes, lossy)


def _made_with(folder: Path, settings: FirmwareSettings) -> bool:
    scales = {board.fixed and board.fixed.counts_per_unit for board in Image.open(folder).manifest.boards}
    return scales == {settings.counts_per_unit or 1 if settings.arithmetic == "fixed" else None}


_OPTIONS = FirmwareSettings.model_fields.keys() - {"baseline_removed", "false_rate_hz"} | {"layout", "since"}
TARGET = Target(build, frozenset(_OPTIONS), verify, _made_with)


def _earlier(since: Path | None, folder: Path | None) -> dict[str, BoardImage] | None:
    def boards(image: Image) -> dict[str, BoardImage]:
        return {board.name: image.load(board) for board in image.manifest.boards}

    replaces_one = folder is not None and bool(replaceable_files(folder))
    if since is not None:
        return boards(Image.open(since))
    try:
        return boards(Image.open(folder)) if folder and replaces_one else None
    except ImageError as error:
        log.warning("The earlier export cannot be compared with, so load the new one whole. %s", error)
        return None


def _build(
    session: Session,
    wirings: Sequence[Wiring],
    layout: Layout | None,
    settings: FirmwareSettings,
) -> tuple[list[tuple[BoardImage, Golden | FixedGolden]], dict[str, str]]:
    """The boards, and the resonators that lose too much in fixed point."""
    built, lossy, format_ = {}, {}, None
    # Boards with no model come last, and take the lengths of the last one that had some.
    for wiring in sorted(wirings, key=lambda wiring: not any(map(model_id, wiring.channels.values()))):
        assignments = _assignments(session, wiring)
        adapters = any(status.backbone_id for status in wiring.channels.values() if model_id(status))
        try:
            chosen = layout or (Layout.SHARED if adapters else Layout.PER_CHANNEL)
            format_ = common_format(assignments.values(), chosen) or format_
            assert format_ is not None
            board = wiring.name, wiring.feedline, assignments, format_, settings
            if settings.arithmetic == "fixed":
                image, golden, named = build_fixed_board(*board)
                lossy |= named
            else:
                image = build_board(*board)
                golden = Golden.make(image.board, assignments)
        except ImageError as error:
            feedline = f" (feedline {wiring.feedline})" if wiring.feedline else ""
            raise FleetError(f"{wiring.name}{feedline}: {error}") from error
        built[wiring.name] = image, golden
    return [built[wiring.name] for wiring in wirings], lossy


def _assignments(session: Session, wiring: Wiring) -> dict[int, Assignment]:
    assignments, channel_of = {}, {}
    for channel, status in wiring.channels.items():
        assignments[channel] = Assignment(status.id, None, why_disabled(status), status.frequency_hz)
        if key := model_id(status):
            channel_of[key] = channel
    for key, calibrated in load_calibrations(session, channel_of):
        status = wiring.channels[channel := channel_of[key]]
        deployed = Deployed(
            calibrated.estimator,
            calibrated.pulse_summary.mean_records,
            status.model_name,
            status.model_version,
        )
        assignments[channel] = Assignment(status.id, deployed, None, status.frequency_hz)
    return assignments


def _summary(image: BoardImage, earlier: dict[str, BoardImage] | None) -> ExportedBoard:
    board, enabled = image.board, image.board.enabled
    states = [channel.entry.state for channel in board.channels]
    return ExportedBoard(
        name=board.name,
        feedline=board.feedline,
        layout=board.layout,
        enabled=len(enabled),
        disabled=states.count(State.DISABLED),
        unused=states.count(State.UNUSED),
        full_weights=sum(
            board.layout == Layout.PER_CHANNEL or channel.weights_slot != 0 for channel in enabled
        ),
        in_uram=states.count(State.ENABLED_URAM),
        budget=board.budget,
        changes=None if earlier is None else changes(earlier.get(board.name), image),
        no_core=board.plan and why_not(board.plan, board.budget.free),
    )
