"""Recognising a pulse file from its content, and handing it to its reader."""

import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from ..store import Kind
from . import analogreadout, gen3, ljh, photon_records, plain, sron
from .arrays import NPY_MAGIC, ZIP_MAGIC, open_npy, open_npz, open_zip
from .errors import IncompleteFileError, InputError, quoted
from .hierarchies import HDF5_MAGIC, is_zarr, open_hdf5, open_zarr
from .matlab import MATLAB_MAGIC, open_matlab
from .recording import Contents, Recording, Request, Source, Stream, check_sample_rate
from .streams import cut_stream

_HEAD_BYTES = 64
_SUFFIXES = (".npz", ".npy", ".h5", ".hdf5", ".zarr", ".mat", ".ljh", ".bin")
_USER_BLOCK_BYTES = 512  # of text, before the HDF5 in a MATLAB 7.3 file


class Reader(Protocol):
    """A module that reads one family of files. Its messages need not name the file."""

    @property
    def NAME(self) -> str: ...

    def recognises(self, source: Source, request: Request) -> bool: ...

    def read(self, source: Source, request: Request) -> Contents: ...


# The first to recognise a file reads it.
_IN_ORDER: tuple[Reader, ...] = (ljh, analogreadout, photon_records, gen3, plain, sron)
READERS = {reader.NAME: reader for reader in _IN_ORDER}


def read_file(path: Path, request: Request) -> list[Recording]:
    """What a file holds for one resonator: one recording, or a stream's pulses and then its noise."""
    return recordings_in(open_source(path, request.dataset), request)


def recordings_in(source: Source, request: Request) -> list[Recording]:
    """`read_file` for a source that is open already, or that holds arrays in memory."""
    contents = read_source(source, request)
    if isinstance(contents, Stream):
        contents = [_overridden(recording, request) for recording in cut_stream(contents, request)]
    return [replace(each, notes=(*each.notes, *gen3.caveats(each))) for each in contents[:1]] + contents[1:]


def read_source(source: Source, request: Request) -> Contents:
    """An untriggered stream or recordings, with what the request overrides."""
    contents = _reader(source, request).read(source, request)
    if not isinstance(contents, Stream):
        return [_overridden(recording, request) for recording in contents]
    rate = contents.sample_rate_hz if request.sample_rate_hz is None else request.sample_rate_hz
    return replace(
        contents,
        sample_rate_hz=rate if rate is None else check_sample_rate(rate),
        start_unix_s=contents.start_unix_s if request.start_unix_s is None else request.start_unix_s,
        kind=request.kind or contents.kind,
    )


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Put `place` before the message of any fault of the input, and count failures to read among those."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None
    except FileNotFoundError:
        raise IncompleteFileError(f"{place}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{place}: it cannot be read ({error.strerror or error}).") from None


def open_source(path: Path, dataset: str | None = None) -> Source:
    """`dataset` chooses among the groups of a file that has them."""
    mode = path.stat().st_mode
    if stat.S_ISDIR(mode):
        if not is_zarr(path):
            raise InputError("it is a folder, and not a Zarr one. Name a file.")
        return Source(path, b"", "zarr", open_zarr(path, dataset))
    if not stat.S_ISREG(mode):
        raise InputError("it is not a regular file.")
    with path.open("rb") as file:
        start = file.read(_USER_BLOCK_BYTES + len(HDF5_MAGIC))
    head = start[:_HEAD_BYTES]
    if len(head) < len(HDF5_MAGIC):
        state = "cut short" if head else "empty"
        raise IncompleteFileError(f"it is {state}. If it is being copied, try again later.")
    if head.startswith(ZIP_MAGIC):
        return Source(path, head, "npz", open_npz(path))
    if head.startswith(NPY_MAGIC):
        return Source(path, head, "npy", {"traces": open_npy(path)})
    if HDF5_MAGIC in (start[: len(HDF5_MAGIC)], start[_USER_BLOCK_BYTES:]):
        from_matlab = head.startswith(MATLAB_MAGIC)
        return Source(path, head, "matlab" if from_matlab else "hdf5", open_hdf5(path, dataset, from_matlab))
    if head.startswith(MATLAB_MAGIC):
        return Source(path, head, "matlab", open_matlab(path, dataset))
    return Source(path, head)


def is_pulse_file(path: Path) -> bool:
    """From its start alone, and so also if it is damaged further on."""
    with suppress(OSError, InputError):
        if not path.is_file():
            return is_zarr(path)
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith(ZIP_MAGIC):
            with open_zip(path) as archive:
                return any(name.endswith(".npy") for name in archive.namelist())
        known = head.startswith((NPY_MAGIC, HDF5_MAGIC, MATLAB_MAGIC))
        if known or (len(head) == _HEAD_BYTES and ljh.recognises(Source(path, head), Request())):
            return True
        return b"\n" not in head and not head.isascii() and sron.info_path(path).is_file()
    return False


def pulse_files_among(paths: Sequence[Path]) -> list[Path]:
    """Without side-cars. A file that is named like a pulse file counts, as it may be half copied."""
    names = set(paths)
    return [
        path
        for path in paths
        if (path.suffix.lower() in _SUFFIXES or is_pulse_file(path))
        and not (path.suffix == ".npy" and path.with_suffix(".npz") in names)
    ]


def _reader(source: Source, request: Request) -> Reader:
    if request.format:
        return READERS[request.format]
    for reader in READERS.values():
        if reader.recognises(source, request):
            return reader
    if source.container:
        held = ", ".join(map(quoted, list(source.arrays)[:8])) or "no arrays"
        wanted = quoted(request.dataset) if request.dataset else "traces or stream"
        raise InputError(
            f"it has no array named {wanted}, and is in no other known layout. It holds {held}. Name the one "
            "to read as the `dataset`."
        )
    raise InputError(
        "it is not a known kind of pulse file: .npz, .npy, HDF5, Zarr, MATLAB, LJH, or an SRON stream "
        "with its _info.dat beside it."
    )


def _overridden(recording: Recording, request: Request) -> Recording:
    # The noise that is harvested from a stream stays noise.
    kind = recording.kind if recording.kind is Kind.NOISE else request.kind or recording.kind
    rate = recording.sample_rate_hz if request.sample_rate_hz is None else request.sample_rate_hz
    rate = rate if rate is None else check_sample_rate(rate)
    if kind is Kind.NOISE:
        return replace(
            recording, kind=kind, sample_rate_hz=rate, trigger_index=None, lines_ev=(), energy_ev=None
        )
    trigger_index = recording.trigger_index if request.trigger_index is None else request.trigger_index
    if trigger_index is not None and not 0 <= trigger_index < recording.samples:
        raise InputError(f"trigger_index is {trigger_index}, but a record has {recording.samples} samples.")
    return replace(
        recording,
        sample_rate_hz=rate,
        trigger_index=trigger_index,
        lines_ev=request.lines_ev or recording.lines_ev,
        start_unix_s=recording.start_unix_s if request.start_unix_s is None else request.start_unix_s,
    )
