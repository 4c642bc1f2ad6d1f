"""Jobs, and what each did to each resonator."""

from datetime import datetime
from enum import StrEnum
from typing import Any

from sqlalchemy import JSON, ForeignKey, false
from sqlalchemy.orm import Mapped, mapped_column

from ..outcomes import State
from .base import Base, now


class JobKind(StrEnum):
    RECALIBRATE = "recalibrate"
    ROLLBACK = "rollback"
    ACCEPT = "accept"


class JobState(StrEnum):
    RUNNING = "running"
    """Also the state of a job that was killed, until the next one finds its lock free."""
    FINISHED = "finished"
    INTERRUPTED = "interrupted"


class Job(Base):
    __tablename__ = "jobs"

    id: Mapped[int] = mapped_column(primary_key=True)
    cooldown_id: Mapped[int] = mapped_column(ForeignKey("cooldowns.id"), index=True)
    kind: Mapped[JobKind]
    state: Mapped[JobState] = mapped_column(default=JobState.RUNNING)
    # A digest of what was asked for. The same request takes up an interrupted job again.
    request: Mapped[str] = mapped_column(default="")
    recipe_name: Mapped[str | None]
    recipe: Mapped[dict[str, Any] | None]
    shared_backbone: Mapped[bool] = mapped_column(default=False)
    host: Mapped[str]
    pid: Mapped[int]
    started_at: Mapped[datetime] = mapped_column(default=now)
    finished_at: Mapped[datetime | None]
    # The fields of `recalibration.costs.Costs`, for the attempt that finished the job.
    costs: Mapped[dict[str, Any] | None]

    mlflow_run_id: Mapped[str | None]
    # Whether that run shows the job as it ended.
    published: Mapped[bool] = mapped_column(default=False)


class Outcome(Base):
    """One attempt to calibrate one resonator."""

    __tablename__ = "outcomes"

    id: Mapped[int] = mapped_column(primary_key=True)
    job_id: Mapped[int] = mapped_column(ForeignKey("jobs.id"), index=True)
    resonator_id: Mapped[int] = mapped_column(ForeignKey("resonators.id"), index=True)
    # A digest of the inputs (runs, recipe, method), and the newest run among them.
    key: Mapped[str]
    last_run_id: Mapped[int]
    state: Mapped[State]
    reason: Mapped[str | None]
    detail: Mapped[str] = mapped_column(default="")
    # The run that a flag suspects, as people name it: "1310 nm".
    run: Mapped[str | None]
    traceback: Mapped[str] = mapped_column(default="")
    calibration_id: Mapped[int | None] = mapped_column(ForeignKey("calibrations.id"), index=True)
    # A flagged resonator's mean records, while this is its last outcome. It saves a report reading them all.
    picture: Mapped[dict[str, Any] | None] = mapped_column(JSON(none_as_null=True), deferred=True)
    # It was on earlier lasers than the resonator's latest, and so has no say in the resonator's state.
    earlier: Mapped[bool] = mapped_column(server_default=false())
    worker_s: Mapped[float] = mapped_column(default=0.0)
    created_at: Mapped[datetime] = mapped_column(default=now)


class Change(Base):
    """One replacement of a deployed model, kept so that it can be undone."""

    __tablename__ = "changes"

    id: Mapped[int] = mapped_column(primary_key=True)
    job_id: Mapped[int] = mapped_column(ForeignKey("jobs.id"), index=True)
    resonator_id: Mapped[int] = mapped_column(ForeignKey("resonators.id"), index=True)
    before_id: Mapped[int | None] = mapped_column(ForeignKey("calibrations.id"))
    after_id: Mapped[int | None] = mapped_column(ForeignKey("calibrations.id"))
    undone: Mapped[bool] = mapped_column(default=False)
    created_at: Mapped[datetime] = mapped_column(default=now)
