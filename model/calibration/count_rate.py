"""The steps of a calibration that differ when it is trained for a count rate."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import robust
from ..crowding import padding
from ..crowding.corrections import BaselineCorrection, TailCorrection
from ..crowding.multi_pulse import MultiPulse
from ..crowding.rate_curve import FEWEST_PHOTONS, RatePoint
from ..crowding.stream import Found, RecordLayout
from ..crowding.tails import Tails
from ..crowding.training import FitOutputs, SceneSet, Synthetic, UntrainableError
from ..flags import FLAG, PhotonFlag
from ..front_end.geometry import Geometry
from ..front_end.onset import measure_onset
from ..front_end.tail_geometry import TailGeometry
from ..measuring.estimator import EnergyScale, Estimator
from ..measuring.rows import Prediction
from ..network.backend import evaluate
from ..network.weights import QuantisedWeights
from ..pulses import Pulses
from ..recipe import Recipe
from .choice import lead_on_lone_pulses, lead_on_overlaps
from .correction import fit_energy_scale, with_table
from .scoring import Answers, Score
from .selection import Selection

CURVE_RATES = (0.25, 0.5, 1.0)  # times the trained one

_CURVE_PHOTONS = 600
_FITTED_TERMS = 3  # of the baseline's correction, which flatter the lone pulses that they come from
_QUARTILE_RISES = (
    1.73  # the pulse 1 - (1 + t / rise) exp(-t / rise) goes from a quarter to three in this many
)
_SUMMED_DECAYS = 16
_MOST_LEFT = 0.2  # of a pulse's height, at the end of a record with a short baseline
_LEAST_KEPT = 0.1  # of the photons at the trained rate
_LEAST_LONE_KEPT = 0.5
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
        return self.scale.prediction(*own.corrected(self.outputs.apply(fitted), edges))


@dataclass(frozen=True)
class CountRate:
    rate_hz: float  # that the model was trained for
    multi_pulse: MultiPulseEstimator
    curve: tuple[RatePoint, ...]  # of the network
    multi_pulse_score: Score | None = None  # on the held-out pulses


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
    return replace(geometry, tails=TailGeometry.of(rise, decay, signal_to_noise, geometry.after))


def scene_set(selection: Selection, recipe: Recipe, stream: int = 0) -> SceneSet:
    """Without a board's lengths for crowded data, the resonator's own pulses set them."""
    front_end = selection.front_end
    geometry = front_end.geometry
    if geometry.tails is None:
        edge = measure_edge(replace(selection.train, trigger_index=front_end.trigger_index))
        geometry = with_tails(geometry, [edge] if edge else [])
    assert geometry.tails
    variance_limit = (selection.screen.baseline_rms_limit / abs(front_end.gain)) ** 2
    layout, train, added = RecordLayout.of(front_end), selection.train, None
    if geometry.short_baseline:
        _check_stamps(train, front_end.trigger_index)
        added = padding.Padding.fit(train, layout.baseline_stop)
        layout = RecordLayout(0, *(place + padding.SAMPLES for place in astuple(layout)[1:]))
    return SceneSet(train, layout, geometry.tails, variance_limit, recipe, stream, added)


def _check_stamps(train: Pulses, trigger_index: int) -> None:
    """Their later half must show the tail that other photons land on, and the noise without the pulse."""
    mean = train.traces.mean(axis=0, dtype=np.float64)
    envelope = np.linalg.norm(mean - mean[: max(trigger_index // 2, 1)].mean(axis=0), axis=1)
    if (left := envelope[-4:].mean() / envelope.max()) > _MOST_LEFT:
        raise UntrainableError(
            f"its records end while a pulse is still at {left:.0%} of its height, and have only "
            f"{trigger_index} samples before it. Take longer records, or train without --count-rate"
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
    lone = estimator.on_tails(scenes.lone)
    if (kept := np.mean(lone.flag == 0)) < _LEAST_LONE_KEPT:
        raise UntrainableError(f"such a model would keep only {kept:.0%} of its own laser pulses")
    estimated_ev = lone.energy_ev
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
        *calibrated(
            outputs.apply(scenes.fixed_fitted), scenes.lone_outputs_of_fit, outputs.apply(real_fitted)
        ),
    )
    rates_hz = [share * recipe.count_rate_hz for share in CURVE_RATES]
    [curve] = rate_curves(selection, scenes, [network_measure(estimator)], rates_hz, _CURVE_PHOTONS)
    if (kept := curve[CURVE_RATES.index(1.0)].kept) < _LEAST_KEPT:
        most_hz = selection.train.sample_rate_hz / scenes.front_end.geometry.decay_samples / 2
        raise UntrainableError(
            f"at {recipe.count_rate_hz:g} photons a second it would keep {kept:.0%} of them. "
            f"Its pulses allow up to about {most_hz:,.0f}"
        )
    return estimator, CountRate(recipe.count_rate_hz, peer, curve)


def beside_the_fit(
    selection: Selection,
    scenes: SceneSet,
    estimator: Estimator,
    count_rate: CountRate,
    estimated_ev: np.ndarray,
) -> tuple[list[Answers], Score, np.ndarray, str | None]:
    """The network's held-out answers, and the multi-pulse fit's score, energies and lead in words.

    Those energies, like the network's `estimated_ev`, are of the training pulses. Real pulses overrule
    synthetic ones.
    """
    held_out, peer, tails = selection.held_out, count_rate.multi_pulse, estimator.tails
    assert tails
    probed = [scenes.in_records(traces, primary=True) for traces in held_out.probed()]
    answers = (
        held_out.answers_from(
            np.array([peer.predict(fit, found.edges, tails).energy_ev for found, fit in probed])
        ),
        held_out.answers_from(np.array([estimator.on_tails(found).energy_ev for found, _ in probed])),
    )
    energies = peer.predict(scenes.lone_fitted, scenes.lone.edges, tails).energy_ev, estimated_ev
    true_ev = selection.train.energy_ev
    lead = lead_on_lone_pulses(answers, energies, true_ev)
    if not (lead or lead_on_lone_pulses((answers[1], answers[0]), (estimated_ev, energies[0]), true_ev)):
        lead = _fits_lead(estimator, peer, scenes)
    return answers[1], held_out.score_answers(answers[0]), energies[0], lead


def _fits_lead(estimator: Estimator, peer: MultiPulseEstimator, scenes: SceneSet) -> str | None:
    """How the multi-pulse fit is better on the synthetic photons that both keep, in words, or None."""
    assert estimator.tails
    fixed, unit = scenes.fixed, scenes.unit
    both = (
        peer.predict(scenes.fixed_fitted, fixed.found.edges, estimator.tails),
        estimator.on_tails(fixed.found),
    )
    kept = np.all([each.flag & ~FLAG(PhotonFlag.TOO_BRIGHT) == 0 for each in both], axis=0)
    if kept.sum() < FEWEST_PHOTONS:
        return None
    absorbed, variance = fixed.absorbed[kept], fixed.reference[kept, 1]
    design, errors = np.vander(absorbed, 3) / np.sqrt(variance)[:, None], []
    for each in both:
        # The scales are those of the real pulses, so each one's own trend is divided out.
        mu = (each.energy_ev[kept] - unit.centre_ev) / unit.scale_ev / np.sqrt(variance)
        trend = np.linalg.lstsq(design, mu)[0]
        errors.append((mu - design @ trend) / np.maximum(np.polyval(np.polyder(trend), absorbed), 0.1))
    return lead_on_overlaps(errors[0], errors[1], fixed.scatter[kept] / variance)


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
    if overlaps.sum() >= FEWEST_PHOTONS and not scenes.padding:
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
