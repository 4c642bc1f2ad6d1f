"""Training steps to time the fused kernel against: the paper's chunked scan and the fastest plain PyTorch."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
from venom_fleet.model.network.kernel.fused import FusedBackend
from venom_fleet.model.network.torch_network import Network
from venom_fleet.model.network.weights import VENOM, Weights
from venom_fleet.model.recipe import PAPER
from venom_fleet.model.training.trainer import loss_for

BATCH = PAPER.training.batch
PAPER_WINDOWS = {"ptsi": 120, "inhf": 426}

Step = Callable[[], np.ndarray]
"""The forward and backward pass over one batch. Returns the gradient."""


class _Scan(torch.autograd.Function):
    """The recurrence and its backward pass, on (modes, channels, batch) slices that stay in cache."""

    @staticmethod
    def forward(context: Any, x: Tensor, delta: Tensor, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        states, y, inverse = [x.new_zeros(())], torch.empty_like(x), 1 / a
        for t in range(len(x)):
            q = (b[t] * x[t]).mul_(inverse)
            states.append((states[-1] + q).mul_((delta[t] * a).exp_()).sub_(q))
            torch.sum(states[-1] * c[t], 0, out=y[t])
        context.saved = x, delta, a, b, c, states[1:]
        return y

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        [d_y], (x, delta, a, b, c, states) = gradients, ctx.saved
        d_x, d_delta, d_b, d_c = map(torch.empty_like, (x, delta, b, c))
        d_state, d_a, inverse = torch.zeros_like(states[0]), torch.zeros_like(states[0]), 1 / a
        for t in reversed(range(len(x))):
            d_state.addcmul_(d_y[t], c[t])
            q = (b[t] * x[t]).mul_(inverse)
            d_exponent = (states[t] + q).mul_(d_state)
            carried = (delta[t] * a).exp_().mul_(d_state)
            d_product = (carried - d_state).mul_(inverse)
            d_a.addcmul_(d_exponent, delta[t]).addcmul_(d_product, q, value=-1)
            torch.sum(d_exponent.mul_(a), 0, out=d_delta[t])
            torch.sum(d_product * b[t], 0, out=d_x[t])
            torch.sum(d_product.mul_(x[t]), 1, keepdim=True, out=d_b[t])
            torch.sum(states[t] * d_y[t], 1, keepdim=True, out=d_c[t])
            d_state = carried
        return d_x, d_delta, d_a.sum(2, keepdim=True), d_b, d_c


def _batch_last(flat: Tensor, windows: Tensor) -> Tensor:
    """The network on (time, channels, batch), so that every operation runs along the batch."""
    w = {t.name.removeprefix("block0_"): flat[t.span].view(t.shape) for t in VENOM.tensors}
    column = {name: values[:, None] for name, values in w.items()}

    def times(matrix: Tensor, series: Tensor) -> Tensor:
        return torch.bmm(matrix.expand(len(series), -1, -1), series)

    def standardised(centred: Tensor) -> Tensor:
        return centred * torch.rsqrt((centred * centred).mean(1, keepdim=True) + 1e-5)

    def centred(matrix: Tensor) -> Tensor:
        return matrix - matrix.mean(0)

    stream = times(centred(w["embed_weight"]), windows.permute(1, 2, 0)) + centred(column["embed_bias"])
    normed = torch.addcmul(column["norm_bias"], standardised(stream), column["norm_weight"])
    branch, gate = (times(half, normed) for half in w["in_weight"].chunk(2))
    padded, x = F.pad(branch, (0, 0, 0, 0, VENOM.d_conv - 1, 0)), column["conv_bias"]
    for tap in range(VENOM.d_conv):
        x = torch.addcmul(x, padded[tap : tap + len(branch)], w["conv_weight"][:, tap, None])
    x = F.silu(x)
    delta = F.softplus(times(w["delta_weight"], x) + column["delta_bias"])
    b, c = (times(w[name], x)[:, :, None] for name in ("b_weight", "c_weight"))
    y = torch.addcmul(
        _Scan.apply(x, delta, -w["a_log"].exp().T[..., None].contiguous(), b, c), x, column["d"]
    )
    features = standardised(stream + times(centred(w["out_weight"]), y * F.silu(gate)))
    attention = times((w["attention"] * w["final_norm_weight"])[None], features).softmax(0)
    hidden = (attention * features).sum(0).T * w["final_norm_weight"] + w["final_norm_bias"]
    for layer in ("head0", "head1"):
        hidden = F.gelu(F.linear(hidden, w[f"{layer}_weight"], w[f"{layer}_bias"]))
    return F.linear(hidden, w["head2_weight"], w["head2_bias"])


def training_steps(window: int) -> dict[str, Step]:
    """Each form of the same step, on the same weights and pulses."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # products of many decays would otherwise slow the scan down
    rng = np.random.default_rng(0)
    weights, backend = Weights.initial(VENOM, rng), FusedBackend(window)
    windows = rng.normal(0, 0.5, (BATCH, window, 2)).astype(np.float32)
    targets = np.stack([rng.uniform(1, 1.5, BATCH), np.zeros(BATCH)], axis=1, dtype=np.float32)
    network, loss = Network(weights), loss_for(PAPER.training)
    pulses, energies = torch.tensor(windows), torch.tensor(targets[:, 0])

    def gradient(outputs: Tensor) -> np.ndarray:
        mu, log_variance = outputs.T
        nll = (log_variance + (mu - energies) ** 2 / log_variance.exp()).mean() / 2
        return torch.autograd.grad(nll, network.flat)[0].numpy()

    return {
        "chunked scan": lambda: gradient(network(pulses, "parallel")),
        "time loop": lambda: gradient(network(pulses, "recurrent")),
        "fastest PyTorch": lambda: gradient(_batch_last(network.flat, pulses)),
        "fused kernel": lambda: backend.gradient(weights.flat, windows, targets, loss)[1],
    }


def seconds_each(calls: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """The median CPU time of each call. They take turns, so that all meet the same state of the machine."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(1 + rounds):
        for name, call in calls.items():
            began, count = time.process_time(), 0
            while time.process_time() - began < 0.15:
                call()
                count += 1
            times[name].append((time.process_time() - began) / count)
    return {name: float(np.median(each[1:])) for name, each in times.items()}
