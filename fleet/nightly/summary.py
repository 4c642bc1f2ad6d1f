"""What a night did, for a script and for a person."""

from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from pathlib import Path

from pydantic import TypeAdapter

from ..catalog.base import now
from ..catalog.summary import Tally
from ..errors import cooldown_name
from ..staging import staged_file
from .inbox import Arrival, Receipt
from .plan import Cause

SUMMARY_FILE = "summary.json"


class Ending(StrEnum):
    OK = "ok"
    INCOMPLETE = "incomplete"
    """Every step ran, but a manifest was refused, a model is stale, a resonator is in error, or none is
    calibrated."""
    FAILED = "failed"


class Result(StrEnum):
    DEPLOYED = "deployed"
    REFUSED = "refused"
    FLAGGED = "flagged"
    ERROR = "error"
    UNCHANGED = "unchanged"
    DEFERRED = "deferred"


@dataclass(frozen=True)
class Retrained:
    id: str
    cause: Cause
    detail: str
    result: Result
    reason: str


@dataclass
class NightSummary:
    status: Ending = Ending.OK
    headline: str = ""
    array: str | None = None
    cooldown: int | None = None
    started_at: datetime = field(default_factory=now)
    finished_at: datetime | None = None
    failures: list[str] = field(default_factory=list)  # of whole steps
    manifests: list[Arrival] = field(default_factory=list)
    measured: int = 0
    drifted: int = 0  # of those, whether or not they could be retrained
    unmeasurable: dict[str, str] = field(default_factory=dict)  # by resonator: an error of software or I/O
    needs_attention: dict[str, str] = field(default_factory=dict)  # why its deployed model is stale
    superseded_runs: int = 0
    job_id: int | None = None
    retrained: list[Retrained] = field(default_factory=list)  # worst first
    resonators: Tally | None = None  # where the whole cooldown stands afterwards
    export: Path | None = None  # the first of `exports`
    exports: dict[str, Path] = field(default_factory=dict)  # by target
    exported: bool = False  # tonight, as something had changed
    report: Path | None = None
    file: Path | None = None

    def conclude(self) -> None:
        tally = self.resonators
        bad = sum(arrival.state in (Receipt.REFUSED, Receipt.STALLED) for arrival in self.manifests)
        if self.failures:
            self.status = Ending.FAILED
        elif (
            bad
            or self.unmeasurable
            or self.needs_attention
            or (tally and (tally.errors or not tally.calibrated))
        ):
            self.status = Ending.INCOMPLETE
        results = [item.result for item in self.retrained]
        counts = {
            "manifests ingested": sum(arrival.state == Receipt.INGESTED for arrival in self.manifests),
            "manifests still arriving": sum(arrival.state == Receipt.WAITING for arrival in self.manifests),
            "manifests refused or stalled": bad,
            "checked for drift": self.measured,
            "drifted": self.drifted,
            "deployed": results.count(Result.DEPLOYED),
            "refused by the gate": results.count(Result.REFUSED),
            "flagged": results.count(Result.FLAGGED),
            "left for the next night": results.count(Result.DEFERRED),
            "left with a stale model": len(self.needs_attention),
            "in error": len(self.unmeasurable) + (tally.errors if tally else 0),
        }
        news = [f"{what} {count:,}" for what, count in counts.items() if count]
        place = "" if self.cooldown is None else f" for {cooldown_name(self.cooldown, self.array)}"
        words = ", ".join(news) or ("nothing done" if self.failures else "nothing new")
        self.headline = f"Nightly run {self.status}{place}: {words}."
        self.finished_at = self.finished_at or now()

    def json(self) -> bytes:
        return TypeAdapter(NightSummary).dump_json(self, indent=2) + b"\n"

    def write(self, folder: Path) -> None:
        """As the latest summary, and among all of them."""
        self.file = folder / "summaries" / f"{self.started_at:%Y-%m-%dT%H%M%S.%f}Z.json"
        self.file.parent.mkdir(parents=True, exist_ok=True)
        for file in (self.file, folder / SUMMARY_FILE):
            with staged_file(file) as staged:
                staged.write_bytes(self.json())
