"""What runs round every task in a worker."""

import ctypes
import functools
import os
import pickle
import resource
import sys
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ..errors import FleetError
from ..outcomes import Fault

Task = TypeVar("Task")
Result = TypeVar("Result")

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)


@dataclass(frozen=True)
class Failure:
    """Stands in for the result of a task that raised an exception or lost its worker."""

    fault: Fault
    message: str
    traceback: str = ""

    @property
    def may_pass(self) -> bool:
        return self.fault != Fault.SOFTWARE


@dataclass
class Usage:
    cpu_s: float = 0.0
    peak_mb: float = 0.0
    in_driver: bool = False  # so that the driver's own CPU time includes it

    def add(self, other: "Usage") -> None:
        self.cpu_s, self.peak_mb = self.cpu_s + other.cpu_s, max(self.peak_mb, other.peak_mb)


def peak_memory_mb() -> float:
    """This process's largest resident size so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def run_task(function: bytes, task: bytes) -> tuple[object, Usage]:
    """The driver pickles both itself: Ray's way would be a quarter of all its work."""
    _pin_threads()
    _keep_freed_memory()
    return measured_attempt(pickle.loads(function), pickle.loads(task))


def measured_attempt(function: Callable[[Task], Result], task: Task) -> tuple[Result | Failure, Usage]:
    began = time.process_time()
    result = _attempt(function, task)
    return result, Usage(time.process_time() - began, peak_memory_mb())


def _attempt(function: Callable[[Task], Result], task: Task) -> Result | Failure:
    try:
        return function(task)
    except FleetError as error:
        return Failure(Fault.BAD_DATA, str(error))
    except Exception as error:
        cause: BaseException | None = error
        while cause := cause.__cause__:
            # Numba turns an interrupt that comes during compiled code into a SystemError.
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
        fault = Fault.IO if isinstance(error, OSError) else Fault.SOFTWARE
        return Failure(fault, f"{type(error).__name__}: {error}", traceback.format_exc())


@functools.cache
def _pin_threads() -> None:
    """One thread a worker, also on a cluster whose nodes were started without that in mind."""
    from threadpoolctl import threadpool_limits

    # The variables reach libraries that are loaded later. Numba refuses a change, and our kernels are serial.
    os.environ.update({name: "1" for name in ONE_THREAD if name != "NUMBA_NUM_THREADS"})
    threadpool_limits(1)


@functools.cache
def _keep_freed_memory() -> None:
    """The C library of Linux would hand each task's arrays back, and the next would wait for fresh pages."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        trim_threshold, mmap_threshold = -1, -3  # as malloc.h numbers them
        mallopt(trim_threshold, 256 * 2**20)
        mallopt(mmap_threshold, 32 * 2**20)
