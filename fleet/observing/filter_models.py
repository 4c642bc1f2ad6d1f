"""The models of an export of a stock board's filters, with curves from the lasers of other times."""

import functools
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

from sqlalchemy import select

from ...firmware_export.listing import export_checksum
from ...firmware_export.stock.boards import UnfitError
from ...firmware_export.stock.curve import Curve
from ...firmware_export.stock.fitting import curve_for
from ...firmware_export.stock.folder import FilterChannel, FilterFolder
from ...firmware_export.stock.photons import DatedCurve
from ..catalog.calibrations import Calibration
from ..catalog.laser_sets import Span
from ..catalog.timeline import Anchor, around, farthest_s, timelines
from ..deployment.images import image_errors
from ..deployment.laser_runs import LaserRuns, laser_runs
from ..home import Home
from ..outcomes import Withheld
from ..queries.status import ResonatorStatus
from ..readers.errors import InputError
from ..readers.recording import Request
from .board_photons import FilterModel, open_photon_file, span_unix_s
from .calibrations import Choice, Loaded, with_distance, with_doubts
from .models import Models, failed, known_to_home, placed, require_same
from .result import ObservedResonator, Use

ESTIMATOR = "stock-filter"


@dataclass(frozen=True, kw_only=True)
class _Filters(Models):
    model: Callable[[str], FilterModel]  # as it was exported
    channels: dict[str, FilterChannel]
    statuses: dict[str, ResonatorStatus]
    anchors: dict[str, list[Anchor]]  # whose lasers can be read as the board was set for the export
    lasers: dict[int, LaserRuns]  # by `Calibration.id`
    counts_per_unit: float | None
    _curves: dict[int, Curve | None] = field(default_factory=dict)

    def choose(self, path: Path, names: Sequence[str], requests: Sequence[Request]) -> list[Choice | None]:
        @functools.cache
        def span(start_unix_s: float | None) -> Span | None:
            with suppress(InputError):  # A file that cannot be read is reported when it is measured.
                request = replace(requests[0], start_unix_s=start_unix_s)
                if (file := open_photon_file(path, request)) and (found := span_unix_s(file, request)):
                    return Span(*found)
            return None

        choices: list[Choice | None] = []
        for name, request in zip(names, requests, strict=True):
            anchors = self.anchors.get(name, [])
            if any((self._uid(each), each.gain) != (self.channels[name].model_uid, 1) for each in anchors):
                anchors = around(anchors, taken) if (taken := span(request.start_unix_s)) else []
                anchors = [each for each in anchors if self._curve(name, each)]
            key = f"{self.keys.get(name)} {[(self._uid(each), *each.span, each.gain) for each in anchors]}"
            choices.append(Choice(name, key, None, tuple(anchors)) if name in self.keys else None)
        return choices

    def load_chosen(self, choices: Sequence[Choice]) -> list[Loaded]:
        loaded = []
        for choice in choices:
            timeline = tuple(
                DatedCurve(anchor.span.middle_unix_s, curve, anchor.gain)
                for anchor in choice.anchors
                if (curve := self._curve(choice.resonator, anchor))
            )
            model = replace(self.model(choice.resonator), timeline=timeline)
            loaded.append(Loaded(cast(Any, model), ESTIMATOR))  # Only `board_sources` is given this kind.
        return loaded

    def described(
        self, resonator: ObservedResonator, used: Sequence[tuple[Choice, tuple[float, float] | None]]
    ) -> ObservedResonator:
        if not used:
            return resonator
        dated = [
            (around(each.anchors, Span(*span)), Span(*span)) for each, span in used if span and each.anchors
        ]
        anchors = sorted({anchor for near, _ in dated for anchor in near}, key=lambda anchor: anchor.span)
        resonator = replace(
            resonator,
            estimator=ESTIMATOR,
            calibrations=[
                {"uid": self._uid(each), **each.span._asdict(), "gain": each.gain, "doubtful": each.doubtful}
                for each in anchors
            ],
            hours_from_calibration=max((farthest_s(*each) / 3600 for each in dated), default=None),
        )
        resonator, status = with_distance(resonator, dated), self.statuses.get(resonator.id)
        if len(dated) == len(used) and all(
            not near[-1].doubtful and near[-1].span.end_unix_s >= span.end_unix_s for near, span in dated
        ):
            return resonator  # Sound lasers were taken after the data, so nothing later bears on them.
        deployed = self.lasers.get(status.calibration_id or 0) if status else None
        uids = {self.channels[resonator.id].model_uid, *map(self._uid, anchors)}
        return with_doubts(resonator, status, deployed is not None and deployed.uid in uids)

    def _uid(self, anchor: Anchor) -> str:
        return self.lasers[anchor.calibration_id].uid

    def _curve(self, name: str, anchor: Anchor) -> Curve | None:
        """What the exported taps make of that calibration's lasers."""
        model, key = self.model(name), anchor.calibration_id
        if self._uid(anchor) == model.channel.model_uid:
            return model.filter.curve
        if key not in self._curves:
            self._curves[key] = None
            with suppress(UnfitError):
                selection, _ = self.lasers[key].read(self.counts_per_unit)
                self._curves[key] = curve_for(selection, model.board, model.filter.taps)
        return self._curves[key]


def from_filters(
    folder: Path, home: Home | None, ids: Collection[str], cooldown: int | None, array: str | None
) -> Models:
    """A home that has the export's cooldown adds the pixels, and the lasers of other times."""
    with image_errors():
        opened, checksum = FilterFolder.open(folder), export_checksum(folder)
    listing = opened.listed.listing
    require_same(f"The export {folder}", cooldown, array, listing.cooldown, listing.array)
    boards = {each.resonator: name for name, listed in opened.channels.items() for each in listed}
    channels = {each.resonator: each for listed in opened.channels.values() for each in listed}
    names, notes, statuses, beam_map = known_to_home(home, listing.array, listing.cooldown, ids, channels)
    resonators, keys = {}, {}
    for name in names.values():
        resonator, channel = placed(name, statuses.get(name), beam_map), channels.get(name)
        if channel is None:
            resonator = failed(resonator, "no channel in the export, and so no photons")
        elif channel.reason:
            state = Use.MASKED if channel.reason.startswith(Withheld.MASKED) else Use.FLAGGED
            disabled = f"disabled in the export, and so no photons: {channel.reason}"
            resonator = replace(resonator, state=state, notes=[disabled])
        else:
            if name in beam_map and channel.pixel is None:
                pixel = int(beam_map[name].x), int(beam_map[name].y)
                channels[name] = channel = channel.model_copy(update={"pixel": pixel})
            keys[name], resonator = f"{checksum} {name} {channel.pixel}", _with_filter(resonator, channel)
        resonators[name] = resonator

    filters = functools.cache(opened.filters)

    def model(name: str) -> FilterModel:
        with image_errors():
            return FilterModel(opened.board, channels[name], filters(boards[name])[channels[name].channel])

    anchors, lasers = _lasers(home, {name: channels[name] for name in keys}, statuses) if home else ({}, {})
    return _Filters(
        *(listing.array, listing.cooldown, names, resonators, keys),
        beam_map=beam_map,
        notes=notes,
        image_sha256=checksum,
        model=model,
        channels=channels,
        statuses=statuses,
        anchors=anchors,
        lasers=lasers,
        counts_per_unit=listing.settings.get("counts_per_unit"),
    )


def _with_filter(resonator: ObservedResonator, channel: FilterChannel) -> ObservedResonator:
    return replace(
        resonator,
        frequency_hz=channel.frequency_hz,
        r=channel.r,
        scale_error=channel.scale_error,
        model_name=channel.model,
        model_version=channel.model_version,
    )


def _lasers(
    home: Home, channels: dict[str, FilterChannel], statuses: dict[str, ResonatorStatus]
) -> tuple[dict[str, list[Anchor]], dict[int, LaserRuns]]:
    """Each resonator's timeline, and the runs of the calibrations on those and of the deployed ones."""
    deployed = {key: name for name in channels if name in statuses and (key := statuses[name].calibration_id)}
    if not deployed:
        return {}, {}
    with home.session() as session:
        cooldown_id = session.get_one(Calibration, next(iter(deployed))).cooldown_id
        owners = select(Calibration.id, Calibration.resonator_id).filter_by(cooldown_id=cooldown_id)
        lines = timelines(session, cooldown_id)
        anchors = {
            deployed[key]: lines.get(owner, []) for key, owner in session.execute(owners) if key in deployed
        }
        wanted = {each.calibration_id for line in anchors.values() for each in line}
        lasers = laser_runs(home, session, wanted | deployed.keys())
    return {
        name: [a for a in line if not channels[name].readout.differences(lasers[a.calibration_id].readout)]
        for name, line in anchors.items()
    }, lasers
