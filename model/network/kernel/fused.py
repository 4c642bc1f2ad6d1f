"""Runs the layers over a batch, one whole pulse at a time, so that its activations stay in cache."""

import numpy as np

from ...jit import cached_jit
from ..loss import Loss, pulse_loss
from ..weights import VENOM
from . import backbone, head
from .lanes import WIDTH, compiled, fill, rows_at, scalar, set_scalar
from .storage import (
    FOLDED_ROWS,
    STEPS_AT_ONCE,
    TENSOR_ROWS,
    Folded,
    Tape,
    Tensors,
    folded_at,
    new_scratch,
    tape_at,
    tensors_at,
)

_PARAMETERS = VENOM.parameters
_NO_LOSS = Loss(0, 0.0, 0.0, 0.0, 0.0)


class FusedBackend:
    def __init__(self, window: int) -> None:
        self._window = window
        self._scratch = new_scratch(window)

    def outputs(self, flat: np.ndarray, windows: np.ndarray) -> np.ndarray:
        return self._run(flat, windows, np.empty((0, 2), np.float32), _NO_LOSS)[1]

    def gradient(
        self, flat: np.ndarray, windows: np.ndarray, targets: np.ndarray, loss: Loss
    ) -> tuple[float, np.ndarray]:
        if targets.shape != (len(windows), 2):
            raise ValueError(f"{len(windows)} windows cannot have targets of shape {targets.shape}")
        value, _ = self._run(flat, windows, targets, loss)
        return value, self._scratch[TENSOR_ROWS * WIDTH :][:_PARAMETERS].copy()

    def _run(
        self, flat: np.ndarray, windows: np.ndarray, targets: np.ndarray, loss: Loss
    ) -> tuple[float, np.ndarray]:
        if windows.shape[1:] != (self._window, 2):
            raise ValueError(f"the windows have shape {windows.shape}; expected (pulses, {self._window}, 2)")
        self._scratch[:_PARAMETERS] = flat
        samples = _plain(windows).reshape(len(windows), 2 * self._window)
        return _run_batch(self._scratch, samples, _plain(targets), *loss)


def _plain(values: np.ndarray) -> np.ndarray:
    """The one type of array that the kernel is compiled for."""
    values = np.ascontiguousarray(values, np.float32)
    return values if values.flags.writeable else values.copy()


@compiled
def _forward(w: Tensors, f: Folded, tape: Tape, steps: int, window: int) -> None:
    backbone.embed(f, tape, steps)
    backbone.convolve(w, f, tape, steps)
    backbone.select(w, f, tape, steps)
    backbone.scan(w, f, tape, steps)
    backbone.project_out(f, tape, steps)
    head.pool(w, f, tape, steps, window)
    head.regress(w, tape)


@compiled
def _backward(w: Tensors, f: Folded, tape: Tape, steps: int, d_w: Tensors, d_f: Folded) -> None:
    head.regress_backward(w, tape, d_w)
    head.pool_backward(w, f, tape, steps, d_w, d_f)
    backbone.project_out_backward(w, tape, steps, d_w)
    backbone.scan_backward(w, f, tape, steps, d_w, d_f)
    backbone.select_backward(w, tape, steps, d_w)
    backbone.convolve_backward(f, tape, steps, d_w, d_f)
    backbone.embed_backward(f, tape, steps, d_f)


@cached_jit(error_model="numpy", nogil=True)
def _run_batch(
    scratch: np.ndarray,
    samples: np.ndarray,
    targets: np.ndarray,
    kind: int,
    beta: float,
    huber_delta: float,
    floor: float,
    ceiling: float,
) -> tuple[float, np.ndarray]:
    """The mean loss and the outputs. With targets, the loss's gradient is left in the scratch.

    The loss comes in parts, since Numba finds a named tuple's type anew in Python at every call.
    """
    loss = Loss(kind, beta, huber_delta, floor, ceiling)
    pulses, window = len(samples), samples.shape[1] // 2
    steps = (window + STEPS_AT_ONCE - 1) // STEPS_AT_ONCE * STEPS_AT_ONCE
    weights = rows_at(scratch.ctypes.data)
    gradients = weights + TENSOR_ROWS
    folded = gradients + (TENSOR_ROWS + FOLDED_ROWS)
    w, d_w = tensors_at(weights), tensors_at(gradients)
    f, d_f = folded_at(folded), folded_at(gradients + TENSOR_ROWS)
    tape = tape_at(folded + FOLDED_ROWS, window)
    for row in range(TENSOR_ROWS + FOLDED_ROWS):
        gradients[row] = fill(0.0)

    backbone.fold(w, f)
    mean_loss, outputs = 0.0, np.empty((pulses, 2), np.float32)
    for pulse in range(pulses):
        for i in range(2 * window):
            set_scalar(tape.iq, i, samples[pulse, i])
        _forward(w, f, tape, steps, window)
        mu, log_variance = scalar(tape.head + head.OUTPUTS, 0), scalar(tape.head + head.OUTPUTS, 1)
        outputs[pulse, 0], outputs[pulse, 1] = mu, log_variance
        if len(targets):
            value, d_mu, d_log_variance = pulse_loss(
                loss, mu, log_variance, targets[pulse, 0], targets[pulse, 1]
            )
            mean_loss += value / pulses
            set_scalar(tape.head + head.D_OUTPUTS, 0, d_mu / pulses)
            set_scalar(tape.head + head.D_OUTPUTS, 1, d_log_variance / pulses)
            _backward(w, f, tape, steps, d_w, d_f)
    backbone.fold_backward(w, f, d_f, d_w)
    return mean_loss, outputs
