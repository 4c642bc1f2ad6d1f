"""A study's trials summed up, a row for each variant. Figures are means over the seeds."""

from collections.abc import Callable, Iterable
from dataclasses import asdict

import numpy as np

from ..pulses import HC_EV_NM
from .trials import Trial, Trials

Row = dict[str, str | int | float | None]


def mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def spread(values: Iterable[float]) -> float | None:
    """The standard deviation, which a single value does not have."""
    values = list(values)
    return float(np.std(values, ddof=1)) if len(values) > 1 else None


def _fact(seeds: list[Trial], name: str, factor: float = 1) -> float | None:
    return mean(trial.network and factor * getattr(trial.network, name) for trial in seeds)


def _count(seeds: list[Trial], name: str) -> int | None:
    value = _fact(seeds, name)
    return None if value is None else round(value)


def _rows(trials: Trials, columns: Callable[[list[Trial]], Row]) -> list[Row]:
    return [{"variant": name, **columns(seeds)} for name, seeds in trials.items()]


def _resolving_power(seeds: list[Trial]) -> Row:
    """`r_error` comes from the held-out pulses, and is common to all variants: it cancels in `vs_filter`."""
    ratios = [trial.score.r / max(trial.filter_score.r, 1e-6) for trial in seeds]
    paired = np.mean([trial.resampled_ratio for trial in seeds], axis=0).std()
    return {
        "r": mean(trial.score.r for trial in seeds),
        "r_error": mean(trial.score.r_error for trial in seeds),
        "r_seed_sd": spread(trial.score.r for trial in seeds),
        "r_kde": mean(trial.score.r_kde for trial in seeds),
        "vs_filter": mean(ratios),
        "vs_filter_error": float(np.hypot(paired, (spread(ratios) or 0) / np.sqrt(len(seeds)))),
    }


def calibration_of_sigma(residuals: np.ndarray) -> dict[str, float]:
    """Reduced χ² and coverage from (Ê - E) / σ. A Gaussian gives 1, 0.683, 0.954 and 0.997."""
    coverage = {f"within_{k}_sigma": float(np.mean(np.abs(residuals) <= k)) for k in (1, 2, 3)}
    return {"chi2": float(np.mean(residuals**2)), **coverage}


def pooled_residuals(seeds: list[Trial]) -> np.ndarray:
    return np.concatenate([line for trial in seeds for line in trial.residuals])


def networks(trials: Trials) -> list[Row]:
    return _rows(
        trials,
        lambda seeds: {
            "parameters": _count(seeds, "parameters"),
            "budget": _count(seeds, "pulses"),
            **_resolving_power(seeds),
            "r_fp32": _fact(seeds, "r_fp32"),
            "bias_percent": mean(100 * trial.score.bias for trial in seeds),
            "median_error_ev": mean(trial.median_error_ev for trial in seeds),
        },
    )


def losses(trials: Trials) -> list[Row]:
    def columns(seeds: list[Trial]) -> Row:
        trains_sigma = seeds[0].recipe.training.loss.endswith("nll")
        sigma: Row = {
            "chi2": calibration_of_sigma(pooled_residuals(seeds))["chi2"],
            "floor_mev": _fact(seeds, "sigma_floor_ev", 1e3),
            "on_floor": _fact(seeds, "on_floor"),
        }
        budget = _count(seeds, "pulses")
        return {
            "budget": budget,
            **_resolving_power(seeds),
            **(sigma if trains_sigma else dict.fromkeys(sigma)),
        }

    return _rows(trials, columns)


def _interior(seeds: list[Trial], figure: str) -> float | None:
    return mean(getattr(line, figure) for trial in seeds for line in trial.score.lines[1:-1])


def components(trials: Trials) -> list[Row]:
    return _rows(
        trials,
        lambda seeds: {
            "components": _count(seeds, "components"),
            "explained": _fact(seeds, "explained"),
            "budget": _count(seeds, "pulses"),
            **_resolving_power(seeds),
            "interior_r_kde": _interior(seeds, "r_kde"),
        },
    )


def edges(trials: Trials) -> list[Row]:
    def columns(seeds: list[Trial]) -> Row:
        row: Row = {}
        for edge, index in (("low", 0), ("high", -1)):
            for figure in ("r_kde", "r", "r_error", "slope"):
                row[f"{edge}_{figure}"] = mean(getattr(trial.score.lines[index], figure) for trial in seeds)
        return row | {"interior_r_kde": _interior(seeds, "r_kde"), "interior_r": _interior(seeds, "r")}

    return _rows(trials, columns)


def uncertainty(trials: Trials) -> list[Row]:
    def columns(seeds: list[Trial]) -> Row:
        # The seeds share their pulses, so they do not narrow the error.
        squares = np.concatenate(seeds[0].residuals) ** 2
        figures = calibration_of_sigma(pooled_residuals(seeds))
        return {
            "held_out": len(squares),
            "chi2": figures.pop("chi2"),
            "chi2_error": float(squares.std() / np.sqrt(len(squares))),
            **figures,
            "floor_mev": _fact(seeds, "sigma_floor_ev", 1e3),
            "on_floor": _fact(seeds, "on_floor"),
            "r": mean(trial.score.r for trial in seeds),
        }

    return _rows(trials, columns)


def by_line(trials: Trials) -> list[Row]:
    """Nothing averaged: a row for each variant, seed and line."""
    return [
        {
            "variant": name,
            "seed": trial.recipe.seed if trial.network else None,
            "wavelength_nm": HC_EV_NM / line.energy_ev,
            **asdict(line),
            **calibration_of_sigma(residuals),
            "filter_r": filter_line.r,
        }
        for name, seeds in trials.items()
        for trial in seeds
        for line, filter_line, residuals in zip(
            trial.score.lines, trial.filter_score.lines, trial.residuals, strict=True
        )
    ]
