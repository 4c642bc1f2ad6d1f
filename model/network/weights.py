"""The network's tensors: their shapes, first values and INT8 form. The maths is in `torch_network`."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Literal, Self

import numpy as np

TCN_DILATIONS = (1, 2, 4, 8)
TCN_KERNEL = 3


@dataclass(frozen=True)
class Tensor:
    name: str
    shape: tuple[int, ...]  # a matrix is (outputs, inputs)
    offset: int  # in the flat vector of weights
    int8: bool
    tier: int  # 1 runs on every sample, 2 on every photon
    adapter: bool  # a resonator's own, where an array shares a backbone

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + self.size)


@dataclass(frozen=True)
class Architecture:
    """The defaults are the paper's 3,314-parameter network."""

    backbone: Literal["selective", "s4d", "tcn", "mlp"] = "selective"
    d_model: int = 16
    d_state: int = 8
    layers: int = 1
    d_conv: int = 4
    expand: int = 1
    gate: bool = True
    pooling: Literal["attention", "mean", "max", "last"] = "attention"

    @property
    def blocks(self) -> int:
        return self.layers * (len(TCN_DILATIONS) if self.backbone == "tcn" else 1)

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return _tensor_table(self)

    @property
    def parameters(self) -> int:
        return sum(tensor.size for tensor in self.tensors)


VENOM = Architecture()


def _block_shapes(architecture: Architecture) -> dict[str, tuple[int, ...]]:
    width, modes = architecture.d_model, architecture.d_state
    inner = architecture.expand * width
    norm = {"norm_weight": (width,), "norm_bias": (width,)}
    if architecture.backbone == "tcn":
        conv = {"conv_weight": (width, TCN_KERNEL), "conv_bias": (width,)}
        return norm | conv | {"out_weight": (width, width), "out_bias": (width,)}
    if architecture.backbone == "selective":
        selection = {"b_weight": (modes, inner), "c_weight": (modes, inner), "delta_weight": (inner, inner)}
    else:
        selection = {"b": (modes,), "c": (modes,)}
    return {
        **norm,
        "in_weight": (inner * (2 if architecture.gate else 1), width),  # rows: SSM branch, then gate
        "conv_weight": (inner, architecture.d_conv),  # the last column meets the newest sample
        "conv_bias": (inner,),
        **selection,
        "delta_bias": (inner,),
        "a_log": (inner, modes),  # a = -exp(a_log)
        "d": (inner,),
        "out_weight": (width, inner),
    }


@cache
def _tensor_table(architecture: Architecture) -> tuple[Tensor, ...]:
    width, hidden = architecture.d_model, 2 * architecture.d_model
    tier_1: dict[str, tuple[int, ...]] = {"embed_weight": (width, 2), "embed_bias": (width,)}
    for block in range(architecture.blocks):
        tier_1 |= {f"block{block}_{name}": shape for name, shape in _block_shapes(architecture).items()}
    tier_1 |= {"final_norm_weight": (width,), "final_norm_bias": (width,)}
    tier_2: dict[str, tuple[int, ...]] = (
        {"attention": (width,)} if architecture.pooling == "attention" else {}
    )
    widths = [width, hidden, hidden, 2]
    if architecture.backbone == "mlp":
        # A head alone, on eight hand features. The paper gives only its total, which these widths make.
        tier_1, tier_2, widths = {}, {}, [8, 3 * width, 7 * width // 2, 2]
    for layer, shape in enumerate(zip(widths[1:], widths[:-1], strict=True)):
        tier_2 |= {f"head{layer}_weight": shape, f"head{layer}_bias": shape[:1]}

    table, offset = [], 0
    for tier, shapes in ((1, tier_1), (2, tier_2)):
        for name, shape in shapes.items():
            adapter = name.startswith(("embed_", "head2_"))
            table.append(Tensor(name, shape, offset, name.endswith("_weight"), tier, adapter))
            offset += math.prod(shape)
    return tuple(table)


@dataclass(frozen=True)
class Weights:
    architecture: Architecture
    flat: np.ndarray  # (parameters,) float32, in the order of `architecture.tensors`

    @classmethod
    def initial(cls, architecture: Architecture, rng: np.random.Generator) -> Self:
        """The paper's first values for A and the Δ bias, and PyTorch's defaults for the rest."""
        shapes = {tensor.name: tensor.shape for tensor in architecture.tensors}
        flat = np.empty(architecture.parameters, np.float32)
        for tensor in architecture.tensors:
            name, shape = tensor.name, tensor.shape
            if name.endswith(("norm_weight", "_d")):
                values = np.ones(shape)
            elif name.endswith("norm_bias"):
                values = np.zeros(shape)
            elif name.endswith("a_log"):
                values = np.broadcast_to(np.linspace(0, math.log(shape[1]), shape[1]), shape)
            elif name.endswith("delta_bias"):
                values = rng.uniform(math.log(0.001), math.log(0.1), shape)
            else:
                fan_in = shapes[name.replace("_bias", "_weight")][-1]
                values = rng.uniform(-1, 1, shape) / math.sqrt(fan_in)
            flat[tensor.span] = values.ravel()
        return cls(architecture, flat)

    @property
    def tensors(self) -> dict[str, np.ndarray]:
        return {t.name: self.flat[t.span].reshape(t.shape) for t in self.architecture.tensors}

    def rounded(self, which: Iterable[Tensor] | None = None) -> Self:
        """With these tensors, or all, moved to the values that `quantise` gives them."""
        flat, exact = self.flat.copy(), self.quantise().dequantise().flat
        for tensor in self.architecture.tensors if which is None else which:
            flat[tensor.span] = exact[tensor.span]
        return type(self)(self.architecture, flat)

    def quantise(self) -> "QuantisedWeights":
        """W8A32: symmetric INT8 with one scale per tensor. Biases, A, D and the attention stay FP32."""
        tensors, scales = {}, {}
        for tensor in self.architecture.tensors:
            values = self.flat[tensor.span].reshape(tensor.shape)
            if tensor.int8:
                scale = _int8_scale(values)
                scales[tensor.name] = float(scale)
                tensors[tensor.name] = np.rint(values / scale).astype(np.int8)
            else:
                tensors[tensor.name] = values.copy()
        return QuantisedWeights(self.architecture, tensors, scales)


def _int8_scale(values: np.ndarray) -> np.float32:
    """The largest value / 127, to 16 bits: its products with INT8 are exact, so rounding again is a no-op."""
    fraction, exponent = math.frexp(float(np.abs(values).max()) / 127)
    return np.float32(math.ldexp(round(fraction * 2**16, 0), exponent - 16) or 1)


@dataclass(frozen=True)
class QuantisedWeights:
    architecture: Architecture
    tensors: dict[str, np.ndarray]  # int8 or float32
    scales: dict[str, float]  # for the int8 tensors; each is exactly a float32

    def dequantise(self) -> Weights:
        parts = [
            self.tensors[tensor.name].ravel() * np.float32(self.scales.get(tensor.name, 1))
            for tensor in self.architecture.tensors
        ]
        return Weights(self.architecture, np.concatenate(parts, dtype=np.float32))
