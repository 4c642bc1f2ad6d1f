"""The core's Verilog beside the integer model, on the same samples."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from venom_fleet.firmware_export.fixed.core import DIRECTORY, Register
from venom_fleet.firmware_export.fixed.model import RESULT, IntegerStream


@dataclass
class Tally:
    equal: int = 0
    wrong: int = 0  # given by the core, but not by the model
    missing: int = 0  # the other way round
    in_reload: int = 0  # the same, of those that were on their way when their channel was written
    rows: list = field(default_factory=list)  # the equal ones


class Trial:
    """`models` are the integer models of the enabled channels, as the core starts."""

    def __init__(self, simulator, models):
        self.simulator, self.samples, self._blocks, self._found = simulator, 0, [], []
        # Each channel's model, the samples at which it may have started, and those between which it stopped.
        self._spells = defaultdict(list, {channel: [[model, [0], None]] for channel, model in models.items()})

    def feed(self, counts, **manner):
        self._blocks.append(counts)
        self.samples += len(counts)
        return self.simulator.feed(counts, **manner)

    def reload(self, writes, models, counts):
        """Sends the writes while `counts` stream in. `models` are of the channels enabled afterwards."""
        plan = self.simulator.plan
        directory = [memory for memory in plan.memories if memory.record == DIRECTORY.name]
        commits = {
            memory.address + row * memory.stride: row * plan.size.lanes + memory.lane
            for memory in directory
            for row in range(memory.rows)
        }
        self.simulator.write(writes)
        began, done = self.samples, 0
        while done < len(writes):
            before, done = done, len(writes) - self.feed(counts[self.samples - began :][:1])
            assert self.samples - began < len(counts), "the stream ended before the writes"
            for channel in (commits[address] for address, _ in writes[before:done] if address in commits):
                if (spells := self._spells[channel]) and not spells[-1][2]:
                    spells[-1][2] = began, self.samples
                if channel in models:
                    # The start is a frame later if the write came after the frame's last beat.
                    spells.append([models[channel], range(self.samples - 1, self.samples + 3), None])
        self.feed(counts[self.samples - began :])

    def finish(self):
        """Closes the windows that are open. Returns the core's registers."""
        if self.simulator.plan.geometry.tails:
            self.simulator.feed(self._blocks[-1][-1:], hold=True)
        self.simulator.settle()
        return {register: self.simulator.read(register) for register in Register}

    @property
    def photons(self):
        self._found.append(self.simulator.photons())
        return np.concatenate(self._found)

    def tally(self):
        photons, tally, geometry = self.photons, Tally(), self.simulator.plan.geometry
        on_its_way = 2 * geometry.after + 100
        for channel in self._spells.keys() | set(photons["channel"].tolist()):
            found = set(photons[photons["channel"] == channel][list(RESULT.names)].tolist())
            tally.wrong += int(np.sum(photons["channel"] == channel)) - len(found)  # given twice
            counts = np.concatenate([block[:, channel] for block in self._blocks])
            for model, starts, stop in self._spells[channel]:
                candidates = (_rows(model, counts[: stop and stop[1]], start, not stop) for start in starts)
                expected = max(candidates, key=lambda rows: len(rows & found))
                late = sum(bool(stop) and row[0] > stop[0] - on_its_way for row in expected - found)
                tally.missing += len(expected - found) - late
                tally.in_reload += late
                tally.rows += expected & found
                found -= expected
            tally.wrong += len(found)
        tally.equal, tally.rows = len(tally.rows), np.array(tally.rows, RESULT)
        return tally


def _rows(model, counts, start, finish):
    stream = IntegerStream(model)
    rows = stream.feed(counts[start:])
    rows = np.concatenate([rows, stream.finish()]) if finish else rows
    rows["sample"] += start
    return set(rows.tolist())
