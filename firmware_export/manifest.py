"""`manifest.json`: what an export holds, and the checksums of its files."""

import hashlib
import json
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, ValidationError

from ..model.front_end.geometry import Geometry
from ..model.network.weights import Architecture
from .budget import Budget
from .errors import ImageError
from .fixed.core import CoreMemory, CorePlan, CoreSize
from .memory_map import Entry, Layout, Memory, MemoryMap, State
from .records import FORMAT_VERSION, RecordFormat

MANIFEST_FILE = "manifest.json"
IMAGE_FILE = "image.bin"
MODELS_FILE = "models.bin"
FORMAT = "venom-fleet-image"
LISTING_FORMAT = "venom-fleet-export"  # of every other target

FileName = Annotated[str, StringConstraints(pattern=r"^(\w+/)?\w+\.\w+$")]


class _Model(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Channel(_Model):
    channel: int
    state: Literal["unused", "disabled", "enabled", "enabled_uram"]
    resonator: str | None = None
    frequency_hz: float | None = None
    reason: str | None = None  # why it is disabled
    model: str | None = None
    model_version: int | None = None
    slot: int | None = None
    weights_slot: int | None = None
    crc32: int | None = None  # of its records, in the order of the regions
    # In fixed point: the checksum of its records in the core, and the shares that export measured.
    core_crc32: int | None = None
    r_lost: float | None = None
    line_moved: float | None = None

    @property
    def entry(self) -> Entry:
        return Entry(State[self.state.upper()], self.slot or 0, self.weights_slot or 0)

    @property
    def label(self) -> str:
        return f"channel {self.channel}" + (f" (resonator {self.resonator!r})" if self.resonator else "")


class FixedPoint(_Model):
    """What a board holds for integer arithmetic. Its floating-point records then serve the host alone."""

    counts_per_unit: float
    map_id: int  # as the core's register gives it
    core: CoreSize
    memories: tuple[CoreMemory, ...]


class Board(_Model):
    name: Annotated[str, StringConstraints(pattern=r"^\w+$")]
    feedline: str | None = None
    layout: Layout
    format_version: int = Field(default=FORMAT_VERSION, exclude=True)  # the manifest's
    map_id: int  # changes whenever the offsets in the header do
    geometry: Geometry
    architecture: Architecture
    budget: Budget
    memories: tuple[Memory, ...]
    channels: tuple[Channel, ...]
    fixed: FixedPoint | None = None

    @property
    def float_file(self) -> str:
        return f"{self.name}/{MODELS_FILE if self.fixed else IMAGE_FILE}"

    @cached_property
    def plan(self) -> CorePlan | None:
        return self.fixed and CorePlan(self.geometry, self.architecture, self.fixed.core)

    @cached_property
    def map(self) -> MemoryMap:
        return MemoryMap(self.memories)

    @cached_property
    def format(self) -> RecordFormat:
        return RecordFormat(self.layout, self.architecture, self.geometry, self.format_version)

    @property
    def enabled(self) -> list[Channel]:
        return [channel for channel in self.channels if channel.entry.enabled]


class Checksum(_Model):
    bytes: int
    sha256: str

    @classmethod
    def of(cls, content: Any) -> Self:
        return cls(bytes=len(content), sha256=hashlib.sha256(content).hexdigest())


class Manifest(_Model):
    format: str = FORMAT
    format_version: int = FORMAT_VERSION
    array: str
    cooldown: int
    device: str
    channel_order: str
    files: dict[FileName, Checksum]
    boards: tuple[Board, ...]

    def encode(self) -> bytes:
        return sealed_json(self.model_dump(mode="json", exclude_none=True))

    @classmethod
    def read(cls, folder: Path) -> Self:
        file, members = folder / MANIFEST_FILE, unsealed_json(folder)
        if members.get("format") == LISTING_FORMAT:
            raise ImageError(f"{folder} is an export of --target {members.get('target')}, and not an image.")
        try:
            if not 1 <= members["format_version"] <= FORMAT_VERSION:
                raise ImageError(
                    f"{file} has format version {members['format_version']}, and this release reads "
                    f"versions up to {FORMAT_VERSION}. Use the release that wrote it, or export again."
                )
            for board in members["boards"]:
                board["format_version"] = members["format_version"]
            return cls.model_validate(members)
        except (ValidationError, ValueError, KeyError, TypeError):
            raise ImageError(f"{file} does not describe an image. Export again.") from None


def sealed_json(members: dict[str, Any]) -> bytes:
    """JSON whose last member is the SHA-256 of all the lines before it."""
    return _sealed((json.dumps(members, indent=1).removesuffix("\n}") + ",\n").encode())


def unsealed_json(folder: Path) -> dict[str, Any]:
    """The members of a folder's manifest, once it has passed its own checksum."""
    file = folder / MANIFEST_FILE
    if not file.is_file():
        problem = f"has no {MANIFEST_FILE}" if folder.is_dir() else "is not a folder"
        raise ImageError(f"{folder} {problem}. Name a folder that `venom-fleet export` wrote.")
    content = file.read_bytes()
    if content != _sealed(content[: -len(_sealed(b""))]):
        raise ImageError(f"{file} is damaged, edited or not an image's: it fails its own checksum.")
    try:
        return {name: value for name, value in json.loads(content).items() if name != "sha256"}
    except ValueError:
        raise ImageError(f"{file} does not describe an image. Export again.") from None


def _sealed(body: bytes) -> bytes:
    return body + f' "sha256": "{hashlib.sha256(body).hexdigest()}"\n}}\n'.encode()
