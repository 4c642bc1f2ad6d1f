"""A channel's constants record: every number of its model but the weights.

The names and their order are the format. A later version only adds to the end.
"""

from typing import Any, Literal, NamedTuple

import numpy as np

from ..model.crowding.corrections import BaselineCorrection, TailCorrection
from ..model.crowding.response import Response
from ..model.crowding.stream import EdgeTrigger, TailFrontEnd
from ..model.crowding.tail_screen import TailScreen
from ..model.crowding.tails import Tails
from ..model.crowding.timing import EdgeTiming
from ..model.front_end.geometry import Geometry
from ..model.front_end.screen import Screen
from ..model.front_end.windows import FrontEnd
from ..model.measuring.estimator import KNOTS, EnergyScale, Estimator
from ..model.measuring.record_checks import FEATURES, TERMS, RecordChecks
from ..model.measuring.trigger import Trigger
from ..model.network.weights import QuantisedWeights
from .memory_files import WORD, Words

_Kind = Literal["int", "float", "half"]
_TYPES = {"int": "<i4", "float": "<f4", "half": "<f2"}
_TRIANGLE = np.tril_indices(FEATURES)


class Constant(NamedTuple):
    group: str
    key: str
    kind: _Kind
    since: int
    values: int = 1  # two halves make a word

    @property
    def name(self) -> str:
        return f"{self.group}_{self.key}"

    @property
    def words(self) -> int:
        return -(-self.values // 2) if self.kind == "half" else self.values


def _constants(group: str, kind: _Kind, keys: str, since: int = 1) -> list[Constant]:
    return [Constant(group, key, kind, since) for key in keys.split()]


_CONSTANTS = [
    *_constants("front_end", "int", "signals trigger_index"),
    *_constants("front_end", "float", "gain_re gain_im offset_re offset_im"),
    *_constants("trigger", "float", "gain_re gain_im threshold"),
    *_constants("trigger", "int", "delay"),
    *_constants("scale", "float", "constant_ev linear_ev quadratic_ev sigma_ev"),
    *_constants("scale", "float", "log_variance_floor log_variance_ceiling energy_min_ev energy_max_ev"),
    *_constants("screen", "int", "peak_index"),
    *_constants("screen", "float", "decay_ratio rise_limit lead_limit baseline_rms_limit"),
    *_constants("screen", "float", "empty_limit height_min height_max"),
    Constant("scale", "table_ev", "half", 2, KNOTS),
    *_constants("checks", "float", "quiescent_re quiescent_im quiescent_limit noise_rms noise_limit", 2),
    *_constants("checks", "float", "misfit_limit misfit_slope first_onset last_onset declared_trigger", 2),
    Constant("checks", "shape", "half", 2, FEATURES * TERMS),
    Constant("checks", "whitening", "half", 2, len(_TRIANGLE[0])),
]


# Only on a board of models trained for a count rate, after the others. Halves let 2,048 channels fit.
TAIL_HALVES = {
    "tail_screen": [
        *("misfit_limit", "misfit_slope", "lead_limit", "lead_slope"),
        *("edge_per_amplitude", "edge_per_tail", "edge_limit", "edge_slope"),
        *("sharpness", "sharpness_slope", "blunt_limit", "blunt_slope"),
        *("empty_limit", "amplitude_min", "amplitude_max", "tail_max", "moved_limit", "noise"),
    ],
    "timing": ["delay", "tail_delay", "top_delay", "variance", "inner_variance", "outer_variance"],
    "correction": [
        *("shift", "shift_mu", "shift_tail", "widening", "widening_mu", "widening_tail"),
        *("level", "level_mu", "limit", "limit_mu", "limit_square", "mu_min", "mu_max"),
    ],
    "baseline": ["usual", "usual_slope", "weight", "weight_slope", "weight_square"],
}
_TAIL_CONSTANTS = [
    *_constants("response", "float", "rest_re rest_im gain_re gain_im bend_re bend_im", 2),
    *_constants("response", "float", "memory_re memory_im memory_rate decay_rate recombination", 2),
    *_constants("edge", "float", "gain threshold tail_threshold trained_gap baseline_variance_limit", 2),
    *(Constant(group, "halves", "half", 2, len(keys)) for group, keys in TAIL_HALVES.items()),
]
# In their place on a board of models for lone pulses whose records have a short baseline.
_LEVEL_CONSTANTS = _constants("front_end", "float", "quiescent_re quiescent_im trust", 3)


def _held(tails: bool, short_baseline: bool) -> list[Constant]:
    return _CONSTANTS + (_TAIL_CONSTANTS if tails else _LEVEL_CONSTANTS * short_baseline)


def constant_offsets(version: int, tails: bool = False, short_baseline: bool = False) -> dict[Constant, int]:
    """In words, and in order."""
    held = [constant for constant in _held(tails, short_baseline) if constant.since <= version]
    return dict(zip(held, np.cumsum([0, *(constant.words for constant in held)]).tolist(), strict=False))


def constants_words(version: int, tails: bool = False, short_baseline: bool = False) -> int:
    return sum(constant.words for constant in constant_offsets(version, tails, short_baseline))


def pack_constants(estimator: Estimator, trigger: Trigger) -> Words:
    """In the newest version. The checks of a model that has none are zeros."""
    parts, tails = vars(estimator) | {"trigger": trigger}, estimator.tails
    if tails:
        parts |= {
            "response": tails.front_end.response,
            "edge": tails.front_end.trigger,
            "tail_screen": tails.screen,
        }
        parts |= {"timing": tails.timing, "correction": tails.correction, "baseline": tails.baseline}
    record = []
    for constant in _held(bool(tails), estimator.front_end.geometry.short_baseline):
        words = np.zeros(constant.words, WORD)
        if part := parts[constant.group]:
            words.view(_TYPES[constant.kind])[: constant.values] = np.ravel(_value(part, constant))
        record.append(words)
    return np.concatenate(record)


def _value(part: object, constant: Constant) -> Any:
    if (key := constant.key) == "halves":
        return [getattr(part, name) for name in TAIL_HALVES[constant.group]]
    if key == "whitening":
        return getattr(part, key)[_TRIANGLE]
    if hasattr(part, key):
        return getattr(part, key)
    whole = complex(getattr(part, key[:-3]))
    return whole.real if key.endswith("_re") else whole.imag


def unpack_constants(
    record: Words, version: int, geometry: Geometry, weights: QuantisedWeights
) -> tuple[Estimator, Trigger]:
    groups: dict[str, dict[str, Any]] = {}
    for constant, offset in constant_offsets(version, bool(geometry.tails), geometry.short_baseline).items():
        values = record[offset : offset + constant.words].view(_TYPES[constant.kind])[: constant.values]
        groups.setdefault(constant.group, {})[constant.key] = (
            values.copy() if constant.values > 1 else values.item()
        )

    for group in TAIL_HALVES.keys() & groups.keys():
        groups[group] = dict(zip(TAIL_HALVES[group], groups[group]["halves"].tolist(), strict=True))

    def joined(group: str, *keys: str) -> dict[str, Any]:
        values = groups[group]
        for key in keys:
            values[key] = complex(values.pop(f"{key}_re"), values.pop(f"{key}_im"))
        return values

    checks = None
    if groups.get("checks", {}).get("quiescent_limit"):
        values, whitening = joined("checks", "quiescent"), np.zeros((FEATURES, FEATURES), np.float16)
        whitening[_TRIANGLE] = values["whitening"]
        checks = RecordChecks(
            **values | {"shape": values["shape"].reshape(FEATURES, TERMS), "whitening": whitening}
        )
    level = ["quiescent"] * ("trust" in groups["front_end"])
    front_end = FrontEnd(geometry, **joined("front_end", "gain", "offset", *level))
    if table := list(groups["scale"].pop("table_ev", [])):
        groups["scale"]["table_ev"] = tuple(map(float, table))
    scale = EnergyScale(**groups["scale"])
    tails = geometry.tails and Tails(
        TailFrontEnd(geometry.tails, Response(**groups["response"]), EdgeTrigger(**groups["edge"])),
        TailScreen(**groups["tail_screen"]),
        EdgeTiming(**groups["timing"]),
        TailCorrection(**groups["correction"]),
        BaselineCorrection(**groups["baseline"]),
    )
    estimator = Estimator(front_end, weights, scale, Screen(**groups["screen"]), checks, tails)
    return estimator, Trigger(**groups["trigger"])
