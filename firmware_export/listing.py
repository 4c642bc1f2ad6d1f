"""The folder of any export but an image: some files, and a `manifest.json` with their checksums."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from .errors import ImageError
from .folder import staged
from .manifest import LISTING_FORMAT, MANIFEST_FILE, Checksum, FileName, sealed_json, unsealed_json
from .verification import Verified, other_files, refusal
from .writer import replaceable_files

FORMAT_VERSION = 1


class Listing(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    format: str = LISTING_FORMAT
    format_version: int = FORMAT_VERSION
    target: str
    array: str
    cooldown: int
    channel_order: str
    settings: dict[str, Any]  # those of `[firmware]` that the target reads
    boards: list[dict[str, Any]] = []  # as the target describes them
    files: dict[FileName, Checksum] = {}

    def write(self, folder: Path, files: Mapping[str, bytes], check: Callable[[Path], object]) -> str:
        """In place of any earlier export, once `check` has passed it. Returns the manifest's SHA-256."""
        checksums = {name: Checksum.of(content) for name, content in files.items()}
        manifest = sealed_json(self.model_copy(update={"files": checksums}).model_dump(mode="json"))
        with staged(folder, replaceable_files) as staging:
            for name, content in {**files, MANIFEST_FILE: manifest}.items():
                (staging / name).parent.mkdir(exist_ok=True)
                (staging / name).write_bytes(content)
            check(staging)
        return Checksum.of(manifest).sha256


@dataclass(frozen=True)
class ListedFolder:
    folder: Path
    listing: Listing

    @classmethod
    def open(cls, folder: Path) -> Self:
        members = unsealed_json(folder)
        try:
            if members.get("format_version", 0) > FORMAT_VERSION and "target" in members:
                raise ImageError(f"{folder} is from a newer release. Use that release, or export again.")
            return cls(folder, Listing.model_validate(members))
        except (ValidationError, TypeError):
            raise ImageError(f"{folder / MANIFEST_FILE} does not describe such an export.") from None

    def content(self, name: str) -> bytes:
        """A file's bytes, once they have passed their checksum."""
        try:
            content = (self.folder / name).read_bytes()
        except FileNotFoundError:
            raise ImageError(f"{self.folder / name} is missing.") from None
        except OSError as error:
            raise ImageError(f"{self.folder / name} cannot be read: {error.strerror}.") from None
        if Checksum.of(content) != self.listing.files.get(name):
            raise ImageError(f"{self.folder / name} fails its checksum.")
        return content


def verify_listed(folder: Path) -> Verified:
    """Checks every file's checksum. Raises ImageError, with a line for each file at fault."""
    listed, problems = ListedFolder.open(folder), []
    listing = listed.listing
    for name in listing.files:
        try:
            listed.content(name)
        except ImageError as error:
            problems.append(str(error))
    if problems:
        raise refusal(folder, problems)
    channels = sum(board.get("enabled", 0) for board in listing.boards)
    files, others = len(listing.files) + 1, other_files(folder, listing.files)
    return Verified(listing.array, listing.cooldown, len(listing.boards), channels, files, 0, others)


def target_of(folder: Path) -> str:
    """The target that wrote a folder. Whatever cannot be read is left to the image's reader to explain."""
    try:
        members = json.loads((folder / MANIFEST_FILE).read_bytes())
        return str(members["target"]) if members["format"] == LISTING_FORMAT else "image"
    except (OSError, ValueError, KeyError, TypeError):
        return "image"


def export_checksum(folder: Path) -> str:
    """The SHA-256 of the manifest, which identifies an export of any target."""
    unsealed_json(folder)
    return Checksum.of((folder / MANIFEST_FILE).read_bytes()).sha256
