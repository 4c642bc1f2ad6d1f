"""Takes photons from the queue one at a time, and feeds the cutter their values from the rings."""

from amaranth.hdl import Mux, Signal

from ..fixed.core import TIME_BITS, CorePlan
from .lanes import RING_CLOCKS, Lanes
from .parts import Bits, Circuit, all_delayed, delayed, register_like

_AGE_BITS = 24


class Reader:
    """A photon is dropped whole if its first value might be overwritten before its last is read."""

    def __init__(self, m: Circuit, plan: CorePlan, lanes: Lanes, has_room: Bits) -> None:
        front_end, queue = plan.kernels.front_end, lanes.photons
        ring, sweeps = front_end.ring, front_end.sweeps
        photon: dict[str, Bits] = {name: register_like(value, name) for name, value in queue.first.items()}
        age = delayed(m, (lanes.stored[:_AGE_BITS] - photon["stamp"][:_AGE_BITS])[:_AGE_BITS])
        frames = -(-(front_end.steps + 2 * RING_CLOCKS) // plan.frame_clocks) + 1
        stale, whole = (
            delayed(m, age + frames > photon["patience"]),
            delayed(m, age > photon["wait"]) if "wait" in photon else 1,
        )

        def in_ring(place: Bits) -> Bits:
            place = delayed(m, place)
            return delayed(m, Mux(place < 0, place + ring, place))

        starts = {
            sweep.first: in_ring(photon["end"] + delayed(m, sweep.first - photon["back"].as_unsigned()))
            for sweep in sweeps
        }
        sweep, index = Signal(range(len(sweeps))), Signal(range(max(each.count for each in sweeps)))
        self.sample: Bits = delayed(m, (photon["stamp"] - photon["ago"])[:TIME_BITS])
        self.starts: Bits = Signal()
        self.drops: Bits = Signal()
        self.busy: Bits = Signal()
        reading, place = Signal(), lanes.ring_place
        m.d.comb += lanes.ring_channel.eq(photon["channel"])
        with m.FSM():
            with m.State("idle"):
                m.d.comb += [queue.pop.eq(1), self.busy.eq(queue.has_first)]
                m.d.sync += [value.eq(queue.first[name]) for name, value in photon.items()]
                with m.If(queue.has_first):
                    m.next = "settle 0"
            for clock in range(3):
                with m.State(f"settle {clock}"):
                    m.d.comb += self.busy.eq(1)
                    m.next = f"settle {clock + 1}" if clock < 2 else "wait"
            with m.State("wait"):
                m.d.comb += self.busy.eq(whole)
                m.d.sync += [sweep.eq(0), index.eq(0), place.eq(starts[sweeps[0].first])]
                with m.If(stale):
                    m.d.comb += self.drops.eq(1)
                    m.next = "idle"
                with m.Elif(whole & has_room):
                    m.d.comb += self.starts.eq(1)
                    m.next = "read"
            with m.State("read"):
                m.d.comb += [reading.eq(1), self.busy.eq(1)]
                m.d.sync += [index.eq(index + 1), place.eq(Mux(place == ring - 1, 0, place + 1))]
                for number, each in enumerate(sweeps):
                    with m.If((sweep == number) & (index == each.count - 1)):
                        if number + 1 == len(sweeps):
                            m.next = "idle"
                        else:
                            m.d.sync += [
                                sweep.eq(number + 1),
                                index.eq(0),
                                place.eq(starts[sweeps[number + 1].first]),
                            ]
        self.steps = all_delayed(m, photon | {"valid": reading, "sweep": sweep, "index": index}, RING_CLOCKS)
        self.steps |= {"x0": lanes.ring_value[0], "x1": lanes.ring_value[1]}
        """The cutter's inputs."""
