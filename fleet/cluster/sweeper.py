"""A process that outlives the driver just long enough to remove its local Ray.

Ray's agents linger for minutes after a driver is killed. This one waits for the end of a pipe from the
driver, which comes however the driver ends.
"""

import shutil
import sys
import time
from contextlib import suppress

import psutil


def processes_at_home(folder: str) -> list[psutil.Process]:
    """The processes of the Ray that was started with this private folder as its home."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if process.environ().get("HOME") == folder:
                found.append(process)
    return found


def sweep(folder: str) -> None:
    """Processes first: one from an interrupted start must never find its bootstrap file gone."""
    while processes := processes_at_home(folder):
        for process in processes:
            with suppress(psutil.Error):
                process.kill()
        time.sleep(0.05)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    sys.stdin.read()
    sweep(sys.argv[1])
