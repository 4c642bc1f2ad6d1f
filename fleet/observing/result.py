"""What an observation gave, and all that it was made from."""

import json
from dataclasses import dataclass, field
from enum import StrEnum
from importlib.metadata import version
from pathlib import Path
from typing import Any

PROVENANCE_KEY = "venom_fleet"
_FORMAT_VERSION = 1


class Use(StrEnum):
    """What became of a resonator's data."""

    OBSERVED = "observed"
    FLAGGED = "flagged"
    """Its calibration ended in a verdict on the detector, and left no model."""
    MASKED = "masked"
    FAILED = "failed"
    """It has no model for another cause, or none of its files could be used."""


@dataclass(frozen=True)
class ObservedResonator:
    id: str
    state: Use = Use.OBSERVED
    photons: int = 0
    kept: int = 0  # those with flag 0
    exposure_s: float = 0.0  # its good times, less the observation's coincidences
    pixel_x: float | None = None  # None unless the beam map has placed it
    pixel_y: float | None = None
    feedline: str | None = None
    frequency_hz: float | None = None
    r: float | None = None  # at its calibration
    model_name: str | None = None
    model_version: int | None = None
    model_uid: str | None = None  # of the calibration in the catalog; None for an image's
    estimator: str | None = None  # that gave its energies
    scale_error: float | None = None  # the standard error of its energy scale, as a share of the energy
    # Each that was used, with its uid, version, start_unix_s, end_unix_s and gain.
    calibrations: list[dict[str, Any]] = field(default_factory=list)
    hours_from_calibration: float | None = None  # the farthest that its data are from the nearest of those
    stale: bool = False
    mismatched: bool = False  # some of its data were not taken as its calibration's were
    # Each is a cause in the same words for every resonator, then perhaps a colon and its own details.
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    good_times_s: list[list[float]] = field(default_factory=list)  # the starts and stops of its recording


@dataclass(frozen=True)
class Crosstalk:
    neighbours: str  # `pixel` or `frequency`
    pairs: int
    share: float  # of a resonator's pulses that come with one in a given neighbour, beyond chance
    error: float


@dataclass(frozen=True)
class ObservedFile:
    file: str  # as the manifest names it, which is also the photons' `file`
    sha256: dict[str, str]  # of it and its side-cars by name, or of each file in a Zarr folder
    bytes: int


@dataclass(frozen=True)
class Observation:
    array: str
    cooldown: int
    estimator: str
    image_sha256: str | None  # of the image's manifest
    manifest: Path
    manifest_sha256: str
    start_unix_s: float | None  # from which `time_s` counts; None if no file says when it began
    duration_s: float
    photons: int
    kept: int
    complete: bool  # there are no `problems`
    problems: list[str]  # photons are missing or in doubt
    notes: list[str]
    resonators: list[ObservedResonator]
    inputs: list[ObservedFile]
    resumed: int = 0  # files that an interrupted run had already measured
    out: list[Path] = field(default_factory=list)  # several only for a long observation in HDF5
    quick_look: Path | None = None
    responses: list[Path] = field(default_factory=list)  # each with its spectrum beside it
    coincidences_s: list[list[float]] = field(default_factory=list)  # the starts and stops of cosmic rays
    crosstalk: list[Crosstalk] = field(default_factory=list)

    def provenance(self) -> str:
        """As JSON, which is the same however the work was shared out or interrupted."""
        fields = {
            k: v for k, v in vars(self).items() if k not in ("resumed", "out", "quick_look", "responses")
        }
        release = {"format_version": _FORMAT_VERSION, "venom_fleet_version": version("venom-fleet")}
        return json.dumps(
            release | fields,
            separators=(",", ":"),
            default=lambda value: str(value) if isinstance(value, Path) else vars(value),
        )
