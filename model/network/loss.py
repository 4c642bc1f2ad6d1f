"""The losses and their gradients for one pulse, shared by the fused kernel and the PyTorch path."""

import math
from typing import NamedTuple

import numpy as np

from ..jit import cached_jit

NLL, MSE, HUBER = range(3)


class Loss(NamedTuple):
    kind: int
    beta: float
    huber_delta: float
    log_variance_floor: float
    log_variance_ceiling: float


@cached_jit(error_model="numpy")
def pulse_loss(
    loss: Loss, mu: float, log_variance: float, target: float, target_variance: float
) -> tuple[float, float, float]:
    """The loss and its derivatives by μ and log σ².

    A target that is itself an estimate of the energy brings its variance, which σ² must then cover too.
    """
    error = mu - target
    if loss.kind == MSE:
        return error**2, 2 * error, 0.0
    if loss.kind == HUBER:
        slope = min(max(error, -loss.huber_delta), loss.huber_delta)
        return slope * (error - slope / 2), slope, 0.0
    clipped = min(max(log_variance, loss.log_variance_floor), loss.log_variance_ceiling)
    precision = math.exp(-clipped)
    chi_squared = (error**2 + target_variance) * precision
    weight = math.exp(loss.beta * clipped) if loss.beta else 1.0  # β-NLL holds this factor constant
    d_log_variance = (1 - chi_squared) / 2 if clipped == log_variance else 0.0
    return weight * (clipped + chi_squared) / 2, weight * error * precision, weight * d_log_variance


@cached_jit()
def batch_loss(loss: Loss, outputs: np.ndarray, targets: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean loss and its gradient by the outputs. Both arrays are (pulses, 2)."""
    total, d_outputs = 0.0, np.empty_like(outputs)
    for i in range(len(outputs)):
        value, d_mu, d_log_variance = pulse_loss(
            loss, outputs[i, 0], outputs[i, 1], targets[i, 0], targets[i, 1]
        )
        total += value
        d_outputs[i, 0], d_outputs[i, 1] = d_mu / len(outputs), d_log_variance / len(outputs)
    return total / len(outputs), d_outputs
