"""Runs: the stored records of one resonator from one file."""

from __future__ import annotations

from datetime import datetime
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    ColumnElement,
    Double,
    ForeignKey,
    String,
    Text,
    UniqueConstraint,
    false,
    select,
    union,
)
from sqlalchemy.orm import Mapped, mapped_column, relationship

from ...model.sweep import Loop
from ..store import Kind, Labels, RunRef
from .base import Base, Dated, now
from .detectors import NAME_LENGTH, Cooldown, Resonator, Tone


class Run(Dated, Base):
    __tablename__ = "runs"
    __table_args__ = (UniqueConstraint("cooldown_id", "resonator_id", "checksum"),)

    id: Mapped[int] = mapped_column(primary_key=True)
    cooldown_id: Mapped[int] = mapped_column(ForeignKey("cooldowns.id"))
    resonator_id: Mapped[int] = mapped_column(ForeignKey("resonators.id"), index=True)
    kind: Mapped[Kind]

    # SHA-256 of all that a calibration reads (samples, energies, mask, timing), and of the samples alone.
    checksum: Mapped[str] = mapped_column(String(64))
    traces_checksum: Mapped[str] = mapped_column(String(64))
    # A Zarr group, relative to the pulse store, and where in it the run starts. Empty if it has no records.
    path: Mapped[str] = mapped_column(String(200))
    first_record: Mapped[int] = mapped_column(BigInteger)
    records: Mapped[int]
    samples: Mapped[int]
    signals: Mapped[int]
    sample_rate_hz: Mapped[float] = mapped_column(Double)
    trigger_index: Mapped[int | None]

    lines_ev: Mapped[list[float]] = mapped_column(JSON, default=list)
    labels: Mapped[Labels] = mapped_column(default=Labels.GIVEN)
    labels_detail: Mapped[str] = mapped_column(Text, default="")

    source: Mapped[str] = mapped_column(Text)
    source_format: Mapped[str] = mapped_column(String(40))
    # The resonator's ID in the manifest; see `Tone.listed_as`.
    listed_as: Mapped[str] = mapped_column(String(NAME_LENGTH))
    # Common to the runs of one ingest.
    ingested_at: Mapped[datetime] = mapped_column(default=now)
    # Kept, but no longer used for calibration.
    superseded: Mapped[bool] = mapped_column(default=False)
    # Two causes of that. It is sound but there are later lasers, so it serves only data of its own time.
    earlier: Mapped[bool] = mapped_column(server_default=false())
    # Or a person has left it out.
    left_out: Mapped[bool] = mapped_column(server_default=false())

    # Of a sweep, which has no records: the fields of its `Loop`, with [I, Q] for a complex one.
    loop: Mapped[dict[str, Any] | None] = mapped_column(JSON(none_as_null=True))
    # The settings of a Gen3 board's down-converter, where the manifest gives them.
    rotation_rad: Mapped[float | None]
    centre_i: Mapped[float | None]
    centre_q: Mapped[float | None]

    cooldown: Mapped[Cooldown] = relationship()
    resonator: Mapped[Resonator] = relationship()

    @property
    def ref(self) -> RunRef:
        return RunRef(
            kind=self.kind,
            checksum=self.checksum,
            path=self.path,
            first_record=self.first_record,
            records=self.records,
            samples=self.samples,
            signals=self.signals,
            sample_rate_hz=self.sample_rate_hz,
            trigger_index=self.trigger_index,
            labels=self.labels,
            labels_detail=self.labels_detail,
            source=self.source,
            start_unix_s=self.start_unix_s,
            end_unix_s=self.end_unix_s,
            loop=_loop_from(self.loop) if self.loop else None,
            source_format=self.source_format,
            rotation_rad=self.rotation_rad,
            centre_i=self.centre_i,
            centre_q=self.centre_q,
        )


def loop_column(loop: Loop) -> dict[str, Any]:
    return {key: [v.real, v.imag] if isinstance(v, complex) else v for key, v in vars(loop).items()}


def _loop_from(column: dict[str, Any]) -> Loop:
    fields: dict[str, Any] = {key: complex(*v) if isinstance(v, list) else v for key, v in column.items()}
    return Loop(**fields)


def in_cooldown(cooldown: Cooldown) -> ColumnElement[bool]:
    """Condition on `Resonator`: it has a run, or a tone that is played, in this cooldown."""
    return Resonator.id.in_(
        union(
            select(Run.resonator_id).where(Run.cooldown_id == cooldown.id),
            select(Tone.resonator_id).where(Tone.cooldown_id == cooldown.id, Tone.channel.is_not(None)),
        )
    )
