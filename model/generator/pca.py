"""Principal components from a Gram matrix that is summed one line at a time."""

from collections.abc import Sequence

import numpy as np


def gram(groups: Sequence[np.ndarray], centres: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Σ (x - centre)ᵀ (x - centre) over groups of (pulses, dimensions), each with a centre of its own."""
    total = np.zeros((groups[0].shape[1],) * 2)
    for group, centre in zip(groups, centres, strict=True):
        centred = np.subtract(group, centre, dtype=np.float64)
        total += centred.T @ centred
    return total


def principal_components(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A symmetric matrix's eigenvalues, largest first, and its eigenvectors as rows."""
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values[::-1], 0), vectors.T[::-1]
