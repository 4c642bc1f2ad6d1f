"""What is deployed for one resonator: raw records in, energies out."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..crowding.stream import Found, RecordLayout, TailRecords
from ..crowding.tails import Tails
from ..flags import FLAG, PhotonFlag
from ..following.operating_point import OperatingPoint
from ..front_end.onset import measure_onset
from ..front_end.screen import Screen
from ..front_end.windows import FrontEnd
from ..network.backend import evaluate
from ..network.weights import QuantisedWeights, Weights
from ..pulses import RATE_TOLERANCE, Pulses
from .candidates import Candidates, Finder
from .crowded import CrowdedFinder
from .lone import LoneFinder
from .record_checks import RecordChecks
from .rows import Prediction, photon_rows, prediction_of
from .rules import Photons, apply_rules
from .trigger import Trigger

KNOTS = 16

_RECORDS_AT_ONCE = 4096
_ONSET_TOLERANCE = 0.5  # samples
_TRIED, _SOME_FIT = 256, 0.05  # records, and a share of them
_SLIGHT = 1 / 8  # of what is read after the trigger: realigning can fill in that much


@dataclass(frozen=True)
class EnergyScale:
    """From the network's outputs (μ, log σ²) to electronvolts. Each value is exactly a float32.

    energy = e + table(e), with e = constant + linear · μ + quadratic · μ²
    sigma = sigma_ev · exp(clip(log σ²) / 2)
    """

    constant_ev: float
    linear_ev: float
    quadratic_ev: float
    sigma_ev: float
    log_variance_floor: float
    log_variance_ceiling: float
    energy_min_ev: float  # the calibrated range
    energy_max_ev: float
    # Corrections at even steps over that range, each exactly a float16. Straight between them, level beyond.
    table_ev: tuple[float, ...] = (0.0,) * KNOTS

    @property
    def range_ev(self) -> tuple[float, float]:
        return self.energy_min_ev, self.energy_max_ev

    def energy(self, outputs: np.ndarray) -> np.ndarray:
        mu = outputs[:, 0].astype(np.float64)
        energy_ev = self.constant_ev + mu * (self.linear_ev + mu * self.quadratic_ev)
        return energy_ev + np.interp(energy_ev, np.linspace(*self.range_ev, KNOTS), self.table_ev)

    def flags(self, energy_ev: np.ndarray) -> np.ndarray:
        return (energy_ev != energy_ev.clip(*self.range_ev)) * FLAG(PhotonFlag.OUT_OF_RANGE)

    def sigma(self, outputs: np.ndarray) -> np.ndarray:
        log_variance = (
            outputs[:, 1].astype(np.float64).clip(self.log_variance_floor, self.log_variance_ceiling)
        )
        return self.sigma_ev * np.exp(log_variance / 2)

    def prediction(self, outputs: np.ndarray, flag: np.ndarray) -> Prediction:
        energy_ev = self.energy(outputs)
        return Prediction(energy_ev, self.sigma(outputs), flag | self.flags(energy_ev))


@dataclass(frozen=True)
class Estimator:
    front_end: FrontEnd
    weights: QuantisedWeights
    scale: EnergyScale
    screen: Screen
    checks: RecordChecks | None = None  # None in a model of format 1
    # Of a model trained for a count rate. Its network reads their windows, and their flags are its photons'.
    tails: Tails | None = None
    operating_point: OperatingPoint | None = None  # None in an image, and in a model of format 1 or 2

    def predict(self, traces: np.ndarray) -> Prediction:
        """Records are (records, samples, signals). Raises ValueError where they do not suit the model.

        Each is measured as it is and judged alone, as in firmware. A `Meter` also follows their drift.
        """
        self.check_records(traces)
        finder, parts = self.finder(), []
        for start in range(0, len(traces), _RECORDS_AT_ONCE):
            found = finder.records(traces[start : start + _RECORDS_AT_ONCE])
            parts.append(photon_rows(len(found.rows), **vars(self.measure(found)))[found.rows["primary"]])
        return prediction_of(parts)

    def finder(self, trigger: Trigger | None = None) -> Finder:
        """The network's front end. Records need no `trigger`."""
        return (
            CrowdedFinder(self.front_end, self.tails) if self.tails else LoneFinder(self.front_end, trigger)
        )

    def measure(self, found: Candidates) -> Prediction:
        assert found.windows is not None
        outputs, screened = evaluate(self._network, found.windows), None
        if self.tails and found.edges is not None:
            outputs, screened = self.tails.corrected(outputs, found.edges)
        energy_ev = self.scale.energy(outputs)
        return Prediction(energy_ev, self.scale.sigma(outputs), self.flags(found, energy_ev, screened))

    def flags(
        self, found: Candidates, energy_ev: np.ndarray, screened: np.ndarray | None = None
    ) -> np.ndarray:
        """`screened` holds the flags of a front end other than that for lone pulses."""
        if screened is None:
            assert found.lone
            screened = self.screen.flags(found.lone.windows, found.lone.front_end)
        return apply_rules(
            Photons(found, energy_ev, self.scale.range_ev, self.checks, bool(self.operating_point)), screened
        )

    @cached_property
    def _network(self) -> Weights:
        return self.weights.dequantise()

    def found_in(self, traces: np.ndarray) -> Found:
        """What the front end of `tails` finds in these records."""
        assert self.tails
        self.check_records(traces)
        return TailRecords(self.tails.front_end, RecordLayout.of(self.front_end)).find(traces)

    def on_tails(self, found: Found) -> Prediction:
        return self.measure(Candidates(photon_rows(len(found.edges)), found.windows, edges=found.edges))

    def check_records(self, traces: np.ndarray) -> None:
        """Raises ValueError for records that are too short, or not finite."""
        self.front_end.span(traces)
        if traces.dtype.kind == "f" and not (finite := np.isfinite(traces).all(axis=(1, 2))).all():
            raise ValueError(f"record {np.argmin(finite)} holds NaN or infinite samples")

    def lateness(self, traces: np.ndarray, trigger_index: int | None = None) -> int:
        """By how many samples these records' pulses begin later than the calibration's did.

        `trigger_index` is what their file declares. It is believed unless the pulses show otherwise.
        """
        front_end, geometry, checks = self.front_end, self.front_end.geometry, self.checks
        at, declared = front_end.trigger_index, 0
        if checks:
            first, last = at + checks.first_onset, at + checks.last_onset
            if trigger_index is not None and math.isfinite(checks.declared_trigger):
                declared = round(trigger_index - at - checks.declared_trigger)
        else:
            # The trigger is the onset rounded up, unless short records had no room for that.
            cramped = at == geometry.before or at + geometry.after == traces.shape[1]
            slack = geometry.lead * geometry.decimation / 2 if cramped else 0.5
            first, last = at - 1 - slack, at + slack
        if (onset := measure_onset(traces, trigger_index)) is None:
            return declared
        tolerance = _ONSET_TOLERANCE + 3 * onset.error
        fitting = (
            late for late in (declared, 0) if first - tolerance <= onset.sample - late <= last + tolerance
        )
        late = next(fitting, round(onset.sample - (first + last) / 2))
        # Piled-up records blur the mean pulse. If some fit where they are, and none could there, they stay.
        if declared == 0 < late and at + geometry.after <= traces.shape[1] < at + late + geometry.after:
            fit = self.predict(traces[:_TRIED]).flag == 0
            return 0 if late > _SLIGHT * (geometry.after - 1) and fit.mean() > _SOME_FIT else late
        return late

    def following(self, pulses: Pulses) -> Self:
        """For records whose pulses begin at another sample. Raises ValueError if it cannot read them."""
        front_end, geometry = self.front_end, self.front_end.geometry
        if not math.isclose(pulses.sample_rate_hz, geometry.sample_rate_hz, rel_tol=RATE_TOLERANCE):
            raise ValueError(f"they are sampled at {pulses.sample_rate_hz:,.0f} Hz")
        trigger_index = front_end.trigger_index + self.lateness(pulses.traces, pulses.trigger_index)
        if trigger_index < geometry.before:
            raise ValueError(f"they have only {trigger_index} samples before the trigger")
        moved = replace(front_end, trigger_index=trigger_index)
        moved.span(pulses.traces[:1])
        return replace(self, front_end=moved)

    def energies(self, traces: np.ndarray) -> np.ndarray:
        """The energies of `predict`, without the work of flagging them."""
        if self.tails:
            return self.predict(traces).energy_ev
        return self.scale.energy(evaluate(self._network, self.front_end.apply(traces).samples))
