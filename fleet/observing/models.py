"""Which model each resonator is observed with: the catalog's, an image's, or an earlier result's."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from ...firmware_export.image import Image
from ..catalog.calibrations import Calibration
from ..catalog.detectors import Array, Cooldown, Resonator, find_cooldown
from ..catalog.identities import resolve_ids, respellings
from ..catalog.laser_sets import Span
from ..catalog.models import withheld_models
from ..catalog.timeline import Anchor, timelines
from ..deployment.images import image_errors
from ..errors import FleetError
from ..home import Home
from ..outcomes import State, Withheld
from ..queries.status import ResonatorStatus, resonator_statuses
from ..readers.channels import open_channels
from ..readers.dates import span_unix_s
from ..readers.errors import InputError
from ..readers.recording import Request
from .calibrations import Calibrations, Choice, Loaded, Model, with_doubts, with_model
from .result import ObservedResonator, Use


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
    keys: dict[str, str]  # what identifies the model for undated data, for each resonator that has one
    beam_map: dict[str, Position]  # of the whole array
    notes: list[str]
    image_sha256: str | None = None
    calibrations: Calibrations | None = None  # None for an image
    from_board: Callable[[str], Model] | None = None  # a resonator's model in the image

    def choose(self, path: Path, names: Sequence[str], requests: Sequence[Request]) -> list[Choice | None]:
        """For each channel of a file. The file is opened only if its dates can make a difference."""
        if (known := self.calibrations) is None:
            return [Choice(name, self.keys[name]) if name in self.keys else None for name in names]
        dated = [index for index, name in enumerate(names) if known.depends_on_time(name)]
        spans = dict(zip(dated, _spans(path, [requests[index] for index in dated]), strict=True))
        return [known.choose(name, spans.get(index)) for index, name in enumerate(names)]

    def load_chosen(self, choices: Sequence[Choice]) -> list[Loaded]:
        if self.from_board:
            return [Loaded(self.from_board(choice.resonator), "venom") for choice in choices]
        return self.calibrations.load(choices) if self.calibrations else []

    def described(
        self, resonator: ObservedResonator, used: Sequence[tuple[Choice, tuple[float, float] | None]]
    ) -> ObservedResonator:
        """With what is to be said of its models. Each choice comes with its data's first and last moment."""
        if not used:
            return resonator
        if self.calibrations is None:
            return replace(resonator, estimator="venom")
        return self.calibrations.described(
            resonator, [(choice, span and Span(*span)) for choice, span in used]
        )


def from_catalog(
    home: Home,
    ids: Collection[str],
    cooldown: int | None,
    array: str | None,
    earlier: Any | None = None,
    estimator: str | None = None,
) -> Models:
    """The calibrations in force, or those in the provenance of an `earlier` observation.

    An `estimator` other than the network can also use a model that a flag has kept from being deployed.
    """
    if earlier:
        if earlier["image_sha256"]:
            raise FleetError("That result was made with an image. Give the image with --image.")
        require_same("That result", cooldown, array, earlier["cooldown"], earlier["array"])
        cooldown, array = earlier["cooldown"], earlier["array"]
    with home.session() as session:
        found = find_cooldown(session, cooldown, array)
        names, notes = resolve_ids(session, found.array, found, ids, skip_stale=True)
        statuses, beam_map = _statuses(session, found), _beam_map(session, found.array)
        lines = timelines(session, found.id)
        withheld = withheld_models(session, found.id) if estimator not in (None, "venom") else {}
        columns = "id uid resonator_id version r scale_error estimator decision decision_reason"
        kept = select(*(getattr(Calibration, name) for name in columns.split()))
        rows = {row.id: row for row in session.execute(kept.filter_by(cooldown_id=found.id, pruned=False))}
    known = Calibrations(home, found.array.name, estimator, rows, statuses)
    by_uid = {row.uid: row.id for row in rows.values()}
    used_before = {row["id"]: row for row in earlier["resonators"]} if earlier else None
    resonators = {}
    for name in names.values():
        status = statuses.get(name)
        resonator = placed(name, status, beam_map)
        if used_before is not None:
            resonator = _as_before(resonator, used_before.get(name, {}), by_uid, known)
        elif status and not status.masked and (key := status.calibration_id or withheld.get(name, 0)) in rows:
            known.usual[name], known.anchors[name] = key, lines.get(rows[key].resonator_id, [])
        else:
            resonator = _without_model(resonator, status, found.number)
        if name in known.usual:
            resonator = with_model(resonator, rows[known.usual[name]], found.array.name)
            if not known.anchors[name] and (not status or status.calibration_id or name not in withheld):
                resonator = known.doubted(resonator)
        resonators[name] = resonator

    keys = {name: rows[key].uid for name, key in known.usual.items()}
    return Models(found.array.name, found.number, names, resonators, keys, beam_map, notes, None, known)


def _as_before(
    resonator: ObservedResonator, recorded: Mapping[str, Any], ids: Mapping[str, int], known: Calibrations
) -> ObservedResonator:
    """Enter in `known` what an earlier result `recorded` of it. `ids` are the calibrations by `uid`."""
    uid, anchors = recorded.get("model_uid"), recorded.get("calibrations", [])
    if not uid:
        return replace(resonator, state=Use.FLAGGED, notes=["no model in the earlier result"])
    if not ids.keys() >= {uid, *(each["uid"] for each in anchors)}:
        return failed(resonator, "the earlier result's model has been pruned from this home")
    known.usual[resonator.id] = ids[uid]
    known.anchors[resonator.id] = [
        Anchor(
            ids[each["uid"]], Span(each["start_unix_s"], each["end_unix_s"]), each["gain"], each["doubtful"]
        )
        for each in anchors
    ]
    return resonator


def _spans(path: Path, requests: Sequence[Request]) -> list[Span | None]:
    """When each channel's data were taken. One that cannot be read is reported when it is measured."""
    channels = open_channels(path, requests)
    spans = [None if isinstance(channel, InputError) else span_unix_s(channel) for channel in channels]
    return [span and Span(*span) for span in spans]


def from_image(
    folder: Path, home: Home | None, ids: Collection[str], cooldown: int | None, array: str | None
) -> Models:
    """A home that has the image's cooldown adds the pixels, and what it has learnt since the export."""
    with image_errors():
        image = Image.open(folder)
        checksum, manifest = image.checksum, image.manifest
    require_same(f"The image {folder}", cooldown, array, manifest.cooldown, manifest.array)
    channels = {c.resonator: (board, c) for board in manifest.boards for c in board.channels if c.resonator}
    names, notes, statuses, beam_map = known_to_home(home, manifest.array, manifest.cooldown, ids, channels)
    resonators, keys = {}, {}
    for name in names.values():
        status = statuses.get(name)
        resonator = placed(name, status, beam_map)
        if name not in channels:
            resonators[name] = failed(resonator, "no channel in the image, and so no photons")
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
        resonators[name] = with_doubts(resonator, status, deployed)

    @functools.cache
    def loaded(board: str) -> Any:
        with image_errors():
            return image.load(next(each for each in manifest.boards if each.name == board))

    def model(name: str) -> Model:
        return loaded(channels[name][0].name).model(channels[name][1].channel)

    return Models(
        manifest.array, manifest.cooldown, names, resonators, keys, beam_map, notes, checksum, None, model
    )


def known_to_home(
    home: Home | None, array: str, cooldown: int, ids: Collection[str], exported: Collection[str]
) -> tuple[dict[str, str], list[str], dict[str, ResonatorStatus], dict[str, Position]]:
    """Each ID's resonator, notes on those, the statuses and the beam map, if a home has the cooldown."""
    if home:
        with home.session() as session:
            same = select(Cooldown).filter_by(number=cooldown).join(Array).filter_by(name=array)
            if found := session.scalar(same):
                names, notes = resolve_ids(session, found.array, found, ids, skip_stale=True)
                return names, notes, _statuses(session, found), _beam_map(session, found.array)
    spelling = respellings(ids, exported)
    return {id: spelling.get(id, id) for id in ids}, [], {}, {}


def require_same(what: str, cooldown: int | None, array: str | None, *held: int | str) -> None:
    for kind, asked, its in zip(("cooldown", "array"), (cooldown, array), held, strict=True):
        if asked is not None and asked != its:
            raise FleetError(f"{what} is of {kind} {its!r}, not of {kind} {asked!r}.")


def _statuses(session: Session, cooldown: Cooldown) -> dict[str, ResonatorStatus]:
    return {status.id: status for status in resonator_statuses(session, cooldown)}


def _beam_map(session: Session, array: Array) -> dict[str, Position]:
    query = select(Resonator.name, Resonator.pixel_x, Resonator.pixel_y, Resonator.beam_flag)
    rows = session.execute(query.filter_by(array_id=array.id))
    return {name: Position(x, y, flag or 0) for name, x, y, flag in rows if x is not None and y is not None}


def placed(name: str, status: ResonatorStatus | None, beam_map: Mapping[str, Position]) -> ObservedResonator:
    resonator = ObservedResonator(name)
    if (position := beam_map.get(name)) and not position.flag:
        resonator = replace(resonator, pixel_x=position.x, pixel_y=position.y)
    return (
        replace(resonator, feedline=status.feedline, frequency_hz=status.frequency_hz)
        if status
        else resonator
    )


def failed(resonator: ObservedResonator, problem: str) -> ObservedResonator:
    return replace(resonator, state=Use.FAILED, problems=[problem])


def _without_model(
    resonator: ObservedResonator, status: ResonatorStatus | None, cooldown: int
) -> ObservedResonator:
    if status is None:
        return failed(resonator, f"not known in cooldown {cooldown}, and so no model and no photons")
    if status.masked:
        return replace(resonator, state=Use.MASKED, notes=["masked, and so no photons"])
    if status.state == State.FLAGGED:
        return replace(
            resonator,
            state=Use.FLAGGED,
            notes=[f"flagged as {status.reason}, and so no model and no photons"],
        )
    return failed(resonator, f"no model yet. Run `venom-fleet recalibrate --cooldown {cooldown}`")
