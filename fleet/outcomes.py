"""The words for how a resonator fared, and what to do about it."""

from enum import StrEnum

from ..model.outcome import Reason


class State(StrEnum):
    CALIBRATED = "calibrated"
    FLAGGED = "flagged"
    """A verdict on the detector or its data. Real arrays have many."""
    ERROR = "error"
    """A fault of software or I/O. The next job tries again."""
    PENDING = "pending"


class Decision(StrEnum):
    """What the gate made of a new calibration."""

    DEPLOYED = "deployed"
    REFUSED = "refused"
    RESERVE = "reserve"
    """Full weights that wait for space beside a shared backbone."""
    EARLIER = "earlier"
    """Trained on lasers from before the deployed model's, for the data of that time."""
    WITHHELD = "withheld"
    """Trained in spite of a flag, for a person to accept."""


class Start(StrEnum):
    """Where training began."""

    OWN = "own"
    PRIOR = "prior"
    BACKBONE = "backbone"
    COLD = "cold"


class Fault(StrEnum):
    """Why a resonator is in error."""

    BAD_DATA = "bad_data"
    IO = "io_error"
    WORKER_LOST = "worker_lost"
    SOFTWARE = "software_error"


class Withheld(StrEnum):
    """Why a resonator that could be trained is flagged all the same."""

    FAILED_GATE = "failed_gate"
    MASKED = "masked"
    ROLLED_BACK = "rolled_back"


_ADVICE: dict[str, str] = {
    Withheld.FAILED_GATE: "Its model missed the gate's limits. Look at its pulses in the report, and take "
    "more of them or try `--recipe paper`.",
    Withheld.MASKED: "It was masked by hand. `venom-fleet unmask` brings it back.",
    Withheld.ROLLED_BACK: "Its only model was rolled back. `venom-fleet recalibrate --force` trains another.",
    Fault.BAD_DATA: "Its stored data cannot be read. Run `venom-fleet doctor`.",
    Fault.IO: "Check the pulse store's disk or mount, then recalibrate again.",
    Fault.WORKER_LOST: "Its worker kept dying, most often for lack of memory. Set fewer `workers`, then "
    "recalibrate again.",
    Fault.SOFTWARE: "This is a bug. Please report it with the output of `venom-fleet history --json`.",
    **{reason: reason.advice for reason in Reason},
}
REASONS = sorted(_ADVICE)
ACCEPT_ADVICE = "If its runs are right, `venom-fleet accept` deploys its model all the same."
STALE_ADVICE = (
    "A stale model may give wrong energies. Record every line again and recalibrate, or take its resonator "
    "out of use with `venom-fleet mask`."
)


def advice(reason: str | None) -> str | None:
    """What a person can do about a flag or an error."""
    return _ADVICE.get(reason or "")


def shown_state(
    last: State | None, reason: str | None, masked: bool, deployed: bool
) -> tuple[State, str | None]:
    """A resonator's state and reason: its last outcome, unless a person has since overruled that."""
    if masked:
        return State.FLAGGED, Withheld.MASKED
    if reason == Withheld.FAILED_GATE and deployed:
        return State.CALIBRATED, None
    if last == State.CALIBRATED and not deployed:
        return State.FLAGGED, Withheld.ROLLED_BACK
    return last or State.PENDING, reason
