"""The folder that `gateware` writes: each board's Verilog, beside the memory files that it reads."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

from ..fixed.core_image import CoreImage
from ..folder import staged
from ..writer import replaceable_files
from .shells import filled
from .top import core_verilog

_LISTING, _FORMAT = "gateware.json", "venom-fleet-gateware"


def write_gateware(folder: Path, boards: Sequence[tuple[str, CoreImage]]) -> None:
    """In place of any that was written there before."""
    with staged(folder, lambda path: replaceable_files(path, _LISTING, _FORMAT)) as staging:
        files = []
        for name, image in boards:
            (staging / name).mkdir()
            for file, content in core_files(image):
                (staging / name / file).write_bytes(content)
                files.append(f"{name}/{file}")
        cores = {name: {"map_id": image.plan.map_id, **asdict(image.plan.size)} for name, image in boards}
        (staging / _LISTING).write_text(
            json.dumps({"format": _FORMAT, "boards": cores, "files": files}, indent=1)
        )


def core_files(image: CoreImage) -> Iterator[tuple[str, bytes]]:
    yield "venom_core.v", core_verilog(image.plan).encode()
    for name in ("gen3.v", "gen3.xdc"):
        yield f"venom_{name}", filled(name, image.plan).encode()
    yield "vivado.tcl", Path(__file__).with_name("vivado.tcl").read_bytes()
    yield from image.memory_files()
