"""One file's photons. This is what a worker runs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...model.following.evidence import Evidence
from ...model.measuring.verdicts import Limits
from ..errors import FleetError
from ..readers.channels import open_channels
from ..readers.clocks import ClockError
from ..readers.errors import InputError
from ..readers.formats import naming
from ..readers.recording import Recording, Request
from ..store import Kind
from .board_photons import board_sources
from .calibrations import Loaded
from .checksums import Checksums, stamps
from .parts import Part, PartWriter
from .sources import Setup, Source, source_for

_KEPT_BYTES = 31 * 2**20  # just under the most that glibc allows


@dataclass(frozen=True)
class FileTask:
    path: Path
    requests: list[Request]
    models: list[Loaded | None]
    part: Path  # the folder to make
    limits: Limits
    checksummed: bool = True
    beside: Sequence[Sequence[Evidence]] = ()  # for each channel, of its resonator's other short files


def measure_file(task: FileTask, progress: Callable[[float], None] = lambda share: None) -> Part:
    """A fault of the input fails its channels. Only a failure to write is raised, as OSError."""
    # Having freed this, glibc keeps smaller arrays' pages for reuse. Mapping each block afresh costs 7%.
    np.empty(_KEPT_BYTES, np.uint8)
    before, writer = stamps(task.path), PartWriter(task.part, len(task.requests))
    models = [None if loaded is None else loaded.model for loaded in task.models]
    if (sources := board_sources(task.path, task.requests, models, writer)) is None:
        sources = _sources_of_samples(task, writer)
    if not sources:
        return writer.close({})

    checksums, everything = Checksums(task.path, before if task.checksummed else ()), list(sources.values())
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


def _sources_of_samples(task: FileTask, writer: PartWriter) -> dict[int, Source]:
    sources: dict[int, Source] = {}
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
                beside = task.beside[index] if task.beside else ()
                sources[index] = source_for(channel, Setup(task.requests[index], model, task.limits, beside))
            except ClockError as error:
                writer.fail(index, f"a file's time stamps cannot be believed: {task.path}: {error}")
            except (ValueError, FleetError) as error:
                writer.fail(index, _unsuited(task.path, error))
    return sources


def _photons(
    path: Path, sources: dict[int, Source], writer: PartWriter
) -> Iterator[tuple[int, np.ndarray, int]]:
    """A channel's index, some rows, and how much of its source they took. It drops sources that fail."""
    for kind in dict.fromkeys(map(type, list(sources.values()))):
        indices = [index for index, source in sources.items() if type(source) is kind]
        for place, rows, length in kind.read(path, [sources[index] for index in indices]):
            if isinstance(rows, ValueError):
                writer.fail(indices[place], _unsuited(path, rows))
                del sources[indices[place]]
            else:
                yield indices[place], rows, length


def _unsuited(path: Path, error: Exception) -> str:
    return f"its model cannot be applied to a file: {path}: {error}"
