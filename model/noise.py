"""Stationary models of the noise in a window. A window is flattened as (time, signal)."""

import numpy as np
import scipy.linalg

_LONGEST_MEMORY = 12  # samples
_NOISE_FLOOR = 1e-9  # of the mean variance; keeps a silent or duplicated signal invertible
_PASSES = 3
_MOST_SPIKES = 12


def whitener(covariance: np.ndarray, samples: int, signals: int) -> np.ndarray:
    """The lower-triangular W that whitens the stationary part of a covariance from `samples` pulses.

    A stationary model has far fewer parameters than a covariance matrix, so a few hundred pulses fix it.
    Jitter and height scatter are not stationary. They stand out of the whitened covariance as eigenvalues
    beyond the Marchenko-Pastur edge, and each pass takes them out before fitting again.
    """
    size = len(covariance)
    edge = (1 + np.sqrt(size / samples)) ** 2
    stationary = covariance
    for _ in range(_PASSES - 1):
        whitening = _autoregressive(stationary, signals)
        top = [max(size - _MOST_SPIKES, size * 3 // 4), size - 1]
        values, vectors = scipy.linalg.eigh(whitening @ covariance @ whitening.T, subset_by_index=top)
        spikes = scipy.linalg.solve_triangular(whitening, vectors, lower=True)
        stationary = covariance - (spikes * np.where(values > edge, values - 1, 0)) @ spikes.T
    return _autoregressive(stationary, signals)


def _autoregressive(covariance: np.ndarray, signals: int) -> np.ndarray:
    size = len(covariance)
    block = signals * min(_LONGEST_MEMORY, size // signals // 4 + 1)
    starts = range(0, size - block + 1, signals)
    local = np.mean([covariance[i : i + block, i : i + block] for i in starts], axis=0)
    local += (_NOISE_FLOOR * np.trace(local) / block or 1e-12) * np.eye(block)
    return autoregressive_whitener(local, size, signals)


def autoregressive_whitener(local: np.ndarray, size: int, signals: int) -> np.ndarray:
    """(size, size), from the covariance of a few consecutive samples.

    With local = L·Lᵀ, each row of L⁻¹ is one value's error of prediction from those before it, scaled to unit
    variance. The last rows are the autoregression, and slide along the rest of the record.
    """
    block = len(local)
    predictors = np.tril(np.linalg.inv(np.linalg.cholesky(local)))
    whitening = np.zeros((size, size))
    whitening[:block, :block] = predictors
    for i in range(signals, size - block + 1, signals):
        whitening[i + block - signals : i + block, i : i + block] = predictors[-signals:]
    return whitening


def spectral_colouring(residuals: np.ndarray, signals: int) -> np.ndarray:
    """The M for which white noise @ M has the cross-spectral density of the (pulses, size) residuals."""
    size = residuals.shape[1]
    window = size // signals
    spectra = np.fft.rfft(residuals.reshape(-1, window, signals), axis=1)
    density = np.einsum("nfi,nfj->fij", spectra, spectra.conj()) / (len(residuals) * window)
    values, vectors = np.linalg.eigh(density)
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.conj().transpose(0, 2, 1)
    impulse = np.fft.irfft(root, window, axis=0)  # (lag, to, from)
    lags = (np.arange(window) - np.arange(window)[:, None]) % window
    return impulse[lags].transpose(0, 3, 1, 2).reshape(size, size)
