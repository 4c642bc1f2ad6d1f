"""A file's channels as they were recorded, untriggered and whole, for applying models to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...model.readout import low_pass
from ...model.readout.setup import GEN3
from . import gen3, limits
from .arrays import StoredArray
from .errors import InputError
from .formats import naming, open_source, read_source
from .recording import Recording, Request, Source, Stream

Channel = Stream | Recording

_GATHERED_BYTES = 2**26


def open_channels(path: Path, requests: Sequence[Request]) -> list[Channel | InputError]:
    """For each request a stream, or every record in order, or else what is wrong, naming the file."""
    sources: dict[str | None, Source] = {}
    channels: list[Channel | InputError] = []
    for request in requests:
        try:
            with naming(str(path)):
                if request.dataset not in sources:
                    source = open_source(path, request.dataset)
                    shared = sum(other.dataset == request.dataset for other in requests) > 1
                    sources[request.dataset] = _held(source) if shared else source
                contents = read_source(sources[request.dataset], replace(request, every_record=True))
                channel = contents if isinstance(contents, Stream) else contents[0]
                if isinstance(channel, Recording) and not channel.samples:
                    raise InputError("it holds no records.")
            channels.append(channel)
        except InputError as error:
            channels.append(error.with_traceback(None))
    return channels


@dataclass(frozen=True)
class _BoardStream(Stream):
    """Its `blocks` are as Gen3's low-pass leaves them, but its `column` is as it was saved."""

    capture: bool = False


def for_model(channel: Channel, model_rate_hz: float, readout: str | None = None) -> Channel:
    """The channel as a model of the stream after Gen3's low-pass reads it. Any other model's is unchanged.

    `readout` is the model's. An image does not name one, and is known by its rate and the file's format.
    """
    capture = low_pass.is_capture(channel.sample_rate_hz, channel.signals)
    inferred = capture and gen3.is_gen3(channel.format) and low_pass.is_board_rate(model_rate_hz)
    if not (readout == GEN3 or inferred) or not (capture or channel.dtype.kind == "f"):
        return channel
    rate_hz = low_pass.BOARD_RATE_HZ if capture else channel.sample_rate_hz
    samples = channel.samples
    if capture:
        samples = low_pass.board_samples(samples, records=isinstance(channel, Recording))
    if isinstance(channel, Stream):
        blocks = lambda: low_pass.StreamFilter(capture).each(channel.blocks())  # noqa: E731
        changed = {"blocks": blocks, "samples": samples, "sample_rate_hz": rate_hz, "capture": capture}
        return _BoardStream(**(vars(channel) | changed))
    return replace(
        channel,
        blocks=lambda: (low_pass.board_records(each, channel.sample_rate_hz) for each in channel.blocks()),
        samples=samples,
        sample_rate_hz=rate_hz,
        trigger_index=low_pass.board_trigger(channel.trigger_index) if capture else channel.trigger_index,
    )


def read_together(path: Path, channels: Sequence[Channel]) -> Iterator[tuple[int, np.ndarray]]:
    """Every block of every channel, with the channel's index. Each channel's blocks come in order.

    Channels that are interleaved in the file are read in one pass, and the others one after another.
    """
    columns: dict[int, dict[int, Stream]] = {}
    with naming(str(path)):
        for index, channel in enumerate(channels):
            if isinstance(channel, Stream) and channel.column:
                columns.setdefault(id(channel.column[0]), {})[index] = channel
            else:
                yield from ((index, block) for block in channel.blocks())
        for streams in columns.values():
            filters = {
                index: low_pass.StreamFilter(stream.capture)
                for index, stream in streams.items()
                if isinstance(stream, _BoardStream)
            }
            for index, block in _interleaved(streams):
                yield index, filters[index](block) if index in filters else block


def _interleaved(streams: dict[int, Stream]) -> Iterator[tuple[int, np.ndarray]]:
    """Short pieces of many channels are gathered, as each block that is handed on has a fixed cost."""
    arrays, columns = zip(*(stream.column for stream in streams.values() if stream.column), strict=True)
    length, signals = arrays[0].shape[0], next(iter(streams.values())).signals
    sample_bytes = signals * arrays[0].dtype.itemsize
    size = max(1, min(limits.BLOCK_BYTES, _GATHERED_BYTES // len(columns)) // sample_bytes)
    done = filled = 0
    gathered: np.ndarray = np.empty(0)
    first, pieces = _columns(arrays[0], min(columns), max(columns) + 1)
    columns = [column - first for column in columns]
    for piece in pieces:
        while len(piece):
            if not filled:
                shape = (len(columns), min(size, length - done), signals)
                gathered = np.empty(shape, arrays[0].dtype.newbyteorder("="))
            taken, piece = np.split(piece, [gathered.shape[1] - filled])
            # I and Q move as one word, which is several times quicker.
            words = (
                np.ascontiguousarray(taken, gathered.dtype).reshape(len(taken), -1).view(f"u{sample_bytes}")
            )
            gathered.view(words.dtype)[:, filled : filled + len(taken), 0] = words.take(columns, axis=1).T
            filled += len(taken)
            if filled == gathered.shape[1]:
                yield from zip(streams, gathered, strict=True)
                done, filled = done + filled, 0


def _columns(array: StoredArray, first: int, stop: int) -> tuple[int, Iterator[np.ndarray]]:
    """Pieces that hold at least these columns, and the number of their first. Only a few are read alone."""
    if (mapped := array.mapped) is None or 2 * (stop - first) >= array.shape[1]:
        return 0, array.blocks()
    # Each mapping is dropped before the next grows resident.
    step = max(1, 4 * limits.BLOCK_BYTES * array.shape[0] // array.nbytes)
    return first, (np.array(mapped()[at : at + step, first:stop]) for at in range(0, array.shape[0], step))


def _held(source: Source) -> Source:
    """A small file in memory, so that its channels do not each read it."""
    if sum(array.nbytes for array in source.arrays.values()) > 4 * limits.BLOCK_BYTES:
        return source
    return replace(source, arrays={name: array.held() for name, array in source.arrays.items()})
