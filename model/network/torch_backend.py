"""Outputs and gradients from the PyTorch network."""

import numpy as np
import torch

from .loss import Loss, batch_loss
from .torch_network import Mode, Network
from .weights import Architecture, Weights

_PULSES_AT_ONCE = 512


class TorchBackend:
    def __init__(self, architecture: Architecture, device: str, mode: Mode) -> None:
        self._device, self._mode = torch.device(device), mode
        self._network = Network(Weights(architecture, np.zeros(architecture.parameters, np.float32))).to(
            device
        )

    def outputs(self, flat: np.ndarray, windows: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            starts = range(0, max(len(windows), 1), _PULSES_AT_ONCE)
            return (
                torch.cat([self._forward(flat, windows[i : i + _PULSES_AT_ONCE]) for i in starts])
                .cpu()
                .numpy()
            )

    def gradient(
        self, flat: np.ndarray, windows: np.ndarray, targets: np.ndarray, loss: Loss
    ) -> tuple[float, np.ndarray]:
        outputs = self._forward(flat, windows)
        value, d_outputs = batch_loss(loss, outputs.detach().cpu().numpy(), targets)
        (gradient,) = torch.autograd.grad(
            outputs, self._network.flat, torch.tensor(d_outputs, device=self._device)
        )
        return value, gradient.cpu().numpy()

    def _forward(self, flat: np.ndarray, windows: np.ndarray) -> torch.Tensor:
        self._network.flat.data.copy_(torch.tensor(flat))
        return self._network(torch.tensor(windows, device=self._device), self._mode)
