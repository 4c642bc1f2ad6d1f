"""Synthetic streams of overlapping photons, from what a resonator's lone laser pulses show."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..front_end.tail_geometry import TailGeometry
from ..jit import cached_jit
from ..pulses import Pulses
from .noise_spectra import NoiseSpectra
from .response import Dynamics, bin_starts

_NOISE_SAMPLES = 1 << 18  # a longer scene repeats its noise, under other photons
_LONGEST_DECAYS = 8  # of the mean pulses that are fitted
_LONGEST_GAP_DECAYS = 6  # a longer wait for the next photon shows nothing more
_NOISE_RECORDS = 600


@dataclass(frozen=True)
class Scene:
    samples: np.ndarray  # (samples, signals) float32, in the records' units
    arrival: np.ndarray  # in samples, ascending
    energy: np.ndarray  # in units of the highest line
    absorbed: np.ndarray  # what the resonator kept of that


@dataclass(frozen=True)
class Scenes:
    """A fitted response, what it misses of the mean pulses, the pulses' scatter, and the noise."""

    dynamics: Dynamics
    missed: (
        np.ndarray
    )  # (2, samples) complex64: a photon of energy E adds E · missed[0] + E² · missed[1] to n
    noise: NoiseSpectra
    signals: int
    unit_ev: float  # the highest line
    scatter: tuple[float, ...] = (0.0, 0.0)  # the absorbed energy's variance is scatter · (E, E²)

    @classmethod
    def fit(cls, pulses: Pulses, trigger_index: int, baseline: slice, geometry: TailGeometry) -> Self:
        """From lone labelled pulses, whose `baseline` samples hold none. The scatter is left at zero."""
        lines_ev, line, counts = np.unique(pulses.energy_ev, return_inverse=True, return_counts=True)
        lines = lines_ev / lines_ev[-1]
        levels = _plane(pulses.traces[:, baseline].mean(axis=1, dtype=np.float64))
        rest = complex(np.median(np.real(levels)), np.median(np.imag(levels)))
        means = np.array(
            [
                _aligned_mean(pulses.traces[line == each], trigger_index, geometry)
                - levels[line == each].mean()
                for each in range(len(lines))
            ]
        )
        dynamics, arrival = Dynamics.fit(means, lines, counts, rest, geometry)

        response, signals = dynamics.response, pulses.traces.shape[2]
        some = slice(None, None, len(pulses) // _NOISE_RECORDS + 1)
        quiet = _plane(pulses.traces[some, : baseline.stop].astype(np.float32)) - levels[some].mean().item()
        quiet *= response.gain if signals == 2 else response.gain_re
        noise = NoiseSpectra.fit(quiet, pulses.run[some], 1 / (6 * geometry.tracking_samples))
        missed = _missed(means, lines, counts, dynamics, arrival, geometry)
        return cls(dynamics, missed, noise, signals, float(lines_ev[-1]))

    def variance(self, energy: np.ndarray) -> np.ndarray:
        """Of the energy that the resonator keeps."""
        energy = np.maximum(energy, 0)
        return energy * (self.scatter[0] + self.scatter[1] * energy)

    def light(self, rate: np.ndarray, energy: np.ndarray, decay: float, rng: np.random.Generator) -> Scene:
        """Poisson arrivals, each at its own `rate` a sample, after a dark spell that settles the tracker."""
        gaps = np.minimum(rng.exponential(1 / rate), _LONGEST_GAP_DECAYS * decay + rng.random(len(rate)))
        arrival = _LONGEST_GAP_DECAYS * decay + 256 + np.cumsum(gaps)
        return self.scene(arrival, energy, int(arrival[-1] + _LONGEST_GAP_DECAYS * decay) + 256, rng)

    def scene(self, arrival: np.ndarray, energy: np.ndarray, samples: int, rng: np.random.Generator) -> Scene:
        response = self.dynamics.response
        absorbed = np.maximum(energy + np.sqrt(self.variance(energy)) * rng.standard_normal(len(energy)), 0)
        n = self.dynamics.population(arrival, absorbed, samples)
        _add_missed(n.view(np.float64), arrival, absorbed, self.missed.view(np.float32))
        length = min(_NOISE_SAMPLES, 1 << samples.bit_length())
        inner, outer = self.noise.sample(length, self.signals, rng)
        z = _digitised(self.dynamics.bent(n), inner, outer, response.bend, 1 / response.gain, response.rest)
        return Scene(z.view(np.float32).reshape(samples, 2)[:, : self.signals], arrival, energy, absorbed)


def _plane(values: np.ndarray) -> np.ndarray:
    """I + iQ from a last axis of signals; one signal stays real."""
    return values[..., 0] + 1j * values[..., 1] if values.shape[-1] == 2 else values[..., 0]


def _aligned_mean(traces: np.ndarray, trigger_index: int, geometry: TailGeometry) -> np.ndarray:
    """One line's mean record, from 2 · onset before each one's own edge."""
    half, before = geometry.edge_samples, 2 * geometry.onset
    stray = max(2, half // 2)
    margin = half + before + stray + geometry.reach
    length = min(traces.shape[1] - trigger_index - stray, int(_LONGEST_DECAYS * geometry.decay_samples))
    taken = np.arange(trigger_index - margin, trigger_index + max(length + stray, margin))
    traces = np.take(traces, taken, axis=1, mode="clip")
    near = traces[:, margin - stray - half : margin + stray + half].astype(np.float32)
    near -= near[:, :stray].mean(axis=(0, 1))
    along = near @ near[:, -half:].mean(axis=(0, 1))
    edges = np.lib.stride_tricks.sliding_window_view(along, 2 * half, axis=1) @ geometry.taps
    starts = margin - stray - before + edges.argmax(axis=1)
    total = sum(
        traces[starts == start, start : start + before + length].sum(axis=0, dtype=np.float32)
        for start in np.unique(starts)
    )
    return _plane(np.asarray(total, np.float64) / len(traces))


def _missed(
    means: np.ndarray,
    lines: np.ndarray,
    counts: np.ndarray,
    dynamics: Dynamics,
    arrival: np.ndarray,
    geometry: TailGeometry,
) -> np.ndarray:
    """The mean pulses less the fitted ones, in n: smoothed, and fading out where the records end."""
    response, samples = dynamics.response, means.shape[1]
    fitted = np.array([dynamics.lone(*photon, samples) for photon in zip(arrival, lines, strict=True)])
    missed = response.unbent(means * response.gain) - response.unbent(fitted)
    starts = bin_starts(samples, 2 * geometry.onset + geometry.reach)
    widths = np.diff(starts, append=samples)
    binned = np.add.reduceat(missed, starts, axis=1) / widths
    time = np.arange(samples)
    smooth = [
        np.interp(time + start, starts + (widths - 1) / 2, line)
        for start, line in zip(arrival, binned, strict=True)
    ]
    weight = np.sqrt(counts)[:, None]
    # The last row keeps the term in E² small where the lines are too close to fix it.
    design = np.vstack([np.c_[lines, lines**2] * weight, [0, 0.05 * weight.mean()]])
    terms = np.linalg.pinv(design)[:, :-1] @ (smooth * weight)
    return np.ascontiguousarray(terms * np.minimum(4 * (1 - time / samples), 1), np.complex64)


@cached_jit(fastmath=True)
def _add_missed(n: np.ndarray, arrival: np.ndarray, energy: np.ndarray, missed: np.ndarray) -> None:
    """`n` and `missed` hold real and imaginary parts in turn."""
    linear, quadratic = missed[0], missed[1]
    for photon in range(len(arrival)):
        part, size = n[2 * round(arrival[photon]) :], energy[photon]
        for i in range(min(len(part), len(linear))):
            part[i] += size * (linear[i] + size * quadratic[i])


@cached_jit(fastmath=True)
def _digitised(
    w: np.ndarray, inner: np.ndarray, outer: np.ndarray, bend: complex, scale: complex, rest: complex
) -> np.ndarray:
    z = np.empty(len(w), np.complex64)
    for start in range(0, len(w), len(outer)):
        clean, noisy = w[start:], z[start:]
        for k in range(min(len(outer), len(clean))):
            slope = 1 - bend * clean[k]
            noisy[k] = rest + scale * (clean[k] + slope * slope * inner[k] + outer[k])
    return z
