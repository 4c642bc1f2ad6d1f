"""How a resonator responds to a photon on a tail, fitted to the mean pulses of its lone laser photons.

Energies are in units of the highest line, and time is in samples. With s the inflow from photons, which
rises with one time constant, p the population that they excite, and z the samples,

    p[k+1] = p[k] - decay_rate · p[k] · (1 + recombination · p[k]) + s[k+1]
    n[k]   = p[k] + memory · m[k],         m[k+1] = m[k] + memory_rate · (Re n[k] - m[k])
    w[k]   = n[k] / (1 + bend · n[k]),     after the resonator's ring-down
    z[k]   = rest + w[k] / gain

`bend` is the resonance loop, and `memory` stands for whatever outlasts the pulse. Each step but the ring-down
has a causal inverse, which `stream_kernel` applies to make pulses that add.
"""

import math
from dataclasses import astuple, dataclass
from typing import Self

import numpy as np
import scipy

from ..front_end.tail_geometry import TailGeometry
from ..jit import cached_jit

LEAST_DIVISOR = 1 / 64  # of |1 - bend · w|²: beyond it a sample is too near the loop's far side to invert

_BIN_GROWTH = 0.12  # of a bin's width with its distance from the edge
_MEMORY_DECAYS = (2.0, 4.0, 12.0)  # the least, likeliest and most
_MOST_STEPS = 40


@dataclass(frozen=True)
class Response:
    """Each value is exactly a float32."""

    rest_re: float
    rest_im: float
    gain_re: float
    gain_im: float
    bend_re: float
    bend_im: float
    memory_re: float
    memory_im: float
    memory_rate: float
    decay_rate: float
    recombination: float

    @property
    def rest(self) -> complex:
        return complex(self.rest_re, self.rest_im)

    @property
    def gain(self) -> complex:
        return complex(self.gain_re, self.gain_im)

    @property
    def bend(self) -> complex:
        return complex(self.bend_re, self.bend_im)

    def unbent(self, w: np.ndarray) -> np.ndarray:
        divisor = 1 - self.bend * w
        return w * divisor.conj() / np.maximum(np.abs(divisor) ** 2, LEAST_DIVISOR)

    def noise_gain(self, level: np.ndarray) -> np.ndarray:
        """|dn/dw|: how much undoing the loop magnifies the amplifier's noise where n is `level`."""
        return (1 + self.bend_re * level) ** 2 + (self.bend_im * level) ** 2


@dataclass(frozen=True)
class Dynamics:
    """A response, with the two fast time constants that only a forward model needs."""

    response: Response
    rise_samples: float
    ring_samples: float

    def population(self, arrival: np.ndarray, energy: np.ndarray, samples: int) -> np.ndarray:
        """n, for photons in the order of their arrival."""
        r = self.response
        memory = complex(r.memory_re, r.memory_im)
        rates = (1 / self.rise_samples, r.decay_rate, r.recombination, r.memory_rate)
        return _populate(arrival, energy, samples, rates, memory)

    def bent(self, population: np.ndarray) -> np.ndarray:
        """w, from n."""
        return _ring_down(population, self.response.bend, self.ring_samples)

    def lone(self, arrival: float, energy: float, samples: int) -> np.ndarray:
        return self.bent(self.population(np.array([arrival]), np.array([energy]), samples))

    @classmethod
    def fit(
        cls, means: np.ndarray, lines: np.ndarray, counts: np.ndarray, rest: complex, geometry: TailGeometry
    ) -> tuple[Self, np.ndarray]:
        """And when each line's photons arrive. `means` is (lines, samples): z - rest, complex or real.

        Each mean's edge peaks at sample 2 · `geometry.onset`.
        """
        samples, edge, decay = means.shape[1], 2 * geometry.onset, geometry.decay_samples
        starts = bin_starts(samples, edge + geometry.reach)
        widths = np.diff(starts, append=samples)
        # Slow noise makes a wide bin worth less than its samples.
        weight = np.sqrt(counts / counts.mean())[:, None] * widths**0.35 / widths
        peak = means[-1][np.argmax(np.abs(means[-1]))]
        measured = np.add.reduceat(means / peak, starts, axis=1) * weight
        # E / w = gain · (1 + bend · E), where the highest line peaks.
        per_signal = lines * peak / means[:, np.argmax(np.abs(means[-1]))]
        gain, curving = np.linalg.lstsq(np.vander(lines, 2, increasing=True), per_signal)[0]
        plane = np.iscomplexobj(means)

        def unpacked(x: np.ndarray) -> tuple[Self, np.ndarray]:
            gain, bend, memory = x[:3] + 1j * plane * x[3:6]
            parts = [(z.real, z.imag) for z in (rest, gain / peak, bend, memory)]
            rates = [math.exp(-x[6]) / decay, math.exp(-x[7]) / decay, x[8]]
            response = Response(*np.r_[np.ravel(parts), rates])
            rise, ring = geometry.rise_samples * np.exp(x[9:11])
            return cls(response, rise, ring), edge + geometry.rise_samples * np.polyval(x[11:], lines - 0.5)

        # value, the width of a weak prior that holds what the pulses leave free, and bounds
        bend = curving / gain
        least, likeliest, most = np.log(_MEMORY_DECAYS)
        start, width, low, high = np.array(
            [
                (gain.real, 10, 0.02, 5),
                (np.clip(bend.real, -0.1, 4), 3, -0.2, 20),
                (0, 0.2, -0.5, 0.6),
                (gain.imag, 10, -5, 5),
                (bend.imag, 3, -20, 20),
                (0, 0.2, -0.6, 0.6),
                (likeliest, 0.5, least, most),
                (0, 1, -1.2, 2),
                (0.1, 1, -0.1, 6),
                (0, 0.5, -2, 2),
                (0, 0.5, -2, 2),
                (0, 1, -3, 3),
                (0, 1, -3, 3),
                (-2, 2, -6, 2),
            ]
        ).T
        start = start.clip(low + 1e-6, high - 1e-6)
        noise = max(float(np.median(np.abs(np.diff(means[:, samples // 2 :] / peak)))), 1e-4)

        def misfit(x: np.ndarray) -> np.ndarray:
            dynamics, arrival = unpacked(x)
            model = np.array([dynamics.lone(*photon, samples) for photon in zip(arrival, lines, strict=True)])
            model = np.add.reduceat(model, starts, axis=1) * (weight / (dynamics.response.gain * peak))
            return np.r_[((model - measured) / noise).view(np.float64).ravel(), (x - start) / width]

        best = scipy.optimize.least_squares(
            misfit, start, bounds=(low, high), diff_step=1e-4, ftol=1e-3, max_nfev=_MOST_STEPS
        )
        dynamics, arrival = unpacked(best.x)
        rounded = Response(*np.array(astuple(dynamics.response), np.float32).tolist())
        return cls(rounded, float(dynamics.rise_samples), float(dynamics.ring_samples)), arrival


def bin_starts(samples: int, fine: int) -> np.ndarray:
    """Bins of one sample up to `fine`, and ever wider from there."""
    starts = [0]
    while (following := starts[-1] + 1 + int(_BIN_GROWTH * max(starts[-1] - fine, 0))) < samples:
        starts.append(following)
    return np.array(starts)


@cached_jit(fastmath={"contract"}, error_model="numpy")
def _populate(
    arrival: np.ndarray, energy: np.ndarray, samples: int, rates: tuple[float, ...], memory: complex
) -> np.ndarray:
    rise_rate, decay_rate, recombination, memory_rate = rates
    n, waits = np.empty(samples, np.complex128), math.exp(-rise_rate)
    waiting = p = m = 0.0
    photon = 0
    for k in range(samples):
        # The floors keep a long quiet stretch out of the slow subnormal range.
        inflow, waiting = waiting * (1 - waits) + 1e-30, waiting * waits + 1e-30
        while photon < len(arrival) and arrival[photon] <= k:
            late = energy[photon] * math.exp(-rise_rate * (k - arrival[photon]))
            inflow, waiting, photon = inflow + energy[photon] - late, waiting + late, photon + 1
        p = p * (1 - decay_rate - decay_rate * recombination * p) + inflow
        n[k] = p + memory * m
        m = m * (1 + memory_rate * (memory.real - 1)) + memory_rate * p
    return n


@cached_jit(fastmath={"contract"}, error_model="numpy")
def _ring_down(n: np.ndarray, bend: complex, ring_samples: float) -> np.ndarray:
    """ring · dw/dt = n - (1 + bend · n) w, by implicit steps."""
    w, last = np.empty_like(n), 0j
    for k in range(len(n)):
        divisor = ring_samples + 1 + bend * n[k]
        inverse = divisor.conjugate() * (1 / (divisor.real**2 + divisor.imag**2))
        w[k] = last = last * (ring_samples * inverse) + n[k] * inverse
    return w
