"""The hand-written files round `venom_logic`, with a core's own sizes filled in."""

from pathlib import Path
from string import Template

from ..fixed.core import CorePlan
from .bus import BUS_OUTPUTS, bus_widths

_GEN3_GROUP_BITS = 8


def filled(name: str, plan: CorePlan) -> str:
    """The text of a file of this folder."""
    widths = bus_widths(plan)
    declared = (
        f"    {'output' if port in BUS_OUTPUTS else 'input'} {f'[{bits - 1}:0] ' * (bits > 1)}s_axi_{port}"
        for port, bits in widths.items()
    )
    return Template(Path(__file__).with_name(name).read_text()).substitute(
        beat_bits=32 * plan.size.beat,
        group_bits=max(_GEN3_GROUP_BITS, (plan.size.groups - 1).bit_length()),
        millisecond=round(plan.size.clock_hz / 1000),
        period_ns=f"{1e9 / plan.size.clock_hz:.3f}",
        bus_ports=",\n".join(declared),
        bus_connections=",\n".join(f"      .s_axi_{port}(s_axi_{port})" for port in widths),
    )
