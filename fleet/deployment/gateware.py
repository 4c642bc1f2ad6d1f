"""The Verilog for a fixed-point image. Amaranth is an optional extra, so it is imported only from here."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

from ...firmware_export.errors import ImageError
from ...firmware_export.fixed.core import CoreSize
from ...firmware_export.fixed.core_image import CoreImage
from ...firmware_export.fixed.core_records import gen3_misfit
from ...firmware_export.fixed.fitting import why_not
from ...firmware_export.fixed.photons import FixedChannel, Stream
from ...firmware_export.fixed.resources import NO_CORE, CoreCost, buildable
from ...firmware_export.image import Image
from ...firmware_export.records import ChannelModel
from ...firmware_export.settings import Resources
from ...firmware_export.verification import verify

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class WrittenCore:
    board: str
    size: CoreSize
    cost: CoreCost
    free: Resources
    photons_per_s: float  # the most that it can take


def write_cores(image: Path, out: Path, engines: int | None = None) -> list[WrittenCore]:
    """Raises ImageError, and writes nothing, unless every board's core fits."""
    verify(image)
    opened, cores, written = Image.open(image), [], []
    for board in opened.manifest.boards:
        if not (core := opened.load(board).core):
            raise _not_fixed(opened.folder)
        plan = replace(core.plan, size=replace(core.plan.size, engines=engines or core.plan.size.engines))
        if (problem := why_not(plan, board.budget.free)) or not (cost := CoreCost.of(plan)):
            raise ImageError(f"{board.name}: {problem}")
        if misfit := gen3_misfit(plan):
            log.warning("The core of %s does not suit MKIDGen3: %s.", board.name, misfit)
        cores.append((board.name, CoreImage(plan, core.words)))
        written.append(WrittenCore(board.name, plan.size, cost, board.budget.free, plan.photons_per_s))
    _require_amaranth()
    from ...firmware_export.gateware.folder import write_gateware

    write_gateware(out.expanduser(), cores)
    return written


@contextmanager
def simulated(folder: Path, model: ChannelModel) -> Iterator[Stream]:
    """The model on a core of one channel, in Verilator."""
    if not isinstance(model, FixedChannel):
        raise _not_fixed(folder)
    if not buildable(model.integers.kernels):
        raise ImageError(NO_CORE)
    _require_amaranth()
    from ...firmware_export.gateware.channel import simulated_channel

    with simulated_channel(model.integers) as channel:
        yield channel


def _not_fixed(folder: Path) -> ImageError:
    return ImageError(
        f"{folder} is a floating-point image, and the core runs fixed point. Export with --arithmetic fixed."
    )


def _require_amaranth() -> None:
    if not find_spec("amaranth"):
        raise ImageError(
            "Writing Verilog needs Amaranth. In a clone of venom-fleet: pip install -e '.[gateware]'"
        )
