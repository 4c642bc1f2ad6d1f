"""The stored form of a model: which keys each of its parts has, and the attribute that each key fills.

The keys are the format, and never change. To rename an attribute in the code, give its key that `attribute`.
To store a new one, raise `FORMAT_VERSION` and add a key `since` that version. A model from before then is
read with the attribute's default.
"""

from typing import NamedTuple

from ...model.calibration.calibrate import Calibrated
from ...model.calibration.count_rate import CountRate, MultiPulseEstimator
from ...model.calibration.pulse_summary import PulseSummary
from ...model.calibration.scoring import LineScore, Score
from ...model.crowding.corrections import BaselineCorrection, TailCorrection
from ...model.crowding.multi_pulse import MultiPulse
from ...model.crowding.noise_spectra import NoiseSpectra
from ...model.crowding.rate_curve import RatePoint
from ...model.crowding.response import Response
from ...model.crowding.stream import EdgeTrigger, TailFrontEnd
from ...model.crowding.tail_screen import TailScreen
from ...model.crowding.tails import Tails
from ...model.crowding.timing import EdgeTiming
from ...model.crowding.training import FitOutputs
from ...model.following.operating_point import LevelSlope, OperatingPoint
from ...model.front_end.geometry import Geometry
from ...model.front_end.screen import Screen
from ...model.front_end.tail_geometry import TailGeometry
from ...model.front_end.windows import FrontEnd
from ...model.measuring.estimator import EnergyScale, Estimator
from ...model.measuring.record_checks import RecordChecks
from ...model.network.weights import Architecture, QuantisedWeights, Weights
from ...model.optimal_filter.filter import OptimalFilter, Span
from ...model.optimal_filter.loop import Loop
from ...model.optimal_filter.wiener import Taps
from ...model.readout.setup import Readout
from ...model.training.fitting import Training

FORMAT_VERSION = 3


class Key(NamedTuple):
    name: str
    attribute: str
    since: int = 1


def _keys(names: str, since: int = 1) -> list[Key]:
    """Keys that are named as their attributes are."""
    return [Key(name, name, since) for name in names.split()]


SCHEMA: dict[type, list[Key]] = {
    Calibrated: [
        *_keys("estimator weights optimal_filter score filter_score training"),
        Key("portrait", "pulse_summary"),
        *_keys("notes count_rate", since=2),
        *_keys("scale_error best_estimator readout", since=3),
    ],
    Estimator: [
        *_keys("front_end weights scale screen"),
        *_keys("checks tails", since=2),
        *_keys("operating_point", since=3),
    ],
    Readout: _keys("name rotation_rad centre", since=3),
    OperatingPoint: [
        *_keys(
            "rest unit noise noise_samples decay_samples bend bend_error detuning detuning_error", since=3
        ),
        *_keys("swept kerr angle_error noise_error offset_scatter level_scatter roughness slopes", since=3),
    ],
    LevelSlope: _keys("value error", since=3),
    RecordChecks: [
        *_keys("quiescent quiescent_limit noise_rms noise_limit shape whitening", since=2),
        *_keys("misfit_limit misfit_slope first_onset last_onset declared_trigger", since=2),
    ],
    FrontEnd: [*_keys("geometry trigger_index signals gain offset"), *_keys("quiescent trust", since=3)],
    Geometry: [
        *_keys("sample_rate_hz decimation window lead baseline_samples baseline_gap"),
        *_keys("tails", since=2),
        *_keys("short_baseline", since=3),
    ],
    QuantisedWeights: _keys("architecture tensors scales"),
    Weights: _keys("architecture flat"),
    Architecture: _keys("backbone d_model d_state layers d_conv expand gate pooling"),
    EnergyScale: [
        *_keys("constant_ev linear_ev quadratic_ev sigma_ev"),
        *_keys("log_variance_floor log_variance_ceiling energy_min_ev energy_max_ev"),
        *_keys("table_ev", since=2),
    ],
    Screen: [
        *_keys("peak_index decay_ratio rise_limit lead_limit baseline_rms_limit"),
        *_keys("empty_limit height_min height_max"),
    ],
    OptimalFilter: [
        *_keys("trigger_index span taps line_ev line_height line_width"),
        *_keys("beyond_height", since=3),
    ],
    Span: _keys("before after loop"),
    Loop: _keys("centre middle"),
    Taps: _keys("values reach noise self_match"),
    Score: _keys("lines"),
    LineScore: _keys("energy_ev pulses r r_error r_kde slope bias median_error_ev"),
    Training: _keys("pulses rounds escalation quantisation_aware excess losses"),
    PulseSummary: [
        *_keys("lines_ev mean_records noise_rms spectrum_edges_ev spectra"),
        *_keys("training_spectra", since=2),
    ],
    # Of models trained for a count rate
    TailGeometry: _keys("box window lead edge_samples rise_samples decay_samples", 2),
    Tails: _keys("front_end screen timing correction baseline", 2),
    TailFrontEnd: _keys("geometry response trigger", 2),
    Response: [
        *_keys("rest_re rest_im gain_re gain_im bend_re bend_im", 2),
        *_keys("memory_re memory_im memory_rate decay_rate recombination", 2),
    ],
    EdgeTrigger: _keys("gain threshold tail_threshold trained_gap baseline_variance_limit", 2),
    TailScreen: [
        *_keys("misfit_limit misfit_slope lead_limit lead_slope", 2),
        *_keys("edge_per_amplitude edge_per_tail edge_limit edge_slope", 2),
        *_keys("sharpness sharpness_slope blunt_limit blunt_slope", 2),
        *_keys("empty_limit amplitude_min amplitude_max tail_max moved_limit noise", 2),
    ],
    EdgeTiming: _keys("delay tail_delay top_delay variance inner_variance outer_variance", 2),
    TailCorrection: [
        *_keys("shift shift_mu shift_tail widening widening_mu widening_tail", 2),
        *_keys("level level_mu limit limit_mu limit_square mu_min mu_max", 2),
    ],
    BaselineCorrection: _keys("usual usual_slope weight weight_slope weight_square", 2),
    CountRate: [*_keys("rate_hz multi_pulse curve", 2), *_keys("multi_pulse_score", 3)],
    RatePoint: _keys("source rate_hz photons kept r r_error bias bias_error", 2),
    MultiPulseEstimator: _keys("fit outputs correction baseline scale", 2),
    MultiPulse: _keys("front_end template noise before after", 2),
    NoiseSpectra: _keys("frequency inner outer direction", 2),
    FitOutputs: _keys("per_amplitude centre linear_scatter quadratic_scatter", 2),
}
