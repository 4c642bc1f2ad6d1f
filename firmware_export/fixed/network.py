"""The network in integers. The names are those of `model.network.torch_network`.

Tier 1 is a kernel with a step for each value of a window, and a row for each of the stream's `d_model`
features. A product of INT8 weights and activations is summed exactly, and then scaled and rounded once.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...model.network.weights import Architecture
from ..dataflow.kernel import Kernel, Port, Values, fetch
from ..dataflow.numbers import BIT, Fixed, Format, dot, overflowed, pick, signed, summed, unsigned, where
from ..dataflow.records import Field, Record
from ..records import ChannelModel
from .functions import DECAY_OFFSET, decayed, gelu, inverse_root, log_softplus, sigmoid_and_softplus, silu

WINDOW = signed(8, 14)
MU, LOG_VARIANCE = signed(32, 16), signed(64, 11)
WEIGHTS_SLOT = unsigned(4096)

_INT8, _SCALE = signed(128), unsigned(0.25, 24)
_STREAM, _NORMED, _INNER = signed(512, 14), signed(16, 13), signed(32, 12)
_BIAS, _SCANNED, _HIDDEN = signed(32, 14), signed(1024, 12), signed(64, 13)
_STATE = signed(2048, 14)  # holds any b · x
_EPSILON = 1e-5

_Part = Callable[[np.ndarray], np.ndarray]


def _tensor(name: str, format_: Format, count: int = 1, part: _Part = np.asarray, label: str = "") -> Field:
    def value(model: ChannelModel) -> np.ndarray:
        return part(model.estimator.weights.tensors[name].astype(np.float64))

    return Field(label or name.split("_", name.startswith("block"))[-1], format_, value, count)


def _matrix(name: str, label: str, count: int, part: _Part = np.asarray) -> list[Field]:
    """INT8 weights, and their scale."""
    return [
        _tensor(f"{name}_weight", _INT8, count, part, f"{label}_weight"),
        Field(f"{label}_scale", _SCALE, lambda model: model.estimator.weights.scales[f"{name}_weight"]),
    ]


def _scaled(exact: Fixed, scale: Fixed) -> Fixed:
    """As much of a sum as one multiplier takes, times its weights' scale."""
    return (exact.round(exact.point - max(exact.node.signed_bits - 26, 0)) * scale).floor(16)


def embedding_fields(architecture: Architecture) -> list[Field]:
    """A channel's own part of Tier 1, which goes to an engine with each of its windows."""
    width = architecture.d_model
    return [*_matrix("embed", "embed", 2 * width), _tensor("embed_bias", signed(8, 14), width)]


def tier_1(architecture: Architecture, header: Port) -> Kernel:
    """`header` has the embedding and the weights slot."""
    k = Kernel("engine", architecture.d_model)
    first, last = k.input("first", BIT), k.input("last", BIT)
    u, own = [k.input(f"u{part}", WINDOW) for part in range(2)], k.receive(header)
    weights = [pick(k.row, own.embed_weight[part::2]) for part in range(2)]
    stream = (_scaled(dot(weights, u), own.embed_scale) + pick(k.row, own.embed_bias)).to(signed(32, 14))
    for layer in range(architecture.layers):
        stream = (stream + _block(k, architecture, f"block{layer}", stream, first, own.slot)).to(_STREAM)

    fields = *_norm_fields("final_norm"), _tensor("attention", signed(16, 13))
    w = fetch(Record("pooling", "weights", fields, k.rows), own.slot)
    features = _layer_norm(k, stream, w)
    # The softmax as a running mean: each step's share is e^score over the sum so far, Z. No sum can overflow.
    score = k.total((w.attention * features).round(14)).to(signed(64, 14))
    log_z, pooled = k.state("log_z", signed(128, 16)), k.state("pooled", signed(16, 19))
    share, growth = sigmoid_and_softplus((score - log_z).round(12))
    k.keep(log_z, where(first, score, log_z + growth))
    pooled = k.keep(pooled, where(first, features, pooled + (share * (features - pooled)).round(19)))

    overflow = k.state("overflow", BIT)
    overflow = k.keep(overflow, overflow & ~first | overflowed(pooled))
    k.emit("pooled", last, pooled=k.each_row(pooled.clip(_NORMED)), spoilt=k.total(overflow) > 0)
    return k


def _norm_fields(name: str) -> list[Field]:
    def weight(model: ChannelModel) -> np.ndarray:
        weights = model.estimator.weights
        return weights.tensors[f"{name}_weight"] * weights.scales[f"{name}_weight"]

    return [Field("norm_weight", signed(16, 16), weight), _tensor(f"{name}_bias", _BIAS, label="norm_bias")]


def _layer_norm(k: Kernel, stream: Fixed, w: Values) -> Fixed:
    centred = (stream - (k.total(stream) * (1 / k.rows)).round(stream.point)).to(stream.format)
    variance = (k.total((centred * centred).floor(20)) * (1 / k.rows)).floor(22) + round(
        _EPSILON * 2**22
    ) / 2**22
    standard = (centred * inverse_root(variance, unsigned(512, 20))).clip(signed(k.rows**0.5, 14))
    return ((standard * w.norm_weight).floor(16) + w.norm_bias).to(_NORMED)


def _block(
    k: Kernel, architecture: Architecture, name: str, stream: Fixed, first: Fixed, slot: Fixed
) -> Fixed:
    """With `expand`, a row has several of the inner features: row, row + `d_model`, and so on."""
    width, modes, taps = k.rows, architecture.d_state, architecture.d_conv
    inner, parts = architecture.expand * width, range(architecture.expand)

    def weights(stage: str, *fields: Field) -> Values:
        """Each stage has its own memory, so that it is read when it is needed."""
        return fetch(Record(f"{name}_{stage}", "weights", fields, width), slot)

    def rows(part: int, of: _Part = np.asarray) -> _Part:
        return lambda tensor: of(tensor)[part * width : (part + 1) * width]

    normed = k.each_row(_layer_norm(k, stream, weights("norm", *_norm_fields(f"{name}_norm"))))
    x, gate = [], []
    for part in parts:
        w = weights(
            f"in{part}",
            *_matrix(f"{name}_in", "in", width, rows(part)),
            _tensor(f"{name}_in_weight", _INT8, width, rows(architecture.expand + part), "gate_weight"),
            *_matrix(f"{name}_conv", "conv", taps, rows(part)),
            _tensor(f"{name}_conv_bias", _BIAS, 1, rows(part)),
        )
        gate.append(silu(_scaled(dot(w.gate_weight, normed), w.in_scale).to(_INNER)).clip(_INNER))
        recent = [_scaled(dot(w.in_weight, normed), w.in_scale).to(_INNER)]
        for back in range(taps - 1):
            earlier = k.state(f"{name}_recent{part}_{back}", _INNER)
            k.keep(earlier, recent[-1])
            recent.append(where(first, 0, earlier))
        mixed = _scaled(dot(w.list("conv_weight"), recent[::-1]), w.conv_scale) + w.conv_bias
        x.append(silu(mixed.to(_INNER)).clip(_INNER))
    all_x = [value for each in x for value in k.each_row(each)]

    b_and_c = []
    for part in range(-(-2 * modes // width)):
        w = weights(f"bc{part}", *_b_and_c_fields(name, inner, slice(part * width, (part + 1) * width)))
        b_and_c += k.each_row(_scaled(dot(w.weight, all_x), w.scale).to(_INNER))

    y = []
    for part in parts:
        delta = _matrix(f"{name}_delta", "delta", inner, rows(part))
        w = weights(f"delta{part}", *delta, _tensor(f"{name}_delta_bias", _BIAS, 1, rows(part)))
        log_delta = log_softplus(_scaled(dot(w.delta_weight, all_x), w.delta_scale) + w.delta_bias)
        a_log = f"{name}_a_log"
        w = weights(
            f"scan{part}",
            _tensor(a_log, signed(16, 12), modes, rows(part, lambda a_log: a_log + DECAY_OFFSET)),
            # 1 / |a| is the row's largest times a share of that, so that no mode loses its bits.
            _tensor(a_log, unsigned(2, 16), modes, rows(part, _shares), "share"),
            _tensor(
                a_log, unsigned(256, 16), 1, rows(part, lambda a_log: np.exp(-a_log.min(axis=1))), "slowest"
            ),
            _tensor(f"{name}_d", signed(16, 13), 1, rows(part)),
        )
        terms = []
        for mode, (log_a, share) in enumerate(zip(w.list("a_log"), w.list("share"), strict=True)):
            # The state is |a| · h. It moves towards b · x, and so stays within the range of that.
            state = k.state(f"{name}_h{part}_{mode}", _STATE)
            before, goal = where(first, 0, state), (b_and_c[mode] * x[part]).round(14)
            step = decayed(log_a + log_delta).clip(unsigned(1, 17)) * (goal - before)
            after = k.keep(state, (before + step.round(14)).wrap(_STATE))
            terms.append(((b_and_c[modes + mode] * after).round(10) * share).floor(16))
        scanned = (summed(terms).to(signed(8192, 12)) * w.slowest).floor(16) + (w.d * x[part]).floor(16)
        y += k.each_row((scanned.to(_SCANNED) * gate[part]).to(_SCANNED))
    w = weights("out", *_matrix(f"{name}_out", "out", inner))
    return (dot(w.out_weight, y).round(9) * w.out_scale).floor(16)


def _shares(a_log: np.ndarray) -> np.ndarray:
    return np.exp(a_log.min(axis=1, keepdims=True) - a_log)


def _b_and_c_fields(block: str, inner: int, rows: slice) -> list[Field]:
    """B above C, as one matrix."""
    names = f"{block}_b_weight", f"{block}_c_weight"

    def stacked(model: ChannelModel, scales: bool) -> np.ndarray:
        weights = model.estimator.weights
        parts = [
            np.full((len(weights.tensors[n]), 1), weights.scales[n]) if scales else weights.tensors[n]
            for n in names
        ]
        return np.pad(np.concatenate(parts), ((0, rows.stop), (0, 0)))[rows]

    return [
        Field("weight", _INT8, lambda model: stacked(model, False), inner),
        Field("scale", _SCALE, lambda model: stacked(model, True)),
    ]


def tier_2(k: Kernel, pooled: Sequence[Fixed], channel: Fixed, slot: Fixed) -> tuple[Fixed, Fixed]:
    """μ and log σ², in a kernel with a row for each hidden unit."""

    def layer(name: str, inputs: Sequence[Fixed]) -> Fixed:
        fields = *_matrix(name, "head", len(inputs)), _tensor(f"{name}_bias", _BIAS, label="bias")
        w = fetch(Record(name, "weights", fields, k.rows), slot)
        return gelu((_scaled(dot(w.head_weight, inputs), w.head_scale) + w.bias).to(_HIDDEN)).clip(_HIDDEN)

    hidden = layer("head1", k.each_row(layer("head0", pooled)))
    fields = *_matrix("head2", "head", 2 * k.rows), replace(_tensor("head2_bias", MU, 2), name="bias")
    w = fetch(Record("head2", "channel", fields), channel)
    mu, log_variance = (
        (
            k.total(pick(k.row, w.head_weight[part * k.rows : (part + 1) * k.rows]) * hidden) * w.head_scale
        ).floor(18)
        + w.bias[part]
        for part in range(2)
    )
    return mu.to(MU), log_variance.to(LOG_VARIANCE)
