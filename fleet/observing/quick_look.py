"""One page that needs no other file: the array's images, and each pixel's spectrum and light curve."""

import json
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from ..report.layout import layouts
from .photon_list import PhotonList
from .result import Observation

_PACKAGE = __name__.rpartition(".")[0]
_REPORT = f"{_PACKAGE.rpartition('.')[0]}.report"
# Powers of two, as the page joins bins in pairs where they hold few photons.
_MOST_BINS, _FEWEST_BINS = 512, 64
_CELLS = 2**20  # of a histogram of the whole array


def write_page(photons: PhotonList, observation: Observation, file: Path) -> None:
    from jinja2 import Environment, PackageLoader, StrictUndefined
    from plotly.offline import get_plotlyjs

    style, plotting = (files(_REPORT) / "static" / name for name in ("report.css", "plotting.js"))
    scripts = [
        get_plotlyjs(),
        plotting.read_text("utf-8"),
        (files(_PACKAGE) / "static/look.js").read_text("utf-8"),
    ]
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

    def histogram(values: np.ndarray, low: float, high: float) -> np.ndarray:
        places = (values[np.isfinite(values)] - low) * (bins / (high - low or 1))
        return np.bincount(places.clip(0, bins - 1).astype(np.intp), minlength=bins)

    spectra, all_times, kept_times = np.zeros((3, len(resonators), bins), np.int64)
    sums_ev = np.zeros(len(resonators))
    for number, _, rows in photons.blocks():
        kept = rows["flag"] == 0
        sums_ev[number] += rows["energy_ev"][kept].sum()
        spectra[number] += histogram(rows["energy_ev"][kept], *range_ev)
        all_times[number] += histogram(rows["time_s"], first_s, last_s)
        kept_times[number] += histogram(rows["time_s"][kept], first_s, last_s)
    placeable: Any = resonators
    return {
        "layout": layouts(placeable, unplaced=())[0],
        "range_ev": range_ev,
        "range_s": (first_s, last_s),
        "resonators": [
            {
                "id": each.id,
                "state": each.state,
                "photons": each.photons,
                "kept": each.kept,
                "mean_ev": float(f"{sums_ev[number] / each.kept:.5g}") if each.kept else None,
                "remarks": [text.partition(": ")[0] for text in (*each.problems, *each.notes)],
                "spectrum": spectra[number].tolist(),
                "all_times": all_times[number].tolist(),
                "kept_times": kept_times[number].tolist(),
            }
            for number, each in enumerate(resonators)
        ],
    }
