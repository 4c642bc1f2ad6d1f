"""One simulated resonator in one cooldown, and the data that can be taken with it."""

from dataclasses import dataclass, replace
from enum import IntEnum, StrEnum
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..pulses import Pulses
from ..sweep import Sweep
from .presets import Physics, Preset
from .response import Photons, digitise, mixed, transmission
from .wander import STEADY, Wander

# The trigger fires on the rising edge, this long after the photon on average.
_TRIGGER_DELAY_SAMPLES = 1.0
_RUN_DETUNING = 0.001
_RUN_OFFSET = 0.004  # of the off-resonance transmission
_HOT_EVENTS_PER_LIFETIME = 0.4
_HOT_TRIGGER_FRACTION = 0.9
_SWEEP_DWELL_S = 1e-4  # at each frequency


class Health(StrEnum):
    GOOD = "good"
    DEAD = "dead"  # blind: its records hold only noise
    HOT = "hot"  # fires by itself, so that few of its triggers are photons


class _Draw(IntEnum):
    """Keeps apart the random numbers of the things that one seed can ask for."""

    RECORDS = 1
    NOISE = 2
    STREAM = 3
    RUN = 4
    LIGHT = 5
    SWEEP = 6
    WANDER = 7
    ARRAY_WANDER = 8
    NIGHT = 9


@dataclass(frozen=True)
class Records:
    """Triggered records and the truth about them."""

    traces: NDArray[np.int16]  # (records, samples, 2)
    trigger_index: int
    energy_ev: NDArray[np.float64]  # of the event that triggered
    infrared: NDArray[np.bool_]  # a leaked infrared photon triggered in place of the one asked for
    separation_s: NDArray[np.float64]  # from the trigger to a second photon; NaN where there is none

    @property
    def clean(self) -> NDArray[np.bool_]:
        return ~self.infrared & np.isnan(self.separation_s)


@dataclass(frozen=True)
class Stream:
    """Untriggered data and the photons in it."""

    samples: NDArray[np.int16]  # (samples, 2)
    arrival_s: NDArray[np.float64]
    energy_ev: NDArray[np.float64]


@dataclass(frozen=True)
class SimulatedResonator:
    """Every method is a pure function of the resonator and its arguments; vary `seed` for fresh data."""

    preset: Preset
    physics: Physics
    health: Health = Health.GOOD
    identity: tuple[int, ...] = ()  # joins every seed, so that no two resonators share noise
    wander: Wander = STEADY
    array_identity: tuple[int, ...] = ()  # seeds the wander that the whole array shares

    @property
    def far_point(self) -> complex:
        """The truth about the loop's off-resonance point, in the records' counts."""
        return complex(mixed(self.physics, np.ones(1, np.complex128))[0])

    def drifted(
        self,
        gain: float = 1.0,
        detuning: float = 0.0,
        *,
        linewidths: float = 0.0,
        electronic_gain: complex = 1.0,
    ) -> Self:
        """With the response per eV scaled by `gain`, and all of I and Q by `electronic_gain`.

        The resonance moves by `linewidths`, or by `detuning` half linewidths, in a photon's direction.
        """
        physics = replace(
            self.physics,
            detuning_per_ev=self.physics.detuning_per_ev * gain,
            bias_detuning=self.physics.bias_detuning + detuning + 2 * linewidths,
            gain_counts=self.physics.gain_counts * electronic_gain,
            offset_counts=self.physics.offset_counts * electronic_gain,
        )
        return replace(self, physics=physics)

    def sliding(self, gain: float = 1.0, linewidths: float = 0.0) -> Self:
        """Drifting evenly by this much from the start to the end of each run or stream."""
        return replace(
            self, physics=replace(self.physics, gain_slide=gain - 1, detuning_slide=2 * linewidths)
        )

    def driven(self, nonlinearity: float) -> Self:
        """Driven this hard (0.77 bifurcates), with the tone tuned again to the same place on the loop."""
        bias = self.physics.bias_detuning
        if self.physics.nonlinearity:
            raise ValueError("The resonator is already driven.")
        low_power = bias - 2 * nonlinearity / (1 + bias**2)
        return replace(
            self, physics=replace(self.physics, nonlinearity=nonlinearity, bias_detuning=low_power)
        )

    def at(self, hours: float) -> Self:
        """The resonator of dusk as it is `hours` later, with new noise."""
        if not hours:
            return self
        wander, moment = self.wander, (_Draw.NIGHT, round(3600 * hours))
        own = 1 + wander.night_spread * self._rng(_Draw.NIGHT).standard_normal(2)
        gain, linewidths = own * wander.share_of_night(hours) * [wander.night_gain, wander.night_linewidths]
        later = self.drifted(gain=1 + gain, linewidths=linewidths)
        return replace(later, identity=self.identity + moment, array_identity=self.array_identity + moment)

    def in_run(self, run: int, seed: int = 0) -> Self:
        """As found during one run: it has wandered, the mixer's offset has moved, and the noise is new."""
        wander = self.wander
        own = self._rng(_Draw.WANDER, run, seed).standard_normal(2)
        shared = np.random.default_rng([*self.array_identity, run, seed, _Draw.ARRAY_WANDER]).standard_normal(
            3
        )
        detuning, i, q = self._rng(_Draw.RUN, run, seed).standard_normal(3)
        physics = replace(
            self.physics,
            bias_detuning=self.physics.bias_detuning + _RUN_DETUNING * detuning,
            offset_counts=self.physics.offset_counts + _RUN_OFFSET * self.physics.gain_counts * complex(i, q),
        )
        return replace(self, physics=physics, identity=(*self.identity, _Draw.RUN, run, seed)).drifted(
            gain=np.exp(wander.gain * own[0] + wander.array_gain * shared[0]),
            linewidths=wander.linewidths * own[1] + wander.array_linewidths * shared[1],
            electronic_gain=np.exp(wander.electronic_gain * shared[2]),
        )

    def sweep(self, seed: int = 0, *, points: int = 201, linewidths: float = 10, delay_s: float = 0) -> Sweep:
        """A sweep that spans `linewidths` about the tone, through a cable whose delay is `delay_s`."""
        physics = self.physics
        frequency_hz = physics.frequency_hz * (
            1 + np.linspace(-0.5, 0.5, points) * linewidths / physics.quality_factor
        )
        white, tls = np.split(self._rng(_Draw.SWEEP, seed).standard_normal((3, points)), [2])
        # The two-level systems' density is taken at the rate of the steps.
        jitter = physics.tls_noise * (1e3 * _SWEEP_DWELL_S) ** 0.25 / np.sqrt(2 * _SWEEP_DWELL_S) * tls[0]
        noise = abs(physics.gain_counts) * physics.amplifier_noise / np.sqrt(2 * _SWEEP_DWELL_S)
        z = transmission(physics, frequency_hz, delay_s, jitter) + noise * (white[0] + 1j * white[1])
        return Sweep(z, frequency_hz, physics.frequency_hz)

    def records(
        self,
        energy_ev: ArrayLike,
        seed: int = 0,
        *,
        contaminated: bool = False,
        separation_s: ArrayLike | None = None,
        samples: int | None = None,
        trigger_index: int | None = None,
    ) -> Records:
        """One record for each photon energy.

        `contaminated` adds the preset's share of pile-up and infrared leakage. `separation_s` puts a second
        photon of the same energy that long after the first (before it if negative, none if NaN).
        """
        asked_ev = np.array(energy_ev, dtype=np.float64, ndmin=1)
        if asked_ev.ndim != 1 or not np.all(np.isfinite(asked_ev) & (asked_ev >= 0)):
            raise ValueError("energy_ev must hold one finite, non-negative energy for each record.")
        samples, trigger_index = self._layout(samples, trigger_index)
        count, rate_hz = len(asked_ev), self.preset.sample_rate_hz
        timing_rng, stray_rng, detector_rng = self._rng(_Draw.RECORDS, seed).spawn(3)

        jitter = timing_rng.uniform(-0.5, 0.5, count) + timing_rng.normal(
            0, self.physics.jitter_samples, count
        )
        arrival = trigger_index - _TRIGGER_DELAY_SAMPLES + jitter
        infrared = stray_rng.random(count) < contaminated * self.preset.infrared_fraction
        true_ev = np.where(infrared, stray_rng.uniform(*self.preset.infrared_ev, count), asked_ev)
        if self.health is Health.HOT:
            spurious = stray_rng.random(count) < _HOT_TRIGGER_FRACTION
            true_ev = np.where(spurious, self._spurious_ev(count, stray_rng), true_ev)
        if separation_s is None:
            piled = stray_rng.random(count) < contaminated * self.preset.pile_up_fraction
            separation_s = np.where(piled, (stray_rng.uniform(0, samples, count) - arrival) / rate_hz, np.nan)
        separation_s = np.broadcast_to(np.asarray(separation_s, dtype=np.float64), count)

        second = np.flatnonzero(np.isfinite(separation_s))
        photons = Photons(np.arange(count), arrival, true_ev)
        photons += Photons(second, (arrival + separation_s * rate_hz)[second], asked_ev[second])
        traces = self._digitise(photons, (count, samples), detector_rng)
        return Records(traces, trigger_index, true_ev, infrared, separation_s)

    def noise(self, records: int, seed: int = 0, *, samples: int | None = None) -> NDArray[np.int16]:
        """(records, samples, 2) taken with the lasers off."""
        none = Photons(np.empty(0, np.int64), np.empty(0), np.empty(0))
        return self._digitise(none, (records, samples or self.preset.samples), self._rng(_Draw.NOISE, seed))

    def laser_runs(
        self,
        pulses_per_line: int,
        seed: int = 0,
        *,
        contaminated: bool = True,
        noise_records: int = 0,
        samples: int | None = None,
        trigger_index: int | None = None,
    ) -> Pulses:
        """A whole calibration: one run for each line, every record labelled with its laser's energy."""
        runs = [
            self.in_run(line, seed).records(
                np.full(pulses_per_line, energy_ev),
                contaminated=contaminated,
                samples=samples,
                trigger_index=trigger_index,
            )
            for line, energy_ev in enumerate(self.preset.lines_ev)
        ]
        return Pulses(
            traces=np.concatenate([run.traces for run in runs]),
            energy_ev=np.repeat(self.preset.lines_ev, pulses_per_line),
            run=np.repeat(np.arange(len(runs)), pulses_per_line),
            sample_rate_hz=self.preset.sample_rate_hz,
            trigger_index=runs[0].trigger_index,
            noise=self.noise(noise_records, seed, samples=samples) if noise_records else None,
        )

    def light(
        self, duration_s: float, rate_hz: float, energies_ev: ArrayLike, seed: int = 0, *, drift: complex = 0
    ) -> Stream:
        """Continuous light: Poisson arrivals, each with an energy drawn evenly from `energies_ev`.

        One seed gives the same arrivals and noise whatever the energies are.
        """
        rng = self._rng(_Draw.LIGHT, seed)
        arrival_s = np.sort(rng.uniform(0, duration_s, rng.poisson(rate_hz * duration_s)))
        energy_ev = rng.choice(np.array(energies_ev, np.float64, ndmin=1), len(arrival_s))
        return self.stream(duration_s, arrival_s, energy_ev, seed, drift=drift)

    def stream(
        self,
        duration_s: float,
        arrival_s: ArrayLike,
        energy_ev: ArrayLike,
        seed: int = 0,
        *,
        drift: complex = 0,
    ) -> Stream:
        """Continuous data in which photons of `energy_ev` (one value, or one each) arrive at `arrival_s`.

        Meanwhile the mixer's offset moves by `drift`, a share of the off-resonance transmission.
        """
        times_s = np.array(arrival_s, dtype=np.float64, ndmin=1)
        energies_ev = np.broadcast_to(np.asarray(energy_ev, dtype=np.float64), times_s.shape)
        rate_hz = self.preset.sample_rate_hz
        photons = Photons(np.zeros(len(times_s), np.int64), times_s * rate_hz, energies_ev)
        shape = (1, round(duration_s * rate_hz))
        traces = self._digitise(photons, shape, self._rng(_Draw.STREAM, seed), drift)
        return Stream(traces[0], times_s, energies_ev)

    def _digitise(
        self, photons: Photons, shape: tuple[int, int], rng: np.random.Generator, drift: complex = 0
    ) -> NDArray[np.int16]:
        rate_hz = self.preset.sample_rate_hz
        if self.health is Health.HOT:
            lifetimes = shape[0] * shape[1] / (rate_hz * self.physics.lifetime_s)
            count = rng.poisson(_HOT_EVENTS_PER_LIFETIME * lifetimes)
            record, arrival = rng.integers(shape[0], size=count), rng.uniform(0, shape[1], count)
            photons += Photons(record, arrival, self._spurious_ev(count, rng))
        physics = self.drifted(gain=0.0).physics if self.health is Health.DEAD else self.physics
        return digitise(physics, rate_hz, photons, shape, rng, drift * physics.gain_counts)

    def _spurious_ev(self, count: int, rng: np.random.Generator) -> NDArray[np.float64]:
        return rng.exponential(self.preset.lines_ev[0], count)

    def _layout(self, samples: int | None, trigger_index: int | None) -> tuple[int, int]:
        samples = samples or self.preset.samples
        if trigger_index is None:
            trigger_index = self.preset.trigger_index(samples)
        if not 0 <= trigger_index < samples:
            raise ValueError(f"trigger_index is {trigger_index}, outside a record of {samples} samples.")
        return samples, trigger_index

    def _rng(self, draw: _Draw, *seed: int) -> np.random.Generator:
        return np.random.default_rng([len(self.identity), *self.identity, draw, *seed])
