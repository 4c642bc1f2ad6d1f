"""A resonator's supply of crowded training windows, and all that is fitted to make it.

Scenes pass through the front end that will be deployed, with its own trigger and tracker, so that training
meets their errors too.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft

from .. import robust
from ..front_end.tail_geometry import TailGeometry
from ..network.backend import backend_for
from ..network.weights import Weights
from ..pulses import Pulses
from ..recipe import Recipe
from ..training.trainer import EnergyUnit, TrainingSet
from .corrections import BaselineCorrection, TailCorrection
from .multi_pulse import MultiPulse
from .padding import Padding
from .scenes import Scene, Scenes
from .stream import EdgeTrigger, Found, RecordLayout, TailFrontEnd, TailRecords, TailStream
from .tail_screen import TailScreen, measurable
from .timing import EdgeTiming

_THRESHOLD_SIGMAS = 5.5
_LOWEST_THRESHOLD, _HIGHEST_THRESHOLD = 0.25, 0.7  # of the lowest line
_ENERGY_RANGE = (0.7, 1.3)  # times the lowest line and the highest
_SURVEYED_RECORDS = 512
_FIXED_PHOTONS = 3000
_PHOTONS_AT_ONCE = 2048
_STRETCH = 128  # photons of a scene that share one rate
_RATES = (0.5, 1.3)  # times the trained one
_DECAYS_BETWEEN = (0.8, 4)  # the least and most mean gap: sparser scenes teach little, and denser nothing
_JUDGED_VARIANCE = 2.0  # progress is judged on photons with up to this many times a lone one's variance


@dataclass(frozen=True)
class Synthetic:
    """What the front end finds in a scene, and the truth about it."""

    found: Found
    scene: Scene
    linear: np.ndarray  # y
    photon: np.ndarray  # the scene's photon that each edge belongs to
    single: np.ndarray  # whether the edge and its window hold that photon and no other

    @classmethod
    def of(cls, scene: Scene, front_end: TailFrontEnd) -> "Synthetic":
        geometry, linear = front_end.geometry, []
        found = TailStream(front_end, scene.samples.shape[1]).feed(scene.samples, linear)
        peak = found.edges["sample"]
        cut = peak - geometry.onset
        start = np.maximum(np.r_[0, peak[:-1]], cut - geometry.lead * geometry.box)
        stop = np.maximum(cut + found.edges["after"] * geometry.box - 1, peak)
        first, past = np.searchsorted(scene.arrival, [start, stop])
        photon = first.clip(0, len(scene.arrival) - 1)
        single = (past - first == 1) & (np.abs(scene.arrival[photon] - cut) < geometry.edge_samples)
        return cls(found, scene, linear[0], photon, single)

    def fitted(self, fit: MultiPulse, which: np.ndarray) -> np.ndarray:
        bounds = np.tile([0, len(self.linear) - fit.front_end.geometry.delay], (len(which), 1))
        return fit.amplitudes(self.linear, self.found.edges, which, bounds)


@dataclass(frozen=True)
class Examples:
    """Synthetic photons that can be measured. The last three are in the unit of the network's μ."""

    found: Found
    rows: np.ndarray  # among all that were found in their scene
    arrival: np.ndarray
    absorbed: np.ndarray
    scatter: np.ndarray  # the variance of that about the photon's energy
    reference: (
        np.ndarray
    )  # (photons, 2): the multi-pulse fit of the window, and its variance about the energy


class SceneSet(TrainingSet):
    """From `lone` labelled pulses. The reference is the multi-pulse fit of the samples in a window."""

    # That fit knows the tail's level, which a window does not show, so a network stays further from it than
    # from the reference for lone pulses.
    good_excess, poor_excess = 0.15, 0.6

    def __init__(
        self,
        lone: Pulses,
        layout: RecordLayout,
        geometry: TailGeometry,
        baseline_variance_limit: float,
        recipe: Recipe,
        stream: int = 0,
        padding: Padding | None = None,
    ) -> None:
        """`layout` is of the records once they have their `padding`."""
        assert recipe.count_rate_hz
        self.padding, unpadded = padding, lone.traces
        lone = replace(lone, traces=self._padded(unpadded))
        self.unit, self.window = EnergyUnit.for_lines(lone.lines_ev, recipe), geometry.window
        self.layout, self.lines_ev = layout, lone.lines_ev
        self._rng, self._device = np.random.default_rng([recipe.seed, stream, 2]), recipe.training.device
        self._towards_reference = recipe.training.target == "reference"
        scenes = Scenes.fit(lone, layout.trigger_index, slice(layout.start, layout.baseline_stop), geometry)
        energy = lone.energy_ev / scenes.unit_ev

        # The real pulses give the trigger's gain, the template, and the scatter that the noise leaves over.
        gap = lone.sample_rate_hz / recipe.count_rate_hz
        trigger = _trigger(scenes, geometry, float(energy.min()), gap, baseline_variance_limit)
        rough = TailFrontEnd(geometry, scenes.dynamics.response, trigger)
        some = slice(None, None, len(lone) // _SURVEYED_RECORDS + 1)
        edges, linear = _linearised(lone.traces[some], rough, layout)
        edges = edges[edges["primary"]]
        self._amplitude_per_energy = float(np.median(edges["amplitude"] / energy[some]))
        gain = float(np.float32(np.median(edges["amplitude"]) / np.median(edges["height"])))
        self.front_end = replace(rough, trigger=replace(trigger, gain=gain))
        cuts = edges["sample"] - geometry.onset
        pulses = linear[np.arange(len(edges))[:, None], cuts[:, None] + np.arange(layout.stop - cuts.max())]
        self.multi_pulse = MultiPulse.fit(
            self.front_end, scenes.noise, pulses, energy[some] * self._amplitude_per_energy
        )
        self._reference = replace(
            self.multi_pulse, before=geometry.lead, after=geometry.window - geometry.lead
        )
        self.lone, fitted = self.in_records(unpadded, primary=True)
        self.lone_fitted = fitted
        per_energy = self._amplitude_per_energy ** np.array([1, 2])
        corrected = BaselineCorrection.fit(fitted, self.lone.edges, energy).apply(fitted, self.lone.edges)
        self.scenes = replace(scenes, scatter=_scatter(corrected / per_energy, energy))
        self.lone_outputs_of_fit = self.outputs_of_fit.apply(fitted)

        synthetic = self.synthetic(_FIXED_PHOTONS)
        single = synthetic.found.edges[1:][synthetic.single[1:] & synthetic.single[:-1]]
        self.screen = TailScreen.fit(self.front_end, single, self.lone.edges, energy)
        self._fixed_scene, self.fixed = synthetic, self._examples(synthetic)
        clear = self.fixed.found.edges["after"] * geometry.box >= 2 * geometry.edge_samples
        clear |= not clear.any()
        self.timing = EdgeTiming.fit(self.front_end, self.fixed.found.edges[clear], self.fixed.arrival[clear])
        self._unused = self.fixed.found.windows[:0], self._targets_of(self.fixed)[:0]

        whole, variance = self._whole(self.fixed), self.fixed.reference[:, 1]
        usual = np.polyfit(self.fixed.absorbed[whole], np.log(variance[whole]), 1)
        self._judged = np.log(variance / _JUDGED_VARIANCE) <= np.polyval(usual, self.fixed.absorbed)

    def draw(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        while len(self._unused[0]) < count:
            examples = self._examples(self.synthetic(_PHOTONS_AT_ONCE))
            order = self._rng.permutation(len(examples.arrival))
            more = examples.found.windows[order], self._targets_of(examples)[order]
            self._unused = tuple(np.concatenate(pair) for pair in zip(self._unused, more, strict=True))
        (windows, targets), self._unused = (
            [part[which] for part in self._unused] for which in np.s_[:count, count:]
        )
        return windows, targets

    def excess(self, weights: Weights) -> float:
        """The variance that a network adds to the reference's, beyond what its corrections will take out."""
        found, (target, variance) = self.fixed.found[self._judged], self.fixed.reference[self._judged].T
        mu = backend_for(weights.architecture, self.window, self._device).outputs(
            weights.flat, found.windows
        )[:, 0]
        if not np.isfinite(mu).all():
            return math.inf
        tail = found.edges["tail"]
        design = np.c_[np.vander(mu, 3), tail, tail * mu, tail**2] / np.sqrt(variance)[:, None]
        scaled = target / np.sqrt(variance)
        return float(np.mean(np.minimum((scaled - design @ np.linalg.lstsq(design, scaled)[0]) ** 2, 16)))

    def synthetic(
        self, photons: int, rate: float | None = None, energy_ev: np.ndarray | None = None
    ) -> Synthetic:
        """A fresh scene at `rate` photons a sample, or at the training's mixture of rates and energies."""
        rng, decay = self._rng, self.front_end.geometry.decay_samples
        if rate is None:
            gaps = np.clip(self.front_end.trigger.trained_gap / decay, *_DECAYS_BETWEEN) * decay
            rates = np.repeat(rng.uniform(*_RATES, photons // _STRETCH + 1), _STRETCH)[:photons] / gaps
        else:
            rates = np.full(photons, rate)
        if energy_ev is None:
            # Even in √E, since the lowest energies need the finest answers.
            low, high = np.sqrt(self.lines_ev[[0, -1]] * _ENERGY_RANGE)
            drawn_ev = rng.uniform(low, high, photons) ** 2
        else:
            drawn_ev = rng.choice(energy_ev, photons)
        return Synthetic.of(
            self.scenes.light(rates, drawn_ev / self.scenes.unit_ev, decay, rng), self.front_end
        )

    def found_in(self, traces: np.ndarray) -> Found:
        """The photons in real records."""
        found = TailRecords(self.front_end, self.layout).find(self._padded(traces))
        return found[self.front_end.real(found.edges, self.layout.start)]

    def in_records(self, traces: np.ndarray, *, primary: bool = False) -> tuple[Found, np.ndarray]:
        """The same, or each record's own photon alone, and what `multi_pulse` makes of them."""
        parts, fitted, layout, traces = [], [], self.layout, self._padded(traces)
        for start in range(0, max(len(traces), 1), _SURVEYED_RECORDS):
            some = traces[start : start + _SURVEYED_RECORDS]
            linear = np.zeros((*some.shape[:2], 2), np.float32)
            found = TailRecords(self.front_end, layout).find(some, linear)
            which = np.flatnonzero(
                found.edges["primary"] if primary else self.front_end.real(found.edges, layout.start)
            )
            fitted.append(self.multi_pulse.in_records(linear, found.edges, which, layout.start))
            found.edges["record"] += start
            parts.append(found[which])
        return Found.join(parts), np.concatenate(fitted)

    def _padded(self, traces: np.ndarray) -> np.ndarray:
        return self.padding.apply(traces) if self.padding else traces

    def correction(self, outputs: np.ndarray) -> TailCorrection:
        """For the estimator that gives these outputs for the `fixed` examples."""
        fixed, tail = self.fixed, np.minimum(self.fixed.found.edges["tail"], self.screen.tail_max)
        judged = self._judged
        columns = outputs, tail, self._whole(fixed), fixed.absorbed, fixed.scatter
        return TailCorrection.fit(*(column[judged] for column in columns))

    @property
    def nearly_lone(self) -> np.ndarray:
        """Which of the `fixed` examples are."""
        tail, whole = self.fixed.found.edges["tail"], self._whole(self.fixed)
        return whole & (tail <= np.median(tail[whole]))

    @cached_property
    def fixed_fitted(self) -> np.ndarray:
        """What `multi_pulse` makes of the `fixed` examples."""
        return self._fixed_scene.fitted(self.multi_pulse, self.fixed.rows)

    @property
    def outputs_of_fit(self) -> "FitOutputs":
        per_energy = self.scenes.unit_ev / self.unit.scale_ev
        linear, quadratic = self.scenes.scatter
        size = self._amplitude_per_energy
        return FitOutputs(
            per_energy / size, self.unit.centre_ev / self.unit.scale_ev, linear * size, quadratic
        )

    def _whole(self, examples: Examples) -> np.ndarray:
        geometry, edges = self.front_end.geometry, examples.found.edges
        whole = (edges["lead"] == geometry.lead) & (edges["after"] == geometry.window - geometry.lead)
        return whole if whole.sum() >= 16 else np.ones(len(edges), bool)

    def _examples(self, synthetic: Synthetic) -> Examples:
        edges, scene = synthetic.found.edges, synthetic.scene
        usable = measurable(edges, self.front_end) & (self.screen.shape_flags(edges, self.front_end) == 0)
        which = np.flatnonzero(synthetic.single & usable)
        if len(which) < len(scene.arrival) // 20:
            raise UntrainableError(
                f"the trigger measures only {len(which) / len(scene.arrival):.0%} of its photons"
            )
        photon, per_energy = synthetic.photon[which], self.scenes.unit_ev / self.unit.scale_ev
        reference = self.outputs_of_fit.apply(synthetic.fitted(self._reference, which))
        return Examples(
            synthetic.found[which],
            which,
            scene.arrival[photon],
            scene.absorbed[photon] * per_energy - self.unit.centre_ev / self.unit.scale_ev,
            self.scenes.variance(scene.energy[photon]) * per_energy**2,
            np.c_[reference[:, 0], np.exp(reference[:, 1])],
        )

    def _targets_of(self, examples: Examples) -> np.ndarray:
        targets = (
            examples.reference if self._towards_reference else np.c_[examples.absorbed, examples.scatter]
        )
        return targets.astype(np.float32)


class UntrainableError(ValueError):
    """These pulses cannot give a model for a count rate. The message says why."""


@dataclass(frozen=True)
class FitOutputs:
    """Gives a multi-pulse fit's amplitude a the form of a network's outputs:

    μ = per_amplitude · a - centre,    σ² = per_amplitude² · (noise + a · (linear + quadratic · a))
    """

    per_amplitude: float
    centre: float
    linear_scatter: float
    quadratic_scatter: float

    def apply(self, fitted: np.ndarray) -> np.ndarray:
        amplitude, noise = fitted.T
        size = np.maximum(amplitude, 0)
        variance = self.per_amplitude**2 * (
            noise + size * (self.linear_scatter + self.quadratic_scatter * size)
        )
        return np.c_[self.per_amplitude * amplitude - self.centre, np.log(np.maximum(variance, 1e-30))]


def _linearised(
    traces: np.ndarray, front_end: TailFrontEnd, layout: RecordLayout
) -> tuple[np.ndarray, np.ndarray]:
    linear = np.zeros((len(traces), layout.stop, 2), np.float32)
    return TailRecords(front_end, layout).find(traces[:, : layout.stop], linear).edges, linear


def _trigger(
    scenes: Scenes, geometry: TailGeometry, lowest: float, gap: float, variance_limit: float
) -> EdgeTrigger:
    noise, samples = scenes.noise, 64 * geometry.edge_samples
    passed = np.abs(np.asarray(scipy.fft.rfft(geometry.taps, samples))) ** 2
    inner, outer = (
        np.mean(passed * np.interp(scipy.fft.rfftfreq(samples), noise.frequency, density))
        for density in (noise.inner * noise.direction.real**2, noise.outer)
    )
    threshold = np.clip(
        _THRESHOLD_SIGMAS * math.sqrt(inner + outer), _LOWEST_THRESHOLD * lowest, _HIGHEST_THRESHOLD * lowest
    )
    return EdgeTrigger(
        *np.array([1, threshold, _THRESHOLD_SIGMAS * math.sqrt(outer), gap, variance_limit], "f4").tolist()
    )


def _scatter(fitted: np.ndarray, energy: np.ndarray) -> tuple[float, float]:
    """Each line's variance beyond what its noise explains, as a · E + b · E²."""
    lines, line, counts = np.unique(energy, return_inverse=True, return_counts=True)
    medians, sigmas = robust.by_line(fitted[:, 0], energy, lines)
    deviation = np.clip(fitted[:, 0] - medians[line], -4 * sigmas[line], 4 * sigmas[line])
    variance = np.bincount(line, deviation**2) / counts
    noise = np.array([np.median(fitted[line == each, 1]) for each in range(len(lines))])
    weight = np.sqrt(counts) / np.maximum(variance, noise)
    linear, quadratic = scipy.optimize.nnls(
        np.c_[lines, lines**2] * weight[:, None], (variance - noise) * weight
    )[0]
    return float(linear), float(quadratic)
