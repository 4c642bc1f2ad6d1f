"""Tier 1 for one pulse, layer by layer over time, each layer with its backward pass beside it.

`steps` is the window rounded up to a multiple of 8, and the LayerNorms run on to one of 16. The layers are
causal and the attention gives the extra steps no weight, so they change nothing.

The input has only two dimensions. So the input projection, the first LayerNorm and the in-projection collapse
into (P₀·I + P₁·Q + P₂) / σ + P₃, and `fold` works out the P once per batch.
"""

import math

from ...vectors import sqrt
from .functions import (
    LOG2_E,
    add_outer_products,
    add_products,
    centred,
    dense,
    dense_backward,
    exp2,
    silu,
    silu_slope,
    softplus,
    transpose,
)
from .lanes import WIDTH, Lanes, Rows, compiled, fill, inlined, registers, scalar, set_scalar, totals
from .storage import MODES, STEPS_AT_ONCE, TAPS, Folded, Tape, Tensors

NORM_EPSILON = 1e-5


@compiled
def fold(w: Tensors, f: Folded) -> None:
    transpose(w.embed_weight, WIDTH, 2, f.embed)
    f.embed[2] = w.embed_bias[0]
    for j in range(3):
        f.embed[j] = centred(f.embed[j])
        f.normed[j] = f.embed[j] * w.norm_weight[0]
    f.normed[3] = w.norm_bias[0]
    for j in range(4):
        dense(w.in_weight, 2 * WIDTH, f.normed + j, 1, f.branches + 2 * j)
    transpose(w.conv_weight, WIDTH, TAPS, f.conv)
    transpose(w.bc_weight, WIDTH, WIDTH, f.bc)
    transpose(w.delta_weight, WIDTH, WIDTH, f.delta)
    transpose(w.out_weight, WIDTH, WIDTH, f.out)
    for j in range(WIDTH):
        f.out[j] = centred(f.out[j])
    transpose(w.a_log, WIDTH, MODES, f.a)
    for i in range(WIDTH * MODES):
        set_scalar(f.a, i, -math.exp(scalar(f.a, i)))
    for n in range(MODES):
        f.a_base2[n] = f.a[n] * LOG2_E
        f.a_inverse[n] = 1.0 / f.a[n]
    f.score[0] = centred(w.attention[0] * w.final_norm_weight[0])


@compiled
def fold_backward(w: Tensors, f: Folded, d_f: Folded, d_w: Tensors) -> None:
    for j in range(4):
        dense_backward(
            w.in_weight, 2 * WIDTH, f.normed + j, 1, d_f.branches + 2 * j, d_w.in_weight, d_f.normed + j
        )
    d_w.norm_bias[0] = d_f.normed[3]
    for j in range(3):
        d_w.norm_weight[0] += d_f.normed[j] * f.embed[j]
        d_f.embed[j] += centred(d_f.normed[j] * w.norm_weight[0])
    transpose(d_f.embed, 2, WIDTH, d_w.embed_weight)
    d_w.embed_bias[0] = d_f.embed[2]
    transpose(d_f.conv, TAPS, WIDTH, d_w.conv_weight)
    transpose(d_f.a, MODES, WIDTH, d_w.a_log)
    d_w.attention[0] = d_f.score[0] * w.final_norm_weight[0]
    d_w.final_norm_weight[0] += d_f.score[0] * w.attention[0]


@inlined
def _affine(rows: Rows, stride: int, iq: Rows, t: int) -> Lanes:
    return rows[0] * scalar(iq, 2 * t) + (rows[stride] * scalar(iq, 2 * t + 1) + rows[2 * stride])


@inlined
def _add_affine_gradient(d_rows: Rows, d_out: Lanes, iq: Rows, t: int) -> None:
    d_rows[0] += d_out * scalar(iq, 2 * t)
    d_rows[1] += d_out * scalar(iq, 2 * t + 1)
    d_rows[2] += d_out


@compiled
def embed(f: Folded, tape: Tape, steps: int) -> None:
    """The residual stream, and the SSM and gate branches."""
    squares = registers(WIDTH)
    for first in range(0, steps, WIDTH):
        for k in range(WIDTH):
            stream = _affine(f.embed, 1, tape.iq, first + k)
            tape.stream[first + k] = stream
            squares[k] = stream * stream
        tape.inverse_sigma[first // WIDTH] = 1.0 / sqrt(totals(squares) * (1 / WIDTH) + NORM_EPSILON)
    for t in range(steps):
        inverse_sigma = scalar(tape.inverse_sigma, t)
        tape.branch[t] = _affine(f.branches, 2, tape.iq, t) * inverse_sigma + f.branches[6]
        tape.gate[t] = _affine(f.branches + 1, 2, tape.iq, t) * inverse_sigma + f.branches[7]
    silu(tape.gate, tape.gate_sigmoid, steps)


@compiled
def embed_backward(f: Folded, tape: Tape, steps: int, d_f: Folded) -> None:
    """Takes the SSM branch's gradient in `d_x`, and the gate's, past its SiLU, in `d_gate`."""
    products, d_variance = registers(WIDTH), registers(1)
    for side, d_branch in enumerate((tape.d_x, tape.d_gate)):
        sums = registers(4)
        for t in range(steps):
            _add_affine_gradient(sums, d_branch[t] * scalar(tape.inverse_sigma, t), tape.iq, t)
            sums[3] += d_branch[t]
        for j in range(4):
            d_f.branches[2 * j + side] += sums[j]
    d_embed = registers(3)
    for first in range(0, steps, WIDTH):
        for k in range(WIDTH):
            t = first + k
            products[k] = tape.d_x[t] * _affine(f.branches, 2, tape.iq, t)
            products[k] += tape.d_gate[t] * _affine(f.branches + 1, 2, tape.iq, t)
        inverse = tape.inverse_sigma[first // WIDTH]
        d_variance[0] = totals(products) * inverse * inverse * inverse * (-1 / WIDTH)
        for k in range(WIDTH):
            t = first + k
            d_stream = tape.d_stream[t] + _affine(f.embed, 1, tape.iq, t) * scalar(d_variance, k)
            _add_affine_gradient(d_embed, d_stream, tape.iq, t)
    for j in range(3):
        d_f.embed[j] += d_embed[j]


@compiled
def convolve(w: Tensors, f: Folded, tape: Tape, steps: int) -> None:
    """x = SiLU(causal depthwise conv of the branch)."""
    k0, k1, k2, k3, bias = f.conv[0], f.conv[1], f.conv[2], f.conv[3], w.conv_bias[0]
    back3 = back2 = back1 = fill(0.0)
    for t in range(steps):
        now = tape.branch[t]
        tape.x[t] = bias + k0 * back3 + k1 * back2 + k2 * back1 + k3 * now
        back3, back2, back1 = back2, back1, now
    silu(tape.x, tape.x_sigmoid, steps)


@compiled
def convolve_backward(f: Folded, tape: Tape, steps: int, d_w: Tensors, d_f: Folded) -> None:
    """Turns `d_x` into the branch's gradient, in place."""
    k0, k1, k2, k3 = f.conv[0], f.conv[1], f.conv[2], f.conv[3]
    ahead3 = ahead2 = ahead1 = d_bias = fill(0.0)
    d_conv = registers(TAPS)
    for t in range(steps - 1, -1, -1):
        now, branch = tape.d_x[t] * silu_slope(tape.x[t], tape.x_sigmoid[t]), tape.branch[t]
        tape.d_x[t] = k0 * ahead3 + k1 * ahead2 + k2 * ahead1 + k3 * now
        d_conv[0] += ahead3 * branch
        d_conv[1] += ahead2 * branch
        d_conv[2] += ahead1 * branch
        d_conv[3] += now * branch
        d_bias += now
        ahead3, ahead2, ahead1 = ahead2, ahead1, now
    for j in range(TAPS):
        d_f.conv[j] += d_conv[j]
    d_w.conv_bias[0] += d_bias


@compiled
def select(w: Tensors, f: Folded, tape: Tape, steps: int) -> None:
    """B, C and Δ from x."""
    bias = w.delta_bias[0]
    for t in range(steps):
        tape.bc[t], tape.delta[t] = fill(0.0), bias
    add_products(tape.x, f.bc, steps, tape.bc)
    add_products(tape.x, f.delta, steps, tape.delta)
    softplus(tape.delta, tape.delta_slope, steps)


@compiled
def select_backward(w: Tensors, tape: Tape, steps: int, d_w: Tensors) -> None:
    d_bias = fill(0.0)
    for t in range(steps):
        tape.d_delta[t] *= tape.delta_slope[t]
        d_bias += tape.d_delta[t]
    d_w.delta_bias[0] += d_bias
    add_products(tape.d_delta, w.delta_weight, steps, tape.d_x)
    add_outer_products(tape.d_delta, tape.x, steps, d_w.delta_weight)
    add_products(tape.d_bc, w.bc_weight, steps, tape.d_x)
    add_outer_products(tape.d_bc, tape.x, steps, d_w.bc_weight)


@compiled
def scan(w: Tensors, f: Folded, tape: Tape, steps: int) -> None:
    """u ← Ā·u + (Ā - 1)·B·x, with Ā = exp(aΔ);  y = C·u / a + D·x. The paper's state is h = u / a."""
    state, skip = registers(MODES), w.d[0]
    for first in range(0, steps, STEPS_AT_ONCE):
        for t in range(first, first + STEPS_AT_ONCE):
            delta = tape.delta[t]
            for n in range(MODES):
                tape.decay[t * MODES + n] = exp2(delta * f.a_base2[n])
        for t in range(first, first + STEPS_AT_ONCE):
            x, bc = tape.x[t], tape.bc + t
            y = skip * x
            for n in range(MODES):
                decay = tape.decay[t * MODES + n]
                state[n] = decay * state[n] + (decay - 1.0) * (x * scalar(bc, n))
                y += state[n] * f.a_inverse[n] * scalar(bc, MODES + n)
                tape.state[t * MODES + n] = state[n]
            tape.y[t] = y


@compiled
def scan_backward(w: Tensors, f: Folded, tape: Tape, steps: int, d_w: Tensors, d_f: Folded) -> None:
    """Uses ∂u/∂(aΔ) = Ā·(previous u + B·x) = u + B·x, so that only this step's state is read.

    `d_f.a` is by log(-a). The output's 1 / a adds -d_y·C·u / a to it, which sums over time to -d_B·B.
    """
    carried, bc_terms = registers(MODES), registers(WIDTH)
    for t in range(steps - 1, -1, -1):
        x, delta, d_y, bc = tape.x[t], tape.delta[t], tape.d_y[t], tape.bc + t
        d_x, d_delta = d_y * w.d[0], fill(0.0)
        d_w.d[0] += d_y * x
        for n in range(MODES):
            state, b, d_y_over_a = tape.state[t * MODES + n], scalar(bc, n), d_y * f.a_inverse[n]
            d_state = carried[n] + d_y_over_a * scalar(bc, MODES + n)
            carried[n] = d_state * tape.decay[t * MODES + n]
            d_input = carried[n] - d_state
            d_x += d_input * b
            d_b = d_input * x
            by_delta = d_state * (state + x * b) * f.a[n]
            d_delta += by_delta
            d_f.a[n] = d_f.a[n] + by_delta * delta - d_b * b
            bc_terms[n], bc_terms[MODES + n] = d_b, d_y_over_a * state
        tape.d_x[t], tape.d_delta[t], tape.d_bc[t] = d_x, d_delta, totals(bc_terms)


@compiled
def project_out(f: Folded, tape: Tape, steps: int) -> None:
    """stream += W_out · (y · gate)."""
    for t in range(steps):
        tape.gated[t] = tape.y[t] * tape.gate[t]
    add_products(tape.gated, f.out, steps, tape.stream)


@compiled
def project_out_backward(w: Tensors, tape: Tape, steps: int, d_w: Tensors) -> None:
    add_outer_products(tape.d_stream, tape.gated, steps, d_w.out_weight)
    for t in range(steps):
        tape.d_y[t] = fill(0.0)
    add_products(tape.d_stream, w.out_weight, steps, tape.d_y)
    for t in range(steps):
        d_gated, gate = tape.d_y[t], tape.gate[t]
        tape.d_gate[t] = d_gated * tape.y[t] * silu_slope(gate, tape.gate_sigmoid[t])
        tape.d_y[t] = d_gated * gate
