"""An image's arithmetic in double precision: the definition of a golden answer.

FP32 values near 1 keV lie 60 µeV apart, and FP32 sums depend on the processor's vector width. So the fused
kernel could give answers neither good to 10 µeV at every energy, nor the same on every machine. The names
are those of `model.network.torch_network`.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit, ndtr, softmax

from ..model.front_end.windows import FrontEnd
from ..model.measuring.candidates import Candidates, LonePulses
from ..model.measuring.estimator import Estimator
from ..model.measuring.rows import Prediction, photon_rows

_Tensors = dict[str, np.ndarray]


def predict_exactly(estimator: Estimator, traces: np.ndarray) -> Prediction:
    """What `estimator.predict` gives, without its rounding errors."""
    front_end, scale = estimator.front_end, estimator.scale
    w = {name: values.astype(np.float64) for name, values in estimator.weights.dequantise().tensors.items()}
    layers = estimator.weights.architecture.layers
    if estimator.tails:
        found = estimator.found_in(traces)
        found = found[found.edges["primary"]]
        outputs = _tier_2(_tier_1(found.windows.astype(np.float64), w, layers), w)
        return scale.prediction(*estimator.tails.corrected(outputs, found.edges))

    rounded = front_end.apply(traces)
    outputs = _tier_2(_tier_1(_windows(front_end, traces, rounded.baseline), w, layers), w)
    energy_ev = scale.energy(outputs)
    lone = Candidates(photon_rows(len(traces)), lone=LonePulses(front_end, traces, rounded))
    return Prediction(energy_ev, scale.sigma(outputs), estimator.flags(lone, energy_ev))


def _windows(front_end: FrontEnd, traces: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    geometry = front_end.geometry
    level = baseline - (1 - front_end.trust) * (baseline - front_end.quiescent)
    z = front_end.span(traces) @ np.array([1, 1j])[: front_end.signals] - level[:, None]
    covered = sliding_window_view(z[:, geometry.before - geometry.window_start :], len(geometry.taps), axis=1)
    z = front_end.gain * (covered[:, :: geometry.decimation] @ geometry.taps) + front_end.offset
    return np.stack([z.real, z.imag], axis=-1)


def _tier_1(windows: np.ndarray, w: _Tensors, layers: int) -> np.ndarray:
    stream = windows @ w["embed_weight"].T + w["embed_bias"]
    for layer in range(layers):
        prefix = f"block{layer}_"
        stream = stream + _block(stream, {name.removeprefix(prefix): values for name, values in w.items()})
    return _standardised(stream) * w["final_norm_weight"] + w["final_norm_bias"]


def _block(stream: np.ndarray, w: _Tensors) -> np.ndarray:
    normed = _standardised(stream) * w["norm_weight"] + w["norm_bias"]
    x, gate = np.split(normed @ w["in_weight"].T, 2, axis=-1)
    taps = w["conv_weight"].shape[1]
    recent = sliding_window_view(np.pad(x, ((0, 0), (taps - 1, 0), (0, 0))), taps, axis=1)
    x = _silu((recent * w["conv_weight"]).sum(-1) + w["conv_bias"])

    a, b, c = -np.exp(w["a_log"]), x @ w["b_weight"].T, x @ w["c_weight"].T
    delta = np.logaddexp(0, x @ w["delta_weight"].T + w["delta_bias"])
    decay = np.exp(delta[..., None] * a)
    state = (decay - 1) / a * b[:, :, None] * x[..., None]  # (records, window, inner, modes)
    for k in range(1, state.shape[1]):
        state[:, k] += decay[:, k] * state[:, k - 1]
    y = (state * c[:, :, None]).sum(-1) + w["d"] * x
    return (y * _silu(gate)) @ w["out_weight"].T


def _tier_2(features: np.ndarray, w: _Tensors) -> np.ndarray:
    hidden = (softmax(features @ w["attention"], axis=1)[..., None] * features).sum(1)
    for layer in ("head0", "head1"):
        hidden = hidden @ w[f"{layer}_weight"].T + w[f"{layer}_bias"]
        hidden = hidden * ndtr(hidden)
    return hidden @ w["head2_weight"].T + w["head2_bias"]


def _standardised(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(-1, keepdims=True)) / np.sqrt(x.var(-1, keepdims=True) + 1e-5)


def _silu(x: np.ndarray) -> np.ndarray:
    return x * expit(x)
