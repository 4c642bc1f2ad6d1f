"""How resonators differ across an array, and how each of them changes from one cooldown to the next."""

from dataclasses import dataclass, replace

import numpy as np

from .presets import Preset
from .resonator import Health, SimulatedResonator
from .wander import STEADY, Wander

RESONATORS_PER_FEEDLINE = 2048
_LOWEST_TONE_HZ = 4.0e9
_TONE_SPACING_HZ = 2.0e6

# Log-normal widths: (between resonators, between cooldowns).
_SPREAD = {
    "quality_factor": (0.15, 0.03),
    "dip_depth": (0.07, 0.02),
    "detuning_per_ev": (0.12, 0.04),
    "dissipation_ratio": (0.12, 0.03),
    "rise_s": (0.10, 0.0),
    "lifetime_s": (0.08, 0.03),
    "recombination_per_ev": (0.15, 0.03),
    "phonon_scatter_ev": (0.06, 0.0),
    "position_scatter": (0.15, 0.0),
    "tls_noise": (0.15, 0.08),
    "amplifier_noise": (0.15, 0.08),
}


@dataclass(frozen=True)
class SimulatedArray:
    """An array of any size: resonator k depends only on the seed, k and the cooldown."""

    preset: Preset
    seed: int = 0
    dead_fraction: float = 0.0
    hot_fraction: float = 0.0
    wander: Wander = STEADY
    nonlinearity: float = 0.0  # of every resonator; see `SimulatedResonator.driven`

    def resonator(self, index: int, cooldown: int = 1) -> SimulatedResonator:
        fabrication = np.random.default_rng([self.seed, 1, index])
        thermal_cycle = np.random.default_rng([self.seed, 2, index, cooldown])
        typical = self.preset.physics
        scaled = {
            name: getattr(typical, name)
            * float(np.exp(fabrication.normal(0, built) + thermal_cycle.normal(0, cooled)))
            for name, (built, cooled) in _SPREAD.items()
        }
        scaled["dip_depth"] = min(scaled["dip_depth"], 0.95)
        designed_hz = _LOWEST_TONE_HZ + _TONE_SPACING_HZ * (index % RESONATORS_PER_FEEDLINE)
        built_hz = designed_hz + fabrication.normal(0, 300e3)
        cable = np.exp(complex(thermal_cycle.normal(0, 0.1), thermal_cycle.uniform(0, 2 * np.pi)))
        physics = replace(
            typical,
            **scaled,
            frequency_hz=built_hz * (1 + self._frequency_shift(cooldown)) + thermal_cycle.normal(0, 50e3),
            asymmetry_rad=typical.asymmetry_rad + fabrication.normal(0, 0.15) + thermal_cycle.normal(0, 0.03),
            bias_detuning=typical.bias_detuning + thermal_cycle.normal(0, 0.05),
            gain_counts=complex(typical.gain_counts * cable),
            offset_counts=complex(*thermal_cycle.normal(0, 200, 2)),
        )
        return SimulatedResonator(
            self.preset,
            physics,
            self.health(index),
            identity=(self.seed, index, cooldown),
            wander=self.wander,
            array_identity=(self.seed, cooldown),
        ).driven(self.nonlinearity)

    def health(self, index: int) -> Health:
        # A golden-ratio sequence gives even a small array its share of bad pixels.
        luck = (np.random.default_rng([self.seed, 4]).random() + index * (5**0.5 - 1) / 2) % 1
        if luck < self.dead_fraction:
            return Health.DEAD
        return Health.HOT if luck > 1 - self.hot_fraction else Health.GOOD

    def name(self, index: int) -> str:
        """The ID that a MazinLab beam map would give resonator `index`."""
        return str(10_000 * self.feedline(index) + index % RESONATORS_PER_FEEDLINE)

    def feedline(self, index: int) -> int:
        """The feedline of resonator `index`, counted from 1."""
        return 1 + index // RESONATORS_PER_FEEDLINE

    def _frequency_shift(self, cooldown: int) -> float:
        """The fractional shift common to the whole array."""
        return np.random.default_rng([self.seed, 3, cooldown]).normal(0, 2e-4)
