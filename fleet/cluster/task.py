"""What runs round every task in a worker."""

import functools
import os
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeVar

from ..errors import FleetError

Task = TypeVar("Task")
Result = TypeVar("Result")

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)


class Fault(StrEnum):
    BAD_DATA = "bad_data"
    IO = "io_error"
    WORKER_LOST = "worker_lost"
    SOFTWARE = "software_error"


@dataclass(frozen=True)
class Failure:
    """Stands in for the result of a task that raised an exception or lost its worker."""

    fault: Fault
    message: str
    traceback: str = ""

    @property
    def may_pass(self) -> bool:
        return self.fault in (Fault.IO, Fault.WORKER_LOST)


def run_task(function: Callable[[Task], Result], task: Task) -> Result | Failure:
    _pin_threads()
    try:
        return function(task)
    except FleetError as error:
        return Failure(Fault.BAD_DATA, str(error))
    except Exception as error:
        fault = Fault.IO if isinstance(error, OSError) else Fault.SOFTWARE
        return Failure(fault, f"{type(error).__name__}: {error}", traceback.format_exc())


@functools.cache
def _pin_threads() -> None:
    """One thread a worker, also on a cluster whose nodes were started without that in mind."""
    from threadpoolctl import threadpool_limits

    # The variables reach libraries that are loaded later. Numba refuses a change, and our kernels are serial.
    os.environ.update({name: "1" for name in ONE_THREAD if name != "NUMBA_NUM_THREADS"})
    threadpool_limits(1)
