"""The one kind of test that runs, files and drift are put to, and the limits that a scientist may set."""

import math
from dataclasses import dataclass

from ..flags import PhotonFlag


@dataclass(frozen=True)
class Limits:
    """When a calibration or a group of photons is refused."""

    # How far a line may be left wrong, as a share of its FWHM, after all that can be corrected has been.
    error_widths: float = 0.2
    sigmas: float = 4.0  # how many of its own errors a finding must exceed, so that chance seldom gives one
    gain_wander: float = 0.01  # the RMS change of a healthy resonator's response from one run to the next
    detuning_linewidths: float = 0.3  # how far the tone is followed
    offset_heights: float = 0.5  # how far the baseline may move by itself, in heights of the mean pulse


USUAL_LIMITS = Limits()


@dataclass(frozen=True)
class Verdict:
    """An effect that is held against its own error, and against the least that would matter."""

    cause: str  # in the same words wherever it is found
    figures: str = ""
    flag: PhotonFlag | None = None  # for all the photons that it is about
    effect: float = math.inf
    error: float = 0.0
    least: float = 1.0

    def severity(self, sigmas: float) -> float:
        """The effect as a multiple of what it is allowed. The verdict stands above 1."""
        return self.effect / max(self.least, sigmas * self.error, 1e-12)

    def __str__(self) -> str:
        return f"{self.cause}: {self.figures}" if self.figures else self.cause
