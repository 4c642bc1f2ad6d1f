"""Where the kernel keeps weights, gradients and one pulse's activations."""

from typing import NamedTuple

import numpy as np

from ..weights import VENOM
from .lanes import WIDTH, Rows, inlined

MODES = VENOM.d_state
TAPS = VENOM.d_conv
HIDDEN = 2 * VENOM.d_model
STEPS_AT_ONCE = 8


class Tensors(NamedTuple):
    """Views of the flat weights, or of their gradient. Every tensor happens to start on a row."""

    embed_weight: Rows
    embed_bias: Rows
    norm_weight: Rows
    norm_bias: Rows
    in_weight: Rows
    conv_weight: Rows
    conv_bias: Rows
    bc_weight: Rows  # W_B, then W_C: together 16 × 16
    delta_weight: Rows
    delta_bias: Rows
    a_log: Rows
    d: Rows
    out_weight: Rows
    final_norm_weight: Rows
    final_norm_bias: Rows
    attention: Rows
    head0_weight: Rows
    head0_bias: Rows
    head1_weight: Rows
    head1_bias: Rows
    head2_weight: Rows
    head2_bias: Rows


_STARTS = tuple(tensor.offset // WIDTH for tensor in VENOM.tensors if tensor.name != "block0_c_weight")
TENSOR_ROWS = -(-VENOM.parameters // WIDTH)


@inlined
def tensors_at(r: Rows) -> Tensors:
    s = _STARTS
    return Tensors(
        r + s[0], r + s[1], r + s[2], r + s[3], r + s[4], r + s[5], r + s[6], r + s[7],
        r + s[8], r + s[9], r + s[10], r + s[11], r + s[12], r + s[13], r + s[14], r + s[15],
        r + s[16], r + s[17], r + s[18], r + s[19], r + s[20], r + s[21],
    )  # fmt: skip


class Folded(NamedTuple):
    """The weights as the layers use them, with a channel in each lane; or the gradient of those."""

    embed: Rows  # 3 rows: the centred stream's response to I, Q and 1
    normed: Rows  # 4: the first LayerNorm's response to I/σ, Q/σ, 1/σ and 1
    branches: Rows  # 4 × 2: the same carried through the in-projection, as (x, gate) pairs
    conv: Rows  # TAPS
    bc: Rows  # 16 columns
    delta: Rows  # 16 columns
    out: Rows  # 16 columns, centred
    a: Rows  # MODES
    a_base2: Rows  # MODES
    a_inverse: Rows  # MODES
    score: Rows  # 1: attention vector times the final LayerNorm's gain, centred


FOLDED_ROWS = 96


@inlined
def folded_at(r: Rows) -> Folded:
    return Folded(r, r + 3, r + 7, r + 15, r + 19, r + 35, r + 51, r + 67, r + 75, r + 83, r + 91)


class Tape(NamedTuple):
    """One pulse's activations, a row a step unless stated. A packed series has 16 steps in a row."""

    iq: Rows  # packed pairs
    inverse_sigma: Rows  # packed; of the first LayerNorm
    final_inverse_sigma: Rows  # packed
    score: Rows  # packed
    attention: Rows  # packed
    head: Rows  # 17 rows of the head's activations and their gradients
    branch: Rows  # the SSM branch before the conv
    x: Rows
    x_sigmoid: Rows
    gate: Rows
    gate_sigmoid: Rows
    bc: Rows
    delta: Rows
    delta_slope: Rows
    y: Rows
    gated: Rows
    stream: Rows  # the residual stream, centred
    decay: Rows  # MODES rows a step
    state: Rows  # MODES rows a step
    # Each gradient takes the rows of a series that is no longer needed, and which are still in cache.
    d_stream: Rows  # of stream
    d_gate: Rows  # of gate
    d_y: Rows  # of gated
    d_x: Rows  # of y
    d_bc: Rows  # of bc
    d_delta: Rows  # of delta


_TAPE_SERIES = 17 + 2 * MODES


@inlined
def tape_at(r: Rows, window: int) -> Tape:
    n = window + 2 * WIDTH | 1  # odd, so that the series do not compete for the same cache sets
    gate, bc, delta, y, gated, stream = r + 9 * n, r + 11 * n, r + 12 * n, r + 14 * n, r + 15 * n, r + 16 * n
    return Tape(
        r, r + n, r + 2 * n, r + 3 * n, r + 4 * n, r + 5 * n, r + 6 * n, r + 7 * n, r + 8 * n,
        gate, r + 10 * n, bc, delta, r + 13 * n, y, gated, stream, r + 17 * n, r + (17 + MODES) * n,
        stream, gate, gated, y, bc, delta,
    )  # fmt: skip


def new_scratch(window: int) -> np.ndarray:
    """Zeroed floats on a cache line: tensors, their gradient, folded weights, their gradient, the tape."""
    rows = 2 * (TENSOR_ROWS + FOLDED_ROWS) + _TAPE_SERIES * (window + 2 * WIDTH + 1)
    memory = np.zeros((rows + 1) * WIDTH, np.float32)
    return memory[-memory.ctypes.data % 64 // 4 :]
