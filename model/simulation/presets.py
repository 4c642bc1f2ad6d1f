"""The parameters of a simulated detector, and sets of them that resemble the paper's detectors.

Sample rates and laser lines are the paper's. The rest is chosen so that the decay time and the optimal
filter's resolving power come out near the published ones; none of it was measured on those devices.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..pulses import HC_EV_NM

# The paper's baseline starts 700 samples before the trigger.
PRETRIGGER_SAMPLES = 720


@dataclass(frozen=True)
class Physics:
    """One resonator. Detuning is 2 Q δf / f, in half linewidths, so the phase on the loop is 2 atan of it."""

    frequency_hz: float
    quality_factor: float  # loaded Q; sets the ring-down time Q / (π f)
    dip_depth: float  # Q / Qc, the loop's diameter
    asymmetry_rad: float  # the loop's rotation by impedance mismatch
    bias_detuning: float  # of the tone from the quiescent resonance at low power

    detuning_per_ev: float
    dissipation_ratio: float  # added loss per unit of detuning
    rise_s: float  # down-conversion of the photon into quasiparticles
    lifetime_s: float  # of a few added quasiparticles
    recombination_per_ev: float  # fractional rise in the decay rate per eV in quasiparticles

    phonon_scatter_ev: float  # standard deviation of the energy kept from a 1 eV photon; grows as √E
    position_scatter: float  # of the early response, with the current density where the photon lands
    diffusion_s: float  # time for the quasiparticles to forget that place
    inhomogeneity: float  # share of the position's effect that outlasts diffusion

    tls_noise: float  # two-level systems: detuning per √Hz at 1 kHz; the power falls as 1 / √f
    amplifier_noise: float  # white, in I and in Q: off-resonance transmission per √Hz
    jitter_samples: float  # of the trigger, beyond the photon's place within a sample

    gain_counts: complex = 14_000  # ADC counts of the off-resonance transmission, with the cable's phase
    offset_counts: complex = 0  # the mixer's DC offset

    trapped_share: float = 0.0  # of new quasiparticles: they live longer, and add no loss
    trapped_lifetimes: float = 3.0  # their own lifetime, in those of the others
    heat_share: float = 0.0  # the warmed substrate's response, as a share of the quasiparticles'
    heat_lifetimes: float = 12.0
    mixer_imbalance: complex = 0  # the share of the signal's mirror image that the mixer adds to it

    recombination_noise_ev: float = 0.0  # the energy that one random step of recombination takes away

    nonlinearity: float = 0.0  # the drive lowers the resonance by up to this many linewidths; 0.77 bifurcates
    # The change from the start to the end of any one set of records, or stream.
    gain_slide: float = 0.0  # as a share of `detuning_per_ev`
    detuning_slide: float = 0.0


@dataclass(frozen=True)
class Preset:
    """A kind of detector and the laser calibration that it is given."""

    name: str
    sample_rate_hz: float
    wavelengths_nm: tuple[float, ...]
    samples: int  # default record length
    physics: Physics  # of the typical resonator
    pile_up_fraction: float = 0.02
    infrared_fraction: float = 0.02
    infrared_ev: tuple[float, float] = (0.3, 0.7)

    @property
    def lines_ev(self) -> NDArray[np.float64]:
        """Laser energies, ascending."""
        return np.sort(HC_EV_NM / np.array(self.wavelengths_nm))

    @property
    def rich(self) -> Self:
        """With two slower decays and an unbalanced mixer, none of which a fitted tail response has."""
        # An image of 0.01 + 0.009i is 2% of gain and 1° of phase between I and Q.
        physics = replace(self.physics, trapped_share=0.06, heat_share=0.005, mixer_imbalance=0.01 + 0.009j)
        return replace(self, physics=physics)

    def trigger_index(self, samples: int) -> int:
        """Where the trigger lies in a record. A short record gives up baseline before it gives up pulse."""
        after = self.samples - PRETRIGGER_SAMPLES
        return min(max(samples - after, samples // 5), PRETRIGGER_SAMPLES)


PTSI = Preset(
    name="ptsi",
    sample_rate_hz=2.0e6,
    wavelengths_nm=(808, 920, 980, 1120, 1310),
    samples=1280,
    physics=Physics(
        frequency_hz=5.674e9,
        quality_factor=15_000,
        dip_depth=0.75,
        asymmetry_rad=0.25,
        bias_detuning=0.0,
        detuning_per_ev=0.85,
        dissipation_ratio=0.2,
        rise_s=0.7e-6,
        lifetime_s=33.3e-6,
        recombination_per_ev=0.25,
        phonon_scatter_ev=0.027,
        position_scatter=0.04,
        diffusion_s=5e-6,
        inhomogeneity=0.6,
        tls_noise=1.1e-4,
        amplifier_noise=3.5e-5,
        jitter_samples=0.3,
    ),
)

INHF = Preset(
    name="inhf",
    sample_rate_hz=0.8e6,
    wavelengths_nm=(254, 313, 406, 546, 663, 814, 917, 979, 1110, 1310),
    samples=2560,
    physics=Physics(
        frequency_hz=5.111e9,
        quality_factor=40_000,
        dip_depth=0.7,
        asymmetry_rad=-0.3,
        bias_detuning=0.0,
        detuning_per_ev=0.4,
        dissipation_ratio=0.3,
        rise_s=3e-6,
        lifetime_s=283.5e-6,
        recombination_per_ev=0.1,
        phonon_scatter_ev=0.011,
        position_scatter=0.011,
        diffusion_s=25e-6,
        inhomogeneity=0.25,
        tls_noise=1.7e-4,
        amplifier_noise=3.0e-5,
        jitter_samples=0.3,
    ),
)

# The paper names two things that the optimal filter leaves out and that the presets above barely have. Here a
# pulse's shape tells where its photon landed, and its noise grows with its height.
UNEVEN = replace(
    PTSI,
    name="uneven",
    sample_rate_hz=1.0e6,
    physics=replace(
        PTSI.physics,
        phonon_scatter_ev=0.012,
        position_scatter=0.12,
        diffusion_s=5e-6,
        inhomogeneity=0.5,
        recombination_noise_ev=0.001,
        tls_noise=6e-5,
        amplifier_noise=1e-5,
    ),
)

PRESETS = {preset.name: preset for preset in (PTSI, INHF, UNEVEN)}
