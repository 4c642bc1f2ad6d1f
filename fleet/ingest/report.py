"""What an ingest understood and did."""

from dataclasses import dataclass

from ...model.labelling.spectrum import Spectrum
from ..store import Kind, Labels


@dataclass(frozen=True, slots=True)
class IngestedRun:
    resonator: str
    file: str
    format: str
    kind: Kind
    records: int
    samples: int
    signals: int
    sample_rate_hz: float
    trigger_index: int | None
    lines_ev: tuple[float, ...]
    labels: Labels
    labelled: int  # records that have an energy
    new: bool  # false if the store held it already
    notes: tuple[str, ...]
    repaired: bool = False  # its stored copy was damaged, and has been replaced
    spectrum: Spectrum | None = None  # of a mixed run


@dataclass(frozen=True)
class IngestReport:
    array: str
    cooldown: int
    dry_run: bool
    runs: list[IngestedRun]
    superseded: int  # earlier runs that calibrations will no longer use
    notes: list[str]

    @property
    def added(self) -> int:
        return sum(run.new for run in self.runs)

    @property
    def already_stored(self) -> int:
        return len(self.runs) - self.added - self.repaired

    @property
    def repaired(self) -> int:
        return sum(run.repaired for run in self.runs)

    @property
    def records(self) -> int:
        """In the runs that were added."""
        return sum(run.records for run in self.runs if run.new)

    @property
    def resonators(self) -> list[str]:
        """Those that gained a run."""
        return list(dict.fromkeys(run.resonator for run in self.runs if run.new))
