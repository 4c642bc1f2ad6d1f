"""Nightly runs, the manifests that they took in, and measurements of drift."""

from datetime import datetime
from enum import StrEnum

from sqlalchemy import JSON, BigInteger, ForeignKey
from sqlalchemy.orm import Mapped, mapped_column

from .base import Base, Dated, now


class Night(Base):
    __tablename__ = "nights"

    id: Mapped[int] = mapped_column(primary_key=True)
    cooldown_id: Mapped[int] = mapped_column(ForeignKey("cooldowns.id"), index=True)
    started_at: Mapped[datetime] = mapped_column(default=now)
    # None while it trains, and for good if it was killed.
    finished_at: Mapped[datetime | None]
    # None if there was nothing to train.
    job_id: Mapped[int | None] = mapped_column(ForeignKey("jobs.id"))


class Delivery(Base):
    """A manifest of the inbox that has been ingested."""

    __tablename__ = "deliveries"

    # Relative to the home folder if it is inside.
    path: Mapped[str] = mapped_column(primary_key=True)
    cooldown_id: Mapped[int] = mapped_column(ForeignKey("cooldowns.id"))
    # The manifest's SHA-256, and the last time that it or a file which it lists had changed.
    checksum: Mapped[str]
    changed_ns: Mapped[int] = mapped_column(BigInteger)


class DriftVerdict(StrEnum):
    STEADY = "steady"
    DRIFTED = "drifted"
    """The measured runs supersede the older ones, and the resonator is retrained on them."""
    NEEDS_RUNS = "needs_runs"
    """Drifted, but the measured runs are not enough for a new model."""
    NEW_LINE = "new_line"
    """Steady, and retrained on all its runs to take in a line that the model has not seen."""
    UNMEASURED = "unmeasured"
    """Too few pulses so far."""


DRIFT_VERDICTS = DriftVerdict.DRIFTED, DriftVerdict.NEEDS_RUNS


class Drift(Dated, Base):
    """One deployed model on pulses that came after it. The figures are those of `drift.Change`."""

    __tablename__ = "drifts"

    id: Mapped[int] = mapped_column(primary_key=True)
    cooldown_id: Mapped[int] = mapped_column(ForeignKey("cooldowns.id"))
    # None if `recalibrate` measured it.
    night_id: Mapped[int | None] = mapped_column(ForeignKey("nights.id"), index=True)
    resonator_id: Mapped[int] = mapped_column(ForeignKey("resonators.id"), index=True)
    calibration_id: Mapped[int] = mapped_column(ForeignKey("calibrations.id"))
    # The runs that were measured, and the newest run that the resonator had.
    run_ids: Mapped[list[int]] = mapped_column(JSON)
    last_run_id: Mapped[int]

    verdict: Mapped[DriftVerdict]
    detail: Mapped[str]
    # The largest figure as a multiple of its limit; above 1 is a drift.
    severity: Mapped[float]
    pulses: Mapped[int]
    gain_shift: Mapped[float | None]
    gain_error: Mapped[float | None]
    r: Mapped[float | None]
    r_ratio: Mapped[float | None]
    operating_point_shift: Mapped[float | None]
