"""The four kernels of a board. `stages` says what each does."""

import functools
from dataclasses import dataclass

from ...model.front_end.geometry import Geometry
from ...model.network.weights import Architecture
from ..dataflow.kernel import Kernel
from ..dataflow.records import Record
from .head import head
from .lone import lone_kernels
from .network import tier_1
from .stages import FrontEndKernels
from .tail_photons import tail_kernels

# Any other port, and the inputs below, serve triggered records, which only software sees.
CORE_PORTS = {
    "lane": ("value", "photon"),
    "cutter": ("window", "header", "summary"),
    "engine": ("pooled",),
    "head": ("photon",),
}
RECORD_INPUTS = {"frozen": 0, "forced": 0, "shift": 0}


@dataclass(frozen=True, eq=False)
class Kernels:
    front_end: FrontEndKernels
    engine: Kernel
    head: Kernel

    @property
    def all(self) -> tuple[Kernel, ...]:
        return self.front_end.lane, self.front_end.cutter, self.engine, self.head

    @functools.cached_property
    def all_records(self) -> list[Record]:
        return list(dict.fromkeys(record for kernel in self.all for record in kernel.records()))

    @functools.cached_property
    def records(self) -> dict[str, Record]:
        """Those that the core holds, and so an image."""
        return {
            record.name: record for kernel in self.all for record in kernel.records(CORE_PORTS[kernel.name])
        }


@functools.lru_cache(16)
def kernels_for(geometry: Geometry, architecture: Architecture) -> Kernels:
    tails = geometry.tails
    front_end = tail_kernels(tails, architecture) if tails else lone_kernels(geometry, architecture)
    engine = tier_1(architecture, front_end.cutter.ports["header"])
    return Kernels(front_end, engine, head(front_end, engine))
