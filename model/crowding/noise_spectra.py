"""A resonator's noise, parted into what enters before its loop and what enters after.

Two-level systems move the resonance, so their noise lies in one direction and turns and shrinks with a pulse.
The amplifier's is the same in every direction and at every level. One signal cannot tell the two apart, so
all its noise is taken for the amplifier's, which is the worse case.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.fft

from .response import bin_starts

_STEEPEST = 1.6  # power law that continues a spectrum below the lowest frequency that a record shows
_STRAY_POWER = 6.0  # times the median: such a baseline holds a pulse
_GRID = 1 << 15


@dataclass(frozen=True)
class NoiseSpectra:
    """Densities of w, scaled so that white noise of unit variance has 1."""

    frequency: np.ndarray  # cycles a sample, ascending
    inner: np.ndarray  # before the loop
    outer: np.ndarray  # after it, in each signal
    direction: complex  # of the inner noise; of unit size

    @classmethod
    def fit(cls, baselines: np.ndarray, run: np.ndarray, lowest: float) -> Self:
        """From (records, samples) of w without photons, complex or real.

        Below `lowest` the spectra are flat.
        """
        samples = baselines.shape[1]
        baselines = baselines.copy()
        for each in np.unique(run):
            level = baselines[run == each].mean(axis=1)
            baselines[run == each] -= np.median(level.real) + (
                1j * np.median(level.imag) if level.imag.any() else 0
            )
        slow = np.add.reduceat(baselines, np.arange(0, samples, max(1, samples // 16)), axis=1)
        power = (np.abs(slow) ** 2).mean(axis=1)
        calm = power <= _STRAY_POWER * np.median(power)
        direction = complex(np.exp(0.5j * np.angle((slow[calm].astype(np.complex128) ** 2).sum())))
        turned = baselines[calm] * np.complex64(direction.conjugate())

        frequency, along = _density(turned.real, lowest)
        if not np.iscomplexobj(baselines):
            return cls(frequency, np.zeros_like(along), along, 1 + 0j)
        across = np.minimum(_density(turned.imag, lowest)[1], along)
        return cls(frequency, along - across, across, direction)

    def sample(self, samples: int, signals: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Periodic inner and outer noise, each complex."""

        def coloured(density: np.ndarray, count: int) -> np.ndarray:
            amplitude = np.sqrt(self._on_grid(density, samples) * (samples / 2)).astype(np.float32)
            amplitude[0] = 0
            white = rng.standard_normal((count, 2 * len(amplitude)), np.float32).view(np.complex64)
            return np.asarray(scipy.fft.irfft(white * amplitude, samples))

        outer = coloured(self.outer, signals)
        if signals == 1:
            return np.zeros(samples, np.complex64), outer[0].astype(np.complex64)
        return coloured(self.inner, 1)[0] * np.complex64(self.direction), outer[0] + 1j * outer[1]

    def box_covariances(self, box: int, lags: int) -> np.ndarray:
        """(2, lags): the inner and the outer noise's autocovariance, for means of `box` samples."""
        samples = max(_GRID, 1 << (4 * box * lags).bit_length())
        frequency = scipy.fft.rfftfreq(samples)
        passed = (np.sinc(frequency * box) / np.sinc(frequency)) ** 2
        densities = [self._on_grid(density, samples) * passed for density in (self.inner, self.outer)]
        return np.asarray(scipy.fft.irfft(densities, samples))[:, : box * lags : box]

    def _on_grid(self, density: np.ndarray, samples: int) -> np.ndarray:
        return np.interp(scipy.fft.rfftfreq(samples), self.frequency, density)


def _density(values: np.ndarray, lowest: float) -> tuple[np.ndarray, np.ndarray]:
    """The periodogram in widening bins, continued downwards so as to explain the records' means."""
    samples = values.shape[1]
    taper = np.hanning(samples + 2)[1:-1].astype(np.float32)
    power = (np.abs(np.asarray(scipy.fft.rfft(values * taper))[:, 1:]) ** 2).mean(axis=0) / (taper @ taper)
    starts = bin_starts(len(power), 0)
    widths = np.diff(starts, append=len(power))
    frequency, density = (starts + (widths + 1) / 2) / samples, np.add.reduceat(power, starts) / widths
    density = np.maximum(density, 1e-9 * density.max() + 1e-20)

    below = np.geomspace(min(lowest, frequency[0] / 4), frequency[0], 16, endpoint=False)
    laws = density[0] * (frequency[0] / below) ** np.linspace(0, _STEEPEST, 17)[:, None]
    grid = np.r_[0, below, frequency[0]]
    seen = np.c_[laws[:, 0], laws, np.zeros(len(laws))] * np.sinc(grid * samples) ** 2
    # The main lobe of sinc² holds nine tenths of a mean's variance.
    variances = 2 * np.trapezoid(seen, grid, axis=1) + 0.1 * density[0] / samples
    law = laws[np.argmin(np.abs(variances - np.mean(values.mean(axis=1) ** 2)))]
    return np.r_[below, frequency], np.r_[law, density]
