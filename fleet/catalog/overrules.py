"""What a person has decided in place of the checks, and why."""

from datetime import datetime
from enum import StrEnum

from sqlalchemy import ForeignKey
from sqlalchemy.orm import Mapped, mapped_column

from .base import Base, now


class Action(StrEnum):
    ACCEPTED = "accepted"
    LEFT_OUT = "left_out"
    BROUGHT_BACK = "brought_back"


class Overrule(Base):
    __tablename__ = "overrules"

    id: Mapped[int] = mapped_column(primary_key=True)
    cooldown_id: Mapped[int] = mapped_column(ForeignKey("cooldowns.id"))
    resonator_id: Mapped[int] = mapped_column(ForeignKey("resonators.id"), index=True)
    action: Mapped[Action]
    # The flag that was accepted, or the run's file.
    subject: Mapped[str]
    reason: Mapped[str]
    # The model that was accepted.
    calibration_id: Mapped[int | None] = mapped_column(ForeignKey("calibrations.id"))
    # The resonator's last outcome at the time.
    outcome_id: Mapped[int | None] = mapped_column(ForeignKey("outcomes.id"))
    created_at: Mapped[datetime] = mapped_column(default=now)
