"""Where a job's time and memory went."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ..cluster.task import Usage, peak_memory_mb


@dataclass
class Stage:
    wall_s: float = 0.0
    driver_s: float = 0.0  # CPU time, of all the driver's threads
    worker_s: float = 0.0  # CPU time inside tasks


@dataclass
class Costs:
    stages: dict[str, Stage] = field(default_factory=dict)
    registry_s: float = 0.0  # the part of the driver's time that went to MLflow
    ray_s: float = 0.0  # a local Ray's own processes, and its workers between tasks, imports included
    driver_peak_mb: float = 0.0
    worker_peak_mb: float = 0.0

    @property
    def core_s(self) -> float:
        """CPU time, all in."""
        return self.ray_s + sum(stage.driver_s + stage.worker_s for stage in self.stages.values())

    @contextmanager
    def stage(self, name: str, usage: Usage | None = None) -> Iterator[None]:
        """Charge the block to a stage. `usage` is the running total of the cluster that it uses."""
        stage, usage = self.stages.setdefault(name, Stage()), usage or Usage()
        wall, driver, worker = time.monotonic(), time.process_time(), usage.cpu_s
        try:
            yield
        finally:
            stage.wall_s += time.monotonic() - wall
            stage.driver_s += time.process_time() - driver - usage.in_driver * (usage.cpu_s - worker)
            stage.worker_s += usage.cpu_s - worker
            self.driver_peak_mb = peak_memory_mb()
            self.worker_peak_mb = max(self.worker_peak_mb, usage.peak_mb)
