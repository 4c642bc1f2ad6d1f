"""AdamW and SOAP on the flat vector of weights.

SOAP (Vyas et al., "SOAP: improving and stabilizing Shampoo using Adam") is Adam in the eigenbases of each
gradient matrix's row and column covariances. The network's features are nearly collinear, since its input has
two dimensions, and the rotation is what lets a few hundred steps converge.
"""

import math
from collections.abc import Collection
from functools import cache

import numpy as np

from ..jit import cached_jit
from ..network.weights import Architecture
from ..recipe import TrainingRecipe

_EPSILON = 1e-8
_SOAP_BETAS = (0.8, 0.9)
_ADAM_BETAS = (0.9, 0.999)
_REFRESH_STEPS = 64  # between eigendecompositions
_EARLY_REFRESHES = (2, 16)
_MEMORY_STEPS = 20  # the covariances forget older gradients, so only so many before a refresh are added


class Optimiser:
    """Changes only the tensors named in `trained`."""

    def __init__(self, architecture: Architecture, trained: Collection[str], recipe: TrainingRecipe) -> None:
        self._recipe, self._steps = recipe, 0
        self._rotate = recipe.optimiser == "soap"
        self._index, self._blocks = _layout(architecture, frozenset(trained))
        self._moments = np.zeros((2, len(self._index)), np.float32)
        sides = [side for rows, columns in self._blocks[:, :2] for side in (rows, columns)]
        self._bases = np.concatenate([np.eye(side, dtype=np.float32).ravel() for side in sides])
        self._covariances = np.zeros_like(self._bases)

    def step(self, flat: np.ndarray, gradient: np.ndarray, rate: float) -> bool:
        """Update `flat` in place. Does nothing, and says so, if the gradient is not finite."""
        steps, betas = self._steps + 1, _SOAP_BETAS if self._rotate else _ADAM_BETAS
        gradient, size = _clipped(gradient, self._index, self._recipe.gradient_clip)
        if not math.isfinite(size):
            return False
        self._steps, due = steps, -steps % _REFRESH_STEPS
        if self._rotate:
            if steps <= _EARLY_REFRESHES[-1] or due < _MEMORY_STEPS:
                _accumulate(gradient, self._blocks, self._covariances, betas[1])
            if due == 0 or steps in _EARLY_REFRESHES:
                self._refresh()
            _rotate(gradient, self._blocks, self._bases, False)
        direction = _adam(gradient, self._moments, steps, *betas)
        if self._rotate:
            _rotate(direction, self._blocks, self._bases, True)
        _descend(flat, self._index, direction, rate, self._recipe.weight_decay)
        return True

    def _refresh(self) -> None:
        """New eigenbases. The momentum turns with them; the second moment keeps its order of eigenvalues."""
        _rotate(self._moments[0], self._blocks, self._bases, back=True)
        for rows, columns, _, start in self._blocks.tolist():
            for side, first in ((rows, start), (columns, start + rows**2)):
                span = slice(first, first + side**2)
                if side > 1:
                    self._bases[span] = np.linalg.eigh(self._covariances[span].reshape(side, side))[1].ravel()
        _rotate(self._moments[0], self._blocks, self._bases, back=False)


@cache
def _layout(architecture: Architecture, trained: frozenset[str]) -> tuple[np.ndarray, np.ndarray]:
    """The trained weights' places in the flat vector, and each matrix's (rows, columns, start, bases' start).

    A bias is one more column of its layer's matrix.
    """
    places = {
        tensor.name: np.atleast_2d(np.arange(tensor.offset, tensor.span.stop).reshape(tensor.shape))
        for tensor in architecture.tensors
        if tensor.name in trained
    }
    for name in [name for name in places if name.endswith("_weight")]:
        bias = places.pop(name.replace("_weight", "_bias"), None)
        if bias is not None:
            matrix = places[name].T if name.endswith("norm_weight") else places[name]
            places[name] = np.hstack([matrix, bias.T])
    blocks, start, bases = [], 0, 0
    for rows, columns in (matrix.shape for matrix in places.values()):
        blocks.append((rows, columns, start, bases))
        start, bases = start + rows * columns, bases + rows**2 + columns**2
    return np.concatenate([matrix.ravel() for matrix in places.values()]).astype(np.uint32), np.array(blocks)


@cached_jit()
def _parts(
    values: np.ndarray, block: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, columns, start, first = block
    middle = first + rows * rows
    return (
        values[start : start + rows * columns].reshape(rows, columns),
        sides[first:middle].reshape(rows, rows),
        sides[middle : middle + columns * columns].reshape(columns, columns),
    )


@cached_jit(fastmath={"reassoc"})
def _clipped(gradient: np.ndarray, index: np.ndarray, limit: float) -> tuple[np.ndarray, float]:
    """The trained weights' part of the gradient, and its size before clipping."""
    gathered, squares = np.empty(len(index), np.float32), 0.0
    for i in range(len(index)):
        gathered[i] = gradient[index[i]]
    for i in range(len(index)):
        squares += np.float64(gathered[i]) ** 2
    if 0 < limit < np.sqrt(squares):
        gathered *= np.float32(limit / np.sqrt(squares))
    return gathered, np.sqrt(squares)


@cached_jit(fastmath=True)
def _accumulate(gradient: np.ndarray, blocks: np.ndarray, covariances: np.ndarray, beta: float) -> None:
    latest = np.empty_like(covariances)
    for block in blocks:
        matrix, left, right = _parts(gradient, block, latest)
        np.dot(matrix, matrix.T, left)
        np.dot(matrix.T, matrix, right)
    for i in range(len(covariances)):
        covariances[i] = np.float32(beta) * covariances[i] + latest[i]


@cached_jit()
def _rotate(values: np.ndarray, blocks: np.ndarray, bases: np.ndarray, back: bool) -> None:
    for block in blocks:
        matrix, left, right = _parts(values, block, bases)
        if back:
            np.dot(np.dot(left, matrix), right.T, matrix)
        else:
            np.dot(np.dot(left.T, matrix), right, matrix)


@cached_jit(fastmath=True, error_model="numpy")
def _adam(gradient: np.ndarray, moments: np.ndarray, steps: int, beta_1: float, beta_2: float) -> np.ndarray:
    first, second, direction = moments[0], moments[1], np.empty_like(gradient)
    first_scale, second_scale = np.float32(1 / (1 - beta_1**steps)), np.float32(1 / (1 - beta_2**steps))
    for i in range(len(gradient)):
        first[i] += np.float32(1 - beta_1) * (gradient[i] - first[i])
        second[i] += np.float32(1 - beta_2) * (gradient[i] * gradient[i] - second[i])
        direction[i] = first[i] * first_scale / (np.sqrt(second[i] * second_scale) + np.float32(_EPSILON))
    return direction


@cached_jit()
def _descend(flat: np.ndarray, index: np.ndarray, direction: np.ndarray, rate: float, decay: float) -> None:
    for i in range(len(index)):
        flat[index[i]] -= np.float32(rate) * (direction[i] + np.float32(decay) * flat[index[i]])
