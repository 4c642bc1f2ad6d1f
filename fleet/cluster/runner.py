"""Fanning tasks out over Ray: few in flight, results as they arrive, and failures as values.

A job too small to repay Ray's start runs the same tasks in the driver's own process.
"""

import math
import operator
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count, islice
from typing import Any

import psutil
from threadpoolctl import threadpool_limits

from ..errors import UnavailableError
from ..outcomes import Fault
from ..settings import Settings
from .guard import joined_ray, local_ray
from .task import Failure, Result, Task, Usage, measured_attempt, run_task

# One task runs and one waits, so that no worker idles while the driver commits.
_TASKS_PER_WORKER = 2
_LARGEST_GROUP = 128
_RETRY_PAUSE_S = 0.5
# A fault that meets every task, such as a missing mount, must not cost a pause for each.
_MOST_PAUSES = 20

_own_connection = threading.Event()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Cluster:
    settings: Settings
    _children_before_s: float = 0.0
    usage: Usage = field(default_factory=Usage)  # of all its tasks so far

    @staticmethod
    @contextmanager
    def start(settings: Settings, work_s: float = math.inf) -> Iterator["Cluster"]:
        """Join `ray_address`, or run a local Ray until the block ends. A Ray already in use is shared.

        `work_s` estimates the core-seconds that further workers could take off the first.
        """
        if "ray" in sys.modules and sys.modules["ray"].is_initialized():
            yield Cluster(settings, _children_cpu_s())
            return
        if settings.ray_address:
            connection = joined_ray(settings.ray_address, settings.patience_s)
        elif work_s < settings.small_job_s:
            yield OwnProcess(settings)
            return
        else:
            connection = local_ray(settings.workers or available_cores())
        before_s = _children_cpu_s()
        with connection:
            from ray.exceptions import RayError

            _own_connection.set()
            try:
                yield Cluster(settings, before_s)
            except RayError as error:
                raise _lost(error) from error
            except ConnectionError as error:
                # Ray's client, for a ray:// address, raises this very class and none of its subclasses.
                if type(error) is ConnectionError and (settings.ray_address or "").startswith("ray://"):
                    raise _lost(error) from error
                raise
            finally:
                _own_connection.clear()

    def overhead_s(self) -> float:
        """The CPU time that a local Ray has spent outside tasks. A cluster's own is not known here."""
        return max(_children_cpu_s() - self._children_before_s - self.usage.cpu_s, 0)

    def map(
        self, function: Callable[[Task], Result], tasks: Iterable[Task], gpu: bool = False
    ) -> Generator[tuple[Task, Result | Failure], None, None]:
        """Yield each task with its result, in the order in which they finish.

        The workers must be able to import `function` and the tasks' classes. `tasks` is read only as workers
        fall free, so it may be lazy and may end on a deadline. A task that loses its worker or meets an I/O
        error is tried again, `retries` times. With `gpu`, each task is given `gpus_per_task`.
        """
        with closing(self.map_in_groups(function, tasks, gpu)) as groups:
            for group in groups:
                yield from group

    def map_in_groups(
        self, function: Callable[[Task], Result], tasks: Iterable[Task], gpu: bool = False
    ) -> Generator[list[tuple[Task, Result | Failure]], None, None]:
        """As `map`, with all that have finished together, so that a caller that lags can catch up."""
        import ray

        gpus = self.settings.gpus_per_task if gpu else 0
        submit = _submitter(function, num_gpus=gpus)
        waiting = iter(tasks)
        running: dict[Any, tuple[Task, int]] = {}
        room, pauses = self._room(gpus), count(1)
        try:
            while True:
                for task in islice(waiting, max(0, room - len(running))):
                    running[submit(task)] = task, 0
                if not running:
                    return
                if not ray.wait(list(running), timeout=5)[0]:
                    room = self._room(gpus)
                finished, _ = ray.wait(
                    list(running), num_returns=min(len(running), _LARGEST_GROUP), timeout=0
                )
                group = []
                for handle in finished:
                    task, retries = running.pop(handle)
                    result = self._fetch(handle)
                    if self._try_again(result, retries, pauses):
                        running[submit(task)] = task, retries + 1
                    else:
                        group.append((task, result))
                if group:
                    yield group
        finally:
            # Cancelling a task just as it ends can abort the driver. Our own connection's tasks end with it.
            if ray.is_initialized() and not _own_connection.is_set():
                for handle in running:
                    ray.cancel(handle)

    @contextmanager
    def once_per_node(self, function: Callable[[], object]) -> Iterator[None]:
        """Run `function` on each machine beside the block, to fill a cache for all of its workers."""
        import ray
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        self._room(gpus=0)
        nodes = [node["NodeID"] for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
        handles = [
            _submitter(operator.call, scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False))(
                function
            )
            for node in nodes
        ]
        yield
        for handle in handles:
            self._fetch(handle)  # Whatever fails here fails again in the tasks, which report it.

    def _try_again(self, result: object, retries: int, pauses: Iterator[int]) -> bool:
        again = isinstance(result, Failure) and result.may_pass and retries < self.settings.retries
        if again and retries and next(pauses) <= _MOST_PAUSES:
            time.sleep(_RETRY_PAUSE_S * retries)
        return again

    def _fetch(self, handle: Any) -> Any:
        import ray
        from ray.exceptions import LocalRayletDiedError, RayError, RayTaskError

        try:
            result, usage = ray.get(handle)
        except RayTaskError as error:
            return Failure(
                Fault.SOFTWARE, f"The worker could not start the task: {error.cause!r}", str(error)
            )
        except LocalRayletDiedError as error:  # Every later task would fail too, through no fault of its own.
            raise _lost(error) from error
        except RayError as error:
            return Failure(Fault.WORKER_LOST, str(error).strip().partition("\n")[0])
        self.usage.add(usage)
        return result

    def _room(self, gpus: float) -> int:
        """How many tasks to keep in flight. Ray itself would wait for ever on a cluster with no worker."""
        import ray

        deadline = time.monotonic() + self.settings.patience_s
        while True:
            resources = ray.cluster_resources()
            workers = int(resources.get("CPU", 0))
            if gpus:
                workers = min(workers, int(resources.get("GPU", 0) / gpus))
            if workers:
                limit = self.settings.workers
                return limit if limit and limit < workers else workers * _TASKS_PER_WORKER
            if time.monotonic() >= deadline or not self.settings.ray_address:
                needs = f"a CPU and {gpus:g} GPU (gpus_per_task)" if gpus else "a CPU"
                raise UnavailableError(f"Ray has no worker with {needs}. Add one, or change the settings.")
            time.sleep(1)


@dataclass(frozen=True)
class OwnProcess(Cluster):
    """Runs each task here, on one thread as a worker would, and so with the same result."""

    usage: Usage = field(default_factory=lambda: Usage(in_driver=True))

    def overhead_s(self) -> float:
        return 0.0

    def map_in_groups(
        self, function: Callable[[Task], Result], tasks: Iterable[Task], gpu: bool = False
    ) -> Generator[list[tuple[Task, Result | Failure]], None, None]:
        pauses = count(1)
        with threadpool_limits(1):
            for task in tasks:
                for retries in count():
                    result, usage = measured_attempt(function, task)
                    self.usage.add(usage)
                    if not self._try_again(result, retries, pauses):
                        yield [(task, result)]
                        break

    @contextmanager
    def once_per_node(self, function: Callable[[], object]) -> Iterator[None]:
        """The first task fills the cache, and no other runs beside it."""
        yield


def _lost(error: Exception) -> UnavailableError:
    cause = str(error).strip().partition("\n")[0]
    return UnavailableError(
        f"The connection to Ray was lost, as when its head or this machine's node restarts ({cause}). What "
        "had finished is kept; run this again for the rest."
    )


def _submitter(function: Callable[[Task], object], **options: Any) -> Callable[[Task], Any]:
    import ray
    from ray import cloudpickle

    # Retries are counted here, since Ray's own are unbounded for tasks that run out of memory.
    remote: Any = ray.remote(num_cpus=1, max_retries=0, max_calls=0, **options)(run_task)
    pickled = cloudpickle.dumps(function)  # pyright: ignore[reportPrivateImportUsage]
    return lambda task: remote.remote(pickled, pickle.dumps(task))


def _children_cpu_s() -> float:
    total = 0.0
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            total += sum(child.cpu_times()[:4])  # user and system, its own and its finished children's
    return total
