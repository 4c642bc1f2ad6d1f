"""What the two front ends have in common, and how their kernels meet.

lane     a step for each sample. It puts a `value` in the channel's ring, and announces each `photon`.
cutter   a step for each value that it reads from the ring. It gives the photon's `window`, the `header`
         that an engine needs with that, and a `summary` of the rest.
engine   a step for each value of a window: Tier 1, up to the `pooled` features.
head     one step for a photon: Tier 2, the energy, σ and flags.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...model.flags import PhotonFlag
from ...model.network.weights import Architecture
from ..dataflow.kernel import Kernel, Values, fetch
from ..dataflow.numbers import BIT, Fixed, all_of, any_of, fixed, signed, summed, unsigned, where
from ..dataflow.records import Field, Record
from .network import WEIGHTS_SLOT, embedding_fields

COUNTS = signed(1 << 15)
CHANNEL = unsigned(4096)
ARRIVAL, ARRIVAL_SIGMA = signed(128, 8), unsigned(256, 8)  # in samples


@dataclass(frozen=True)
class Sweep:
    """One pass of the cutter over a photon's values."""

    first: int
    count: int


@dataclass(frozen=True)
class FrontEndKernels:
    lane: Kernel
    cutter: Kernel
    sweeps: tuple[Sweep, ...]
    ring: int  # values that each channel keeps
    window: int
    # In the head: from the summary, μ and log σ², those two corrected, and a function that gives the flags
    # from the energy's place in the calibrated range and the flag of that range.
    finish: Callable[[Kernel, Values, Fixed, Fixed], tuple[Fixed, Fixed, Callable[[Fixed, Fixed], Fixed]]]

    @property
    def steps(self) -> int:
        """Of the cutter, for each photon."""
        return sum(sweep.count for sweep in self.sweeps)


def flags(*conditions: tuple[PhotonFlag, Fixed]) -> Fixed:
    """Each flag may be given once."""
    return summed(where(holds, int(flag), 0) for flag, holds in conditions).wrap(unsigned(256))


def lane_inputs(k: Kernel) -> tuple[Fixed, list[Fixed], Fixed]:
    """The channel, its I and Q, and whether it is stopped. A stopped channel starts again from nothing."""
    return k.input("channel", CHANNEL), [k.input(name, COUNTS) for name in "iq"], k.input("stop", BIT)


def at_full_scale(z: Sequence[Fixed]) -> Fixed:
    return any_of(part.equals(end) for part in z for end in (COUNTS.low, COUNTS.high))


def is_peak(edges: Sequence[Fixed], reach: int) -> Fixed:
    """The newest edge is first. The one `reach` before it must beat the older ones, and equal the newer."""
    peak = edges[reach]
    return all_of([*(peak >= edge for edge in edges[:reach]), *(peak > edge for edge in edges[reach + 1 :])])


def whole_taps(taps: np.ndarray) -> tuple[np.ndarray, int]:
    """Rounded at the binary point that leaves the largest 15 bits, and that point."""
    point = 15 - int(np.frexp(np.abs(taps).max())[1])
    return np.rint(np.ldexp(taps.astype(float), point)) / 2**point, point


def counter(k: Kernel, name: str, most: int, restart: Fixed | None = None) -> Fixed:
    """The steps before this one since the last `restart`, up to `most` or more. This one may be that."""
    state = k.state(name, unsigned(most + 1))
    count = state if restart is None else where(restart, 0, state)
    k.keep(state, where(count.equals(state.format.high), count, count + 1).wrap(state.format))
    return count


def store(k: Kernel, when: Fixed, value: Sequence[Fixed], ring: int) -> tuple[Fixed, Fixed]:
    """Puts a value in the ring. Returns the state that has the next place, and that after this step."""
    place = k.state("place", unsigned(ring))
    k.emit("value", when, place=place, x=value)
    return place, k.keep(
        place, where(when, where(place.equals(ring - 1), 0, place + 1), place).wrap(place.format)
    )


def cutter_inputs(
    k: Kernel, lane: Kernel, sweeps: Sequence[Sweep]
) -> tuple[Values, list[Fixed], Fixed, list[Fixed]]:
    """The photon, whether each sweep is this step's, the place in that sweep, and the ring's value there."""
    k.input("channel", CHANNEL)
    k.receive(lane.ports["photon"])
    sweep, index = (
        k.input("sweep", unsigned(len(sweeps))),
        k.input("index", unsigned(max(s.count for s in sweeps))),
    )
    x = [k.input(f"x{part}", lane.ports["value"].values[f"x{part}"].format) for part in range(2)]
    return Values(k.inputs), [sweep.equals(number) for number in range(len(sweeps))], index, x


def hand_on(
    k: Kernel,
    last: Fixed,
    architecture: Architecture,
    late: Fixed | float = 0,
    late_sigma: Fixed | float = 0,
    photons: Fixed | float = 1,
    **summary: Fixed | Sequence[Fixed],
) -> None:
    """Ends a cutter. `late` is the arrival after the trigger, and `photons` how many the row stands for."""
    fields = Field("slot", WEIGHTS_SLOT, lambda _: 0), *embedding_fields(architecture)
    own = fetch(Record("embedding", "channel", fields), k.inputs["channel"])
    k.emit("header", last, **own.all)
    timing = {"late": fixed(late).clip(ARRIVAL), "late_sigma": fixed(late_sigma).clip(ARRIVAL_SIGMA)}
    k.emit(
        "summary",
        last,
        channel=k.inputs["channel"],
        slot=own.slot,
        photons=fixed(photons),
        **timing,
        **summary,
    )
