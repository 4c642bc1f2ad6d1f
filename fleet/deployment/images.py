"""Using an export folder by its own contents, with no home or database."""

import logging
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ...firmware_export import verification
from ...firmware_export.emulator import Emulator
from ...firmware_export.errors import ImageError
from ...firmware_export.image import Image
from ...firmware_export.records import ChannelModel
from ...model.calibration.estimator import Estimator
from ..errors import FleetError
from ..readers.errors import InputError
from ..readers.formats import naming, open_source, read_source
from ..readers.recording import Request, Stream
from .gateware import simulated

AnyPath = str | os.PathLike[str]

_RATE_TOLERANCE = 1e-3  # clocks that are nominally equal differ by less

log = logging.getLogger(__name__)


@contextmanager
def image_errors() -> Iterator[None]:
    try:
        yield
    except ImageError as error:
        raise FleetError(str(error)) from error


def verify(folder: AnyPath) -> verification.Verified:
    """Check an export's checksums, the agreement of its formats, and its golden vectors."""
    with image_errors():
        return verification.verify(folder)


def image_model(
    folder: AnyPath, resonator: str, cooldown: int | None = None, array: str | None = None
) -> ChannelModel:
    """A resonator's model as its board would load it. A cooldown or array, if given, must be the image's."""
    with image_errors():
        image = Image.open(folder)
        for kind, asked, held in (
            ("cooldown", cooldown, image.manifest.cooldown),
            ("array", array, image.manifest.array),
        ):
            if asked is not None and asked != held:
                raise FleetError(f"{image.folder} is an image of {kind} {held!r}, not of {kind} {asked!r}.")
        return image.model(resonator)


def emulate(
    folder: AnyPath, resonator: str, stream: AnyPath | np.ndarray | Iterable[np.ndarray], *, rtl: bool = False
) -> Iterator[np.ndarray]:
    """Run a resonator's channel over continuous samples: a file of one stream, an array, or its chunks.

    Yields the photons that each chunk completes, as a structured array, and then any that the end cuts short.
    What is wrong with them as a whole is logged. With `rtl`, the rows come from the core's Verilog.
    """
    with image_errors(), ExitStack() as stack:
        model, source = Image.open(folder).model(resonator), "The stream"
        if isinstance(stream, str | os.PathLike):
            source = str(stream)
            stream = _chunks(Path(stream).expanduser(), model.estimator)
        # A file is refused for its first chunk before a simulator is compiled.
        chunks = iter([stream] if isinstance(stream, np.ndarray) else stream)
        first = list(islice(chunks, 1))
        emulator = Emulator(model, stack.enter_context(simulated(Path(folder), model)) if rtl else None)
        for chunk in chain(first, chunks):
            yield emulator.feed(chunk)
        if len(last := emulator.finish()):
            yield last
    for note in emulator.notes:
        log.warning("%s: %s", source, note)


def _chunks(file: Path, estimator: Estimator) -> Iterator[np.ndarray]:
    with naming(str(file)):
        source = open_source(file)
        if source.container == "npy":
            [array] = source.arrays.values()
            yield from array.blocks()
            return
        stream = read_source(source, Request(every_record=True))
        if not isinstance(stream, Stream):
            raise InputError("it holds triggered records, not a stream. `predict` measures those.")
        check_rate(stream.sample_rate_hz, estimator)
        yield from stream.blocks()


def check_rate(rate_hz: float | None, estimator: Estimator) -> None:
    trained_hz = estimator.front_end.geometry.sample_rate_hz
    if rate_hz is not None and not math.isclose(rate_hz, trained_hz, rel_tol=_RATE_TOLERANCE):
        raise InputError(
            f"it is sampled at {rate_hz:,.0f} Hz, but this model was trained at {trained_hz:,.0f} Hz."
        )
