"""What people read in MLflow's web interface: descriptions, in Markdown, and saved views of the runs."""

import json
import re
from dataclasses import dataclass

from ...model.measuring.estimator import Estimator
from ..catalog.calibrations import Calibration
from ..catalog.summary import JobTally
from ..errors import some

_LONGEST_TAG = 5000
_MARKUP = re.compile(r"[\\`*\[\]<>&|~\r\n]|(?<![^\W_])_|_(?![^\W_])|(?<=:)/")


@dataclass(frozen=True)
class View:
    """A saved table of an experiment's runs. Without one, MLflow shows no metric until it is asked."""

    name: str
    metrics: tuple[str, ...]
    tags: tuple[str, ...]
    search: str = ""
    lowest_first: str | None = None  # a metric; else the newest run is first

    @property
    def key(self) -> str:
        return self.name.lower().replace(" ", "-")

    def as_tag(self) -> tuple[str, str]:
        columns = [f"metrics.`{name}`" for name in self.metrics] + [f"tags.`{name}`" for name in self.tags]
        state: dict[str, object] = {"selectedColumns": columns, "searchFilter": self.search}
        if self.lowest_first:
            state |= {"orderByKey": f"metrics.`{self.lowest_first}`", "orderByAsc": True}
        saved = {"name": self.name, "createdAt": _VIEWS_MADE_MS, "state": json.dumps(state)}
        return f"mlflow.sharedViewState.{self.key}", json.dumps(saved)


_VIEWS_MADE_MS = 1_797_811_200_000  # MLflow requires a date, and every registry should hold the same tags
_FIGURES, _PLACE = ("r", "r_error", "filter_r", "gain_over_filter", "bias"), ("cooldown", "feedline", "gate")

CALIBRATION_VIEWS = (
    View("Newest first", _FIGURES, _PLACE),
    View("Lowest R first", _FIGURES, _PLACE, "tags.gate = 'deployed'", lowest_first="r"),
    View("Behind the filter", _FIGURES, _PLACE, "metrics.gain_over_filter < 1", "gain_over_filter"),
    View("Refused by the gate", _FIGURES, _PLACE, "tags.gate = 'refused'"),
)
JOB_VIEWS = (
    View(
        "Job summaries",
        ("calibrated", "flagged", "errors", "models_changed", "median_r", "median_filter_r"),
        (),
        "metrics.calibrated >= 0",
    ),
)

CALIBRATIONS = (
    "One run per model version. The menu at the top right has ready tables. `r` is the slope-corrected "
    "resolving power on held-out pulses, `filter_r` the optimal filter's on the same pulses, "
    "`gain_over_filter` their ratio, and `r_kde` the paper's figure."
)
JOBS = "One run per recalibration or rollback. The menu at the top right has a table of their counts."


def latest_cooldown_view(cooldown: int) -> View:
    search = f"tags.gate = 'deployed' and tags.cooldown = '{cooldown}'"
    return View("Latest cooldown", _FIGURES, _PLACE, search, lowest_first="r")


def describe_model(array: str, resonator: str) -> str:
    return (
        f"Photon energies for resonator **{as_text(resonator)}** of array **{as_text(array)}**. "
        "`predict(traces)` turns raw records (n × samples × 2) into `energy_ev`, `sigma_ev` and `flag`. "
        "The alias `cooldown-N` marks the version deployed in cooldown N, and `champion` that of the latest."
    )


def describe_backbone(array: str) -> str:
    return (
        f"Weights trained across array **{as_text(array)}**: the start for resonators with no model of their "
        "own, and the shared backbone under adapters. To predict, load a resonator's model instead."
    )


def describe_version(calibration: Calibration, cooldown: int, estimator: Estimator) -> str:
    """R comes first, as the list of versions has room for a few words only."""
    scores = (
        f"R {_figure(calibration.r)} ± {_figure(calibration.r_error)}, optimal filter "
        f"{_figure(calibration.filter_r)}."
    )
    if calibration.scale_error is not None:
        scores += f" The energy scale's standard error is {calibration.scale_error:.1%}."
    rate_mhz = estimator.front_end.geometry.sample_rate_hz / 1e6
    return (
        f"{scores}\n\n"
        f"Trained in cooldown {cooldown}, and {calibration.decision} then: {calibration.decision_reason}"
        f"\n\nInput: raw records at {rate_mhz:.6g} MHz, as (n, samples, 2) or (n, samples), in the units of "
        "its calibration."
    )


def describe_job(summary: JobTally) -> str:
    parts = [
        f"{summary.calibrated:,} calibrated, {summary.flagged:,} flagged, {summary.errors:,} in error. "
        f"Models changed: {summary.changed:,}."
    ]
    if summary.median_r is not None:
        parts += [f"Median R **{summary.median_r:.2f}**, optimal filter {_figure(summary.median_filter_r)}."]
    parts += [
        f"- **{group.reason.replace('_', ' ').capitalize()}** ({len(group.resonators):,}): "
        f"{as_text(some(group.resonators, 3))}. {group.advice or ''}"
        for group in summary.attention
    ]
    return "\n\n".join(parts)[:_LONGEST_TAG]


def _figure(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.2f}"


def as_text(text: str) -> str:
    """Users' text, with whatever Markdown would act on written as character references."""
    return _MARKUP.sub(lambda match: f"&#{ord(match[0])};", text)
