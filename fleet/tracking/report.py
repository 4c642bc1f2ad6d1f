"""What an import of frequency lists found."""

from dataclasses import dataclass
from enum import StrEnum


class Verdict(StrEnum):
    NAMED = "named"  # not matched: the ID is taken as the resonator's name
    MATCHED = "matched"
    AMBIGUOUS = "ambiguous"  # tied to the likeliest resonator, which is not much likelier than another
    OVERRIDDEN = "overridden"
    NEW = "new"
    LOST = "lost"  # a resonator of the earlier cooldown that no tone matches


@dataclass(frozen=True, slots=True)
class ToneVerdict:
    feedline: str | None
    listed_as: str | None
    resonator: str
    verdict: Verdict
    frequency_hz: float | None
    earlier_hz: float | None = None
    residual_hz: float | None = None  # from where the smooth shift puts the resonator
    rival: str | None = None  # the resonator that an ambiguous tone could also be


@dataclass(frozen=True)
class FeedlineReport:
    feedline: str | None
    tones: int
    played: int
    counts: dict[Verdict, int]
    earlier_cooldown: int | None = None
    shift_hz: tuple[float, float] | None = None  # at the lowest and at the highest tone
    scatter_hz: float | None = None


@dataclass(frozen=True)
class TonesReport:
    array: str
    cooldown: int
    dry_run: bool
    feedlines: list[FeedlineReport]
    tones: list[ToneVerdict]
    notes: list[str]
