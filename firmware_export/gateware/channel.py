"""One channel's stream through the Verilog, for `emulate --rtl`."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..fixed.core import FASTEST_FRAME, CorePlan, CoreSize
from ..fixed.core_image import CoreImage
from ..fixed.model import RESULT, IntegerModel
from .simulator import Simulator


class SimulatedChannel:
    """As `IntegerStream`. The samples wait while the core is busy, so that it drops nothing."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator

    def feed(self, counts: np.ndarray) -> np.ndarray:
        for start in range(0, len(counts), 1 << 12):
            self._simulator.feed(counts[start : start + (1 << 12), None], patient=True)
        return self._results()

    def finish(self) -> np.ndarray:
        if self._simulator.plan.geometry.tails:
            self._simulator.feed(np.zeros((1, 1, 2), np.int16), hold=True)
        return self._results()

    def _results(self) -> np.ndarray:
        self._simulator.settle()
        return self._simulator.photons()[list(RESULT.names or ())].astype(RESULT)


def smallest_core(model: IntegerModel) -> CorePlan:
    """One channel and one engine, at the slowest clock that keeps up."""
    size = CoreSize(1, 1, 1, 1, (FASTEST_FRAME + 0.5) * model.geometry.sample_rate_hz)
    return CorePlan(model.geometry, model.architecture, size)


@contextmanager
def simulated_channel(model: IntegerModel) -> Iterator[SimulatedChannel]:
    image = CoreImage.of(smallest_core(model), {0: model}, {0: 0})
    with tempfile.TemporaryDirectory() as folder:
        for name, content in image.memory_files():
            (Path(folder) / name).write_bytes(content)
        with Simulator(image.plan, Path(folder)) as simulator:
            yield SimulatedChannel(simulator)
