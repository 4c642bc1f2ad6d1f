"""The pulse store."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum


class Kind(StrEnum):
    PULSES = "pulses"
    NOISE = "noise"


class Labels(StrEnum):
    GIVEN = "given"
    INFERRED = "inferred"
    UNRESOLVED = "unresolved"
    NONE = "none"


@dataclass(frozen=True, slots=True)
class RunRef:
    kind: Kind
    checksum: str
    path: str
    first_record: int
    records: int
    samples: int
    signals: int
    sample_rate_hz: float
    trigger_index: int | None
    labels: Labels
    labels_detail: str
    source: str
