"""Which model each resonator is observed with: the deployed one, an image's, or an earlier result's."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from ...firmware_export.image import Image
from ...firmware_export.records import ChannelModel
from ..catalog.calibrations import Calibration
from ..catalog.detectors import Array, Cooldown, Resonator, find_cooldown
from ..catalog.identities import resolve_ids, respellings
from ..catalog.models import stored_contents
from ..deployment.images import image_errors
from ..errors import FleetError
from ..home import Home
from ..outcomes import State, Withheld
from ..queries.status import ResonatorStatus, resonator_statuses
from ..registry.names import model_name
from .result import ObservedResonator, Use

Model = bytes | ChannelModel  # an encoded `Calibrated`, or what a board holds


class Position(NamedTuple):
    x: float
    y: float
    flag: int  # the beam map's. The position was measured only where this is 0.


@dataclass(frozen=True)
class Models:
    array: str
    cooldown: int
    names: dict[str, str]  # the resonator of each ID in the manifest. An ID that is out of date has none.
    resonators: dict[str, ObservedResonator]  # before any data are read
    keys: dict[str, str]  # what identifies the model, for each resonator that has one
    load: Callable[[Sequence[str]], list[Model]]
    beam_map: dict[str, Position]  # of the whole array
    notes: list[str]
    image_sha256: str | None = None


def from_catalog(
    home: Home, ids: Collection[str], cooldown: int | None, array: str | None, earlier: Any | None = None
) -> Models:
    """The deployed models, or those in the provenance of an `earlier` observation."""
    if earlier:
        if earlier["image_sha256"]:
            raise FleetError("That result was made with an image. Give the image with --image.")
        _require_same("That result", cooldown, array, earlier["cooldown"], earlier["array"])
        cooldown, array = earlier["cooldown"], earlier["array"]
    with home.session() as session:
        found = find_cooldown(session, cooldown, array)
        names, notes = resolve_ids(session, found.array, found, ids, skip_stale=True)
        statuses, beam_map = _statuses(session, found), _beam_map(session, found.array)
        columns = Calibration.id, Calibration.uid, Calibration.version, Calibration.r
        kept = select(*columns).filter_by(cooldown_id=found.id, pruned=False)
        by_id = {row.id: row for row in session.execute(kept)}
    by_uid = {row.uid: row for row in by_id.values()}
    used_before = {row["id"]: row["model_uid"] for row in earlier["resonators"]} if earlier else None
    resonators, keys, rows = {}, {}, {}
    for name in names.values():
        status = statuses.get(name)
        resonator, deployed = _placed(name, status, beam_map), status and status.calibration_id
        if used_before is None:
            chosen = by_id.get(deployed) if status and not status.masked else None
            resonator = resonator if chosen else _without_model(resonator, status, found.number)
        elif not (chosen := by_uid.get(used_before.get(name))):
            if used_before.get(name):
                resonator = _failed(resonator, "the earlier result's model has been pruned from this home")
            else:
                resonator = replace(resonator, state=Use.FLAGGED, notes=["no model in the earlier result"])
        if chosen:
            keys[name], rows[name] = chosen.uid, chosen.id
            registered = chosen.version and model_name(found.array.name, name)
            resonator = replace(
                resonator,
                r=chosen.r,
                model_name=registered,
                model_version=chosen.version,
                model_uid=chosen.uid,
            )
            resonator = _with_doubts(resonator, status, deployed=chosen.id == deployed)
        resonators[name] = resonator

    def load(wanted: Sequence[str]) -> list[Model]:
        with home.session() as session:
            return [model for _, model in stored_contents(session, (rows[name] for name in wanted))]

    return Models(found.array.name, found.number, names, resonators, keys, load, beam_map, notes)


def from_image(
    folder: Path, home: Home | None, ids: Collection[str], cooldown: int | None, array: str | None
) -> Models:
    """A home that has the image's cooldown adds the pixels, and what it has learnt since the export."""
    with image_errors():
        image = Image.open(folder)
        checksum, manifest = image.checksum, image.manifest
    _require_same(f"The image {folder}", cooldown, array, manifest.cooldown, manifest.array)
    channels = {c.resonator: (board, c) for board in manifest.boards for c in board.channels if c.resonator}
    spelling = respellings(ids, channels)
    names, notes, statuses, beam_map = {id: spelling.get(id, id) for id in ids}, [], {}, {}
    if home:
        with home.session() as session:
            same = (
                select(Cooldown)
                .filter_by(number=manifest.cooldown)
                .join(Array)
                .filter_by(name=manifest.array)
            )
            if found := session.scalar(same):
                names, notes = resolve_ids(session, found.array, found, ids, skip_stale=True)
                statuses, beam_map = _statuses(session, found), _beam_map(session, found.array)
    resonators, keys = {}, {}
    for name in names.values():
        status = statuses.get(name)
        resonator = _placed(name, status, beam_map)
        if name not in channels:
            resonators[name] = _failed(resonator, "no channel in the image, and so no photons")
            continue
        board, channel = channels[name]
        resonator = replace(resonator, feedline=board.feedline, frequency_hz=channel.frequency_hz)
        if not channel.entry.enabled:
            state = Use.MASKED if str(channel.reason).startswith(Withheld.MASKED) else Use.FLAGGED
            disabled = f"disabled in the image ({channel.reason}), and so no photons"
            resonators[name] = replace(resonator, state=state, notes=[disabled])
            continue
        keys[name] = f"{checksum} {name}"
        resonator = replace(resonator, model_name=channel.model, model_version=channel.model_version)
        deployed = status is not None and status.model_version == channel.model_version
        resonator = replace(resonator, r=status.r) if status and deployed else resonator
        resonators[name] = _with_doubts(resonator, status, deployed)

    @functools.cache
    def loaded(board: str) -> Any:
        with image_errors():
            return image.load(next(each for each in manifest.boards if each.name == board))

    def load(wanted: Sequence[str]) -> list[Model]:
        return [loaded(channels[name][0].name).model(channels[name][1].channel) for name in wanted]

    return Models(manifest.array, manifest.cooldown, names, resonators, keys, load, beam_map, notes, checksum)


def _require_same(what: str, cooldown: int | None, array: str | None, *held: int | str) -> None:
    for kind, asked, its in zip(("cooldown", "array"), (cooldown, array), held, strict=True):
        if asked is not None and asked != its:
            raise FleetError(f"{what} is of {kind} {its!r}, not of {kind} {asked!r}.")


def _statuses(session: Session, cooldown: Cooldown) -> dict[str, ResonatorStatus]:
    return {status.id: status for status in resonator_statuses(session, cooldown)}


def _beam_map(session: Session, array: Array) -> dict[str, Position]:
    query = select(Resonator.name, Resonator.pixel_x, Resonator.pixel_y, Resonator.beam_flag)
    rows = session.execute(query.filter_by(array_id=array.id))
    return {name: Position(x, y, flag or 0) for name, x, y, flag in rows if x is not None and y is not None}


def _placed(name: str, status: ResonatorStatus | None, beam_map: Mapping[str, Position]) -> ObservedResonator:
    resonator = ObservedResonator(name)
    if (position := beam_map.get(name)) and not position.flag:
        resonator = replace(resonator, pixel_x=position.x, pixel_y=position.y)
    return (
        replace(resonator, feedline=status.feedline, frequency_hz=status.frequency_hz)
        if status
        else resonator
    )


def _failed(resonator: ObservedResonator, problem: str) -> ObservedResonator:
    return replace(resonator, state=Use.FAILED, problems=[problem])


def _without_model(
    resonator: ObservedResonator, status: ResonatorStatus | None, cooldown: int
) -> ObservedResonator:
    if status is None:
        return _failed(resonator, f"not known in cooldown {cooldown}, and so no model and no photons")
    if status.masked:
        return replace(resonator, state=Use.MASKED, notes=["masked, and so no photons"])
    if status.state == State.FLAGGED:
        return replace(
            resonator,
            state=Use.FLAGGED,
            notes=[f"flagged as {status.reason}, and so no model and no photons"],
        )
    return _failed(resonator, f"no model yet. Run `venom-fleet recalibrate --cooldown {cooldown}`")


def _with_doubts(
    resonator: ObservedResonator, status: ResonatorStatus | None, deployed: bool
) -> ObservedResonator:
    """`deployed` says whether its model is the one that the status describes."""
    if status is None:
        return resonator
    if status.masked:
        return replace(resonator, notes=["masked since this model was chosen"])
    if not deployed:
        return replace(resonator, notes=["this model is no longer the deployed one"])
    if status.stale:
        return replace(resonator, stale=True, problems=[f"the model is stale: {status.stale}"])
    if status.state != State.CALIBRATED:
        return replace(resonator, notes=[f"its last recalibration was {status.state} ({status.reason})"])
    return replace(resonator, notes=["there are laser runs newer than the model"] * status.new_data)
