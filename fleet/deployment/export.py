"""A cooldown's deployed models as firmware images, one for each board."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from pydantic import ValidationError
from sqlalchemy import insert, select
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
from .. import outcomes
from ..catalog.detectors import Cooldown, find_cooldown
from ..catalog.exports import Export, ExportedModel
from ..catalog.models import load_calibrations
from ..errors import FleetError, UnavailableError
from ..home import Home
from ..queries.boards import Wiring, describe_order, wire
from ..queries.status import ResonatorStatus, resonator_statuses
from ..registry.publishing import publish
from .channel_map import read_channel_map
from .images import AnyPath, image_errors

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


@dataclass(frozen=True)
class Exported:
    array: str
    cooldown: int
    device: str
    channel_order: str
    boards: tuple[ExportedBoard, ...]
    left_out: tuple[str, ...]  # resonators with a model that the channel map does not list
    outlived: tuple[str, ...]  # exported with their deployed model, but since flagged or failed
    stale: dict[str, str]  # why the exported model may give wrong energies, by resonator
    folder: Path | None = None  # None, like the checksum, after a dry run
    checksum: str | None = None
    arithmetic: str = "float"
    lossy: dict[str, str] = field(default_factory=dict)  # what too much is lost in fixed point, by resonator


def export(
    home: Home,
    cooldown: int | None,
    out: AnyPath | None,
    array: str | None = None,
    *,
    layout: str | None = None,
    channel_map: AnyPath | None = None,
    since: AnyPath | None = None,
    dry_run: bool = False,
    **firmware: str | float | None,
) -> Exported:
    """Write the images to `out` and record them. `firmware` overrides settings, as in `device="xczu28dr"`.

    Changes are listed against the export in `since`, by default the one in `out` that this one replaces.
    """
    if out is None and not dry_run:
        raise FleetError("Name a folder for the export, or make this a dry run.")
    if layout is not None and layout not in set(Layout):
        raise FleetError(f"There is no layout {layout!r}. Choose {' or '.join(Layout)}.")
    folder = None if out is None else Path(out).expanduser()
    with image_errors(), home.lock("export", wait=True):
        settings = _settings(home.settings.firmware, firmware)
        earlier = _earlier(since, folder)
        if not dry_run:
            _publish(home)
        with home.session() as session:
            found = find_cooldown(session, cooldown, array)
            array, statuses = found.array.name, resonator_statuses(session, found)
            wirings, order = _wire(home, statuses, settings, channel_map)
            built, lossy = _build(session, found, wirings, Layout(layout) if layout else None, settings)
            boards = tuple(_summary(image, earlier) for image, _ in built)
        wired = {status.id for wiring in wirings for status in wiring.channels.values()}
        usable = [status for status in statuses if _model_id(status)]
        left_out = tuple(status.id for status in usable if status.id not in wired)
        outlived = tuple(s.id for s in usable if s.id in wired and s.state != outcomes.State.CALIBRATED)
        stale = {s.id: s.stale for s in usable if s.id in wired and s.stale}
        result = Exported(array, found.number, settings.device, order, boards, left_out, outlived, stale)
        result = replace(result, arithmetic=settings.arithmetic, lossy=lossy)
        if dry_run or folder is None:
            return result
        checksum = write_export(
            folder,
            built,
            array=result.array,
            cooldown=result.cooldown,
            device=result.device,
            channel_order=order,
        )
        result = replace(result, folder=folder.resolve(), checksum=checksum)
        with home.session() as session:
            _record(session, found, wirings, result)
        return result


def is_exported(home: Home, cooldown: int | None, folder: AnyPath, array: str | None = None) -> bool:
    """Whether the last export to `folder` is intact, and has today's models, channels and arithmetic."""
    folder = Path(folder).expanduser().resolve()
    with home.session() as session:
        found = find_cooldown(session, cooldown, array)
        query = select(Export).filter_by(cooldown_id=found.id, folder=str(folder))
        last = session.scalar(query.order_by(Export.id.desc()).limit(1))
        if last is None:
            return False
        models = session.scalars(select(ExportedModel).filter_by(export_id=last.id))
        exported = {(model.calibration_id, model.board, model.channel) for model in models}
        wirings, _ = _wire(home, resonator_statuses(session, found), home.settings.firmware)
    try:
        image, settings = Image.open(folder), home.settings.firmware
        scales = {board.fixed and board.fixed.counts_per_unit for board in image.manifest.boards}
        if scales != {settings.counts_per_unit or 1 if settings.arithmetic == "fixed" else None}:
            return False
        if exported != set(_enabled(wirings)) or image.checksum != last.checksum:
            return False
        verify(folder)
    except ImageError:
        return False
    return True


def _wire(
    home: Home,
    statuses: Sequence[ResonatorStatus],
    settings: FirmwareSettings,
    channel_map: AnyPath | None = None,
) -> tuple[list[Wiring], str]:
    """The boards, and what set their order."""
    if channel_map is None and settings.channel_map:
        channel_map = home.path / settings.channel_map.expanduser()
    if channel_map is None:
        return wire(statuses, settings), describe_order(statuses)
    return read_channel_map(Path(channel_map).expanduser(), statuses, settings), "channel map"


def _enabled(wirings: Sequence[Wiring]) -> Iterator[tuple[int, str, int]]:
    """The calibration, board and channel of each."""
    for wiring in wirings:
        for channel, status in wiring.channels.items():
            if model_id := _model_id(status):
                yield model_id, wiring.name, channel


def _settings(settings: FirmwareSettings, overrides: dict[str, str | float | None]) -> FirmwareSettings:
    given = {name: value for name, value in overrides.items() if value is not None}
    try:
        settings = FirmwareSettings.model_validate(settings.model_dump() | given)
    except ValidationError as error:
        problems = "; ".join(f"{problem['loc'][0]}: {problem['msg']}" for problem in error.errors())
        raise FleetError(f"Bad firmware setting. {problems}.") from None
    if settings.arithmetic == "float" and (misplaced := given.keys() & {"counts_per_unit", "engines"}):
        raise FleetError(f"--{min(misplaced).replace('_', '-')} is for fixed point. Add --arithmetic fixed.")
    settings.free()  # refuses an unknown device before any work is done
    return settings


def _earlier(since: AnyPath | None, folder: Path | None) -> dict[str, BoardImage] | None:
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


def _publish(home: Home) -> None:
    try:
        publish(home)
    except UnavailableError as error:
        log.warning("The manifest will lack the versions of models that are not registered yet. %s", error)


def _model_id(status: ResonatorStatus) -> int | None:
    return None if status.masked else status.calibration_id


def _build(
    session: Session,
    cooldown: Cooldown,
    wirings: Sequence[Wiring],
    layout: Layout | None,
    settings: FirmwareSettings,
) -> tuple[list[tuple[BoardImage, Golden | FixedGolden]], dict[str, str]]:
    """The boards, and the resonators that lose too much in fixed point."""
    built, lossy, format_ = {}, {}, None
    # Boards with no model come last, and take the lengths of the last one that had some.
    for wiring in sorted(wirings, key=lambda wiring: not any(map(_model_id, wiring.channels.values()))):
        assignments = _assignments(session, wiring)
        adapters = any(status.backbone_id for status in wiring.channels.values() if _model_id(status))
        try:
            chosen = layout or (Layout.SHARED if adapters else Layout.PER_CHANNEL)
            if (format_ := common_format(assignments.values(), chosen) or format_) is None:
                break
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
    if not built:
        raise FleetError(
            f"No resonator to export has a model in cooldown {cooldown.number}, and those of other cooldowns "
            f"are never used. Run `venom-fleet recalibrate --cooldown {cooldown.number}`, or see "
            "`venom-fleet status` for the reasons."
        )
    return [built[wiring.name] for wiring in wirings], lossy


def _assignments(session: Session, wiring: Wiring) -> dict[int, Assignment]:
    assignments, channel_of = {}, {}
    for channel, status in wiring.channels.items():
        reason = f"{status.state}, {status.reason}" if status.reason else str(status.state)
        assignments[channel] = Assignment(status.id, None, reason, status.frequency_hz)
        if model_id := _model_id(status):
            channel_of[model_id] = channel
    for model_id, calibrated in load_calibrations(session, channel_of):
        status = wiring.channels[channel := channel_of[model_id]]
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


def _record(session: Session, cooldown: Cooldown, wirings: Sequence[Wiring], result: Exported) -> None:
    boards = []
    for board in result.boards:
        fields = asdict(replace(board, changes=None))
        del fields["changes"]
        boards.append(fields | {"changed_words": board.changes and board.changes.words})
    row = Export(
        cooldown_id=cooldown.id,
        folder=str(result.folder),
        device=result.device,
        checksum=result.checksum,
        boards=boards,
    )
    session.add(row)
    session.flush()
    models = [
        {"export_id": row.id, "calibration_id": model_id, "board": board, "channel": channel}
        for model_id, board, channel in _enabled(wirings)
    ]
    session.execute(insert(ExportedModel), models)
