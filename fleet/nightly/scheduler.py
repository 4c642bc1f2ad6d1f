"""Running a command by a timetable: one run at a time, and one run to make up for any downtime."""

import logging
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from ..catalog.base import now
from ..errors import FleetError
from ..locks import file_lock
from ..staging import staged_file
from .timetable import Timetable

# The clock is read again this often, since it may be set and the machine may sleep.
_LONGEST_SLEEP_S = 20.0
_GRACE_S = 45.0
# `is_running` holds the lock for an instant, so one refusal proves nothing.
_LOCK_ATTEMPTS = 5

log = logging.getLogger(__name__)


def is_running(state: Path) -> bool:
    if not state.parent.is_dir():
        return False
    with file_lock(state.with_suffix(".lock"), wait=False) as free:
        return not free


def keep_schedule(timetable: Timetable, run: Callable[[], object], state: Path) -> None:
    """Returns only by an exception. The file `state` remembers up to when the timetable has been served."""
    state.parent.mkdir(parents=True, exist_ok=True)
    for _ in range(_LOCK_ATTEMPTS):
        with file_lock(state.with_suffix(".lock"), wait=False) as taken:
            if taken:
                _serve(timetable, run, state)
        time.sleep(0.1)
    raise FleetError("A scheduler is running for this home already. Stop that one first.")


def _serve(timetable: Timetable, run: Callable[[], object], state: Path) -> None:
    served = now()
    with suppress(OSError, ValueError):
        served = min(datetime.fromisoformat(state.read_text().strip()).astimezone(), served)
    while True:
        _remember(state, served)
        due = timetable.after(served)
        local = f"{due.astimezone(timetable.zone):%Y-%m-%d %H:%M:%S %Z}"
        log.info("Catching up: a run was due at %s." if due < now() else "The next run is at %s.", local)
        while (left_s := (due - now()).total_seconds()) > 0:
            time.sleep(min(left_s, _LONGEST_SLEEP_S))
        run()
        # Only now, so that a run that is cut short is made up for, and times that passed meanwhile are not.
        served = now()


def _remember(state: Path, served: datetime) -> None:
    try:
        with staged_file(state) as staged:
            staged.write_text(served.isoformat() + "\n")
    except OSError as error:
        log.warning("%s cannot be written (%s), so a restart may repeat a run.", state, error.strerror)


def run_command(command: Sequence[str]) -> None:
    """In a process of its own: it reads the settings anew, and no fault of it can end the scheduler."""
    try:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, process_group=0)
    except OSError as error:
        log.error("The run could not be started: %s.", error)
        return
    try:
        code = process.wait()
    finally:
        stop(process)
    log.log(logging.WARNING if code else logging.INFO, "The run ended with exit code %d.", code)


def stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(_GRACE_S)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
