"""The network: engines that take windows in turn, and the head that they share.

Every window takes equally long, so the results come in the windows' order, and no closer together than those.
"""

from amaranth.hdl import Mux, Signal

from ..fixed.core import WINDOWS_QUEUED, CorePlan
from .bus import Bus
from .parts import Bits, Circuit, Queue, all_delayed, delayed, joined, register_like
from .pipeline import Output, Pipeline


def network(
    m: Circuit, plan: CorePlan, bus: Bus, cut: dict[str, Output], engine: Pipeline, head: Pipeline
) -> Output:
    """From the cutter's ports to the head's. At most `WINDOWS_QUEUED` photons an engine may be in here."""
    count, window, header = plan.size.engines, cut["window"], cut["header"]
    turn = Signal(count, init=1)
    with m.If(header.valid):
        m.d.sync += turn.eq(turn.rotate_left(1))
    results = []
    for number in range(count):
        values = Queue(
            m, window.values, window.valid & turn[number], WINDOWS_QUEUED * plan.kernels.front_end.window
        )
        headers = Queue(m, header.values, header.valid & turn[number], WINDOWS_QUEUED)
        results.append(
            engine.place(m, f"engine{number}", _steps(m, plan, headers, values), bus.memory)["pooled"]
        )

    summaries = Queue(m, cut["summary"].values, cut["summary"].valid, count * WINDOWS_QUEUED)
    features: dict[str, Bits] = {
        name: register_like(value, name) for name, value in results[0].values.items()
    }
    summary: dict[str, Bits] = {name: register_like(value, name) for name, value in summaries.first.items()}
    rows = plan.kernels.head.rows
    row, valid = Signal(range(rows)), Signal()
    with m.If(valid):
        m.d.sync += [row.eq(row + 1), valid.eq(row != rows - 1)]
    found = 0
    for result in results:
        found |= Mux(result.valid, joined(result.values.values()), 0)
    found = delayed(m, found)
    with m.If(delayed(m, joined(result.valid for result in results).any())):
        m.d.comb += summaries.pop.eq(1)
        m.d.sync += [valid.eq(1), joined(features.values()).eq(found)]
        m.d.sync += joined(summary.values()).eq(joined(summaries.first.values()))
    return head.place(m, "head", {"valid": valid, "row": row, **features, **summary}, bus.memory)["photon"]


def _steps(m: Circuit, plan: CorePlan, headers: Queue, values: Queue) -> dict[str, Bits]:
    """An engine's inputs. A header is queued with its window's last value, so that is then all there."""
    rows, steps = plan.kernels.engine.rows, plan.kernels.front_end.window
    row, step, valid = Signal(range(rows)), Signal(range(steps)), Signal()
    last = step == steps - 1
    with m.If(valid):
        m.d.sync += row.eq(row + 1)
        with m.If(row == rows - 1):
            m.d.comb += [values.pop.eq(1), headers.pop.eq(last)]
            m.d.sync += [step.eq(Mux(last, 0, step + 1)), valid.eq(~last)]
    with m.Else():
        m.d.sync += valid.eq(headers.has_first)
    control = {"valid": valid, "row": row, "first": step == 0, "last": last}
    return all_delayed(m, control | values.first | headers.first)
