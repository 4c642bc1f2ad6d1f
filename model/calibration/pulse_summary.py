"""A resonator's mean pulses and spectra, kept with its model for reports and the firmware."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .scoring import Answers
from .selection import Selection

_BINS = 24  # half a σ each


@dataclass(frozen=True)
class PulseSummary:
    lines_ev: np.ndarray
    mean_records: np.ndarray  # (lines, geometry.before + geometry.after, signals), in the records' units
    noise_rms: float  # of one baseline sample, in the records' units
    spectrum_edges_ev: np.ndarray  # (lines, bins + 1): each line has bins that suit its own width
    spectra: np.ndarray  # (lines, bins) counts of the held-out pulses' energies
    training_spectra: np.ndarray | None = None  # the same of the training pulses; None in a model of format 1

    @classmethod
    def of(cls, selection: Selection, answers: list[Answers], training_ev: np.ndarray) -> Self:
        """`training_ev` is as estimated, for the training pulses."""
        train, front_end, probes = selection.train, selection.front_end, selection.held_out.probes
        spans = front_end.span(train.traces)
        means = [spans[train.energy_ev == line].mean(axis=0, dtype=np.float32) for line in probes.lines_ev]
        noise_rms = np.median(front_end.apply(train.traces[:: len(train) // 32 + 1]).baseline_rms)
        edges = probes.lines_ev[:, None] + probes.step_ev[:, None] * np.linspace(-6, 6, _BINS + 1)
        found = {line.energy_ev: line.plain for line in answers}

        def spectra(energies: Callable[[float], ArrayLike]) -> np.ndarray:
            lines = zip(probes.lines_ev, edges, strict=True)
            return np.array([np.histogram(energies(line), bins)[0] for line, bins in lines], np.int32)

        return cls(
            probes.lines_ev,
            np.array(means),
            float(noise_rms / abs(front_end.gain)),
            edges.astype(np.float32),
            spectra(lambda line: found.get(line, [])),
            spectra(lambda line: training_ev[train.energy_ev == line]),
        )
