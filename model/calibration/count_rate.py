"""The steps of a calibration that differ when it is trained for a count rate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import robust
from ..crowding.corrections import BaselineCorrection, TailCorrection
from ..crowding.multi_pulse import MultiPulse
from ..crowding.rate_curve import FEWEST_PHOTONS, RatePoint
from ..crowding.stream import Found, RecordLayout
from ..crowding.tails import Tails
from ..crowding.training import FitOutputs, SceneSet, Synthetic
from ..flags import FLAG, PhotonFlag
from ..front_end.geometry import Geometry
from ..front_end.onset import measure_onset
from ..front_end.tail_geometry import TailGeometry
from ..measuring.estimator import EnergyScale, Estimator, Prediction
from ..network.backend import evaluate
from ..network.weights import QuantisedWeights
from ..pulses import Pulses
from ..recipe import Recipe
from .correction import fit_energy_scale, with_table
from .selection import Selection

CURVE_RATES = (0.25, 0.5, 1.0)  # times the trained one

_CURVE_PHOTONS = 600
_FITTED_TERMS = 3  # of the baseline's correction, which flatter the lone pulses that they come from
_QUARTILE_RISES = (
    1.73  # the pulse 1 - (1 + t / rise) exp(-t / rise) goes from a quarter to three in this many
)
_SUMMED_DECAYS = 16
_ON_A_TAIL = 0.05  # of its own height


class PulseEdge(NamedTuple):
    """Of a resonator's mean pulse."""

    rise_samples: float
    decay_samples: float
    signal_to_noise: float


@dataclass(frozen=True)
class MultiPulseEstimator:
    """The multi-pulse fit, with corrections and an energy scale of its own, fitted as the network's are."""

    fit: MultiPulse
    outputs: FitOutputs
    correction: TailCorrection
    baseline: BaselineCorrection
    scale: EnergyScale

    def predict(self, fitted: np.ndarray, edges: np.ndarray, tails: Tails) -> Prediction:
        """From the fit's amplitudes for these photons."""
        own = replace(tails, correction=self.correction, baseline=self.baseline)
        return Prediction.of(*own.corrected(self.outputs.apply(fitted), edges), self.scale)


@dataclass(frozen=True)
class CountRate:
    rate_hz: float  # that the model was trained for
    multi_pulse: MultiPulseEstimator
    curve: tuple[RatePoint, ...]  # of the network


def measure_edge(pulses: Pulses) -> PulseEdge | None:
    if (onset := measure_onset(pulses.traces, pulses.trigger_index)) is None:
        return None
    some, start = pulses.traces[:: len(pulses) // 256 + 1].astype(np.float32), int(onset.sample)
    quiet = some[:, max(start // 2 - 128, 0) : max(start // 2, 2)]
    mean = some[:, start : start + round(_SUMMED_DECAYS * onset.decay_samples)].mean(axis=0) - quiet.mean(
        axis=(0, 1)
    )
    height, noise = np.linalg.norm(mean, axis=1).max(), np.median(quiet.std(axis=1).max(axis=1))
    # A spike on a slower pulse falls to 1/e long before most of its area has come.
    by_area = float(np.linalg.norm(mean.sum(axis=0)) / height)
    decay = by_area if by_area > 1.5 * onset.decay_samples else onset.decay_samples
    return PulseEdge(onset.rise_samples / _QUARTILE_RISES, decay, float(height / max(noise, 1e-4 * height)))


def with_tails(geometry: Geometry, edges: Sequence[PulseEdge]) -> Geometry:
    """With the lengths for crowded data that suit the median resonator."""
    rise, decay, signal_to_noise = np.median(edges or [PulseEdge(1, geometry.after / 5, 10)], axis=0).tolist()
    tails = TailGeometry.of(rise, decay, signal_to_noise, geometry.after)
    return replace(geometry, tails=tails, short_baseline=False)


def scene_set(selection: Selection, recipe: Recipe, stream: int = 0) -> SceneSet:
    """Without a board's lengths for crowded data, the resonator's own pulses set them."""
    front_end = selection.front_end
    geometry = front_end.geometry
    if geometry.tails is None:
        edge = measure_edge(replace(selection.train, trigger_index=front_end.trigger_index))
        geometry = with_tails(geometry, [edge] if edge else [])
    assert geometry.tails
    variance_limit = (selection.screen.baseline_rms_limit / abs(front_end.gain)) ** 2
    return SceneSet(
        selection.train, RecordLayout.of(front_end), geometry.tails, variance_limit, recipe, stream
    )


def finish_for_rate(
    selection: Selection,
    scenes: SceneSet,
    weights: QuantisedWeights,
    lone_outputs: np.ndarray,
    recipe: Recipe,
) -> tuple[Estimator, CountRate]:
    """The deployed estimator and its peer, from the trained network and its outputs for the lone pulses."""
    assert recipe.count_rate_hz
    network, line_ev = weights.dequantise(), selection.train.energy_ev
    screen = scenes.screen
    overlapping = _of_one_line(selection.overlapping, selection)
    real, real_fitted = scenes.in_records(overlapping.traces)
    usable = screen.flags(real.edges, scenes.front_end) & ~FLAG(PhotonFlag.TOO_BRIGHT) == 0
    real, real_fitted = real[usable], real_fitted[usable]

    def calibrated(
        fixed: np.ndarray, lone: np.ndarray, overlaps: np.ndarray
    ) -> tuple[TailCorrection, BaselineCorrection, EnergyScale]:
        """From an estimator's outputs for the synthetic photons, the real lone ones and real overlaps."""
        correction, baseline = (
            scenes.correction(fixed),
            BaselineCorrection.fit(lone, scenes.lone.edges, line_ev),
        )
        lone, overlaps = baseline.apply(lone, scenes.lone.edges), baseline.apply(overlaps, real.edges)
        lone = correction.apply(lone, np.minimum(scenes.lone.edges["tail"], screen.tail_max))[0]
        centres = robust.by_line(lone[:, 0], line_ev, scenes.lines_ev)[0]
        expected = np.interp(overlapping.energy_ev[real.edges["record"]], scenes.lines_ev, centres)
        mu_per_tail = scenes.outputs_of_fit.per_amplitude
        correction = correction.with_overlaps(overlaps, real.edges["tail"], expected, mu_per_tail)
        scale, unit, alone = (
            fit_energy_scale(lone, line_ev, scenes.unit, recipe, _FITTED_TERMS),
            scenes.unit,
            scenes.nearly_lone,
        )
        synthetic = correction.apply(fixed[alone], scenes.fixed.found.edges["tail"][alone])[0]
        reference_ev = unit.centre_ev + unit.scale_ev * scenes.fixed.reference[alone, 0]
        return correction, baseline, with_table(scale, lone, line_ev, synthetic, reference_ev)

    correction, baseline, scale = calibrated(
        evaluate(network, scenes.fixed.found.windows), lone_outputs, evaluate(network, real.windows)
    )
    tails = Tails(scenes.front_end, screen, scenes.timing, correction, baseline)
    geometry = replace(selection.front_end.geometry, tails=scenes.front_end.geometry)
    estimator = Estimator(
        replace(selection.front_end, geometry=geometry), weights, scale, selection.screen, None, tails
    )
    estimated_ev = estimator.on_tails(scenes.lone).energy_ev
    checks = selection.fit_checks(selection.fit_generator(recipe), estimated_ev, scale.range_ev)
    moved_limit = float(
        np.float16(checks.quiescent_limit * abs(scenes.front_end.response.gain / selection.front_end.gain))
    )
    estimator = replace(
        estimator, checks=checks, tails=replace(tails, screen=replace(screen, moved_limit=moved_limit))
    )
    outputs = scenes.outputs_of_fit
    peer = MultiPulseEstimator(
        scenes.multi_pulse,
        outputs,
        *calibrated(scenes.fixed_outputs_of_fit, scenes.lone_outputs_of_fit, outputs.apply(real_fitted)),
    )
    rates_hz = [share * recipe.count_rate_hz for share in CURVE_RATES]
    [curve] = rate_curves(selection, scenes, [network_measure(estimator)], rates_hz, _CURVE_PHOTONS)
    return estimator, CountRate(recipe.count_rate_hz, peer, curve)


Measure = Callable[[Found, Callable[[], np.ndarray]], Prediction]
"""An estimator of crowded photons: from what the front end found, and a way to get their multi-pulse fit."""


def network_measure(estimator: Estimator) -> Measure:
    return lambda found, _: estimator.on_tails(found)


def multi_pulse_measure(peer: MultiPulseEstimator, tails: Tails) -> Measure:
    return lambda found, fitted: peer.predict(fitted(), found.edges, tails)


def rate_curves(
    selection: Selection,
    scenes: SceneSet,
    measures: Sequence[Measure],
    rates_hz: Sequence[float],
    photons: int,
) -> list[tuple[RatePoint, ...]]:
    """For each estimator, a synthetic point at each rate, and a measured one if the held-out runs allow it.

    Photons that are flagged only as too bright count as kept, so that a curve can go beyond the trained rate.
    """
    lines_ev, rate_hz = scenes.lines_ev, selection.train.sample_rate_hz
    variances = robust.by_line(np.exp(scenes.lone_outputs_of_fit[:, 1]), selection.train.energy_ev, lines_ev)[
        0
    ]
    sigma_ev = scenes.unit.scale_ev * np.sqrt(variances)
    curves: list[list[RatePoint]] = [[] for _ in measures]

    def kept(prediction: Prediction) -> np.ndarray:
        return prediction.flag & ~FLAG(PhotonFlag.TOO_BRIGHT) == 0

    for rate in rates_hz:
        made: Synthetic = scenes.synthetic(photons, rate / rate_hz, lines_ev)
        true_ev = made.scene.energy[made.photon] * scenes.scenes.unit_ev
        for curve, measure in zip(curves, measures, strict=True):
            prediction = measure(
                made.found, lambda made=made: made.fitted(scenes.multi_pulse, np.arange(len(made.photon)))
            )
            good = kept(prediction)
            columns = true_ev[good], prediction.energy_ev[good], lines_ev, sigma_ev
            curve.append(RatePoint.score("synthetic", rate, photons, *columns))

    held_out = _of_one_line(selection.uncut_held_out, selection)
    found = scenes.found_in(held_out.traces)
    overlaps = _overlaps(found.edges, scenes, held_out.traces.shape[1])
    if overlaps.sum() >= FEWEST_PHOTONS:
        found, fitted = scenes.in_records(held_out.traces)
        geometry = scenes.front_end.geometry
        exposure = len(held_out) * (held_out.traces.shape[1] - scenes.layout.start - 2 * geometry.delay)
        rate = (len(found.edges) - len(held_out)) / exposure * rate_hz
        true_ev = held_out.energy_ev[found.edges["record"]]
        for curve, measure in zip(curves, measures, strict=True):
            prediction = measure(found, lambda: fitted)
            good = overlaps & kept(prediction)
            columns = true_ev[good], prediction.energy_ev[good], lines_ev, sigma_ev
            curve.append(RatePoint.score("measured", rate, int(overlaps.sum()), *columns))
    return [tuple(curve) for curve in curves]


def _overlaps(edges: np.ndarray, scenes: SceneSet, samples: int) -> np.ndarray:
    """The photons that lie on a tail or have another in their window, with room in the record for that."""
    geometry = scenes.front_end.geometry
    after, first = geometry.window - geometry.lead, edges["sample"] - geometry.onset
    room = (first - geometry.lead * geometry.box >= scenes.layout.start) & (
        first + after * geometry.box + geometry.delay <= samples
    )
    return room & ((edges["tail"] > _ON_A_TAIL * edges["height"]) | (edges["after"] < after))


def _of_one_line(pulses: Pulses, selection: Selection) -> Pulses:
    """The records of runs with a single calibrated line: only there is a second photon's energy known."""
    train = selection.train
    lasers = [run for run in np.unique(train.run) if np.ptp(train.energy_ev[train.run == run]) == 0]
    return pulses.select(np.isin(pulses.run, lasers) & np.isin(pulses.energy_ev, train.lines_ev))
