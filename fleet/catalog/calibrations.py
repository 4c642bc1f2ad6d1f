"""Calibrations, what they were trained from, and which one each resonator has deployed."""

import uuid
from datetime import datetime
from typing import Any

from sqlalchemy import ForeignKey, Index, UniqueConstraint, inspect
from sqlalchemy.orm import Mapped, Session, mapped_column

from ..outcomes import Decision, Start
from .base import Base, Dated, now
from .jobs import Change, Job


class BoardGeometry(Base):
    """The decimation and window that all resonators of a cooldown with records of one shape share."""

    __tablename__ = "geometries"
    __table_args__ = (UniqueConstraint("cooldown_id", "key"),)

    id: Mapped[int] = mapped_column(primary_key=True)
    cooldown_id: Mapped[int] = mapped_column(ForeignKey("cooldowns.id"))
    # A digest of the records' shape and the recipe's front end.
    key: Mapped[str]
    content: Mapped[bytes]


def new_uid() -> str:
    return uuid.uuid4().hex


class Registered:
    """The columns of whatever becomes a model version in MLflow."""

    # Tags the run and the version, so that a registration that was cut short is found and not repeated.
    uid: Mapped[str] = mapped_column(default=new_uid)
    registration_begun: Mapped[bool] = mapped_column(default=False)
    mlflow_run_id: Mapped[str | None]
    version: Mapped[int | None]


class Prior(Registered, Base):
    """Weights trained on a sample of an array: the start of new resonators, and the shared backbone."""

    __tablename__ = "priors"

    id: Mapped[int] = mapped_column(primary_key=True)
    array_id: Mapped[int] = mapped_column(ForeignKey("arrays.id"))
    job_id: Mapped[int] = mapped_column(ForeignKey("jobs.id"))
    # Digests: of the sampling and the method; of those, the cooldown and its geometry; of the sample's runs.
    # The second is empty where the weights were trained only as a start, which takes less.
    key: Mapped[str]
    backbone_key: Mapped[str]
    inputs: Mapped[str]
    members: Mapped[list[str]]
    content: Mapped[bytes]
    created_at: Mapped[datetime] = mapped_column(default=now)


class Calibration(Registered, Dated, Base):
    """One trained model of one resonator, deployed or not."""

    __tablename__ = "calibrations"
    __table_args__ = (Index(None, "version", "decision"),)

    id: Mapped[int] = mapped_column(primary_key=True)
    job_id: Mapped[int] = mapped_column(ForeignKey("jobs.id"), index=True)
    cooldown_id: Mapped[int] = mapped_column(ForeignKey("cooldowns.id"))
    resonator_id: Mapped[int] = mapped_column(ForeignKey("resonators.id"), index=True)
    created_at: Mapped[datetime] = mapped_column(default=now)

    key: Mapped[str]
    run_checksums: Mapped[list[str]]
    validation_fraction: Mapped[float]
    weights_key: Mapped[str]
    start: Mapped[Start]
    start_calibration_id: Mapped[int | None] = mapped_column(ForeignKey("calibrations.id"))
    start_prior_id: Mapped[int | None] = mapped_column(ForeignKey("priors.id"))
    # Set for an adapter; a model with full weights of its own has none.
    backbone_id: Mapped[int | None] = mapped_column(ForeignKey("priors.id"))
    training: Mapped[dict[str, Any]]

    # On held-out pulses, averaged over the lines. R is slope-corrected, except for the paper's `r_kde`.
    r: Mapped[float | None]
    r_error: Mapped[float | None]
    r_kde: Mapped[float | None]
    bias: Mapped[float | None]
    filter_r: Mapped[float | None]
    # The R of a stock board's filter.
    stock_r: Mapped[float | None]
    # The relative standard error of its energies.
    scale_error: Mapped[float | None]
    # The name of the best of its estimators, which `observe` uses unless it is told another.
    estimator: Mapped[str] = mapped_column(server_default="venom")
    # The fields of each `LineScore`, and `filter_r`.
    lines: Mapped[list[dict[str, Any]]]
    # What was mended in its runs, and caveats, a sentence each.
    notes: Mapped[list[str]] = mapped_column(server_default="[]")
    # Of a model trained for a count rate: that `rate_hz`, and as `curve` the fields of each `RatePoint`.
    count_rate: Mapped[dict[str, Any] | None]

    decision: Mapped[Decision]
    decision_reason: Mapped[str]
    # Its model and its MLflow version have been deleted; the row stays as history.
    pruned: Mapped[bool] = mapped_column(default=False)


class StoredModel(Base):
    """The encoded `Calibrated`. It has a table of its own to keep listings from paging through it."""

    __tablename__ = "stored_models"

    calibration_id: Mapped[int] = mapped_column(ForeignKey("calibrations.id"), primary_key=True)
    content: Mapped[bytes]


class Deployment(Base):
    """One resonator in one cooldown: its last outcome and its deployed model."""

    __tablename__ = "standings"

    cooldown_id: Mapped[int] = mapped_column(ForeignKey("cooldowns.id"), primary_key=True)
    resonator_id: Mapped[int] = mapped_column(ForeignKey("resonators.id"), primary_key=True, index=True)
    outcome_id: Mapped[int] = mapped_column(ForeignKey("outcomes.id"))
    calibration_id: Mapped[int | None] = mapped_column(ForeignKey("calibrations.id"))
    pinned: Mapped[bool] = mapped_column(default=False)
    # Full weights to deploy in place of the adapter if the board has space, and the share of R at stake.
    reserve_id: Mapped[int | None] = mapped_column(ForeignKey("calibrations.id"))
    reserve_gain: Mapped[float | None]
    # Changes that MLflow's aliases and tags do not show yet. A count, as more may come while they are sent.
    unpublished: Mapped[int] = mapped_column(default=1, index=True)


def deploy(session: Session, job: Job, deployment: Deployment, calibration_id: int | None) -> Change:
    """Make a calibration, or none, the deployed one."""
    change = Change(
        job_id=job.id,
        resonator_id=deployment.resonator_id,
        before_id=deployment.calibration_id,
        after_id=calibration_id,
    )
    session.add(change)
    deployment.calibration_id = calibration_id
    deployment.reserve_id = deployment.reserve_gain = None
    mark_unpublished(deployment)
    return change


def mark_unpublished(deployment: Deployment) -> None:
    if inspect(deployment).persistent:
        deployment.unpublished = Deployment.unpublished + 1
