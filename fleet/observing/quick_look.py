"""One page that needs no other file: the array's images, and the spectrum and light curve of any pixels."""

import json
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from ..report.layout import layouts
from .photon_list import PhotonList
from .result import Observation, Use

_PACKAGE = __name__.rpartition(".")[0]
_REPORT = f"{_PACKAGE.rpartition('.')[0]}.report"
# Powers of two, as the page joins bins in pairs where they hold few photons.
_MOST_BINS, _FEWEST_BINS = 512, 64
_CELLS = 2**20  # of a histogram of the whole array


def write_page(photons: PhotonList, observation: Observation, file: Path) -> None:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    from ..report.plotly_script import plotly_script

    shared, own = files(_REPORT) / "static", files(_PACKAGE) / "static"
    style = shared / "report.css"
    ours = shared / "plotting.js", shared / "pixels.js", own / "sets.js", own / "images.js", own / "look.js"
    scripts = [plotly_script(), *(script.read_text("utf-8") for script in ours)]
    # No "<" is left, so no name can end the element that holds this.
    numbers = json.dumps(_numbers(photons), separators=(",", ":"), default=vars).replace("<", "\\u003c")
    environment = Environment(loader=PackageLoader(_PACKAGE), autoescape=True, undefined=StrictUndefined)
    page = environment.get_template("look.html.jinja").render(
        observation=observation, style=style.read_text("utf-8"), numbers=numbers, scripts=scripts
    )
    file.write_text(page, encoding="utf-8", errors="replace")


def _numbers(photons: PhotonList) -> dict[str, Any]:
    resonators = photons.resonators
    bins = int(np.clip(2 ** int(np.log2(_CELLS / len(resonators))), _FEWEST_BINS, _MOST_BINS))
    (low_ev, high_ev), (first_s, last_s) = photons.range_ev or (0.0, 1.0), photons.span_s
    margin_ev = 0.02 * (high_ev - low_ev) or 0.02 * high_ev
    range_ev = low_ev - margin_ev, high_ev + margin_ev

    def histogram(values: np.ndarray, low: float, high: float, weights: np.ndarray) -> np.ndarray:
        known = np.isfinite(values)
        places = (values[known] - low) * (bins / (high - low or 1))
        return np.bincount(places.clip(0, bins - 1).astype(np.intp), weights[known], bins)

    spectra, all_times, weight_times = np.zeros((3, len(resonators), bins))
    sums_ev = np.zeros(len(resonators))
    for number, _, rows in photons.blocks():
        kept = rows[rows["flag"] == 0]
        sums_ev[number] += kept["energy_ev"] @ kept["weight"].astype(float)
        spectra[number] += histogram(kept["energy_ev"], *range_ev, kept["weight"])
        all_times[number] += histogram(rows["time_s"], first_s, last_s, np.ones(len(rows)))
        weight_times[number] += histogram(kept["time_s"], first_s, last_s, kept["weight"])
    weights, edges_s = spectra.sum(axis=1), np.linspace(first_s, last_s, bins + 1)
    # Most resonators were live at the same times, so each pattern is kept once.
    live_s = [_live_s(photons.good_times.get(each.id), edges_s) for each in resonators]
    patterns = {pattern: number for number, pattern in enumerate(dict.fromkeys(live_s))}
    placeable: Any = resonators
    return {
        "layout": layouts(placeable, unplaced=())[0],
        "bins": bins,
        "range_ev": range_ev,
        "range_s": (first_s, last_s),
        "live_s": list(patterns),
        # Rates can be added only if every pixel that has photons has an exposure.
        "timed": any(each.exposure_s > 0 for each in resonators)
        and all(each.exposure_s > 0 for each in resonators if each.kept),
        "resonators": [
            {
                "id": each.id,
                "state": each.state,
                "modelled": bool(photons.segments.get(each.id)) or each.state == Use.OBSERVED,
                "photons": each.photons,
                "kept": each.kept,
                "weight": round(weights[number], 2),
                "exposure_s": each.exposure_s,
                "mean_ev": float(f"{sums_ev[number] / weights[number]:.5g}") if weights[number] else None,
                "remarks": [text.partition(": ")[0] for text in (*each.problems, *each.notes)],
                "spectrum": _short(spectra[number]),
                "all_times": _short(all_times[number]),
                "weight_times": _short(weight_times[number]),
                "live": patterns[live_s[number]],
            }
            for number, each in enumerate(resonators)
        ],
    }


def _live_s(good_times: np.ndarray | None, edges_s: np.ndarray) -> tuple[float, ...]:
    """The sum of each bin's overlaps with the good-time intervals, which are (n, 2) and may overlap."""
    if good_times is None or not len(good_times):
        return (0,) * (len(edges_s) - 1)
    order = np.argsort(good_times.ravel(), kind="stable")
    moments_s, open_intervals = good_times.ravel()[order], np.cumsum(1 - 2 * (order % 2))
    elapsed_s = np.cumsum(np.r_[0, np.diff(moments_s) * open_intervals[:-1]])
    live_s = np.diff(np.interp(edges_s, moments_s, elapsed_s))
    return tuple(float(f"{value:.5g}") for value in live_s.tolist())


def _short(values: np.ndarray) -> list[float]:
    """To two decimals, with whole numbers written as such."""
    return [int(value) if value.is_integer() else value for value in values.round(2).tolist()]
