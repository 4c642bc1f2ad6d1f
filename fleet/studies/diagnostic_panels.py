"""The figure of the diagnostics study. It shows the first seed, and the training curves of all."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import EngFormatter, MaxNLocator

from ...model.calibration.scoring import LineScore
from ...model.studies.diagnostics import Diagnostics, LineView
from ...model.studies.trials import Trial

_COLUMNS = 5
_TRACES = 4
_CHANNELS = 4
_TIME = "time from the trigger (µs)"


def draw_diagnostics(figure: Figure, seeds: list[Trial]) -> None:
    seen: Diagnostics = seeds[0].detail
    line_rows = math.ceil(len(seen.lines) / _COLUMNS)
    heights = [4, 0.5 + 2 * line_rows, 0.5 + 2 * line_rows, 2.8, 3]
    figure.set_size_inches(13, sum(heights) + 0.7)
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    top, pulses, histograms, curves, features = (figure.add_subfigure(grid[row]) for row in range(5))
    left, right = top.subplots(1, 2)
    _trajectories(left, seen)
    _ratios(right, seen, seeds[0].score.lines)
    _synthetic_against_real(pulses, seen)
    _histograms(histograms, seen, seeds[0].score.lines)
    _curves(curves, seeds)
    _features(features, seen)


def _name(line: LineView) -> str:
    return f"{line.energy_ev:.4g} eV"


def _colours(seen: Diagnostics) -> np.ndarray:
    return colormaps["viridis"](np.linspace(0, 0.9, len(seen.lines)))


def _panel_per_line(part: SubFigure, seen: Diagnostics, title: str, xlabel: str) -> list[Axes]:
    part.suptitle(title)
    part.supxlabel(xlabel, fontsize="medium")
    count = len(seen.lines)
    rows = math.ceil(count / _COLUMNS)
    return [part.add_subplot(rows, math.ceil(count / rows), index + 1) for index in range(count)]


def _trajectories(axes: Axes, seen: Diagnostics) -> None:
    """A detector with one signal has no I/Q plane, so its pulses are drawn against time."""
    for line, colour in reversed(list(zip(seen.lines, _colours(seen), strict=True))):
        x, y = line.real[..., 0], line.real[..., 1]
        if seen.signals == 1:
            x, y = np.broadcast_to(seen.time_us, x.shape), x
        axes.plot(x[:40].ravel(), y[:40].ravel(), ".", color=colour, ms=1, alpha=0.3)
        axes.plot(x.mean(axis=0), y.mean(axis=0), color=colour, label=_name(line), zorder=3)
    if seen.signals == 1:
        axes.set(title="Pulses, as the network sees them", xlabel=_TIME, ylabel="signal")
    else:
        axes.set(title="I/Q trajectories, as the network sees them", xlabel="I", ylabel="Q")
        axes.set_aspect("equal", adjustable="datalim")
    axes.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _ratios(axes: Axes, seen: Diagnostics, scores: tuple[LineScore, ...]) -> None:
    rng, jitter_ev = np.random.default_rng(0), 0.006 * np.ptp([line.energy_ev for line in seen.lines])
    for line, score, colour in zip(seen.lines, scores, _colours(seen), strict=True):
        ratio = line.predicted_ev / line.energy_ev
        axes.plot(
            line.energy_ev + jitter_ev * rng.uniform(-1, 1, len(ratio)), ratio, ".", color=colour, alpha=0.3
        )
        axes.errorbar(line.energy_ev, np.median(ratio), 0.5 / max(score.r, 1), fmt="k_", capsize=4, zorder=3)
    axes.axhline(1, color="0.35", linestyle="--", linewidth=1)
    axes.set(title="Held-out pulses; whiskers span 1/R", xlabel="true energy (eV)", ylabel="predicted / true")


def _synthetic_against_real(part: SubFigure, seen: Diagnostics) -> None:
    panels = _panel_per_line(part, seen, "Real (blue) and synthetic (red) pulses, first signal", _TIME)
    for axes, line in zip(panels, seen.lines, strict=True):
        for pulses, colour in ((line.real, "C0"), (line.synthetic, "C3")):
            axes.plot(seen.time_us, pulses[:_TRACES, :, 0].T, color=colour, linewidth=0.6, alpha=0.7)
        axes.set_title(_name(line), fontsize="medium")


def _histograms(part: SubFigure, seen: Diagnostics, scores: tuple[LineScore, ...]) -> None:
    title = "Held-out pulses, with the true energy (black) and the mean prediction (red)"
    panels = _panel_per_line(part, seen, title, "predicted energy (eV)")
    for axes, line, score in zip(panels, seen.lines, scores, strict=True):
        axes.hist(line.predicted_ev, bins="sqrt", color="0.7")
        axes.axvline(line.energy_ev, color="k", linestyle="--", linewidth=1)
        axes.axvline(line.predicted_ev.mean(), color="C3", linestyle="--", linewidth=1)
        kde = f", KDE {score.r_kde:.1f}" if score.r_kde else ""
        axes.set_title(f"{_name(line)}: R {score.r:.1f}{kde}", fontsize="medium")
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))


def _curves(part: SubFigure, seeds: list[Trial]) -> None:
    part.suptitle("Training, before rounding and the energy correction")
    labels = {
        "loss": "loss on synthetic pulses",
        "held_out_mse": "held-out MSE (eV²)",
        "held_out_r": "held-out E / (2.355 RMSE)",
        "rate": "learning rate",
    }
    for axes, (name, label) in zip(part.subplots(1, len(labels)), labels.items(), strict=True):
        for trial in seeds:
            curves = trial.detail.curves
            axes.plot(curves.pulses, getattr(curves, name), label=f"seed {trial.recipe.seed}")
        axes.set(
            xlabel="synthetic pulses", ylabel=label, yscale="log" if name == "held_out_mse" else "linear"
        )
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    part.axes[0].legend(fontsize="small")


def _features(part: SubFigure, seen: Diagnostics) -> None:
    shown = [seen.lines[index] for index in sorted({0, len(seen.lines) // 2, len(seen.lines) - 1})]
    features = [line.features for line in shown if line.features is not None]
    if not features:
        part.text(0.5, 0.5, "Backbone features need PyTorch, and a network with a backbone.", ha="center")
        return
    part.suptitle("The backbone's liveliest feature channels, for one pulse")
    channels = np.sort(np.argsort(np.mean([one.std(axis=0) for one in features], axis=0))[-_CHANNELS:])
    for axes, line, one in zip(part.subplots(1, len(shown), sharey=True), shown, features, strict=True):
        axes.plot(seen.time_us, one[:, channels], linewidth=1, label=[f"channel {c}" for c in channels])
        axes.set(title=_name(line), xlabel=_TIME)
    part.axes[-1].legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
