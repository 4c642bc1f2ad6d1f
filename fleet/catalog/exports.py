"""Exports: which calibrations went into which firmware image."""

from datetime import datetime
from typing import Any

from sqlalchemy import ForeignKey
from sqlalchemy.orm import Mapped, mapped_column

from .base import Base, now


class Export(Base):
    __tablename__ = "exports"

    id: Mapped[int] = mapped_column(primary_key=True)
    cooldown_id: Mapped[int] = mapped_column(ForeignKey("cooldowns.id"), index=True)
    created_at: Mapped[datetime] = mapped_column(default=now)
    folder: Mapped[str]
    device: Mapped[str]
    # The SHA-256 of manifest.json, which holds those of all the other files.
    checksum: Mapped[str]
    # The fields of each `ExportedBoard`, with `changed_words` in place of its changes.
    boards: Mapped[list[dict[str, Any]]]


class ExportedModel(Base):
    """An enabled channel of an export."""

    __tablename__ = "exported_models"

    export_id: Mapped[int] = mapped_column(ForeignKey("exports.id"), primary_key=True)
    calibration_id: Mapped[int] = mapped_column(ForeignKey("calibrations.id"), primary_key=True, index=True)
    board: Mapped[str]
    channel: Mapped[int]
