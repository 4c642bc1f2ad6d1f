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


def evaluate(weights: Weights, windows: np.ndarray) -> np.ndarray:
    return backend_for(weights.architecture, windows.shape[1]).outputs(weights.flat, windows)
