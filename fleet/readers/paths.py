"""Finding the file that a path means, when it was written on another system."""

import os
import unicodedata
from contextlib import suppress
from pathlib import Path, PureWindowsPath

_MOST_PARTS = 32


class Locator:
    """For the paths of one manifest. It lists each folder once, however many rows need that."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._listings: dict[Path, dict[str, list[str]]] = {}

    def find(self, written: str) -> Path:
        """The file that Windows or macOS would have opened, or else the path as it is written."""
        path = self._folder / written.replace("\\", "/")
        if os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a name that is too long)
            return path
        windows = PureWindowsPath(written)
        # A drive of another machine: the longest end of the path that exists beside the manifest.
        for first in range(1, min(len(windows.parts), _MOST_PARTS)) if windows.drive else [0]:
            found = self._folder
            with suppress(OSError, ValueError):
                for part in windows.parts[first:]:
                    if not (found / part).exists():
                        [part] = self._listing(found).get(_folded(part), [])
                    found /= part
                return found
        return path

    def _listing(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._listings:
            self._listings[folder] = names = {}
            for path in folder.iterdir():
                names.setdefault(_folded(path.name), []).append(path.name)
        return self._listings[folder]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
