"""One file's photons. This is what a worker runs."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np

from ...model.calibration.calibrate import Calibrated
from ...model.measuring.judging import UNCHECKED
from ...model.measuring.meter import EstimatorName, Meter
from ...model.measuring.trigger import edge_samples
from ...model.measuring.verdicts import Limits, Verdict
from ..catalog.artifact import decode
from ..deployment.predict import check_rate
from ..errors import FleetError
from ..readers.channels import Channel, open_channels, read_together
from ..readers.clocks import Clock, ClockError
from ..readers.errors import InputError
from ..readers.formats import naming
from ..readers.recording import Recording, Request, Stream
from ..store import Kind
from .calibrations import Loaded, Model
from .checksums import Checksums, stamps
from .parts import ROW, ChannelPart, Part, PartWriter

_MOST_GAPS = 1000
_KEPT_BYTES = 31 * 2**20  # just under the most that glibc allows


@dataclass(frozen=True)
class FileTask:
    path: Path
    requests: list[Request]
    models: list[Loaded | None]
    part: Path  # the folder to make
    limits: Limits


def measure_file(task: FileTask, progress: Callable[[float], None] = lambda share: None) -> Part:
    """A fault of the input fails its channels. Only a failure to write is raised, as OSError."""
    # Having freed this, glibc keeps smaller arrays' pages for reuse. Mapping each block afresh costs 7%.
    np.empty(_KEPT_BYTES, np.uint8)
    before, writer = stamps(task.path), PartWriter(task.part, len(task.requests))
    sources: dict[int, _StreamPhotons | _RecordPhotons] = {}
    for index, channel in enumerate(open_channels(task.path, task.requests)):
        writer.channels[index].start_unix_s = task.requests[index].start_unix_s
        if not isinstance(channel, InputError):
            writer.channels[index].start_unix_s = channel.start_unix_s
        if (model := task.models[index]) is None:
            continue
        if isinstance(channel, InputError):
            writer.fail(index, str(channel))
        elif isinstance(channel, Recording) and channel.kind is Kind.NOISE:
            writer.channels[index].notes.append(f"noise records are passed over: {task.path}")
        else:
            try:
                sources[index] = _source(channel, model.model, cast(EstimatorName, model.estimator))
            except ClockError as error:
                writer.fail(index, f"a file's time stamps cannot be believed: {task.path}: {error}")
            except (ValueError, FleetError) as error:
                writer.fail(index, _unsuited(task.path, error))
    if not sources:
        return writer.close({})

    checksums, everything = Checksums(task.path, before), list(sources.values())
    total, done = max(sum(source.length for source in everything), 1), 0
    try:
        for index, rows, length in _photons(task.path, sources, writer):
            writer.add(index, rows)
            done += length
            with naming(str(task.path)):
                checksums.advance(done / total)
            progress(done / total)
        with naming(str(task.path)):
            sha256 = checksums.finish()
            if stamps(task.path) != before:
                raise InputError("it changed while it was being read. Try again later.")
    except InputError as error:
        for index in sources:
            writer.fail(index, str(error))
        return writer.close({})
    for index, source in sources.items():
        source.describe(writer.channels[index], task.path)
    return writer.close(sha256)


def _photons(
    path: Path, sources: "dict[int, _StreamPhotons | _RecordPhotons]", writer: PartWriter
) -> Iterator[tuple[int, np.ndarray, int]]:
    """A channel's index, some rows, and how many samples or records were read. It drops sources that fail."""

    def drop(index: int, error: ValueError) -> None:
        writer.fail(index, _unsuited(path, error))
        del sources[index]

    streams = [(index, source) for index, source in sources.items() if isinstance(source, _StreamPhotons)]
    blocks = read_together(path, [source.stream for _, source in streams])
    for place, block in itertools.chain(blocks, ((place, None) for place in range(len(streams)))):
        index, source = streams[place]
        if index in sources:
            try:
                yield (
                    (index, source.finish(), 0) if block is None else (index, source.feed(block), len(block))
                )
            except ValueError as error:
                drop(index, error)
    for index, source in list(sources.items()):
        if isinstance(source, _RecordPhotons):
            try:
                with naming(str(path)):
                    yield from ((index, rows, records) for rows, records in source.rows())
            except ValueError as error:
                drop(index, error)


def _unsuited(path: Path, error: Exception) -> str:
    return f"its model cannot be applied to a file: {path}: {error}"


def _source(channel: Channel, model: Model, estimator: EstimatorName) -> "_StreamPhotons | _RecordPhotons":
    if isinstance(model, bytes):
        calibrated = decode(model, Calibrated)
        new_meter = lambda: Meter.for_calibration(calibrated, estimator)  # noqa: E731
    else:
        new_meter = model.meter
    meter = new_meter()
    check_rate(channel.sample_rate_hz, meter.estimator)
    rate_hz = channel.sample_rate_hz or meter.estimator.front_end.geometry.sample_rate_hz
    if isinstance(channel, Recording):
        return _RecordPhotons(channel, rate_hz, meter)
    return _StreamPhotons(channel, rate_hz, meter, new_meter)


class _StreamPhotons:
    """Samples that are NaN make a gap, after which a new meter starts afresh."""

    def __init__(self, stream: Stream, rate_hz: float, meter: Meter, new_meter: Callable[[], Meter]) -> None:
        self.stream, self.length = stream, stream.samples
        self._rate_hz, self._meter, self._new_meter = rate_hz, meter, new_meter
        self._live: list[tuple[int, int]] = []
        self._findings: list[tuple[Verdict, int]] = []
        self._start = self._position = self._missing = self._gaps = 0  # `_start` is the meter's first sample

    def feed(self, block: np.ndarray) -> np.ndarray:
        if block.dtype.kind != "f" or np.isfinite(block).all():
            self._position += len(block)
            return self._timed(self._meter.feed(block))
        finite, parts = np.asarray(np.isfinite(block).all(axis=1)), []
        edges = [0, *(np.flatnonzero(np.diff(finite)) + 1).tolist(), len(block)]
        for first, stop in itertools.pairwise(edges):
            if finite[first]:
                parts.append(self.feed(block[first:stop]))
                continue
            if self._position > self._start:
                parts.append(self.finish())
                self._meter, self._gaps = self._new_meter(), self._gaps + 1
            self._start = self._position = self._position + stop - first
            self._missing += stop - first
            if self._gaps > _MOST_GAPS or self._missing == self.length:
                raise ValueError(f"it is damaged, with {self._missing:,} samples NaN or infinite")
        return np.concatenate([np.empty(0, ROW), *parts])

    def finish(self) -> np.ndarray:
        rows = self._timed(self._meter.finish())
        self._live.append((self._start, self._position))
        self._findings += self._meter.findings
        return rows

    def describe(self, part: ChannelPart, path: Path) -> None:
        part.span_s, part.tick_s = (0.0, self.length / self._rate_hz), 1 / self._rate_hz
        part.good_s = (np.array(self._live) / self._rate_hz).tolist()
        if self._missing:
            part.notes.append(
                f"samples that are NaN or infinite were passed over: {self._missing:,} in {path}"
            )
        if self.stream.sample_rate_hz is None:
            part.notes.append(f"a stream has no sample_rate_hz, and is taken to have the model's: {path}")
        _describe(part, path, self._meter, self._findings, "photons")

    def _timed(self, photons: np.ndarray) -> np.ndarray:
        return _rows(photons, (self._start + photons["arrival"]) / self._rate_hz, -1, self._rate_hz)


class _RecordPhotons:
    def __init__(self, recording: Recording, rate_hz: float, meter: Meter) -> None:
        self.length, self._recording, self._rate_hz, self._meter = (
            recording.records,
            recording,
            rate_hz,
            meter,
        )
        stamps_s = np.full(recording.records, np.nan) if recording.time_s is None else recording.time_s
        self._clock = Clock.of(stamps_s, recording.start_unix_s, rate_hz)
        self._sorted_s = np.sort(self._clock.time_s[np.isfinite(self._clock.time_s)])

    def rows(self) -> Iterator[tuple[np.ndarray, int]]:
        """With the number of records that they come from. A record's time stamp is that of its trigger."""
        recording, meter = self._recording, self._meter
        for photons in meter.recording(recording.blocks(), recording.trigger_index):
            stamp_s = self._clock.time_s[photons["record"]]
            trigger = meter.estimator.front_end.trigger_index + meter.late
            time_s = stamp_s + (photons["arrival"] - trigger) / self._rate_hz
            rows = _rows(photons, time_s, photons["record"], self._rate_hz)
            if len(self._sorted_s) and not photons["primary"].all():
                rows = rows[photons["primary"] | ~self._listed_elsewhere(time_s, stamp_s, trigger)]
            yield rows, int(np.count_nonzero(photons["primary"]))

    def _listed_elsewhere(self, time_s: np.ndarray, stamp_s: np.ndarray, trigger: int) -> np.ndarray:
        """Records may overlap. A photon belongs to the latest that was triggered by it or before it.

        If that one has ended, it belongs to the next.
        """
        near_s = edge_samples(self._meter.estimator.front_end.geometry) / 2 / self._rate_hz
        stamps_s = np.concatenate([[-np.inf], self._sorted_s, [np.inf]])
        following = np.searchsorted(self._sorted_s, time_s + near_s) + 1
        latest_s, next_s = stamps_s[following - 1], stamps_s[following]
        within = time_s - latest_s < (self._recording.samples - trigger) / self._rate_hz
        return np.isfinite(stamp_s) & (np.where(within, latest_s, next_s) != stamp_s)

    def describe(self, part: ChannelPart, path: Path) -> None:
        clock = self._clock
        part.start_unix_s, part.good_s = clock.start_unix_s, clock.good_s.tolist()
        part.span_s = (part.good_s[0][0], part.good_s[-1][1]) if part.good_s else None
        part.tick_s = max(clock.tick_s, 1 / self._rate_hz)
        part.problems += [f"{problem}, in {path}" for problem in clock.problems]
        part.notes += [f"{note}, in {path}" for note in clock.notes]
        part.notes += [f"{note}: {path}" for note in self._recording.notes]
        if late := self._meter.late:
            cause = "pulses begin at another sample than the calibration's, and are moved there"
            part.notes.append(f"{cause}: {late:+d} samples in {path}")
        _describe(part, path, self._meter, self._meter.findings, "records")


def _rows(photons: np.ndarray, time_s: np.ndarray, record: np.ndarray | int, rate_hz: float) -> np.ndarray:
    rows = np.empty(len(photons), ROW)
    rows["time_s"], rows["time_sigma_s"], rows["record"] = time_s, photons["arrival_sigma"] / rate_hz, record
    for name in ("energy_ev", "sigma_ev", "flag", "weight"):
        rows[name] = photons[name]
    return rows


def _describe(
    part: ChannelPart, path: Path, meter: Meter, findings: list[tuple[Verdict, int]], noun: str
) -> None:
    if not meter.estimator.checks:
        part.notes.append(UNCHECKED)
    for cause in dict.fromkeys(finding.cause for finding, _ in findings):
        same = [(finding, count) for finding, count in findings if finding.cause == cause]
        first, count = same[0][0], sum(count for _, count in same)
        where = f"in {count:,} {'flagged ' * bool(first.flag)}{noun} of {path}" if count else f"in {path}"
        text = f"{cause}: {', '.join(filter(None, [first.figures, where]))}"
        (part.mismatches if first.flag else part.notes).append(text)
