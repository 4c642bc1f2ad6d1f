"""VENOM and its variants in PyTorch: what the fused kernel is tested against, and runs on a GPU.

From the symbols in B. A. Mazin, "Selective state space model for photon energy estimation in microwave
kinetic inductance detectors", to the names here:

    u[k]       windows      I and Q                             (batch, time, 2)
    x[k]       x            the SSM branch after the conv       (batch, time, inner)
    z[k]       gate         the gate branch                     (batch, time, inner)
    B, C       b, c         selection vectors                   (batch, time, modes)
    Δ[k]       delta        time step                           (batch, time, inner)
    a          a            decay rates, -exp(a_log)            (inner, modes)
    Ā, B̄·x     decay, drive zero-order hold                     (batch, time, inner, modes)
    h[k]       state                                            (batch, inner, modes)
    f[k]       features     Tier 1's output                     (batch, time, d_model)
    μ, log σ²  outputs      Tier 2's output                     (batch, 2)
"""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .compiled_scan import compiled_scan
from .hand_features import hand_features
from .weights import TCN_DILATIONS, Weights

Mode = Literal["parallel", "recurrent", "compiled"]

_CHUNK = 64


class Network(nn.Module):
    def __init__(self, weights: Weights) -> None:
        super().__init__()
        self.architecture = weights.architecture
        self.flat = nn.Parameter(torch.tensor(weights.flat))

    def forward(self, windows: Tensor, mode: Mode = "parallel") -> Tensor:
        w = self._tensors()
        if self.architecture.backbone == "mlp":
            hidden = windows.new_tensor(hand_features(windows.cpu().numpy()))
        else:
            hidden = self._pool(self.features(windows, mode), w)
        for layer in ("head0", "head1"):
            hidden = F.gelu(F.linear(hidden, w[f"{layer}_weight"], w[f"{layer}_bias"]))
        return F.linear(hidden, w["head2_weight"], w["head2_bias"])

    def features(self, windows: Tensor, mode: Mode = "parallel") -> Tensor:
        w = self._tensors()
        stream = F.linear(windows, w["embed_weight"], w["embed_bias"])
        for index in range(self.architecture.blocks):
            block = self._tensors(f"block{index}_")
            normed = F.layer_norm(stream, stream.shape[-1:], block["norm_weight"], block["norm_bias"])
            if self.architecture.backbone == "tcn":
                x = F.gelu(_causal_conv(normed, block, TCN_DILATIONS[index % len(TCN_DILATIONS)]))
                stream = stream + F.linear(x, block["out_weight"], block["out_bias"])
            else:
                stream = stream + self._state_space_block(normed, block, mode)
        return F.layer_norm(stream, stream.shape[-1:], w["final_norm_weight"], w["final_norm_bias"])

    def _tensors(self, prefix: str = "") -> dict[str, Tensor]:
        tensors = self.architecture.tensors
        return {
            tensor.name.removeprefix(prefix): values.view(tensor.shape)
            for tensor, values in zip(tensors, self.flat.split([t.size for t in tensors]), strict=True)
            if tensor.name.startswith(prefix)
        }

    def _state_space_block(self, normed: Tensor, w: dict[str, Tensor], mode: Mode) -> Tensor:
        x, *gate = (F.linear(normed, rows) for rows in w["in_weight"].split(len(w["d"])))
        x = F.silu(_causal_conv(x, w, dilation=1))
        if self.architecture.backbone == "selective":
            b, c = F.linear(x, w["b_weight"]), F.linear(x, w["c_weight"])
            delta = F.softplus(F.linear(x, w["delta_weight"], w["delta_bias"]))
        else:
            b, c, delta = (v.expand(1, x.shape[1], -1) for v in (w["b"], w["c"], F.softplus(w["delta_bias"])))
        scan = {"parallel": parallel_scan, "recurrent": recurrent_scan, "compiled": compiled_scan}[mode]
        y = scan(x, delta, -torch.exp(w["a_log"]), b, c) + w["d"] * x
        return F.linear(y * F.silu(gate[0]) if gate else y, w["out_weight"])

    def _pool(self, features: Tensor, w: dict[str, Tensor]) -> Tensor:
        match self.architecture.pooling:
            case "attention":
                return (torch.softmax(features @ w["attention"], dim=1)[..., None] * features).sum(1)
            case "mean":
                return features.mean(1)
            case "max":
                return features.amax(1)
            case "last":
                return features[:, -1]


def _causal_conv(x: Tensor, w: dict[str, Tensor], dilation: int) -> Tensor:
    taps, y = w["conv_weight"].T.contiguous(), w["conv_bias"]
    padded = F.pad(x, (0, 0, (len(taps) - 1) * dilation, 0))
    for index, tap in enumerate(taps):
        y = torch.addcmul(y, padded.narrow(1, index * dilation, x.shape[1]), tap)
    return y


def _zero_order_hold(x: Tensor, delta: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Ā = exp(aΔ) and B̄·x = (Ā - 1) / a · B · x."""
    decay = torch.exp(delta[..., None] * a)
    return decay, (decay - 1) / a * b[..., None, :] * x[..., None]


def recurrent_scan(x: Tensor, delta: Tensor, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """C·h one sample at a time, as firmware runs it."""
    state, y = x.new_zeros(()), []
    for x_k, delta_k, b_k, c_k in zip(*(series.unbind(1) for series in (x, delta, b, c)), strict=True):
        decay, drive = _zero_order_hold(x_k, delta_k, a, b_k)
        state = decay * state + drive
        y.append((state * c_k[:, None]).sum(-1))
    return torch.stack(y, dim=1)


def parallel_scan(x: Tensor, delta: Tensor, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """C·h by a Hillis-Steele prefix scan within each chunk, carrying the state between chunks."""
    state, y = x.new_zeros(()), []
    for x_k, delta_k, b_k, c_k in zip(*(series.split(_CHUNK, 1) for series in (x, delta, b, c)), strict=True):
        decay, drive = _zero_order_hold(x_k, delta_k, a, b_k)
        shift = 1
        while shift < drive.shape[1]:
            drive = torch.cat([drive[:, :shift], drive[:, shift:] + decay[:, shift:] * drive[:, :-shift]], 1)
            decay = torch.cat([decay[:, :shift], decay[:, shift:] * decay[:, :-shift]], 1)
            shift *= 2
        states = decay * state + drive
        state = states[:, -1:]
        y.append((states * c_k[:, :, None]).sum(-1))
    return torch.cat(y, dim=1)
