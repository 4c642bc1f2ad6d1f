"""The recurrent scan at any size as one compiled PyTorch operation, for the variants on a CPU.

PyTorch spends most of a training step dispatching the scan's small operations. `torch_network` has the
plain form, `recurrent_scan`, with the same arguments.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..jit import cached_jit
from .kernel.functions import LOG2_E, exp2
from .kernel.lanes import WIDTH, Lanes, compiled, fill, inlined, registers, rows_at, scalar, total


def compiled_scan(x: Tensor, delta: Tensor, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    batch, steps, inner = x.shape
    padding = (0, -inner % WIDTH)
    x, delta, a = F.pad(x, padding), F.pad(delta, padding), F.pad(a.T, padding, value=-1)
    inputs = [series.expand(batch, steps, -1) for series in (x, delta, b, c)]
    y: Any = _Scan.apply(*(tensor.contiguous() for tensor in (*inputs, a, 1 / a)))
    return y[..., :inner]


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*inputs)
        y = torch.empty_like(inputs[0])
        _forward(_arrays(inputs), _new_tape(inputs), y.numpy())
        return y

    @staticmethod
    def backward(ctx: Any, *d_y: Tensor) -> tuple[Tensor, ...]:
        inputs = ctx.saved_tensors
        gradients = tuple(torch.zeros_like(tensor) for tensor in inputs)
        _backward(_arrays(inputs), _new_tape(inputs), d_y[0].contiguous().numpy(), _arrays(gradients))
        return gradients


def _arrays(tensors: tuple[Tensor, ...]) -> tuple[np.ndarray, ...]:
    return tuple(tensor.detach().numpy() for tensor in tensors)


def _new_tape(inputs: tuple[Tensor, ...]) -> np.ndarray:
    """Ā, h and ∂/∂h of one pulse in 16 channels. Step t is at t + 1, after the zero state."""
    _, steps, modes = inputs[2].shape
    return np.zeros((3, steps + 1, modes, WIDTH), np.float32)


@compiled
def _run(inputs: tuple[np.ndarray, ...], pulse: int, group: int, tape: np.ndarray) -> None:
    """h ← Ā·h + (Ā - 1)·B·x / a, with Ā = exp(aΔ)."""
    _, steps, modes = inputs[2].shape
    groups, b = inputs[0].shape[2] // WIDTH, inputs[2]
    x, delta = rows_at(inputs[0].ctypes.data), rows_at(inputs[1].ctypes.data)
    a, a_inverse = rows_at(inputs[4].ctypes.data) + group, rows_at(inputs[5].ctypes.data) + group
    decays, states = rows_at(tape[0].ctypes.data), rows_at(tape[1].ctypes.data)
    for t in range(steps):
        row = (pulse * steps + t) * groups + group
        for n in range(modes):
            decay, now = exp2(delta[row] * LOG2_E * a[n * groups]), (t + 1) * modes + n
            drive = (decay - 1.0) * x[row] * b[pulse, t, n] * a_inverse[n * groups]
            decays[now], states[now] = decay, decay * states[now - modes] + drive


@cached_jit(error_model="numpy")
def _forward(inputs: tuple[np.ndarray, ...], tape: np.ndarray, out: np.ndarray) -> None:
    c, groups = inputs[3], out.shape[2] // WIDTH
    batch, steps, modes = c.shape
    y, states = rows_at(out.ctypes.data), rows_at(tape[1, 1:].ctypes.data)
    for pulse, group in np.ndindex(batch, groups):
        _run(inputs, pulse, group, tape)
        for t in range(steps):
            y_t = fill(0.0)
            for n in range(modes):
                y_t += states[t * modes + n] * c[pulse, t, n]
            y[(pulse * steps + t) * groups + group] = y_t


@cached_jit(error_model="numpy")
def _backward(
    inputs: tuple[np.ndarray, ...], tape: np.ndarray, d_out: np.ndarray, gradients: tuple[np.ndarray, ...]
) -> None:
    """Runs each pulse again, which costs less than keeping its states. ∂h/∂(aΔ) = h + B·x / a."""
    b, c, d_b, d_c, groups = inputs[2], inputs[3], gradients[2], gradients[3], d_out.shape[2] // WIDTH
    batch, steps, modes = b.shape
    x, d_x = rows_at(inputs[0].ctypes.data), rows_at(gradients[0].ctypes.data)
    delta, d_delta = rows_at(inputs[1].ctypes.data), rows_at(gradients[1].ctypes.data)
    a, d_a = rows_at(inputs[4].ctypes.data), rows_at(gradients[4].ctypes.data)
    a_inverse, d_a_inverse = rows_at(inputs[5].ctypes.data), rows_at(gradients[5].ctypes.data)
    decays, states = rows_at(tape[0, 1:].ctypes.data), rows_at(tape[1, 1:].ctypes.data)
    d_y, carried = rows_at(d_out.ctypes.data), rows_at(tape[2].ctypes.data)
    for pulse, group in np.ndindex(batch, groups):
        _run(inputs, pulse, group, tape)
        tape[2, 0] = 0
        for t in range(steps - 1, -1, -1):
            row, d_x_t, d_delta_t = (pulse * steps + t) * groups + group, fill(0.0), fill(0.0)
            for n in range(modes):
                mode, decay, state = n * groups + group, decays[t * modes + n], states[t * modes + n]
                b_over_a = a_inverse[mode] * b[pulse, t, n]
                d_state = carried[n] + d_y[row] * c[pulse, t, n]
                carried[n] = d_state * decay
                d_exponent, d_drive = d_state * (state + x[row] * b_over_a), d_state * (decay - 1.0)
                d_x_t += d_drive * b_over_a
                d_delta_t += d_exponent * a[mode]
                d_a[mode] += d_exponent * delta[row]
                d_a_inverse[mode] += d_drive * x[row] * b[pulse, t, n]
                d_b[pulse, t, n] += _sum(d_drive * x[row] * a_inverse[mode])
                d_c[pulse, t, n] += _sum(d_y[row] * state)
            d_x[row], d_delta[row] = d_x_t, d_delta_t


@inlined
def _sum(lanes: Lanes) -> float:
    stack = registers(1)
    stack[0] = total(lanes)
    return scalar(stack, 0)
