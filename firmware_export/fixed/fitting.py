"""The core for a board on a device, and what to do when there is none."""

from bisect import bisect_left
from dataclasses import replace

from ..records import RecordFormat
from ..settings import FirmwareSettings, Resources
from .core import FASTEST_FRAME, FEWEST_SETS, URAM_VALUES, CorePlan, CoreSize
from .kernels import kernels_for
from .resources import NO_CORE, CoreCost


def plan_core(format_: RecordFormat, channels: int, weight_sets: int, settings: FirmwareSettings) -> CorePlan:
    """Whether or not it fits."""
    geometry, architecture = format_.geometry, format_.architecture
    size = CoreSize.choose(
        kernels_for(geometry, architecture),
        geometry.sample_rate_hz,
        channels,
        settings.channels_per_board,
        weight_sets,
        settings.clock_mhz * 1e6,
        settings.engines,
    )
    return _with_uram(CorePlan(geometry, architecture, size), settings.free())


def _with_uram(plan: CorePlan, free: Resources) -> CorePlan:
    """The rings take half of the free URAM, or all of it if they must."""
    size = plan.size
    for share in (2, 1):
        urams = min(
            free.uram // (share * size.lanes), size.groups * plan.kernels.front_end.ring // URAM_VALUES
        )
        plan = replace(plan, size=replace(size, ring_urams=urams))
        if _fits(plan, free):
            break
    return plan


def _fits(plan: CorePlan, free: Resources) -> bool:
    cost = CoreCost.of(plan)
    return cost is not None and not cost.beyond(free)


def why_not(plan: CorePlan, free: Resources) -> str | None:
    """Why this core cannot be built, and the remedies."""
    size, rate_hz = plan.size, plan.geometry.sample_rate_hz
    if not (cost := CoreCost.of(plan)):
        return NO_CORE
    if size.clock_hz < FASTEST_FRAME * rate_hz:
        return (
            f"The core needs {FASTEST_FRAME} clocks between a channel's samples, and "
            f"{rate_hz / 1e6:g} MS/s at {size.clock_hz / 1e6:g} MHz leaves {int(size.clock_hz / rate_hz)}. "
            "Calibrate at a lower sample rate, or raise firmware.clock_mhz in the settings."
        )
    if not (needs := cost.beyond(free)):
        return None

    def fits(**changes: int) -> bool:
        return _fits(_with_uram(replace(plan, size=replace(size, **changes)), free), free)

    def board_fits(channels: int) -> bool:
        sets = min(size.weight_sets, channels)
        smaller = CoreSize.choose(plan.kernels, rate_hz, channels, channels, sets, size.clock_hz)
        return _fits(_with_uram(replace(plan, size=smaller), free), free)

    ways_out = []
    if not plan.geometry.tails:
        ways_out.append(
            f"a model for lone pulses keeps {plan.kernels.front_end.ring:,} samples of each channel, "
            "and one for a count rate about 70 values: "
            "`venom-fleet recalibrate --count-rate HZ --shared-backbone --replace`"
        )
    if size.weight_sets > FEWEST_SETS[0]:
        fewer = next(
            (sets for sets in reversed(FEWEST_SETS) if sets < size.weight_sets and fits(weight_sets=sets)), 0
        )
        ways_out.append(
            f"have fewer sets of weights than the {size.weight_sets:,} that it has room for"
            + f" ({fewer} would fit)" * bool(fewer)
            + ": `venom-fleet recalibrate --shared-backbone --replace`, with a lower firmware.shared_bram36"
        )
    if engines := next((engines for engines in range(size.engines - 1, 0, -1) if fits(engines=engines)), 0):
        ways_out.append(f"take fewer photons a second: --engines {engines}")
    counts = [count for count in range(1, size.channels) if count <= 32 or count % 32 == 0]
    if fitting := bisect_left(counts, True, key=lambda count: not board_fits(count)):
        ways_out.append(f"use more boards: `venom-fleet export --channels-per-board {counts[fitting - 1]}`")
    ways_out.append(
        "state what your firmware really takes: --reserved-bram36, --reserved-uram, --reserved-dsp"
    )
    problem = f"A core for {size.channels:,} channels does not fit: it needs {', '.join(needs)}."
    return f"{problem} Ways out:\n" + "\n".join(f"  - {way}" for way in ways_out)
