"""A mixed run's spectrum with its peaks numbered, as text and as a picture."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...model.labelling.spectrum import Spectrum
from ...model.pulses import line_name
from ..errors import FleetError
from .report import IngestedRun

_COLUMNS, _ROWS = 96, 8


def as_text(spectrum: Spectrum) -> list[str]:
    """A histogram on a square-root scale, so that weak peaks show, with each peak's number below it."""
    counts = spectrum.counts.reshape(_COLUMNS, -1).sum(axis=1)
    levels = np.round(2 * _ROWS * np.sqrt(counts / max(counts.max(), 1))).astype(int)
    rows = ["".join(" .#"[min(max(level - 2 * row, 0), 2)] for level in levels) for row in range(_ROWS)]
    labels: list[str] = []
    for peak in spectrum.peaks:
        column = int((peak.height - spectrum.low) / (spectrum.high - spectrum.low) * _COLUMNS)
        free = next((row for row, text in enumerate(labels) if len(text) < column), len(labels))
        labels += [""] * (free + 1 - len(labels))
        labels[free] = labels[free].ljust(column) + str(peak.number)
    return [row.rstrip() for row in (*reversed(rows), "-" * _COLUMNS, *labels)]


def write_pictures(runs: Sequence[IngestedRun], folder: Path) -> int:
    """A PNG for each mixed run. Returns how many."""
    from matplotlib.figure import Figure

    spectra = [(run, run.spectrum) for run in runs if run.spectrum]
    for number, (run, spectrum) in enumerate(spectra, start=1):
        figure = Figure(figsize=(12, 4.5), layout="constrained")
        axes = figure.subplots()
        edges = np.linspace(spectrum.low, spectrum.high, len(spectrum.counts) + 1)
        axes.stairs(spectrum.counts, edges, fill=True)
        for peak in spectrum.peaks:
            top = spectrum.counts[np.abs(edges[1:] - peak.height) <= peak.sigma + edges[1] - edges[0]].max()
            line = "" if peak.line_ev is None else f": {line_name(peak.line_ev)}{'' if run.labelled else '?'}"
            axes.annotate(
                f"{peak.number}{line}",
                (peak.height, top),
                (0, 4),
                textcoords="offset points",
                ha="center",
                va="bottom",
                rotation=90,
            )
        axes.set(xlabel="pulse height, over the mean pulse's", ylabel="pulses", xlim=(edges[0], edges[-1]))
        axes.set_ylim(0, 1.35 * spectrum.counts.max() + 1)
        axes.set_title(f"{run.file} ({run.resonator})", parse_math=False)
        name = re.sub(r"[^\w-]+", "_", f"{number}-{run.resonator}-{Path(run.file).stem}", flags=re.ASCII)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            figure.savefig(folder / f"{name[:200]}.png", dpi=110)
        except OSError as error:
            raise FleetError(f"The spectra cannot be written to {folder}: {error.strerror}.") from error
    return len(spectra)
