"""Finding the file that a path means, when it was written on another system."""

import glob
import os
import re
import unicodedata
from contextlib import suppress
from itertools import islice
from pathlib import Path, PureWindowsPath

from . import limits
from .errors import InputError
from .hierarchies import is_zarr
from .sron import info_path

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

    def expand(self, written: str, found: Path) -> list[Path] | None:
        """What is in a folder or matches a pattern, in order and without hidden files. None for one file."""
        try:
            if os.path.isdir(found) and not is_zarr(found):  # noqa: PTH112
                paths = (path for path in found.iterdir() if not path.name.startswith("."))
            elif is_pattern(written) and not os.path.exists(found):  # noqa: PTH110
                # The folders before the first wildcard are found as any others are.
                parts = written.split("/")
                first = next(index for index, part in enumerate(parts) if is_pattern(part))
                root = self.find("".join(f"{part}/" for part in parts[:first]) or ".")
                pattern = "/".join(parts[first : first + _MOST_PARTS])
                if pattern.count("**") > 1:
                    raise InputError("a pattern may have ** only once.")
                paths = (root / name for name in glob.iglob(pattern, root_dir=root, recursive=True))  # noqa: PTH207
            else:
                return None
            listed = sorted(islice(paths, limits.FOLDER_FILES + 1))
        except (OSError, ValueError) as error:
            raise InputError(
                f"{written}: it cannot be listed ({getattr(error, 'strerror', error)})."
            ) from None
        limits.check(len(listed), limits.FOLDER_FILES, "files in one folder or pattern")
        return listed

    def as_written(self, path: Path, like: str) -> str:
        relative = not like.startswith("/") and path.is_relative_to(self._folder)
        return printable((path.relative_to(self._folder) if relative else path).as_posix())

    def _listing(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._listings:
            self._listings[folder] = names = {}
            for path in folder.iterdir():
                names.setdefault(_folded(path.name), []).append(path.name)
        return self._listings[folder]


def files_of(path: Path) -> list[Path]:
    """A file and its side-cars, or all in a Zarr folder. The readers explain what cannot be reached."""
    with suppress(OSError, ValueError):
        side_car = path.with_suffix(".npy") if path.suffix == ".npz" else info_path(path)
        members = sorted(path.rglob("*")) if path.is_dir() else [path, side_car]
        return [member for member in members if member.is_file()]
    return []


def printable(text: str) -> str:
    """With escapes for those bytes of a file's name that are not UTF-8, which no table or terminal takes."""
    return text.encode(errors="surrogateescape").decode(errors="backslashreplace")


def is_pattern(written: str) -> bool:
    return bool(re.search(r"[*?]|\[[^/\]]{1,99}\]", written))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
