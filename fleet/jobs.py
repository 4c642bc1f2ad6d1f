"""One job at a time changes a cooldown's models."""

import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import func, select, update
from sqlalchemy.orm import Session

from .catalog.base import now
from .catalog.detectors import Cooldown
from .catalog.jobs import Job, JobKind, JobState, Outcome
from .errors import FleetError
from .home import Home

# `status` holds the lock for an instant to see whether it is free, so one refusal proves nothing.
_LOCK_ATTEMPTS = 5
_LOCK_PAUSE_S = 0.1


@dataclass(frozen=True)
class RunningJob:
    id: int
    kind: JobKind
    host: str
    pid: int
    started_at: datetime
    done: int

    def __str__(self) -> str:
        since = f"{self.started_at.astimezone():%Y-%m-%d %H:%M}"
        return f"job {self.id} ({self.kind}, process {self.pid} on {self.host}, started {since})"


def running_job(home: Home, session: Session, cooldown: Cooldown) -> RunningJob | None:
    """The job at work on this cooldown. One that was killed has freed its lock, and does not count."""
    job = session.scalar(select(Job).filter_by(cooldown_id=cooldown.id, state=JobState.RUNNING))
    if job is None:
        return None
    with home.lock(f"cooldown-{cooldown.id}") as free:
        if free:
            return None
    done = session.scalar(select(func.count()).where(Outcome.job_id == job.id)) or 0
    return RunningJob(job.id, job.kind, job.host, job.pid, job.started_at, done)


@contextmanager
def exclusive(home: Home, cooldown: Cooldown) -> Iterator[None]:
    """Keep other jobs off a cooldown, or refuse, naming the one that has it."""
    for _ in range(_LOCK_ATTEMPTS):
        with home.lock(f"cooldown-{cooldown.id}") as taken:
            if taken:
                with home.session() as session:
                    _close_killed_jobs(session, cooldown)
                yield
                return
        time.sleep(_LOCK_PAUSE_S)
    with home.session() as session:
        holder = running_job(home, session, cooldown) or "another command, which has only just started"
    raise FleetError(f"Cooldown {cooldown.number} is in use by {holder}. Wait for it to end, or stop it.")


def _close_killed_jobs(session: Session, cooldown: Cooldown) -> None:
    for job in session.scalars(select(Job).filter_by(cooldown_id=cooldown.id, state=JobState.RUNNING)).all():
        last_sign = session.scalar(select(func.max(Outcome.created_at)).where(Outcome.job_id == job.id))
        job.state, job.finished_at = JobState.INTERRUPTED, last_sign or job.started_at


def new_job(cooldown: Cooldown, kind: JobKind, **columns: Any) -> Job:
    return Job(cooldown_id=cooldown.id, kind=kind, host=socket.gethostname(), pid=os.getpid(), **columns)


def interrupted_job(session: Session, cooldown: Cooldown, request: str) -> Job | None:
    """The cooldown's last job, if it was asked the same and did not finish."""
    job = session.scalar(select(Job).filter_by(cooldown_id=cooldown.id).order_by(Job.id.desc()).limit(1))
    return job if job and job.state == JobState.INTERRUPTED and job.request == request else None


@contextmanager
def running(home: Home, job: Job) -> Iterator[Job]:
    """Record a job, new or taken up again, as running for the length of the block."""
    with home.session() as session:
        job.state, job.finished_at, job.published = JobState.RUNNING, None, False
        job.host, job.pid = socket.gethostname(), os.getpid()
        session.add(job)

    def close(state: JobState) -> None:
        with home.session() as session:
            ended = {"state": state, "finished_at": now(), "published": False}
            session.execute(update(Job).filter_by(id=job.id).values(ended))

    try:
        yield job
    except BaseException:
        with suppress(FleetError):  # If the catalog is what failed, the next job closes this one.
            close(JobState.INTERRUPTED)
        raise
    close(JobState.FINISHED)
