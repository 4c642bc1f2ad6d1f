"""The kinds of data that a channel may hold, and how each becomes rows of photons."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, Self

import numpy as np

from ...firmware_export.records import ChannelModel
from ...model.calibration.calibrate import Calibrated
from ...model.calibration.timeline import Moment, Timeline
from ...model.following.evidence import Evidence
from ...model.measuring.judging import UNCHECKED
from ...model.measuring.trigger import edge_samples
from ...model.measuring.verdicts import Limits
from ...model.measuring.weights import photon_weights
from ..catalog.artifact import decode
from ..deployment.loading import meter_for, suited
from ..readers import gen3
from ..readers.channels import Channel, read_together
from ..readers.clocks import Clock
from ..readers.formats import naming
from ..readers.recording import Recording, Request, Stream
from .calibrations import Loaded
from .parts import ROW, ChannelPart

# A source's place among those that are read together; some of its rows, or why it gives none at all; and how
# much of its `length` they took.
Progress = tuple[int, np.ndarray | ValueError, int]


class Setup(NamedTuple):
    """All that measuring a channel needs beside its data."""

    request: Request
    loaded: Loaded
    limits: Limits
    beside: Sequence[Evidence] = ()  # of the resonator's other short files


def decoded(loaded: Loaded) -> Calibrated | ChannelModel:
    return decode(loaded.model, Calibrated) if isinstance(loaded.model, bytes) else loaded.model


class Source(Protocol):
    """One channel of a file, with its model."""

    length: int  # in any unit, such as samples or records

    @classmethod
    def read(cls, path: Path, sources: Sequence[Self]) -> Iterator[Progress]:
        """All of a file's sources of this kind, so that one pass can serve them. It may raise InputError."""
        ...

    def describe(self, part: ChannelPart, path: Path) -> None:
        """Once it has been read, enter its times and its findings."""
        ...


def source_for(channel: Channel, setup: Setup) -> Source:
    """Raises ValueError or InputError where the model does not suit the channel."""
    if isinstance(channel, Recording):
        return RecordPhotons(channel, setup)
    return StreamPhotons(channel, setup)


class _Metered:
    """What samples need: a meter, and the energy scale at each time."""

    def __init__(self, channel: Channel, setup: Setup) -> None:
        request, loaded, limits, beside = setup
        model = decoded(loaded)
        self.meter = meter_for(model, loaded.estimator, limits).beside(beside)
        self.channel, self.rate_hz = suited(channel, self.meter)
        self._retuned = self.meter.readout.differences(request.readout) if self.meter.readout else []
        self._column = f"{request.dataset} {request.channel or 0} {request.monitor_channels}"
        self._timeline = None
        if isinstance(model, Calibrated):
            moments = [
                Moment(unix_s, model if content == loaded.model else decode(content, Calibrated), gain)
                for unix_s, content, gain in loaded.timeline
            ]
            self._timeline = Timeline(model, moments, limits)

    def rows(self, photons: np.ndarray, time_s: np.ndarray, start_unix_s: float | None) -> np.ndarray:
        """From the meter's rows. A record without a time stamp is dated by its file's start."""
        if self._timeline and len(photons):
            self._timeline.correct(
                photons, None if start_unix_s is None else start_unix_s + np.nan_to_num(time_s)
            )
        rows = np.empty(len(photons), ROW)
        rows["time_s"], rows["time_sigma_s"] = time_s, photons["arrival_sigma"] / self.rate_hz
        rows["record"] = photons["record"] if isinstance(self.channel, Recording) else -1
        for name in ("energy_ev", "sigma_ev", "flag", "weight"):
            rows[name] = photons[name]
        return rows

    def describe(self, part: ChannelPart, path: Path, noun: str) -> None:
        part.tick_s, part.scale_error = 1 / self.rate_hz, self._timeline and self._timeline.error
        part.column = self._column
        if not self.meter.estimator.checks:
            part.notes.append(UNCHECKED)
        for finding, count in self.meter.findings:
            where = (
                f"in {count:,} {'flagged ' * bool(finding.flag)}{noun} of {path}" if count else f"in {path}"
            )
            text = f"{finding.cause}: {', '.join(filter(None, [finding.figures, where]))}"
            (part.mismatches if finding.flag else part.notes).append(text)
        if self._retuned:  # The meter has corrected that change, or else flagged the photons.
            text = f"the down-converter is not set as it was for the calibration: {', '.join(self._retuned)}"
            (part.mismatches or part.notes).append(f"{text}, in {path}")


class StreamPhotons:
    def __init__(self, stream: Stream, setup: Setup) -> None:
        self._metered = _Metered(stream, setup)
        self.length = self._metered.channel.samples

    @classmethod
    def read(cls, path: Path, sources: Sequence[Self]) -> Iterator[Progress]:
        blocks, failed = read_together(path, [source._metered.channel for source in sources]), set[int]()
        for place, block in itertools.chain(blocks, ((place, None) for place in range(len(sources)))):
            if place in failed:
                continue
            metered = sources[place]._metered
            try:
                photons = metered.meter.finish() if block is None else metered.meter.feed(block)
            except ValueError as error:
                failed.add(place)
                yield place, error, 0
            else:
                rows = metered.rows(
                    photons, photons["arrival"] / metered.rate_hz, metered.channel.start_unix_s
                )
                yield place, rows, 0 if block is None else len(block)

    def describe(self, part: ChannelPart, path: Path) -> None:
        meter, rate_hz = self._metered.meter, self._metered.rate_hz
        part.span_s, part.good_s = (0.0, self.length / rate_hz), (np.array(meter.live) / rate_hz).tolist()
        if meter.lost:
            cause = "samples that are NaN, infinite or held at one value are no part of the exposure"
            part.notes.append(f"{cause}: {meter.lost:,} in {path}")
        if self._metered.channel.sample_rate_hz is None:
            part.notes.append(f"a stream has no sample_rate_hz, and is taken to have the model's: {path}")
        part.notes += [f"{note}: {path}" for note in gen3.caveats(self._metered.channel)]
        self._metered.describe(part, path, "photons")


class RecordPhotons:
    def __init__(self, recording: Recording, setup: Setup) -> None:
        self._metered = _Metered(recording, setup)
        assert isinstance(self._metered.channel, Recording)
        self.length, self._recording = recording.records, self._metered.channel
        stamps_s = np.full(recording.records, np.nan) if recording.time_s is None else recording.time_s
        self._clock = Clock.of(stamps_s, recording.start_unix_s, self._metered.rate_hz)
        self._sorted_s = np.sort(self._clock.time_s[np.isfinite(self._clock.time_s)])

    @classmethod
    def read(cls, path: Path, sources: Sequence[Self]) -> Iterator[Progress]:
        for place, source in enumerate(sources):
            try:
                with naming(str(path)):
                    yield from ((place, rows, records) for rows, records in source._rows())
            except ValueError as error:
                yield place, error, 0

    def _rows(self) -> Iterator[tuple[np.ndarray, int]]:
        """With the number of records that they come from. A record's time stamp is that of its trigger."""
        recording, meter, clock = self._recording, self._metered.meter, self._clock
        rate_hz = self._metered.rate_hz
        spacing = meter.spacing.with_hold_off(self._sorted_s * rate_hz, recording.samples)
        for photons in meter.recording(recording.blocks(), recording.trigger_index):
            stamp_s = clock.time_s[photons["record"]]
            trigger = meter.estimator.front_end.trigger_index + meter.late
            time_s = stamp_s + (photons["arrival"] - trigger) / rate_hz
            rows = self._metered.rows(photons, time_s, clock.start_unix_s)
            if len(self._sorted_s) and not photons["primary"].all():
                rows = rows[photons["primary"] | ~self._listed_elsewhere(time_s, stamp_s, trigger)]
            if np.isfinite(rows["time_s"]).any():  # The meter knew no times, and so no dead time.
                order = np.argsort(rows["time_s"], kind="stable")[: np.isfinite(rows["time_s"]).sum()]
                energy_ev, flag, time_s = (rows[name][order] for name in ("energy_ev", "flag", "time_s"))
                rows["weight"][order] = photon_weights(energy_ev, flag, time_s * rate_hz, spacing)
            yield rows, int(np.count_nonzero(photons["primary"]))

    def _listed_elsewhere(self, time_s: np.ndarray, stamp_s: np.ndarray, trigger: int) -> np.ndarray:
        """Records may overlap. A photon belongs to the latest that was triggered by it or before it.

        If that one has ended, it belongs to the next.
        """
        rate_hz = self._metered.rate_hz
        near_s = edge_samples(self._metered.meter.estimator.front_end.geometry) / 2 / rate_hz
        stamps_s = np.concatenate([[-np.inf], self._sorted_s, [np.inf]])
        following = np.searchsorted(self._sorted_s, time_s + near_s) + 1
        latest_s, next_s = stamps_s[following - 1], stamps_s[following]
        within = time_s - latest_s < (self._recording.samples - trigger) / rate_hz
        return np.isfinite(stamp_s) & (np.where(within, latest_s, next_s) != stamp_s)

    def describe(self, part: ChannelPart, path: Path) -> None:
        clock = self._clock
        part.start_unix_s, part.good_s = clock.start_unix_s, clock.good_s.tolist()
        part.span_s = (part.good_s[0][0], part.good_s[-1][1]) if part.good_s else None
        part.problems += [f"{problem}, in {path}" for problem in clock.problems]
        part.notes += [f"{note}, in {path}" for note in clock.notes]
        part.notes += [f"{note}: {path}" for note in self._recording.notes]
        if late := self._metered.meter.late:
            cause = "pulses begin at another sample than the calibration's, and are moved there"
            part.notes.append(f"{cause}: {late:+d} samples in {path}")
        self._metered.describe(part, path, "records")
        part.tick_s = max(part.tick_s, clock.tick_s)
