"""What is deployed for one resonator: raw records in, energies out."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..front_end.onset import measure_onset
from ..front_end.screen import PhotonFlag, Screen
from ..front_end.windows import FrontEnd
from ..network.backend import evaluate
from ..network.weights import QuantisedWeights
from ..pulses import Pulses

_RECORDS_AT_ONCE = 4096


@dataclass(frozen=True)
class EnergyScale:
    """From the network's outputs (μ, log σ²) to electronvolts. Each value is exactly a float32.

    energy = constant + linear · μ + quadratic · μ²;  sigma = sigma_ev · exp(clip(log σ²) / 2)
    """

    constant_ev: float
    linear_ev: float
    quadratic_ev: float
    sigma_ev: float
    log_variance_floor: float
    log_variance_ceiling: float
    energy_min_ev: float  # the calibrated range
    energy_max_ev: float

    def energy(self, outputs: np.ndarray) -> np.ndarray:
        mu = outputs[:, 0].astype(np.float64)
        return self.constant_ev + mu * (self.linear_ev + mu * self.quadratic_ev)

    def sigma(self, outputs: np.ndarray) -> np.ndarray:
        log_variance = (
            outputs[:, 1].astype(np.float64).clip(self.log_variance_floor, self.log_variance_ceiling)
        )
        return self.sigma_ev * np.exp(log_variance / 2)


@dataclass(frozen=True)
class Prediction:
    energy_ev: np.ndarray
    sigma_ev: np.ndarray
    flag: np.ndarray  # a `PhotonFlag` for each record, as uint8


@dataclass(frozen=True)
class Estimator:
    front_end: FrontEnd
    weights: QuantisedWeights
    scale: EnergyScale
    screen: Screen

    def predict(self, traces: np.ndarray) -> Prediction:
        """Records are (records, samples, signals). Raises ValueError where they do not suit the model."""
        weights = self.weights.dequantise()
        outputs, flag = np.empty((len(traces), 2), np.float32), np.empty(len(traces), np.uint8)
        for start in range(0, len(traces), _RECORDS_AT_ONCE):
            part = slice(start, start + _RECORDS_AT_ONCE)
            windows = self.front_end.apply(traces[part])
            finite = np.isfinite(windows.samples).all(axis=(1, 2))
            if not finite.all():
                raise ValueError(f"record {start + np.argmin(finite)} holds NaN or infinite samples")
            outputs[part] = evaluate(weights, windows.samples)
            flag[part] = self.screen.flags(windows, self.front_end)
        energy_ev = self.scale.energy(outputs)
        outside = (energy_ev < self.scale.energy_min_ev) | (energy_ev > self.scale.energy_max_ev)
        flag[outside] |= np.uint8(PhotonFlag.OUT_OF_RANGE)
        return Prediction(energy_ev, self.scale.sigma(outputs), flag)

    def following(self, pulses: Pulses) -> Self:
        """For records whose pulses begin at another sample. Raises ValueError if it cannot read them."""
        front_end, geometry = self.front_end, self.front_end.geometry
        if not math.isclose(pulses.sample_rate_hz, geometry.sample_rate_hz, rel_tol=1e-6):
            raise ValueError(f"they are sampled at {pulses.sample_rate_hz:,.0f} Hz")
        onset = measure_onset(pulses.traces, pulses.trigger_index)
        shift = 0 if onset is None else round(onset.sample + 0.5 - front_end.trigger_index)
        trigger_index = front_end.trigger_index + (shift if abs(shift) > 1 else 0)
        if trigger_index < geometry.before:
            raise ValueError(f"they have only {trigger_index} samples before the trigger")
        moved = replace(front_end, trigger_index=trigger_index)
        moved.span(pulses.traces[:1])
        return replace(self, front_end=moved)

    def energies(self, traces: np.ndarray) -> np.ndarray:
        """The energies of `predict`, without the work of flagging them."""
        return self.scale.energy(evaluate(self.weights.dequantise(), self.front_end.apply(traces).samples))
