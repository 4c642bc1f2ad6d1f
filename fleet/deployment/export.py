"""`export`: a cooldown's deployed models, written for the readout boards in the form of one target."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from sqlalchemy import insert, select
from sqlalchemy.orm import Session

from ...firmware_export.errors import ImageError
from ...firmware_export.listing import export_checksum, target_of
from ...firmware_export.settings import FirmwareSettings
from ...firmware_export.writer import replaceable_files
from .. import outcomes
from ..catalog.detectors import Cooldown, find_cooldown
from ..catalog.exports import Export, ExportedModel
from ..errors import FleetError, UnavailableError
from ..home import Home
from ..queries.boards import Wiring, describe_order, wire
from ..queries.status import ResonatorStatus, resonator_statuses
from ..registry.publishing import publish
from .channel_map import read_channel_map
from .image_target import ExportedBoard
from .images import AnyPath, image_errors
from .plan import Plan, enabled, model_id
from .targets import named_target

log = logging.getLogger(__name__)

_WIRING_OPTIONS = {"channels_per_board", "channel_map"}


@dataclass(frozen=True)
class Exported:
    array: str
    cooldown: int
    device: str  # for another target than the image, that target's name
    channel_order: str
    boards: tuple[ExportedBoard | Any, ...]  # another target describes its boards in its own way
    left_out: tuple[str, ...]  # resonators with a model that the channel map does not list
    outlived: tuple[str, ...]  # exported with their deployed model, but since flagged or failed
    stale: dict[str, str]  # why the exported model may give wrong energies, by resonator
    folder: Path | None = None  # None, like the checksum, after a dry run
    checksum: str | None = None
    arithmetic: str = "float"
    lossy: dict[str, str] = field(default_factory=dict)  # what too much is lost in fixed point, by resonator
    target: str = "image"
    notes: tuple[str, ...] = ()
    unfit: dict[str, str] = field(default_factory=dict)  # why it is disabled though calibrated, by resonator


def export(
    home: Home,
    cooldown: int | None,
    out: AnyPath | None,
    array: str | None = None,
    *,
    target: str = "image",
    layout: str | None = None,
    channel_map: AnyPath | None = None,
    since: AnyPath | None = None,
    dry_run: bool = False,
    **firmware: str | float | None,
) -> Exported:
    """Write a `target` to `out` and record it. `firmware` overrides settings, as in `device="xczu28dr"`.

    The targets are "image", for our own core, and "gen3-filter" and "gen2-filter", for a stock board. An
    image's changes are listed against the export in `since`, by default the one that it replaces.
    """
    if out is None and not dry_run:
        raise FleetError("Name a folder for the export, or make this a dry run.")
    folder, chosen = None if out is None else Path(out).expanduser(), named_target(target)
    with image_errors(), home.lock("export", wait=True):
        settings = _settings(home.settings.firmware, firmware, target)
        given = {
            name
            for name, value in (firmware | {"layout": layout, "since": since}).items()
            if value is not None
        }
        if misplaced := given - chosen.options - _WIRING_OPTIONS:
            raise FleetError(f"{_flag(min(misplaced))} does not apply to --target {target}.")
        if folder:
            replaceable_files(folder)  # refuses a folder that is in other use before any work is done
        if not dry_run:
            _publish(home)
        with home.session() as session:
            found = find_cooldown(session, cooldown, array)
            array, statuses = found.array.name, resonator_statuses(session, found)
        wirings, order = _wire(home, statuses, settings, channel_map)
        if not any(enabled(wirings)):
            raise FleetError(
                f"No resonator to export has a model in cooldown {found.number}, and those of other "
                f"cooldowns are never used. Run `venom-fleet recalibrate --cooldown {found.number}`, or "
                "see `venom-fleet status` for the reasons."
            )
        earlier = None if since is None else Path(since)
        built = chosen.build(
            Plan(home, found, array, wirings, order, settings, target, chosen, folder, layout, earlier)
        )
        wired = {status.id for wiring in wirings for status in wiring.channels.values()}
        usable = [status for status in statuses if model_id(status)]
        result = Exported(
            array=array,
            cooldown=found.number,
            device=settings.device if "device" in chosen.options else target,
            channel_order=order,
            boards=built.boards,
            left_out=tuple(status.id for status in usable if status.id not in wired),
            outlived=tuple(s.id for s in usable if s.id in wired and s.state != outcomes.State.CALIBRATED),
            stale={s.id: s.stale for s in usable if s.id in wired and s.stale},
            arithmetic=settings.arithmetic if "arithmetic" in chosen.options else "stock",
            lossy=built.lossy,
            target=target,
            notes=built.notes,
            unfit=built.unfit,
        )
        if dry_run or folder is None:
            return result
        result = replace(result, folder=folder.resolve(), checksum=built.write(folder))
        with home.session() as session:
            _record(session, found, wirings, result)
        return result


def is_exported(
    home: Home, cooldown: int | None, folder: AnyPath, array: str | None = None, target: str = "image"
) -> bool:
    """Whether the last export to `folder` is intact, and has today's models, channels and settings."""
    folder, chosen = Path(folder).expanduser().resolve(), named_target(target)
    with home.session() as session:
        found = find_cooldown(session, cooldown, array)
        query = select(Export).filter_by(cooldown_id=found.id, folder=str(folder))
        last = session.scalar(query.order_by(Export.id.desc()).limit(1))
        if last is None or target_of(folder) != target:
            return False
        models = session.scalars(select(ExportedModel).filter_by(export_id=last.id))
        exported = {(model.calibration_id, model.board, model.channel) for model in models}
        wirings, _ = _wire(home, resonator_statuses(session, found), home.settings.firmware)
    try:
        if exported != set(enabled(wirings)) or export_checksum(folder) != last.checksum:
            return False
        chosen.verify(folder)
        return chosen.is_current(folder, home.settings.firmware)
    except ImageError:
        return False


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


def _settings(
    settings: FirmwareSettings, overrides: dict[str, str | float | None], target: str
) -> FirmwareSettings:
    given = {name: value for name, value in overrides.items() if value is not None}
    try:
        settings = FirmwareSettings.model_validate(settings.model_dump() | given)
    except ValidationError as error:
        problems = "; ".join(f"{problem['loc'][0]}: {problem['msg']}" for problem in error.errors())
        raise FleetError(f"Bad firmware setting. {problems}.") from None
    misplaced = given.keys() & {"counts_per_unit", "engines"}
    if target == "image" and settings.arithmetic == "float" and misplaced:
        raise FleetError(f"{_flag(min(misplaced))} is for fixed point. Add --arithmetic fixed.")
    settings.free()  # refuses an unknown device before any work is done
    return settings


def _flag(setting: str) -> str:
    return "--" + setting.removesuffix("_hz").replace("_", "-")


def _publish(home: Home) -> None:
    try:
        publish(home)
    except UnavailableError as error:
        log.warning("The manifest will lack the versions of models that are not registered yet. %s", error)


def _record(session: Session, cooldown: Cooldown, wirings: Sequence[Wiring], result: Exported) -> None:
    boards = []
    for board in result.boards:
        changes = getattr(board, "changes", None)  # An image's are too long a list to keep.
        fields = asdict(replace(board, changes=None) if changes else board)
        fields.pop("changes", None)
        boards.append(fields | {"changed_words": changes and changes.words})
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
        {"export_id": row.id, "calibration_id": key, "board": board, "channel": channel}
        for key, board, channel in enabled(wirings)
    ]
    session.execute(insert(ExportedModel), models)
