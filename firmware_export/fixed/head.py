"""The last kernel: from a photon's pooled features to its energy, σ and flags."""

from collections.abc import Callable

import numpy as np

from ...model.flags import PhotonFlag
from ...model.measuring.estimator import KNOTS, EnergyScale
from ..dataflow.kernel import Kernel, fetch
from ..dataflow.numbers import Fixed, Format, fixed, maximum, minimum, overflowed, pick, signed, unsigned
from ..dataflow.records import Field, Record
from .functions import exp_of_minus
from .network import LOG_VARIANCE, tier_2
from .stages import FrontEndKernels, flags

ENERGY, SIGMA = signed(1 << 15, 16), unsigned(1 << 15, 16)  # in eV


def _field(
    name: str, format_: Format, value: Callable[[EnergyScale, float], object], count: int = 1
) -> Field:
    """`value` is also given the width of the calibrated range."""
    return Field(
        name,
        format_,
        lambda m: np.asarray(value(m.estimator.scale, np.ptp(m.estimator.scale.range_ev))),
        count,
    )


# All is measured in the calibrated range, so that the same bits serve infrared light and X-rays.
_SCALE = Record(
    "scale",
    "channel",
    (
        _field("constant", signed(8, 18), lambda s, span: (s.constant_ev - s.energy_min_ev) / span),
        _field("linear", signed(4, 19), lambda s, span: s.linear_ev / span),
        _field("quadratic", signed(1, 19), lambda s, span: s.quadratic_ev / span),
        _field("knot", signed(1 / 4, 15), lambda s, span: np.divide(s.table_ev, span), KNOTS),
        _field("floor", LOG_VARIANCE, lambda s, _: s.log_variance_floor),
        _field("ceiling", LOG_VARIANCE, lambda s, _: s.log_variance_ceiling),
        _field("log_sigma", signed(16, 11), lambda s, span: np.log(s.sigma_ev / span)),
        _field("lowest", ENERGY, lambda s, _: s.energy_min_ev),
        _field("span", SIGMA, lambda _, span: span),
    ),
)


def head(front_end: FrontEndKernels, engine: Kernel) -> Kernel:
    k = Kernel("head", 2 * engine.rows)
    photon, features = k.receive(front_end.cutter.ports["summary"]), k.receive(engine.ports["pooled"])
    outputs = tier_2(k, features.pooled, photon.channel, photon.slot)
    mu, log_variance, flag = front_end.finish(k, photon, *outputs)

    c = fetch(_SCALE, photon.channel)
    place = (c.constant + (mu * (c.linear + (c.quadratic * mu).floor(19))).floor(20)).to(signed(16, 20))
    place += _between(c.knot, place.clip(unsigned(1, 16)) * (KNOTS - 1))
    energy = (c.lowest + (c.span * place).round(ENERGY.point)).to(ENERGY)
    share = exp_of_minus(-(c.log_sigma + minimum(maximum(log_variance, c.floor), c.ceiling) * 0.5))
    overflow = photon.overflow | features.spoilt | (k.total(overflowed(energy, log_variance)) > 0)
    k.emit(
        "photon",
        fixed(1),
        energy=energy,
        sigma=(c.span * share).clip(SIGMA),
        flag=(flag(place, (place < 0) | (place > 1)) + flags((PhotonFlag.OVERFLOW, overflow))).wrap(
            unsigned(256)
        ),
        **{name: photon.all[name] for name in ("channel", "photons", "late", "late_sigma")},
    )
    return k


def _between(knots: list[Fixed], at: Fixed) -> Fixed:
    index = at.floor(0)
    left, right = pick(index, knots), pick(index, [*knots[1:], knots[-1]])
    return left + ((right - left) * at.wrap(unsigned(1, at.point))).floor(20)
