"""Writing an export folder."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from .board import BoardImage
from .errors import ImageError
from .folder import staged
from .golden import Golden
from .headers import C_HEADER, SV_PACKAGE, c_header, sv_package
from .manifest import FORMAT, IMAGE_FILE, LISTING_FORMAT, MANIFEST_FILE, MODELS_FILE, Checksum, Manifest
from .memory_files import TEXT_FORMATS
from .quantising.golden import FixedGolden
from .verification import verify

EVALUATOR = "venom_eval.c"
TAILS_EVALUATOR = "venom_tails.h"  # the part of it for models trained for a count rate


def write_export(
    folder: Path,
    boards: Sequence[tuple[BoardImage, Golden | FixedGolden]],
    *,
    array: str,
    cooldown: int,
    device: str,
    channel_order: str,
) -> str:
    """Write and verify `folder`, in place of any earlier export there. Returns the manifest's SHA-256."""
    with staged(folder, replaceable_files) as staging:
        files = {}

        def write(name: str, content: bytes) -> None:
            (staging / name).write_bytes(content)
            files[name] = Checksum.of(content)

        in_float = [image.board for image, _ in boards if not image.core]
        if in_float:
            write(EVALUATOR, Path(__file__).with_name(EVALUATOR).read_bytes())
        if any(board.geometry.tails for board in in_float):
            write(TAILS_EVALUATOR, Path(__file__).with_name(TAILS_EVALUATOR).read_bytes())
        for image, golden in boards:
            (staging / image.board.name).mkdir()
            for name, content in _board_files(image, golden):
                write(f"{image.board.name}/{name}", content)
        manifest = Manifest(
            array=array,
            cooldown=cooldown,
            device=device,
            channel_order=channel_order,
            files=files,
            boards=tuple(image.board for image, _ in boards),
        ).encode()
        (staging / MANIFEST_FILE).write_bytes(manifest)
        verify(staging)
    return Checksum.of(manifest).sha256


def replaceable_files(folder: Path, listing: str = MANIFEST_FILE, format_: str = FORMAT) -> set[str]:
    """The files of the earlier export in `folder`. Raises ImageError if an export may not go there."""
    if not folder.exists():
        return set()
    if not folder.is_dir():
        raise ImageError(f"{folder} is a file. An export is a folder: choose another --out.")
    if Path.cwd().is_relative_to(folder.resolve()):
        raise ImageError(
            f"An export replaces its folder whole, and {folder} holds the working directory. "
            "Choose another --out, or run from outside it."
        )
    if folder.resolve().is_mount():
        raise ImageError(
            f"An export replaces its folder whole, which cannot be done to the mount point {folder}. "
            f"Choose a folder inside it, such as {folder / 'image'}."
        )
    if not any(folder.iterdir()):
        return set()
    # Less strict than `Manifest.read`: an export that is damaged, or of another release, is still an export.
    try:
        members = json.loads((folder / listing).read_bytes())
        if members["format"] in ((FORMAT, LISTING_FORMAT) if format_ == FORMAT else (format_,)):
            return {listing, *members["files"]}
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        pass
    raise ImageError(
        f"{folder} is not empty and has no readable {listing} of an earlier export, so it was left "
        "as it is. Choose a new or empty folder."
    )


def _board_files(image: BoardImage, golden: Golden | FixedGolden) -> Iterator[tuple[str, bytes]]:
    board = image.board
    yield from golden.files().items()
    if image.core:
        yield IMAGE_FILE, image.core.words.tobytes()
        yield MODELS_FILE, image.words.tobytes()
        yield from image.core.memory_files()
        return
    yield IMAGE_FILE, image.words.tobytes()
    yield C_HEADER, c_header(board.format, board.map).encode()
    yield SV_PACKAGE, sv_package(board.format, board.map).encode()
    for memory in board.memories:
        if not memory.run_time_load_only:
            for suffix, text in TEXT_FORMATS.items():
                yield memory.name + suffix, text(image.words[memory.span])
