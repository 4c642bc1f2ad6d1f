"""The matched filter for a known pulse in stationary noise, with one signal or two.

Arrays are (records, signals, samples) in time and (records, signals, bins) in frequency.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self, cast

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from ..jit import cached_jit

Spectra = NDArray[np.complex64]

_NOISE_FLOOR = 1e-7  # of the mean power; keeps a noiseless or duplicated signal invertible
_SMOOTHING_BINS = 15


def transform(records: NDArray[np.float32]) -> Spectra:
    return cast(Spectra, scipy.fft.rfft(records))


def cross_spectrum(noise: Iterable[Spectra]) -> NDArray[np.complex128]:
    """(bins, signals, signals): the Hermitian covariance of each Fourier bin, over some sets of records."""
    sums, counts = zip(*((_cross_sums(np.ascontiguousarray(each)), len(each)) for each in noise), strict=True)
    spectrum = np.array(sums, np.complex128).sum(axis=0).transpose(2, 0, 1) / sum(counts)
    power = np.einsum("fii->f", spectrum).real[1:].mean()
    return spectrum + (_NOISE_FLOOR * power or 1.0) * np.eye(spectrum.shape[1])


@cached_jit()
def _cross_sums(spectra: Spectra) -> Spectra:
    records, signals, bins = spectra.shape
    sums = np.zeros((signals, signals, bins), np.complex64)
    for record in range(records):
        for i in range(signals):
            for j in range(i + 1):
                left, right, total = spectra[record, i], spectra[record, j], sums[i, j]
                for k in range(bins):
                    total[k] += left[k] * np.conj(right[k])
    for i in range(signals):
        for j in range(i):
            for k in range(bins):
                sums[j, i, k] = np.conj(sums[i, j, k])
    return sums


def advance(spectra: Spectra, lag: NDArray[np.floating], samples: int) -> Spectra:
    """Each record moved earlier by its own `lag`, in samples."""
    angle = np.outer(lag, 2 * np.pi * np.arange(spectra.shape[-1]) / samples).astype(np.float32)
    ramp = np.empty(angle.shape, np.complex64)
    ramp.real, ramp.imag = np.cos(angle), np.sin(angle)
    return spectra * ramp[:, None]


@dataclass(frozen=True)
class Taps:
    """The filter Tᴴ S⁻¹ in the time domain. It gives its own template a height of 1 and ignores offsets."""

    values: NDArray[np.float32]  # (signals, samples)
    reach: int  # arrival times are searched this many samples either way
    noise: float  # standard deviation of a height that the noise spectrum predicts
    self_match: float  # height that a record gains from its own noise by being part of the template

    @classmethod
    def design(
        cls, template: Spectra, averaged: int, noise: NDArray[np.complex128], samples: int, reach: int
    ) -> Self:
        """From the (signals, bins) mean of `averaged` pulses and the `cross_spectrum` of the noise."""
        signals = len(template)
        matched = np.linalg.solve(noise, template.T[..., None])[..., 0].T
        signal_to_noise = (template.conj() * matched).real.sum(0)

        # Where the template is mostly its own noise, trusting it would cost resolution.
        measured = uniform_filter1d(signal_to_noise[1:], _SMOOTHING_BINS) * averaged
        trust = np.r_[0, np.clip(1 - signals / np.maximum(measured, signals), 1e-3, 1)]
        # A bin stands for two frequencies, except at Nyquist.
        weight = trust * np.where(2 * np.arange(len(trust)) == samples, 1, 2)
        total = float(weight @ signal_to_noise) or 1.0
        values = cast(NDArray[np.float64], scipy.fft.irfft(matched * trust, samples)) * samples / total
        return cls(
            values=values.astype(np.float32),
            reach=reach,
            noise=float(np.sqrt((weight * trust) @ signal_to_noise)) / total,
            self_match=float(signals * weight.sum()) / (averaged * total),
        )

    def shifted(self) -> NDArray[np.float32]:
        """(signals × samples, lags): the taps for each whole-sample arrival time."""
        wrapped = np.pad(self.values, [(0, 0), (self.reach, self.reach)], "wrap")
        rolled = sliding_window_view(wrapped, self.values.shape[1], axis=1)[:, ::-1]
        return np.ascontiguousarray(rolled.transpose(1, 0, 2)).reshape(2 * self.reach + 1, -1).T


def peak(response: NDArray[np.float32]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Height and lag of each row of (records, lags), from a parabola through its three highest points."""
    reach = response.shape[1] // 2
    best = np.clip(response.argmax(1), 1, 2 * reach - 1)
    left, middle, right = np.take_along_axis(response, best[:, None] + [-1, 0, 1], 1).astype(np.float64).T
    slope, curvature = (right - left) / 2, left + right - 2 * middle
    offset = np.clip(np.divide(slope, -curvature, out=np.sign(slope), where=curvature < 0), -1, 1)
    return middle + offset * (slope + offset * curvature / 2), best - reach + offset
