"""Reading an export folder, with nothing but its own contents."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from .board import BoardImage, crc32
from .errors import ImageError
from .fixed.core_image import CoreImage
from .headers import map_id
from .manifest import IMAGE_FILE, MANIFEST_FILE, Board, Channel, Checksum, Manifest
from .memory_files import WORD
from .memory_map import Region
from .records import ChannelModel


@dataclass(frozen=True)
class Image:
    folder: Path
    manifest: Manifest

    @classmethod
    def open(cls, folder: str | os.PathLike[str]) -> Self:
        path = Path(folder).expanduser()
        return cls(path, Manifest.read(path))

    @property
    def checksum(self) -> str:
        """The SHA-256 of the manifest, which identifies the export."""
        return Checksum.of(self.content(MANIFEST_FILE)).sha256

    def load(self, board: Board) -> BoardImage:
        """A board's words, once they have passed their checksum."""
        name = f"{board.name}/{IMAGE_FILE}"
        contents = {each: self.content(each) for each in (name, board.float_file)}
        words = {
            each: np.frombuffer(data, WORD, len(data) // WORD.itemsize) for each, data in contents.items()
        }
        loaded = BoardImage(board, words[board.float_file], board.plan and CoreImage(board.plan, words[name]))
        for each, content in contents.items():
            if damage := self.damage(each, content):
                raise ImageError(damage + affecting(damaged_channels(loaded)))
        moved = board.plan and board.fixed and board.plan.map_id != board.fixed.map_id
        if moved or board.map_id != map_id(board.format, board.map):
            raise ImageError(
                f"{self.folder / name} does not have its records where this release would look for them. "
                "Use the release that wrote it, or export again."
            )
        return loaded

    def content(self, name: str) -> bytes:
        try:
            return (self.folder / name).read_bytes()
        except FileNotFoundError:
            raise ImageError(f"{self.folder / name} is missing.") from None
        except OSError as error:
            raise ImageError(f"{self.folder / name} cannot be read: {error.strerror}.") from None

    def damage(self, name: str, content: bytes) -> str | None:
        """How a file's content departs from the manifest, if it does."""
        expected = self.manifest.files.get(name)
        if expected is None:
            return f"{self.folder / name} is not listed in the manifest."
        if len(content) != expected.bytes:
            return f"{self.folder / name} has {len(content):,} bytes instead of {expected.bytes:,}."
        return None if Checksum.of(content) == expected else f"{self.folder / name} fails its checksum."

    def model(self, resonator: str) -> ChannelModel:
        for board in self.manifest.boards:
            for channel in board.channels:
                if channel.resonator != resonator:
                    continue
                if not channel.entry.enabled:
                    raise ImageError(f"{self.folder}: {channel.label} is disabled: {channel.reason}.")
                return self.load(board).model(channel.channel)
        raise ImageError(
            f"{self.folder} has no channel for resonator {resonator!r}. Its manifest.json lists those it has."
        )


def affecting(channels: Sequence[Channel]) -> str:
    """A sentence naming the channels, to follow one that names the damage."""
    more = f" and {len(channels) - 4:,} more" if len(channels) > 4 else ""
    return f" It affects {', '.join(channel.label for channel in channels[:4])}{more}." if channels else ""


def damaged_channels(image: BoardImage) -> list[Channel]:
    damaged = []
    for channel in image.board.channels:
        spans = image.board.map.records_of(channel.channel, channel.entry)
        entry_intact = image.words[spans[Region.DIRECTORY]].tolist() == [channel.entry.word]
        intact = entry_intact and (not channel.entry.enabled or crc32(image.words, spans) == channel.crc32)
        if not intact or (image.core and image.core.crc32(channel.channel) != channel.core_crc32):
            damaged.append(channel)
    return damaged
