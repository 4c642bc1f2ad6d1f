"""What an image costs on a device, how much would fit, and what to do when it does not."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from ..model.front_end.geometry import Geometry
from ..model.network.weights import VENOM, Architecture
from .allocation import Allocation, Blocks, Demand, allocate, lane_counts, lay_out, state_words
from .fixed.core import CorePlan
from .fixed.resources import CoreCost
from .memory_map import Layout, bram36_blocks
from .records import RecordFormat, record_words
from .settings import FirmwareSettings, Resources

CLOCK_HZ = 512e6  # MKIDGen3's pipeline clock

_LINEARISING = 24  # multiply-adds for each sample of crowded data, before the trigger's filter


@dataclass(frozen=True)
class Budget:
    weights: Blocks
    constants: Blocks
    state: Blocks
    free: Resources  # what the rest of the firmware leaves
    multiply_adds_per_s: float  # with every enabled channel in a window all the time
    history_bram36: int  # not in the total: what buffering the samples before each trigger would take
    core: CoreCost | None = None  # of a fixed-point image. It counts everything, buffers included.

    @classmethod
    def of_core(cls, plan: CorePlan, free: Resources) -> Self:
        if not (cost := CoreCost.of(plan)):
            return cls(Blocks(0, 0), Blocks(0, 0), Blocks(0, 0), free, 0, 0)
        return cls(cost.weights, cost.constants, cost.state, free, cost.dsp * plan.size.clock_hz, 0, cost)

    @classmethod
    def of(cls, allocation: Allocation, format_: RecordFormat, channels: int, free: Resources) -> Self:
        rate = _multiply_adds_per_s(format_.architecture, format_.geometry, channels)
        geometry, tails = format_.geometry, format_.geometry.tails
        samples = (
            tails.window + tails.lead + 2 * tails.edge_samples + tails.reach if tails else geometry.before
        )
        history = bram36_blocks(channels * samples)  # 16-bit I and Q make one word
        return cls(allocation.weights, allocation.constants, allocation.state, free, rate, history)

    @property
    def dsp(self) -> float:
        """At one multiply-add per slice and clock, which FP32 arithmetic would not reach."""
        return self.core.dsp if self.core else self.multiply_adds_per_s / CLOCK_HZ


def _multiply_adds_per_s(architecture: Architecture, geometry: Geometry, channels: int) -> float:
    """The front end and Tier 1. Tier 2 runs once per photon and is left out."""
    width, modes = architecture.d_model, architecture.d_state
    inner = architecture.expand * width
    projections = 3 * width * inner + 2 * modes * inner + inner * inner
    recurrence = inner * (4 * modes + 2)
    block = projections + inner * architecture.d_conv + recurrence
    step, front_end = geometry.decimation, 2 * len(geometry.taps)
    if tails := geometry.tails:
        step, front_end = tails.box, tails.box * (len(tails.taps) + _LINEARISING)
    return channels * (front_end + 2 * width + architecture.layers * block) * geometry.sample_rate_hz / step


def full_weight_capacity(
    channels: int, settings: FirmwareSettings, architecture: Architecture = VENOM, tails: bool = False
) -> int:
    """How many of a board's `channels` can have full weights of their own beside one shared backbone."""
    return min(
        max(_most_weight_sets(_demand(Layout.SHARED, architecture, channels, tails), settings) - 1, 0),
        channels,
    )


def channel_capacity(
    layout: Layout, settings: FirmwareSettings, architecture: Architecture = VENOM, tails: bool = False
) -> int:
    """How many consecutive channels fit on a board; in the shared layout, with adapters only."""
    return _most(
        settings.channels_per_board,
        lambda channels: allocate(_demand(layout, architecture, channels, tails), settings) is not None,
    )


def explain_refusal(
    demand: Demand, settings: FirmwareSettings, architecture: Architecture, tails: bool = False
) -> str:
    channels, free = sum(demand.slots), settings.free()
    needed = lay_out(demand, settings.model_copy(update={"reserved_uram": 1 << 30}), max(demand.slots))
    stored = needed.weights.bram36 + needed.constants.bram36
    problem = (
        f"{_channels(channels)} cannot fit in the {demand.layout} layout. That needs {stored:,} BRAM36 for "
        f"weights and constants and {needed.state.bram36:,} for recurrent state; {settings.device} has "
        f"{free.bram36:,} BRAM36 and {free.uram:,} URAM free"
    )
    ways_out = []
    capped = demand.layout == Layout.SHARED and settings.shared_bram36 < min(stored, free.bram36)
    if capped:
        problem += f", and weights and constants may take {settings.shared_bram36:,} (firmware.shared_bram36)"
    if demand.layout == Layout.SHARED and (sets := _most_weight_sets(demand, settings)):
        would_fit = (
            f"{demand.weight_sets - 1:,} have weights other than the backbone's; {sets - 1:,} would fit"
        )
        ways_out.append(
            "let `venom-fleet recalibrate --shared-backbone --replace` choose which keep full weights"
        )
    else:
        capacity = channel_capacity(demand.layout, settings, architecture, tails)
        would_fit = f"{_channels(capacity)} would fit"
        if capacity >= channels:
            would_fit += " if they were spread evenly over the four lanes"
        elif capacity:
            ways_out.append(f"use more boards: --channels-per-board {capacity}")
    if capped:
        ways_out.append("raise firmware.shared_bram36 in the settings")
    shared = channel_capacity(Layout.SHARED, settings, architecture, tails)
    if demand.layout == Layout.PER_CHANNEL and shared >= channels:
        command = "`venom-fleet recalibrate --shared-backbone --replace`"
        ways_out.insert(0, f"share one backbone, which fits {_channels(shared)}: {command}")
    ways_out += [
        "choose the channels yourself: --channel-map FILE",
        "state what your firmware really takes: --reserved-bram36, --reserved-uram",
    ]
    return f"{problem}. {would_fit}. Ways out:\n" + "\n".join(f"  - {way}" for way in ways_out)


def _channels(count: int) -> str:
    return f"{count:,} channel{'s' * (count != 1)}"


def _demand(layout: Layout, architecture: Architecture, channels: int, tails: bool) -> Demand:
    # One block holds the taps of any decimation up to 127.
    words = record_words(architecture, layout, tables=1, tails=tails)
    return Demand(layout, words, state_words(architecture), lane_counts(channels), weight_sets=1)


def _most_weight_sets(demand: Demand, settings: FirmwareSettings) -> int:
    return _most(
        sum(demand.slots) + 1, lambda sets: allocate(replace(demand, weight_sets=sets), settings) is not None
    )


def _most(limit: int, fits: Callable[[int], bool]) -> int:
    """The largest count from 1 to `limit` that fits, or 0."""
    return bisect_left(range(1, limit + 1), True, key=lambda count: not fits(count))
