"""Bringing MLflow level with the catalog.

Results are committed to the catalog first, marked as not yet published. So an outage of MLflow loses nothing
and holds up no worker, and whichever command runs next can finish what a killed one began.
"""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sqlalchemy import select

from ..catalog.calibrations import Calibration, Prior, Standing
from ..catalog.jobs import Job, JobState
from ..errors import FleetError, UnavailableError
from ..home import Home
from ..outcomes import Decision

UNREGISTERED_PRIORS = select(Prior).where(Prior.version.is_(None)).order_by(Prior.id)
UNREGISTERED = (
    select(Calibration)
    .where(Calibration.version.is_(None), Calibration.decision != Decision.RESERVE, ~Calibration.pruned)
    .order_by(Calibration.id)
)
UNLABELLED = select(Standing).where(Standing.unpublished > 0)
UNPUBLISHED_JOBS = select(Job).where(~Job.published, Job.state != JobState.RUNNING).order_by(Job.id)

_BACKGROUND_INTERVAL_S = 3.0
_OUTAGE_INTERVAL_S = 30.0

log = logging.getLogger(__name__)


def is_behind(home: Home) -> bool:
    with home.session() as session:
        queries = UNREGISTERED_PRIORS, UNREGISTERED, UNLABELLED, UNPUBLISHED_JOBS
        return any(session.scalar(select(query.order_by(None).exists())) for query in queries)


def publish(home: Home) -> None:
    """Send all that is outstanding, trying again `retries` times. With nothing to send, MLflow is not loaded."""
    for attempt in range(home.settings.retries + 1):
        try:
            return _send(home, threading.Event())
        except UnavailableError:
            if attempt == home.settings.retries:
                raise
            time.sleep(2**attempt)


@contextmanager
def publishing_meanwhile(home: Home) -> Iterator[None]:
    """Publish in a thread, while the block trains. Call `publish` afterwards for the rest and the verdict."""
    stop = threading.Event()

    def keep_level() -> None:
        warned = False
        while not stop.wait(_BACKGROUND_INTERVAL_S):
            try:
                _send(home, stop)
            except FleetError as error:
                if not warned:
                    log.warning("%s\nTraining goes on, and the models will be registered later.", error)
                warned = True
                stop.wait(_OUTAGE_INTERVAL_S)

    thread = threading.Thread(target=keep_level, name="publisher", daemon=True)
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


def _send(home: Home, stop: threading.Event) -> None:
    if not is_behind(home):
        return
    from .backlog import send_batch
    from .connection import open_registry

    with open_registry(home) as registry:
        while not stop.is_set() and send_batch(home, registry):
            pass
