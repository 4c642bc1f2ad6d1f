"""Using an export folder by its own contents, with no home or database."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...firmware_export.errors import ImageError
from ...firmware_export.image import Image
from ...firmware_export.records import ChannelModel
from ...firmware_export.verification import Verified
from ..errors import FleetError

AnyPath = str | os.PathLike[str]


@contextmanager
def image_errors() -> Iterator[None]:
    try:
        yield
    except ImageError as error:
        raise FleetError(str(error)) from error


def verify(folder: AnyPath) -> Verified:
    """Check an export's checksums, the agreement of its formats, and its golden vectors."""
    from .targets import target_that_wrote  # The targets need the catalog, which is slow to import.

    path = Path(folder).expanduser()
    with image_errors():
        return target_that_wrote(path).verify(path)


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
