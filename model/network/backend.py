"""Chooses what runs a network: the fused kernel where it applies, otherwise PyTorch."""

import importlib.util
from typing import Protocol

import numpy as np

from .kernel.fused import FusedBackend
from .loss import Loss
from .weights import VENOM, Architecture, Weights


class Backend(Protocol):
    """`flat` is the vector of weights, and `windows` is (pulses, window, 2) float32."""

    def outputs(self, flat: np.ndarray, windows: np.ndarray) -> np.ndarray:
        """(pulses, 2): μ and log σ²."""
        ...

    def gradient(
        self, flat: np.ndarray, windows: np.ndarray, targets: np.ndarray, loss: Loss
    ) -> tuple[float, np.ndarray]:
        """The mean loss and its gradient by `flat`. `targets` is (pulses, 2): a value and its variance."""
        ...


def backend_for(architecture: Architecture, window: int, device: str = "cpu") -> Backend:
    if architecture == VENOM and device == "cpu":
        return FusedBackend(window)
    if importlib.util.find_spec("torch") is None:
        raise ModuleNotFoundError(
            "Other architectures and devices run on PyTorch, which is not installed. "
            "Install venom-fleet with its `torch` extra."
        )
    from .torch_backend import TorchBackend

    # On a CPU the loop over time is the faster form; the parallel scan pays off on a GPU.
    on_cpu = device in ("cpu", "torch-cpu")
    return TorchBackend(architecture, "cpu" if on_cpu else device, "compiled" if on_cpu else "parallel")


class FixedWindows:
    """Windows that one network after another is run on. The outputs of the last are kept."""

    def __init__(self, windows: np.ndarray, device: str = "cpu") -> None:
        self._windows, self._device = windows, device
        self._flat = self._outputs = np.empty(0)

    def outputs(self, weights: Weights) -> np.ndarray:
        if not np.array_equal(weights.flat, self._flat):
            backend = backend_for(weights.architecture, self._windows.shape[1], self._device)
            self._flat, self._outputs = weights.flat.copy(), backend.outputs(weights.flat, self._windows)
        return self._outputs


def evaluate(weights: Weights, windows: np.ndarray) -> np.ndarray:
    return backend_for(weights.architecture, windows.shape[1]).outputs(weights.flat, windows)
