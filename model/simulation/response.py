"""From absorbed photons to ADC counts: the equations of motion of one resonator.

With p the energy still in phonons, n the added quasiparticles (both in eV) and a the resonator's field,

    dp/dt = -p / rise
    dn/dt =  p / rise - (n / lifetime) (1 + recombination n)
    ring da/dt = 1 - (1 + loss + i detuning) a
    S21 = 1 - dip_depth exp(i asymmetry) a

Detuning and loss follow n, weighted by the current density where the photon landed. Two-level systems
add to the detuning, so their noise turns and shrinks with the pulse; the amplifier's does not.
Quasiparticles may recombine in random steps, which is a noise that grows with the pulse.
The kinetic inductance grows with the stored energy, which adds 2 nonlinearity |a|² to the detuning.

With the rich physics, a share of the inflow goes to trapped quasiparticles, which recombine with all of n but
otherwise live longer, and detune without loss. The substrate warms and cools more slowly still, and acts as n
does. The mixer adds a little of the conjugate of S21.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..jit import cached_jit
from ..sweep import driven_detunings
from .presets import Physics

# Records are cut from one stretch of noise at least this long, so that none of them is periodic.
_BLOCK_SAMPLES = 1 << 16


@dataclass(frozen=True)
class Photons:
    """Absorptions, in any order."""

    record: NDArray[np.int64]
    arrival: NDArray[np.float64]  # samples from the record's start; may be negative
    energy_ev: NDArray[np.float64]

    def __add__(self, other: "Photons") -> "Photons":
        return Photons(
            np.concatenate([self.record, other.record]),
            np.concatenate([self.arrival, other.arrival]),
            np.concatenate([self.energy_ev, other.energy_ev]),
        )


class Noise(NamedTuple):
    """Each is (records, samples). The amplifier's has a last axis for I and Q."""

    tls: NDArray[np.float32]  # in half linewidths
    amplifier: NDArray[np.float32]  # unit normal
    recombination: NDArray[np.float32]  # unit normal; it may have no samples where the physics has none


def digitise(
    physics: Physics,
    sample_rate_hz: float,
    photons: Photons,
    shape: tuple[int, int],
    rng: np.random.Generator,
    drift_counts: complex = 0,
) -> NDArray[np.int16]:
    """The (records, samples, 2) ADC counts of I and Q in which `photons` arrive.

    The mixer's offset moves evenly by `drift_counts` from each record's start to its end.
    """
    absorption_rng, noise_rng = rng.spawn(2)
    scatter, position = absorption_rng.standard_normal((len(photons.record), 2)).T
    kept_ev = photons.energy_ev + physics.phonon_scatter_ev * np.sqrt(photons.energy_ev) * scatter
    weight = physics.position_scatter * position
    order = np.lexsort((photons.arrival, photons.record))
    events = np.column_stack([photons.arrival, np.maximum(kept_ev, 0), weight])[order]
    first_event = np.searchsorted(photons.record[order], np.arange(shape[0] + 1))

    records, samples = shape
    block = max(1, _BLOCK_SAMPLES // samples)
    spectrum = tls_spectrum(physics, sample_rate_hz, samples)
    traces, slid = np.empty((records, samples, 2), np.int16), np.linspace(0, 1, records)
    for start in range(0, records, block):
        count = min(block, records - start)
        white = noise_rng.standard_normal(2 * len(spectrum), np.float32).view(np.complex64)
        tls = np.asarray(scipy.fft.irfft(white * spectrum, overwrite_x=True))
        noise = Noise(
            tls[: count * samples].reshape(count, samples),
            noise_rng.standard_normal((count, samples, 2), np.float32),
            noise_rng.standard_normal((count, samples if physics.recombination_noise_ev else 0), np.float32),
        )
        # Records are far apart in time, so a slide moves between them. In a stream it moves sample by sample.
        slide = slid[start : start + block], (records == 1) / samples
        firsts = first_event[start : start + block + 1]
        traces[start : start + block] = respond(
            physics, sample_rate_hz, events, firsts, noise, slide, drift_counts
        )
    return traces


def respond(
    physics: Physics,
    sample_rate_hz: float,
    events: NDArray[np.float64],
    first_event: NDArray[np.intp],
    noise: Noise,
    slide: tuple[NDArray[np.float64], float] | None = None,
    drift_counts: complex = 0,
) -> NDArray[np.int16]:
    """The records that follow from given absorptions and given noise, with nothing left to chance.

    Each row of `events` is an arrival in samples, the energy kept, and the weight of the place. Record k has
    the rows from `first_event[k]` to `first_event[k + 1]`. `slide` is the share of the physics' slide at the
    start of each record, and the share that each sample adds.
    """
    (records, samples), step_s = noise.tls.shape, 1 / sample_rate_hz
    slid, slid_per_sample = slide or (np.zeros(records), 0.0)
    ring_s = physics.quality_factor / (math.pi * physics.frequency_hz)
    biases = physics.bias_detuning + physics.detuning_slide * slid
    resting = driven_detunings(biases, physics.nonlinearity)[1] if physics.nonlinearity else biases
    out = np.empty((records, samples, 2), np.int16)
    _integrate(
        events,
        first_event,
        *noise,
        (step_s / physics.rise_s, step_s / physics.lifetime_s, step_s / physics.diffusion_s, step_s / ring_s),
        (physics.recombination_per_ev, physics.inhomogeneity, physics.recombination_noise_ev),
        (
            physics.trapped_share,
            step_s / (physics.lifetime_s * physics.trapped_lifetimes),
            physics.heat_share,
            step_s / (physics.lifetime_s * physics.heat_lifetimes),
        ),
        (complex(physics.mixer_imbalance), complex(physics.offset_counts), complex(drift_counts / samples)),
        np.column_stack([biases, resting, physics.detuning_per_ev * (1 + physics.gain_slide * slid)]),
        (
            physics.detuning_slide * slid_per_sample,
            physics.detuning_per_ev * physics.gain_slide * slid_per_sample,
        ),
        (float(physics.dissipation_ratio), 2.0 * physics.nonlinearity),
        complex(physics.gain_counts + physics.offset_counts),
        complex(-physics.gain_counts * physics.dip_depth * np.exp(1j * physics.asymmetry_rad)),
        amplifier_counts(physics, sample_rate_hz),
        out,
    )
    return out


def amplifier_counts(physics: Physics, sample_rate_hz: float) -> float:
    """The standard deviation that the amplifier adds to each sample of I and of Q."""
    return abs(physics.gain_counts) * physics.amplifier_noise * math.sqrt(sample_rate_hz / 2)


def transmission(
    physics: Physics, frequency_hz: NDArray[np.float64], delay_s: float, tls: NDArray[np.float64]
) -> NDArray[np.complex128]:
    """The steady state in ADC counts as the tone steps down through `frequency_hz`, detuned by `tls`."""
    from_tone_hz = frequency_hz - physics.frequency_hz
    low_power = physics.bias_detuning + 2 * physics.quality_factor * from_tone_hz / physics.frequency_hz
    field = 1 / (1 + 1j * driven_detunings(low_power + tls, physics.nonlinearity)[1])
    s21 = 1 - physics.dip_depth * np.exp(1j * physics.asymmetry_rad) * field
    return mixed(physics, s21 * np.exp(-2j * np.pi * delay_s * from_tone_hz))


def mixed(physics: Physics, s21: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """The ADC counts in which the mixer gives `s21`."""
    signal = physics.gain_counts * s21
    return physics.offset_counts + signal + physics.mixer_imbalance * signal.conj()


def tls_spectrum(physics: Physics, sample_rate_hz: float, samples: int) -> NDArray[np.float32]:
    """Amplitudes that turn unit normal real and imaginary parts into the two-level systems' spectrum."""
    length = 1 << (max(samples, _BLOCK_SAMPLES) - 1).bit_length()
    frequency_hz = scipy.fft.rfftfreq(length, 1 / sample_rate_hz)
    frequency_hz[0] = np.inf
    density = physics.tls_noise / np.sqrt(np.sqrt(frequency_hz / 1e3))
    return (density * math.sqrt(sample_rate_hz * length) / 2).astype(np.float32)


@cached_jit(nogil=True, fastmath=True, error_model="numpy")
def _integrate(
    events: NDArray[np.float64],  # (photons, 3): arrival, energy kept, position weight
    first_event: NDArray[np.intp],  # (records + 1,)
    tls: NDArray[np.float32],  # (records, samples)
    amplifier: NDArray[np.float32],  # (records, samples, 2), unit normal
    pairing: NDArray[np.float32],  # (records, samples), unit normal
    rates: tuple[float, float, float, float],  # per sample: rise, decay, diffusion, ring-down
    film: tuple[float, float, float],
    slow: tuple[float, float, float, float],  # share and rate of the trapped quasiparticles, and of the heat
    mixer: tuple[complex, complex, complex],  # imbalance, offset, and the offset's drift per sample
    states: NDArray[np.float64],  # (records, 3): bias, the detuning at rest under the drive, detuning per eV
    slides: tuple[float, float],  # per sample: of the bias, and of the detuning per eV
    inductor: tuple[float, float],  # loss per unit of detuning, and detuning per unit of stored energy
    off_resonance: complex,
    dip: complex,
    amplifier_sigma: float,
    out: NDArray[np.int16],
) -> None:
    rise, decay, diffusion, ring = rates
    recombination, inhomogeneity, pair_ev = film
    dissipation_ratio, kerr = inductor
    phonons_left, survive, stay = math.exp(-rise), math.exp(-decay), math.exp(-diffusion)
    trapped_share, heat_share = slow[0], slow[2]
    stay_trapped, stay_warm = math.exp(-slow[1]), math.exp(-slow[3])
    imbalance, offset, drift = mixer

    for record in range(out.shape[0]):
        event, last = first_event[record], first_event[record + 1]
        start = min(0, math.floor(events[event, 0])) if event < last else 0
        phonons = particles = trapped = heat = weight = 0.0
        spread = 1.0  # of the latest photon's position weight, the share that diffusion has yet to remove
        field = 1 / complex(1, states[record, 1] + tls[record, 0])
        for k in range(start, out.shape[1]):
            bias, detuning_per_ev = states[record, 0] + slides[0] * k, states[record, 2] + slides[1] * k
            # The floors keep a long quiet stretch out of the slow subnormal range.
            inflow = phonons * (1 - phonons_left)
            phonons = max(phonons * phonons_left, 1e-30)
            spread = max(spread * stay, 1e-30)
            while event < last and events[event, 0] <= k:
                arrival, energy = events[event, 0], events[event, 1]
                converted = energy * (1 - math.exp(-rise * (k - arrival)))
                inflow += converted
                phonons += energy - converted
                weight, spread = events[event, 2], 1.0
                event += 1
            unpaired = 1 / (1 + recombination * (particles + trapped) * (1 - survive))
            recombined = particles * (1 - survive * unpaired)
            particles = particles * survive * unpaired + (1 - trapped_share) * inflow
            if pair_ev:
                scatter = math.sqrt(pair_ev * max(recombined, 0.0)) * pairing[record, max(k, 0)]
                particles = max(particles + scatter, 0.0)
            trapped = max(trapped * stay_trapped * unpaired, 1e-30) + trapped_share * inflow
            heat = max(heat * stay_warm, 1e-30) + heat_share * inflow

            per_ev = detuning_per_ev * (1 + weight * (inhomogeneity + (1 - inhomogeneity) * spread))
            shift = per_ev * particles + detuning_per_ev * heat
            real = 1 + ring * (1 + dissipation_ratio * shift)
            imag = ring * (bias + shift + per_ev * trapped + tls[record, max(k, 0)])
            if kerr:
                imag += ring * kerr * (field.real * field.real + field.imag * field.imag)
            field = (field + ring) * (complex(real, -imag) * (1 / (real * real + imag * imag)))
            if k >= 0:
                z = off_resonance + dip * field
                z += imbalance * (z - offset).conjugate() + drift * k
                out[record, k, 0] = _to_counts(z.real + amplifier_sigma * amplifier[record, k, 0])
                out[record, k, 1] = _to_counts(z.imag + amplifier_sigma * amplifier[record, k, 1])


@numba.njit(inline="always")
def _to_counts(value: float) -> int:
    return math.floor(min(max(value, -32768.0), 32767.0) + 0.5)
