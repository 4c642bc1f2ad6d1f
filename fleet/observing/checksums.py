"""Knowing an input again: at a glance for resuming, and by its SHA-256 for the record."""

import hashlib
from contextlib import suppress
from pathlib import Path

from ..readers.paths import files_of

_BYTES_AT_ONCE = 2**18

Stamps = tuple[tuple[str, int, int, int], ...]


def stamps(path: Path) -> Stamps:
    """The name, size and times of a file and its side-cars, or of all in a Zarr folder.

    A copy can keep the time of modification, but not that of the last change.
    """
    found = []
    for member in files_of(path):
        with suppress(OSError, ValueError):
            state = member.stat()
            name = member.relative_to(path.parent).as_posix()
            found.append((name, state.st_size, state.st_mtime_ns, state.st_ctime_ns))
    return tuple(found)


class Checksums:
    """Keeps pace with the reader, so that both are served by one read of the disk."""

    def __init__(self, path: Path, members: Stamps) -> None:
        self._folder, self._waiting = path.parent, [(name, size) for name, size, *_ in reversed(members)]
        self._bytes, self._done = sum(size for _, size in self._waiting), 0
        self._digest, self._offset = hashlib.sha256(), 0
        self._buffer = memoryview(bytearray(_BYTES_AT_ONCE))
        self._found: dict[str, str] = {}

    def advance(self, share: float) -> None:
        while self._waiting and (share >= 1 or self._done < share * self._bytes):
            name, size = self._waiting[-1]
            stop = size if share >= 1 else min(size, self._offset + int(share * self._bytes) - self._done + 1)
            with (self._folder / name).open("rb", buffering=0) as file:
                file.seek(self._offset)
                while self._offset < stop and (count := file.readinto(self._buffer)):
                    self._digest.update(self._buffer[:count])
                    self._offset, self._done = self._offset + count, self._done + count
            if self._offset >= size or self._offset < stop:
                self._found[self._waiting.pop()[0]] = self._digest.hexdigest()
                self._digest, self._offset = hashlib.sha256(), 0

    def finish(self) -> dict[str, str]:
        self.advance(1)
        return self._found
