"""Tier 2 for one pulse: the final LayerNorm, the attention pool and the MLP, each with its backward pass."""

from ...vectors import maximum, sqrt
from .backbone import NORM_EPSILON
from .functions import LOG2_E, centred, dense, dense_backward, exp2, gelu
from .lanes import WIDTH, compiled, fill, registers, scalar, set_scalar, total, totals
from .storage import HIDDEN, Folded, Tape, Tensors

# Rows of `tape.head`
_NORMED, _POOLED, _FIRST, _FIRST_SLOPE, _SECOND, _SECOND_SLOPE = 0, 1, 2, 4, 6, 8
OUTPUTS, D_OUTPUTS, _D_SECOND, _D_FIRST, _D_POOLED = 10, 11, 12, 14, 16


@compiled
def pool(w: Tensors, f: Folded, tape: Tape, steps: int, window: int) -> None:
    """The LayerNorm's gain and bias are applied after the pool, whose weights sum to one."""
    squares, products = registers(WIDTH), registers(WIDTH)
    blocks = (steps + WIDTH - 1) // WIDTH
    for block in range(blocks):
        for k in range(WIDTH):
            stream = tape.stream[block * WIDTH + k]
            squares[k], products[k] = stream * stream, stream * f.score[0]
        inverse_sigma = 1.0 / sqrt(totals(squares) * (1 / WIDTH) + NORM_EPSILON)
        tape.final_inverse_sigma[block], tape.score[block] = inverse_sigma, totals(products) * inverse_sigma

    top = fill(scalar(tape.score, 0))
    for t in range(window):
        top = maximum(top, scalar(tape.score, t))
    for block in range(blocks):
        tape.attention[block] = exp2((tape.score[block] - top) * LOG2_E)
    for t in range(window, blocks * WIDTH):
        set_scalar(tape.attention, t, 0.0)
    mass = fill(0.0)
    for block in range(blocks):
        mass += tape.attention[block]
    mass = total(mass)

    share, normed = registers(1), fill(0.0)
    for block in range(blocks):
        tape.attention[block] = tape.attention[block] / mass
        share[0] = tape.attention[block] * tape.final_inverse_sigma[block]
        part = fill(0.0)
        for k in range(WIDTH):
            part += tape.stream[block * WIDTH + k] * scalar(share, k)
        normed += part
    tape.head[_NORMED] = normed
    tape.head[_POOLED] = normed * w.final_norm_weight[0] + w.final_norm_bias[0]


@compiled
def pool_backward(w: Tensors, f: Folded, tape: Tape, steps: int, d_w: Tensors, d_f: Folded) -> None:
    """Each step's gradient mixes three vectors: the pool's gradient, the score vector and the stream."""
    d_pooled, normed, score_vector = tape.head[_D_POOLED], tape.head[_NORMED], f.score[0]
    d_w.final_norm_bias[0] += d_pooled
    d_w.final_norm_weight[0] += d_pooled * normed
    d_normed = centred(d_pooled * w.final_norm_weight[0])
    mean_d_attention = total(d_normed * normed)
    products, mix = registers(WIDTH), registers(3)
    for block in range((steps + WIDTH - 1) // WIDTH):
        for k in range(WIDTH):
            products[k] = tape.stream[block * WIDTH + k] * d_normed
        inverse_sigma, attention = tape.final_inverse_sigma[block], tape.attention[block]
        d_attention = totals(products) * inverse_sigma
        d_score = attention * (d_attention - mean_d_attention)
        radial = attention * d_attention + d_score * tape.score[block]
        mix[0], mix[1] = attention * inverse_sigma, d_score * inverse_sigma
        mix[2] = radial * inverse_sigma * inverse_sigma * (-1 / WIDTH)
        d_score_vector = fill(0.0)
        for k in range(WIDTH):
            stream = tape.stream[block * WIDTH + k]
            tape.d_stream[block * WIDTH + k] = (
                d_normed * scalar(mix, k) + score_vector * scalar(mix + 1, k) + stream * scalar(mix + 2, k)
            )
            d_score_vector += stream * scalar(mix + 1, k)
        d_f.score[0] += d_score_vector


@compiled
def regress(w: Tensors, tape: Tape) -> None:
    head = tape.head
    dense(w.head0_weight, HIDDEN, head + _POOLED, 1, head + _FIRST)
    for j in range(2):
        head[_FIRST + j], head[_FIRST_SLOPE + j] = gelu(head[_FIRST + j] + w.head0_bias[j])
    dense(w.head1_weight, HIDDEN, head + _FIRST, 2, head + _SECOND)
    for j in range(2):
        head[_SECOND + j], head[_SECOND_SLOPE + j] = gelu(head[_SECOND + j] + w.head1_bias[j])
    dense(w.head2_weight, 2, head + _SECOND, 2, head + OUTPUTS)
    head[OUTPUTS] += w.head2_bias[0]


@compiled
def regress_backward(w: Tensors, tape: Tape, d_w: Tensors) -> None:
    head = tape.head
    d_w.head2_bias[0] += head[D_OUTPUTS]
    dense_backward(w.head2_weight, 2, head + _SECOND, 2, head + D_OUTPUTS, d_w.head2_weight, head + _D_SECOND)
    for j in range(2):
        head[_D_SECOND + j] *= head[_SECOND_SLOPE + j]
        d_w.head1_bias[j] += head[_D_SECOND + j]
    dense_backward(
        w.head1_weight, HIDDEN, head + _FIRST, 2, head + _D_SECOND, d_w.head1_weight, head + _D_FIRST
    )
    for j in range(2):
        head[_D_FIRST + j] *= head[_FIRST_SLOPE + j]
        d_w.head0_bias[j] += head[_D_FIRST + j]
    dense_backward(
        w.head0_weight, HIDDEN, head + _POOLED, 1, head + _D_FIRST, d_w.head0_weight, head + _D_POOLED
    )
