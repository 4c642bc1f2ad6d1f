"""Why a resonator could not be calibrated, and what to do about it."""

from dataclasses import dataclass
from enum import StrEnum

# A note that gives its own advice, however many resonators share it.
PILED_UP = "its laser runs have pile-up, which a dimmer source would avoid"


class Reason(StrEnum):
    """A verdict on a detector or its data. Faults of software or I/O are exceptions instead."""

    NO_PULSES = "no_pulses"
    NO_LABELS = "no_labels"
    TOO_FEW_PULSES = "too_few_pulses"
    ONE_LINE = "one_line"
    LINES_NOT_SEPARATED = "lines_not_separated"
    NON_MONOTONIC = "non_monotonic"
    SATURATED = "saturated"
    PILE_UP = "pile_up"
    UNUSABLE_RECORDS = "unusable_records"
    POOR_MODEL = "poor_model"
    DARK_RUN = "dark_run"
    WRONG_LINE = "wrong_line"
    RUNS_DIFFER = "runs_differ"
    MIXED_LINE = "mixed_line"

    @property
    def advice(self) -> str:
        return _ADVICE[self]

    @property
    def can_be_accepted(self) -> bool:
        """Whether a model can be trained in spite of it, as for every verdict on single runs."""
        return self in (Reason.DARK_RUN, Reason.WRONG_LINE, Reason.RUNS_DIFFER, Reason.MIXED_LINE)


_ADVICE = {
    Reason.NO_PULSES: "Check that the tone sits on the resonance and that light reaches the pixel.",
    Reason.NO_LABELS: "Give each run's wavelength_nm or energy_ev in the manifest.",
    Reason.TOO_FEW_PULSES: "Expose for longer: a calibration needs 50 labelled pulses, and likes 300 a line.",
    Reason.ONE_LINE: "Record a second line: one energy cannot fix an energy scale.",
    Reason.LINES_NOT_SEPARATED: "Check the tone's frequency and power, or use lines that lie further apart.",
    Reason.NON_MONOTONIC: "Check the wavelength of each run, and that the tone did not move between runs.",
    Reason.SATURATED: "Lower the gain ahead of the converter, or leave out the most energetic line.",
    Reason.PILE_UP: "Dim the source. If the rate stays high in the dark, the pixel is hot: mask it.",
    Reason.UNUSABLE_RECORDS: "Record every run with one length and trigger, with samples either side.",
    Reason.POOR_MODEL: "Look at this resonator's pulses, then try more of them or a longer recipe.",
    Reason.DARK_RUN: "Check that the laser was on and the trigger above the noise, and take that run again.",
    Reason.WRONG_LINE: "Check that run's wavelength in the manifest, and which laser was on. Then correct it "
    "with `ingest --replace`, or take the run again.",
    Reason.RUNS_DIFFER: "Take every run with the same attenuation, tone, cables and sample rate.",
    Reason.MIXED_LINE: "Look for a second laser, stray light or a gain that jumped, and take that run again.",
}


@dataclass(frozen=True)
class Flagged:
    reason: Reason
    detail: str
    run: str | None = None  # the one that is suspected, by a name that all resonators share: "1310 nm"
