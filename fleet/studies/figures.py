"""Each study's figure, as a PNG. No pyplot, so no display and no global state."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from scipy.special import ndtr

from ...model.studies import deployment
from ...model.studies.tables import Row, pooled_residuals
from ...model.studies.trials import Trial, Trials
from .diagnostic_panels import draw_diagnostics

_R = "slope-corrected R"
_GUIDE: dict[str, Any] = {"color": "0.35", "linestyle": "--", "linewidth": 1}
_PIT_BINS = 10


def draw(study: str, rows: list[Row], trials: Trials, title: str) -> bytes:
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    _DRAWINGS[study](figure, rows, trials)
    figure.suptitle(title, parse_math=False)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=110)
    return content.getvalue()


def _column(rows: list[Row], name: str) -> np.ndarray:
    """NaN where a row has no value."""
    return np.array([row[name] for row in rows], float)


def _by_line(seeds: list[Trial], figure: str) -> np.ndarray:
    return np.array([[getattr(line, figure) for line in trial.score.lines] for trial in seeds], float).mean(
        axis=0
    )


def _against_filter(axes: Axes, rows: list[Row], trials: Trials) -> None:
    places = np.arange(len(rows))
    for place, seeds in enumerate(trials.values()):
        ratios = [trial.score.r / max(trial.filter_score.r, 1e-6) for trial in seeds]
        axes.plot(ratios, [place] * len(seeds), "|", color="C1", ms=11, label=None if place else "each seed")
    ratio, error = _column(rows, "vs_filter"), _column(rows, "vs_filter_error")
    axes.errorbar(ratio, places, xerr=error, fmt="o", label="mean ± 1σ")
    axes.axvline(1, **_GUIDE)
    axes.set_yticks(places, list(trials))
    axes.set(xlabel=f"{_R} / the optimal filter's", ylim=(len(rows) - 0.5, -0.5))
    axes.grid(axis="y", color="0.92")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def _baselines(figure: Figure, rows: list[Row], trials: Trials) -> None:
    left, right = figure.subplots(1, 2)
    _against_filter(left, rows, trials)
    for (name, seeds), marker in zip(trials.items(), "sD^vP*o", strict=False):
        energy_ev, r, error = (_by_line(seeds, column) for column in ("energy_ev", "r", "r_error"))
        style = marker + ("-" if seeds[0].network else "--")
        right.errorbar(energy_ev, r, error, fmt=style, ms=4, linewidth=1, elinewidth=0.5, label=name)
    right.set(xlabel="photon energy (eV)", ylabel=_R)
    right.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _architecture(figure: Figure, rows: list[Row], trials: Trials) -> None:
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=(3, 1))
    _against_filter(left, rows, trials)
    right.bar_label(right.barh(range(len(rows)), _column(rows, "parameters"), color="0.7"), fmt=" {:,.0f}")
    right.set(xlabel="parameters", xmargin=0.35)


def _losses(figure: Figure, rows: list[Row], trials: Trials) -> None:
    left, middle, right = figure.subplots(1, 3, sharey=True, width_ratios=(2, 1, 1))
    _against_filter(left, rows, trials)
    middle.plot(_column(rows, "chi2"), range(len(rows)), "o")
    middle.axvline(1, **_GUIDE)
    middle.set(xlabel="reduced χ²")
    middle.grid(axis="y", color="0.92")
    shares = 100 * _column(rows, "on_floor")
    bars = right.barh(range(len(rows)), np.nan_to_num(shares), color="0.7")
    right.bar_label(bars, ["" if np.isnan(share) else f" {share:.0f}" for share in shares])
    right.set(xlabel="pulses on the variance floor (%)", xlim=(0, 115))


def _components(figure: Figure, rows: list[Row], trials: Trials) -> None:
    left, right = figure.subplots(1, 2, sharex=True)
    kept, all_seeds = _column(rows, "components"), list(trials.values())
    points = [(k, trial.score.r) for k, seeds in zip(kept, all_seeds, strict=True) for trial in seeds]
    left.plot(*np.transpose(points), ".", color="0.65", label="each seed")
    scatter = np.nan_to_num(_column(rows, "r_seed_sd"))
    left.errorbar(kept, _column(rows, "r"), scatter, fmt="s-", ms=4, label="mean ± scatter of the seeds")
    left.axhline(all_seeds[0][0].filter_score.r, **_GUIDE, label="optimal filter")
    left.set(xlabel="components K", ylabel=_R, xscale="log")
    left.xaxis.set(major_locator=LogLocator(subs=(1, 2, 3, 5)), major_formatter="{x:g}", minor_formatter="")
    left.legend()
    right.plot(kept, 100 * _column(rows, "explained"), "s-", ms=4, color="C2")
    right.set(xlabel="components K", ylabel="explained variance (%)")


def _edges(figure: Figure, rows: list[Row], trials: Trials) -> None:
    recipes = [seeds[0].recipe for seeds in trials.values()]
    margins = np.array([100 * recipe.generator.energy_margin for recipe in recipes])
    filter_lines = next(iter(trials.values()))[0].filter_score.lines
    for axes, edge, line in zip(
        figure.subplots(1, 2), ("low", "high"), (filter_lines[0], filter_lines[-1]), strict=True
    ):
        r, error, r_kde = (_column(rows, f"{edge}_{column}") for column in ("r", "r_error", "r_kde"))
        for target, colour in (("energy", "C3"), ("reference", "C0")):
            its = np.array([recipe.training.target == target for recipe in recipes])
            if its.any():
                name = f"target = {target}"
                axes.plot(
                    margins[its], r_kde[its], "o:", color=colour, mfc="w", label=f"{name}: paper's KDE R"
                )
                axes.errorbar(margins[its], r[its], error[its], fmt="o-", color=colour, label=f"{name}: {_R}")
        axes.axhline(line.r, **_GUIDE, label=f"optimal filter: {_R}")
        axes.set(title=f"{edge}est line, {line.energy_ev:.4g} eV", xlabel="energy margin (%)", ylabel="R")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )


def _uncertainty(figure: Figure, rows: list[Row], trials: Trials) -> None:
    pit, coverage, lines = figure.subplots(1, 3)
    reach = np.linspace(0, 3.5, 71)
    for name, seeds in trials.items():
        residuals = pooled_residuals(seeds)
        counts, edges = np.histogram(ndtr(-residuals), _PIT_BINS, (0, 1), density=True)
        pit.stairs(counts, edges, baseline=None, linewidth=1.5, label=name)
        coverage.plot(reach, [np.mean(np.abs(residuals) <= k) for k in reach])
        chi2 = np.mean([[np.mean(line**2) for line in trial.residuals] for trial in seeds], axis=0)
        lines.plot(_by_line(seeds, "energy_ev"), chi2, "o-", ms=4)
    pit.axhline(1, **_GUIDE, label="calibrated Gaussian")
    pit.set(xlabel="probability integral transform, Φ((E − Ê) / σ)", ylabel="density", ylim=(0, None))
    coverage.plot(reach, 2 * ndtr(reach) - 1, **_GUIDE)
    coverage.set(xlabel="k", ylabel="share of pulses within kσ")
    lines.axhline(1, **_GUIDE)
    lines.set(xlabel="photon energy (eV)", ylabel="reduced χ²", ylim=(0, None))
    figure.legend(loc="outside lower center", ncols=5, frameon=False)


def _deployment(figure: Figure, rows: list[Row], trials: Trials) -> None:
    left, right = figure.subplots(1, 2)
    for row, seeds in zip(rows, deployment.pairs(trials).values(), strict=True):
        differences = np.sort(deployment.differences_uev(seeds))
        above = np.arange(len(differences), 0, -1) / len(differences)
        left.step(differences[differences > 0], above[differences > 0], label=row["change"])
        changes = [
            [b.r - a.r for a, b in zip(old.score.lines, new.score.lines, strict=True)] for old, new in seeds
        ]
        energy_ev = [line.energy_ev for line in seeds[0][0].score.lines]
        right.errorbar(energy_ev, np.mean(changes, axis=0), np.std(changes, axis=0), fmt="o-", ms=4)
    left.set(xscale="log", yscale="log", xlabel="change of a pulse's energy (µeV)")
    left.set(ylabel="share of pulses that change at least so much")
    right.set(xlabel="photon energy (eV)", ylabel=f"change of {_R}")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)


def _count_rate(figure: Figure, rows: list[Row], trials: Trials) -> None:
    panels = (
        ("kept_percent", None, "kept with flag 0 (%)"),
        ("r", "r_error", _R),
        ("bias_percent", "bias_error_percent", "bias (%)"),
    )
    for axes, (name, error, label) in zip(figure.subplots(1, 3), panels, strict=True):
        for colour, estimator in (("C0", "venom"), ("C1", "multi-pulse")):
            for source, style, words in (
                ("synthetic", "o-", "synthetic"),
                ("measured", "D", "measured overlaps"),
            ):
                if some := [row for row in rows if (row["estimator"], row["source"]) == (estimator, source)]:
                    points = (
                        _column(some, "rate_hz"),
                        _column(some, name),
                        _column(some, error) if error else None,
                    )
                    axes.errorbar(*points, fmt=style, color=colour, ms=4, label=f"{estimator}, {words}")
        axes.axvline(_column(rows, "trained_hz")[0], **_GUIDE, label="trained rate")
        axes.set(xlabel="count rate (photons/s)", ylabel=label, xlim=(0, None))
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )


_DRAWINGS: dict[str, Callable[[Figure, list[Row], Trials], None]] = {
    "baselines": _baselines,
    "architecture": _architecture,
    "losses": _losses,
    "components": _components,
    "edges": _edges,
    "uncertainty": _uncertainty,
    "deployment": _deployment,
    "count-rate": _count_rate,
    "diagnostics": lambda figure, rows, trials: draw_diagnostics(figure, *trials.values()),
}
