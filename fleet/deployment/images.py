"""Using an export folder by its own contents, with no home or database."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...firmware_export import verification
from ...firmware_export.emulator import Emulator
from ...firmware_export.errors import ImageError
from ...firmware_export.image import Image
from ...model.calibration.estimator import Estimator
from ..errors import FleetError
from ..readers.errors import InputError
from ..readers.formats import naming, open_source

AnyPath = str | os.PathLike[str]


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


def image_estimator(
    folder: AnyPath, resonator: str, cooldown: int | None = None, array: str | None = None
) -> Estimator:
    """A resonator's model as its board would load it. A cooldown or array, if given, must be the image's."""
    with image_errors():
        image = Image.open(folder)
        for kind, asked, held in (
            ("cooldown", cooldown, image.manifest.cooldown),
            ("array", array, image.manifest.array),
        ):
            if asked is not None and asked != held:
                raise FleetError(f"{image.folder} is an image of {kind} {held!r}, not of {kind} {asked!r}.")
        return image.model(resonator).estimator


def emulate(
    folder: AnyPath, resonator: str, stream: AnyPath | np.ndarray | Iterable[np.ndarray]
) -> Iterator[np.ndarray]:
    """Run a resonator's channel over continuous samples: a `.npy` file, an array, or its chunks.

    Yields the photons that each chunk completes, as a structured array.
    """
    with image_errors():
        emulator = Emulator(Image.open(folder).model(resonator))
        if isinstance(stream, str | os.PathLike):
            stream = _chunks(Path(stream).expanduser())
        for chunk in [stream] if isinstance(stream, np.ndarray) else stream:
            yield emulator.feed(chunk)


def _chunks(file: Path) -> Iterator[np.ndarray]:
    with naming(str(file)):
        source = open_source(file)
        if source.container != "npy":
            raise InputError("it is not a .npy file. Save the stream with numpy.save.")
        [array] = source.arrays.values()
        yield from array.blocks()
