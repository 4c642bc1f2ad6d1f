"""MKIDGen3 postage stamps and continuous captures, as its server and its notebooks save them.

Nothing on disk says what such an array is, so it is told by its shape and its samples. These keep the units
that they were saved in.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..store import Kind
from . import limits
from .arrays import StoredArray
from .errors import InputError, quoted
from .recording import Contents, Recording, Request, Source, Stream, as_signals, choose_channel

NAME = "gen3"
CAPTURE = "Gen3 capture"

_IQ_RATE_HZ, _PHASE_RATE_HZ = 2e6, 1e6
_STAMP_SAMPLES, _STAMP_PRETRIGGER = 127, 8
_NEW_STAMP_SAMPLES = 128
_MONITOR_SLOTS, _CHANNELS = 8, 2048
_UNFILLED = -1
_LONG_CAPTURE = 2**14
_LARGEST_WHOLE_BYTES = 2**28  # The server splits a capture that does not fit in the board's free memory.
_FEWEST_IN_RECORD = 16
_CLEAR_CORRELATION = 0.05
_GROUP = {2: 8, 1: 16}  # the channels that the board captures together, of I and Q and of phase
_STREAM_NAME = re.compile(r"(?:iq|phase)_(?P<label>data|dark|light)|(?P<colour>\w+)_(?:iq|phase)")


def recognises(source: Source, request: Request) -> bool:
    if source.container not in ("npy", "npz") or (
        source.container == "npz" and {"traces", "stream"} & set(source.arrays)
    ):
        return False
    if {"ids", "events"} <= set(source.arrays) or _streams(source):
        return True
    array = _main_array(source, request)
    if array is not None and (_is_stamps(array) or _is_capture(array, request)):
        return True
    return _unlabelled_stamps(source, request) is not None


def read(source: Source, request: Request) -> Contents:
    if {"ids", "events"} <= set(source.arrays):
        return [_processed_stamps(source.arrays["ids"], source.arrays["events"], request)]
    if _streams(source):
        return _one_channel(source, request)
    array = _main_array(source, request)
    if array is not None and _is_stamps(array):
        return [_raw_stamps(array, request)]
    if (array is None or not _is_capture(array, request)) and (stamps := _unlabelled_stamps(source, request)):
        return [stamps]
    if array is None:
        raise InputError("it holds neither Gen3 stamps nor a Gen3 capture.")
    return _capture(array, request)


def _main_array(source: Source, request: Request) -> StoredArray | None:
    """The only array that could be stamps or a capture."""
    arrays = [
        array
        for name, array in source.arrays.items()
        if (array.dtype.kind, array.dtype.itemsize) == ("i", 2)
        and len(array.shape) >= 2
        and array.shape[2:] in ((), (2,))
        and array.nbytes
        and (request.dataset in (None, name) or source.container == "npy")
    ]
    return arrays[0] if len(arrays) == 1 else None


def _is_stamps(array: StoredArray) -> bool:
    """Row 0 of a stamp holds one of a few IDs, where a record of 128 samples would hold a sample."""
    if array.shape[1:] != (_STAMP_SAMPLES + 1, 2) or array.shape[0] < 2:
        return False
    block = next(array.blocks())
    events = block[1:, :3, 0].astype(np.int32)  # The first event may be junk.
    ids, filled = np.unique(events[:, 0]), events[events[:, 0] != _UNFILLED]
    if ids[0] < _UNFILLED or ids[-1] >= _CHANNELS or len(ids) > _MONITOR_SLOTS + 1:
        return False
    if not len(filled):
        return True
    from_header, between_samples = np.abs(np.diff(filled, axis=1)).mean(axis=0)
    few = len(ids) <= len(events) / 4 and len(np.unique(filled[:, 1])) > 2 * len(ids)
    return bool(from_header > 4 * between_samples or few) and _time_axis(block[1:, 1:]) != 0


def _is_capture(array: StoredArray, request: Request) -> bool:
    """Whether the rows are samples in time and the columns channels. The rows of records are pulses."""
    rows, columns = array.shape[:2]
    if columns > _CHANNELS:
        return False
    if request.channel not in (None, 0) or request.monitor_channels:
        return True
    # Unless a channel is named, two columns are I and Q.
    if request.channel is None and (rows < _LONG_CAPTURE or array.shape[1:] in ((1,), (2,))):
        return False
    if columns <= _FEWEST_IN_RECORD:
        return True
    block = next(array.blocks())
    if (axis := _time_axis(block)) is not None:
        return axis == 0
    # The mean of records is a smooth pulse, which rises and then falls. Channels are unrelated.
    mean = block.mean(axis=0).reshape(columns, -1)
    envelope = np.linalg.norm(mean - mean[0], axis=1)
    smooth = np.sum(np.diff(mean, axis=0) ** 2) < 0.5 * np.sum((mean - mean.mean(axis=0)) ** 2)
    top = int(envelope.argmax())
    return not (
        smooth
        and envelope[top:][: columns // 4].mean() > envelope[top] / 8
        and envelope[-1] < 0.9 * envelope[top]
    )


def _time_axis(block: np.ndarray) -> int | None:
    """The axis along which the fluctuations about the mean row are clearly the more correlated, if any."""
    if len(block) < 2 * _FEWEST_IN_RECORD:
        return None
    moves = block[: 2**20 // block[0].size].astype(np.float32)
    moves -= moves.mean(axis=0)
    lead = float(np.vdot(moves[1:], moves[:-1]) - np.vdot(moves[:, 1:], moves[:, :-1]))
    return None if abs(lead) <= _CLEAR_CORRELATION * float(np.vdot(moves, moves)) else int(lead < 0)


def _raw_stamps(array: StoredArray, request: Request) -> Recording:
    limits.check(array.shape[0], limits.RECORDS, "events")
    ids = np.concatenate([block[:, 0, 0].copy() for block in array.blocks()])
    # The driver's buffer has unfilled events and begins with junk. The server saves neither.
    whole_buffer = bool(np.any(ids == _UNFILLED))
    if whole_buffer or _begins_with_junk(next(array.blocks())):
        ids[0], whole_buffer = _UNFILLED, True
    shape = (len(ids), _STAMP_SAMPLES, 2)
    events = StoredArray(array.name, shape, array.dtype, lambda at: (b[:, 1:] for b in array.blocks()))
    ascending = tuple(sorted(request.monitor_channels))
    if whole_buffer or ascending == request.monitor_channels:
        return _stamps_of_channel(ids, events, request)
    return _stamps_of_channel(ids, events, replace(request, monitor_channels=ascending)).noting(
        "its slots are taken to hold monitor_channels in ascending order, as the board's server sorts them; "
        "if the driver was called directly, give the slot as the channel instead"
    )


def _begins_with_junk(events: np.ndarray) -> bool:
    """Whether the first event holds no pulse like those of the others in its slot."""
    others = events[1:][events[1:, 0, 0] == events[0, 0, 0]][:500, 1:].astype(np.float32)
    if len(others) < 2:
        return True
    typical = np.median(others, axis=0)
    return bool(np.abs(events[0, 1:] - typical).mean() > 4 * np.abs(others - typical).mean())


def _unlabelled_stamps(source: Source, request: Request) -> Recording | None:
    """Of the 2026 gateware: 128 samples and no header, as complex numbers, pairs or the packed words."""
    arrays = [
        a for name, a in source.arrays.items() if request.dataset in (None, name) or source.container == "npy"
    ]
    arrays = [array for array in arrays if array.nbytes >= 4 * _NEW_STAMP_SAMPLES]
    if len(arrays) != 1 or request.channel not in (None, 0) or "sample_rate_hz" in source.arrays:
        return None
    array = arrays[0]
    if array.dtype == np.uint32 and array.shape[1:] in ((), (_NEW_STAMP_SAMPLES,)):
        words = array.load().reshape(-1)
        words = words[: len(words) - len(words) % _NEW_STAMP_SAMPLES].astype("<u4")
        array = StoredArray.holding(array.name, words.view("<i2").reshape(-1, _NEW_STAMP_SAMPLES, 2))
    shape = (_NEW_STAMP_SAMPLES,) if array.dtype.kind == "c" else (_NEW_STAMP_SAMPLES, 2)
    if array.shape[1:] != shape or not (array.dtype.kind == "c" or array.dtype == np.int16):
        return None
    first = as_signals(next(array.blocks())[:500])
    if request.format != NAME and not (
        np.array_equal(first, first.round()) and _rises_at(first) <= 12 and first[..., 1].any()
    ):
        return None
    stamps = replace(Recording.of_array("Gen3 stamps", array), trigger_index=_STAMP_PRETRIGGER)
    if request.every_record:
        return stamps
    if request.sample_rate_hz is None:
        stamps = stamps.noting(
            "1 MHz is assumed; for gateware with photon records of version 3, give 500 kHz"
        )
    # The samples before the first trigger may be left over from an earlier capture.
    return replace(stamps, sample_rate_hz=_PHASE_RATE_HZ, mask=np.arange(stamps.records) > 0)


def _processed_stamps(ids: StoredArray, events: StoredArray, request: Request) -> Recording:
    if ids.dtype.kind not in "iu" or ids.shape != events.shape[:1] or not ids.shape:
        raise InputError(f"ids is {ids.dtype} with shape {ids.shape}, and events has shape {events.shape}.")
    return _stamps_of_channel(ids.load().astype(np.int16), events, request)


def _stamps_of_channel(ids: np.ndarray, events: StoredArray, request: Request) -> Recording:
    present = np.unique(ids[ids != _UNFILLED]).tolist()
    slots = max(present, default=0) < _MONITOR_SLOTS
    wanted = request.channel
    if wanted is None:
        if len(present) > 1:
            listed = " ".join(map(str, present[:_MONITOR_SLOTS]))
            raise InputError(f"it holds the stamps of several channels ({listed}). Give the channel.")
        wanted = present[0] if present else 0
    elif slots and request.monitor_channels:
        wanted = _monitored(request)
    elif slots and present and wanted >= _MONITOR_SLOTS:
        raise InputError(
            f"channel is {wanted}, but its stamps name only monitor slots 0 to 7. Give the slot as the "
            "channel, or list the monitored channels in a monitor_channels column."
        )
    stamps = Recording.of_array("Gen3 stamps", events).select(ids == wanted)
    return replace(stamps, sample_rate_hz=_PHASE_RATE_HZ, trigger_index=_onset(stamps))


def _onset(stamps: Recording) -> int:
    """Where the trigger is: sample 8, or 30 in gateware from before May 2023."""
    block = next(stamps.blocks(), None)
    if block is None or stamps.samples < 64:
        return min(_STAMP_PRETRIGGER, stamps.samples - 1)
    return 30 if 22 <= _rises_at(block) <= 45 else _STAMP_PRETRIGGER


def _rises_at(block: np.ndarray) -> int:
    mean = np.nan_to_num(np.median(block[:500], axis=0).astype(np.float64)).clip(-1e30, 1e30)
    envelope = np.linalg.norm(mean - mean[:3].mean(axis=0), axis=1)
    return int(np.argmax(envelope > envelope.max() / 2))


def _monitored(request: Request) -> int:
    if request.channel not in request.monitor_channels:
        raise InputError(f"channel is {request.channel}, which is not one of monitor_channels.")
    return request.monitor_channels.index(request.channel)


def _column(array: StoredArray, request: Request) -> int:
    """Columns ascend by channel. The server keeps those that were asked for, and the driver whole groups."""
    _monitored(request)
    channels, group = sorted(set(request.monitor_channels)), _GROUP[len(array.shape) - 1]
    if len(channels) != array.shape[1]:
        firsts = sorted({channel - channel % group for channel in channels})
        channels = [first + place for first in firsts for place in range(group)]
    if len(channels) != array.shape[1]:
        raise InputError(
            f"it has {array.shape[1]} columns, but monitor_channels lists {len(request.monitor_channels)} "
            "channels. List every channel that was captured, or give the column as the channel."
        )
    return channels.index(request.channel or 0)


def _capture(array: StoredArray, request: Request) -> Stream:
    if request.monitor_channels:
        request = replace(request, channel=_column(array, request))
    if request.channel is None and array.shape[1] > 1:
        raise InputError(
            f"it looks like a Gen3 capture of {array.shape[1]} channels. Give the channel or, if its rows "
            "are records, the format plain."
        )
    column, length, signals = choose_channel(request, array.shape[1]), array.shape[0], len(array.shape) - 1

    def stream() -> Iterator[np.ndarray]:
        if array.mapped is None:
            parts = (block[:, column] for block in array.blocks())
        else:
            # Only the column is touched, and each mapping is dropped before the next grows resident.
            step = max(1, 4 * limits.BLOCK_BYTES * length // array.nbytes)
            parts = (array.mapped()[start : start + step, column] for start in range(0, length, step))
        return (np.array(part, np.int16).reshape(-1, signals) for part in parts)

    rate_hz = _IQ_RATE_HZ if signals == 2 else _PHASE_RATE_HZ
    return Stream(CAPTURE, stream, length, signals, np.dtype(np.int16), rate_hz, column=(array, column))


def is_gen3(format: str) -> bool:
    """Whether a recording's or a stream's `format` is one of this board's."""
    return format.startswith("Gen3")


def caveats(contents: Stream | Recording) -> list[str]:
    """What a file of this board cannot tell about itself, and its user must know."""
    notes = []
    if is_gen3(contents.format) and contents.signals == 1:
        notes.append("filtphase is after the matched filter, and is plain phase only if 'unity' was loaded")
    if isinstance(contents, Stream) and contents.format == CAPTURE and contents.column:
        array = contents.column[0]
        if array.nbytes * max(1, 2 * _GROUP[contents.signals] / array.shape[1]) > _LARGEST_WHOLE_BYTES:
            notes.append("the server joins long captures with unmarked gaps, which this one's times omit")
    return notes


def _streams(source: Source) -> dict[str, re.Match[str]]:
    matches = {name: _STREAM_NAME.fullmatch(name) for name in source.arrays}
    return {name: match for name, match in matches.items() if match and source.arrays[name].shape}


def _one_channel(source: Source, request: Request) -> Stream:
    """I/Q and phase are separate captures, so one is read: I/Q, unless the other is asked for."""
    choose_channel(request, 1)
    streams = _streams(source)
    names = [name for name in streams if "phase" not in name] or list(streams)
    if request.dataset:
        names = [request.dataset] if request.dataset in streams else []
    if len(names) != 1:
        raise InputError(f"it holds {', '.join(map(quoted, list(streams)[:12]))}. Name one as the dataset.")
    saved, match = Stream.of_array("Gen3 stream", source.arrays[names[0]], None), streams[names[0]]
    iq = saved.signals == 2

    def unswapped() -> Iterator[np.ndarray]:
        """The files that are joined by colour have I and Q swapped, and the phase negated."""
        return (block[:, ::-1] if iq else -block for block in saved.blocks())

    return replace(
        saved,
        blocks=unswapped if match["colour"] else saved.blocks,
        sample_rate_hz=_IQ_RATE_HZ if iq else _PHASE_RATE_HZ,
        kind=Kind.NOISE if "dark" in (match["label"], match["colour"]) else Kind.PULSES,
    )
