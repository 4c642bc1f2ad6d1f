"""Bringing MLflow level with the catalog.

Results are committed to the catalog first, marked as not yet published. So an outage of MLflow loses nothing
and holds up no worker, and whichever command runs next can finish what a killed one began.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from ..errors import FleetError, UnavailableError
from ..home import Home
from .backlog import is_behind, open_writer, send_batch

_BACKGROUND_INTERVAL_S = 5.0
_OUTAGE_INTERVAL_S = 30.0
# Of a core. Threads share the interpreter, so publishing would slow a driver that is busier than this.
_BUSY_DRIVER = 0.5

log = logging.getLogger(__name__)


def publish(home: Home) -> None:
    """Send all that is outstanding, or raise `UnavailableError`."""
    Publisher(home).finish()


@dataclass
class Publisher:
    home: Home
    cpu_s: float = 0.0

    @contextmanager
    def meanwhile(self) -> Iterator[None]:
        """Publish in a thread while the block trains, if it has time. `finish` sends the rest."""
        stop = threading.Event()
        thread = threading.Thread(target=self._keep_level, args=[stop], name="publisher", daemon=True)
        thread.start()
        try:
            yield
        except BaseException:
            stop.set()
            with suppress(KeyboardInterrupt):
                thread.join(timeout=10)  # A registration that is cut short is completed next time.
            raise
        stop.set()
        thread.join()

    def finish(self) -> None:
        retries = self.home.settings.retries
        for attempt in range(retries + 1):
            try:
                return self._send(lambda: False)
            except UnavailableError:
                if attempt == retries:
                    raise
                time.sleep(2**attempt)

    def _keep_level(self, stop: threading.Event) -> None:
        warned, load = False, _OtherThreads()
        while not stop.wait(_BACKGROUND_INTERVAL_S):
            try:
                self._send(lambda: stop.is_set() or load.is_high())
            except FleetError as error:
                if not warned:
                    log.warning("%s\nTraining goes on, and the models will be registered later.", error)
                warned = True
                stop.wait(_OUTAGE_INTERVAL_S)

    def _send(self, give_way: Callable[[], bool]) -> None:
        began = time.thread_time()
        try:
            if not give_way() and is_behind(self.home):
                with open_writer(self.home) as writer:
                    while not give_way() and is_behind(self.home):
                        send_batch(self.home, writer)
        finally:
            self.cpu_s += time.thread_time() - began


class _OtherThreads:
    """How busy the rest of this process has been, over the last second or more."""

    def __init__(self) -> None:
        self._since, self._high = self._clocks(), False

    def is_high(self) -> bool:
        (wall_s, cpu_s), (wall_before_s, cpu_before_s) = self._clocks(), self._since
        if wall_s - wall_before_s >= 1:
            self._high = cpu_s - cpu_before_s > _BUSY_DRIVER * (wall_s - wall_before_s)
            self._since = wall_s, cpu_s
        return self._high

    @staticmethod
    def _clocks() -> tuple[float, float]:
        return time.monotonic(), time.process_time() - time.thread_time()
