"""What names a stored run: its place, its shape and its checksum."""

import hashlib
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from ...model.sweep import Loop

FORMAT_VERSION = 1
VERSION_ATTRIBUTE = "venom_fleet_pulse_store"


class Kind(StrEnum):
    PULSES = "pulses"
    NOISE = "noise"
    SWEEP = "sweep"  # It has no records. The catalog keeps the loop that was fitted to it.


class Labels(StrEnum):
    """Where a run's energies come from."""

    GIVEN = "given"
    INFERRED = "inferred"  # from the peaks of a mixed run
    UNRESOLVED = "unresolved"  # a mixed run whose lines could not be told apart
    NONE = "none"


@dataclass(frozen=True)
class RunRef:
    """All that a worker needs to load and check one run, without the catalog."""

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
    start_unix_s: float | None = None
    end_unix_s: float | None = None
    loop: Loop | None = None  # of a sweep
    source_format: str = ""
    # How Gen3's down-converter was set, where the manifest says.
    rotation_rad: float | None = None
    centre_i: float | None = None
    centre_q: float | None = None


class TracesChecksum:
    """SHA-256 of the type and shape of a record, then of every sample, however they are cut into blocks."""

    def __init__(self) -> None:
        self._digest, self._described = hashlib.sha256(), False

    def add(self, block: np.ndarray) -> None:
        little_endian = np.ascontiguousarray(block, block.dtype.newbyteorder("<"))
        if not self._described:
            self._digest.update(f"{little_endian.dtype.str} {block.shape[1]} {block.shape[2]}\n".encode())
            self._described = True
        self._digest.update(little_endian.data)

    def hexdigest(self) -> str:
        return self._digest.hexdigest()


def run_checksum(
    traces: str,
    kind: Kind,
    sample_rate_hz: float,
    trigger_index: int | None,
    energy_ev: np.ndarray,
    mask: np.ndarray,
) -> str:
    """SHA-256 of everything that a calibration reads from a run; `traces` is its `TracesChecksum`."""
    digest = hashlib.sha256(f"{traces} {kind} {float(sample_rate_hz)!r} {trigger_index}\n".encode())
    # A NaN has many bit patterns.
    digest.update(np.nan_to_num(energy_ev, nan=0.0).astype("<f8").data)
    digest.update(mask.astype(np.uint8).data)
    return digest.hexdigest()
