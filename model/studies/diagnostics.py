"""What the paper's figures show of one calibration: its pulses, its generator and its network."""

import importlib.util
from dataclasses import dataclass

import numpy as np

from ..network.backend import evaluate
from ..network.weights import Weights
from ..pulses import HC_EV_NM
from ..robust import FWHM_PER_SIGMA
from .tables import Row, mean
from .trials import Fitted, Trials

_EXAMPLES = 200  # pulses of each line
_CURVE_PULSES = 2000


@dataclass(frozen=True)
class LineView:
    energy_ev: float
    real: np.ndarray  # (pulses, window, 2) training pulses
    synthetic: np.ndarray  # the same shape, from the generator
    predicted_ev: np.ndarray  # of the held-out pulses
    features: np.ndarray | None  # (window, d_model) of the first real pulse


@dataclass(frozen=True)
class DiagnosticCurves:
    """Through training, in the network's own energy scale. Nothing is decided on the held-out figures."""

    pulses: np.ndarray
    rate: np.ndarray
    loss: np.ndarray  # on synthetic pulses
    held_out_mse: np.ndarray  # in eV²
    held_out_r: np.ndarray  # E / (2.355 RMSE); a harmonic mean, or a constant answer on one line would win


@dataclass(frozen=True)
class Diagnostics:
    time_us: np.ndarray  # of a window's samples, from the trigger
    signals: int
    lines: list[LineView]
    curves: DiagnosticCurves


def examine(fitted: Fitted) -> Diagnostics:
    selection, estimator = fitted.selection, fitted.calibrated.estimator
    held_out, geometry = selection.held_out, selection.front_end.geometry
    predicted_ev, rng = estimator.energies(held_out.traces), np.random.default_rng(fitted.recipe.seed)
    lines = []
    for line_ev in np.unique(held_out.energy_ev):
        real = selection.windows[selection.train.energy_ev == line_ev][:_EXAMPLES]
        synthetic = fitted.training_set.generator.at(np.full(len(real), line_ev), rng).windows
        features = _features(estimator.weights.dequantise(), real[0])
        lines.append(
            LineView(line_ev, real, synthetic, predicted_ev[held_out.energy_ev == line_ev], features)
        )
    time_us = (
        1e6 * (np.arange(geometry.window) - geometry.lead) * geometry.decimation / geometry.sample_rate_hz
    )
    return Diagnostics(time_us, selection.front_end.signals, lines, _curves(fitted))


def _features(weights: Weights, window: np.ndarray) -> np.ndarray | None:
    """None for the MLP, which has no backbone, and without PyTorch, since the fused kernel keeps none."""
    if weights.architecture.backbone == "mlp" or importlib.util.find_spec("torch") is None:
        return None
    import torch

    from ..network.torch_network import Network

    return Network(weights).features(torch.tensor(window[None]))[0].detach().numpy()


def _curves(fitted: Fitted) -> DiagnosticCurves:
    held_out, unit = fitted.selection.held_out, fitted.training_set.unit
    some = slice(None, None, len(held_out.traces) // _CURVE_PULSES + 1)
    windows = fitted.windows(held_out.traces[some])
    lines_ev, line, counts = np.unique(held_out.energy_ev[some], return_inverse=True, return_counts=True)
    points = []
    for point in fitted.training_set.checkpoints:
        squares = (
            unit.centre_ev + unit.scale_ev * evaluate(point.weights, windows)[:, 0] - lines_ev[line]
        ) ** 2
        r = lines_ev / (FWHM_PER_SIGMA * np.sqrt(np.bincount(line, squares) / counts))
        points.append((point.pulses, point.rate, point.loss, squares.mean(), 1 / np.mean(1 / r)))
    return DiagnosticCurves(*np.reshape(points, (-1, 5)).T)


def _synthetic_over_real(line: LineView) -> Row:
    """The size of the mean pulse above its first sample, and the RMS scatter about the mean pulse."""
    both = line.synthetic, line.real
    sizes = [np.linalg.norm(pulses.mean(axis=0) - pulses[:, 0].mean(axis=0), axis=1).max() for pulses in both]
    scatters = [np.sqrt(pulses.var(axis=0).mean()) for pulses in both]
    return {
        "synthetic_height": float(sizes[0] / sizes[1]),
        "synthetic_scatter": float(scatters[0] / scatters[1]),
    }


def tabulate(trials: Trials) -> list[Row]:
    [seeds] = trials.values()
    rows: list[Row] = []
    for index, view in enumerate(seeds[0].detail.lines):
        scores = [trial.score.lines[index] for trial in seeds]
        rows.append(
            {
                "line": f"{view.energy_ev:.5g} eV",
                "wavelength_nm": float(HC_EV_NM / view.energy_ev),
                "held_out": scores[0].pulses,
                **{
                    name: mean(getattr(s, name) for s in scores)
                    for name in ("r", "r_error", "r_kde", "slope")
                },
                "filter_r": seeds[0].filter_score.lines[index].r,
                "predicted_over_true": mean(1 + score.bias for score in scores),
                **_synthetic_over_real(view),
            }
        )
    return rows
