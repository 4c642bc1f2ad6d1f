"""Checking an export folder: checksums, agreement between the formats, and the golden vectors."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .board import BoardImage
from .errors import ImageError
from .golden import GOLDEN_INPUT, GOLDEN_OUTPUT, Golden
from .headers import C_HEADER, SV_PACKAGE, c_header, code_of, sv_package
from .image import Image, affecting, damaged_channels
from .manifest import IMAGE_FILE, MANIFEST_FILE, Board, Channel
from .memory_files import TEXT_FORMATS, word_at
from .memory_map import Memory
from .quantising.golden import FixedGolden


@dataclass(frozen=True)
class Verified:
    array: str
    cooldown: int
    boards: int
    channels: int  # enabled
    files: int
    golden_vectors: int
    other_files: tuple[str, ...]  # in the folder, but no part of the export


def verify(folder: str | os.PathLike[str]) -> Verified:
    """Raises ImageError, with a line for each file at fault."""
    image = Image.open(folder)
    manifest = image.manifest
    problems: dict[str, str] = {}
    for name in manifest.files:
        try:
            if damage := image.damage(name, image.content(name)):
                problems[name] = damage
        except ImageError as error:
            problems[name] = str(error)

    vectors = 0
    for board in manifest.boards:
        try:
            loaded = image.load(board)
        except ImageError as error:
            name = f"{board.name}/{IMAGE_FILE}"
            problems[board.float_file if name not in problems and board.float_file in problems else name] = (
                str(error)
            )
            continue
        for name, disagreement, channels in _disagreements(image, loaded):
            problem = problems.get(name, f"{image.folder / name} {disagreement}.")
            problems[name] = problem + affecting(channels)
        # Damage is named above already, and would only fail again here.
        if not any(name.startswith(f"{board.name}/") for name in problems):
            vectors += _check_golden(image, loaded, problems)

    if problems:
        raise refusal(image.folder, problems.values())
    return Verified(
        array=manifest.array,
        cooldown=manifest.cooldown,
        boards=len(manifest.boards),
        channels=sum(len(board.enabled) for board in manifest.boards),
        files=len(manifest.files) + 1,
        golden_vectors=vectors,
        other_files=other_files(image.folder, manifest.files),
    )


def refusal(folder: Path, problems: Iterable[str]) -> ImageError:
    lines = "\n".join(f"  {problem}" for problem in problems)
    return ImageError(f"{folder} must not be loaded. Copy or export it again.\n{lines}")


def other_files(folder: Path, listed: Iterable[str]) -> tuple[str, ...]:
    present = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    return tuple(sorted(set(present) - {MANIFEST_FILE, *listed}))


def _disagreements(image: Image, loaded: BoardImage) -> Iterator[tuple[str, str, list[Channel]]]:
    """The file, what it disagrees with, and the channels concerned."""
    board, words = loaded.board, loaded.words

    def content(name: str) -> bytes:
        path = image.folder / name
        return path.read_bytes() if path.is_file() and os.access(path, os.R_OK) else b""

    damaged = damaged_channels(loaded)
    preamble_intact = np.array_equal(words[board.memories[0].span], board.format.board_record(board.map_id))
    if damaged or not preamble_intact or len(words) != board.map.words:
        yield f"{board.name}/{IMAGE_FILE}", f"disagrees with {MANIFEST_FILE}", damaged

    if core := loaded.core:
        for memory, (file, wanted) in zip(core.plan.memories, core.memory_files(), strict=True):
            if (found := content(name := f"{board.name}/{file}")) != wanted:
                row = _first_difference(found, wanted) // (len(wanted) // memory.rows)
                word = memory.base + row * memory.row_words
                users = [
                    c
                    for c in board.enabled
                    if any(s.start <= word < s.stop for s in core.spans(c.channel).values())
                ]
                yield name, f"disagrees with {IMAGE_FILE}", users if found else []
        return

    for file, header in ((C_HEADER, c_header), (SV_PACKAGE, sv_package)):
        name = f"{board.name}/{file}"
        if code_of(content(name).decode(errors="replace")) != code_of(header(board.format, board.map)):
            yield name, f"disagrees with {MANIFEST_FILE}", []

    for memory in board.memories:
        for suffix, text in {} if memory.run_time_load_only else TEXT_FORMATS.items():
            name = f"{board.name}/{memory.name}{suffix}"
            found, wanted = content(name), text(words[memory.span])
            if found != wanted:
                word = word_at(suffix, _first_difference(found, wanted)) if found else None
                yield name, f"disagrees with {IMAGE_FILE}", _users(board, memory, word)


def _check_golden(image: Image, loaded: BoardImage, problems: dict[str, str]) -> int:
    board = loaded.board
    inputs, outputs = (f"{board.name}/{name}" for name in (GOLDEN_INPUT, GOLDEN_OUTPUT))
    try:
        golden = (FixedGolden if loaded.core else Golden).parse(
            image.content(inputs).decode(), image.content(outputs).decode(), board
        )
        failing = [board.channels[channel] for channel in golden.failing_channels(loaded)]
    except (ValueError, LookupError, OverflowError):
        problems[inputs] = f"{image.folder / inputs} and {GOLDEN_OUTPUT} do not hold vectors for this image."
        return 0
    if failing:
        problems[outputs] = f"{image.folder / outputs} is not what {IMAGE_FILE} gives.{affecting(failing)}"
    return len(golden)


def _first_difference(one: bytes, other: bytes) -> int:
    common = min(len(one), len(other))
    differing = np.flatnonzero(np.frombuffer(one, np.uint8, common) != np.frombuffer(other, np.uint8, common))
    return int(differing[0]) if differing.size else common


def _users(board: Board, memory: Memory, word: int | None) -> list[Channel]:
    """The channels that read one word of a memory."""
    if word is None or word >= memory.depth:
        return []
    record = memory.record(word // memory.record_words)
    return [
        c for c in board.channels if board.map.records_of(c.channel, c.entry).get(memory.region) == record
    ]
