"""Maps a folder that `gateware` wrote with Yosys, and measures the result."""

import json
import re
import subprocess
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass
from functools import cache
from pathlib import Path

TOP = "venom_gen3"
# Each kernel is mapped once, however many copies there are. Constants do not cross into them.
SCRIPT = """
read_verilog -defer venom_core.v venom_gen3.v
hierarchy -top venom_gen3
setattr -mod -set keep_hierarchy 1 venom_lane venom_cutter venom_engine venom_head
synth_xilinx -family xcup -uram -flatten -noiopad -noclkbuf -top venom_gen3
write_json {out}
"""

LUTS = {"INV": 1, "SRL16E": 1, "SRLC32E": 1, **{f"LUT{inputs}": 1 for inputs in range(1, 7)}}
LUTS |= {"RAM32M": 4, "RAM64M": 4, "RAM32M16": 8, "RAM64M8": 8, "RAM32X16DR8": 8, "RAM64X8SW": 8}
LUTS |= {
    f"RAM{rows}X1{kind}": max(rows // 64, 1) * ports
    for rows in (32, 64, 128, 256, 512)
    for kind, ports in (("S", 1), ("D", 2))
}
BRAMS = {"RAMB36E2": 1, "RAMB18E2": 0.5}
REGISTERS = ("FD", "SRL", "RAMB", "URAM")
OTHERS = ("MUXF", "CARRY", "DSP48E2", "URAM288", "FD")


@dataclass(frozen=True)
class Netlist:
    bram36: float
    uram: int
    dsp: int
    lut: int  # as logic, as shift registers and as memories
    flip_flops: int
    deepest_luts: int  # between two registers, the reading of a memory made of LUTs included
    deepest_carry_bits: int
    deepest_dsps: int
    cells: dict[str, Counter]  # of each module, without those in its submodules


def synthesise(folder: Path) -> Netlist:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "netlist.json"
        script = SCRIPT.format(out=out).strip().replace("\n", "; ")
        subprocess.run(["yosys", "-qq", "-p", script], cwd=folder, check=True)
        return measure(json.loads(out.read_text())["modules"])


def measure(modules: dict) -> Netlist:
    ours = {name: module for name, module in modules.items() if name.startswith("venom_")}
    cells = {
        name: Counter(cell["type"] for cell in module["cells"].values()) for name, module in ours.items()
    }
    total = Counter()
    for kind, copies in cells[TOP].items():
        total.update({inner: copies * count for inner, count in cells.get(kind, {kind: 1}).items()})
    if unknown := [kind for kind in total if kind not in LUTS | BRAMS and not kind.startswith(OTHERS)]:
        raise ValueError(f"cells of an unknown cost: {unknown}")
    return Netlist(
        sum(total[kind] * size for kind, size in BRAMS.items()),
        total["URAM288"],
        total["DSP48E2"],
        sum(total[kind] * size for kind, size in LUTS.items()),
        sum(count for kind, count in total.items() if kind.startswith("FD")),
        *_deepest(ours),
        cells,
    )


def _deepest(modules: dict) -> tuple[int, int, int]:
    """LUTs, bits of carry chain and DSP slices, each on its own worst path, through the kernels' ports."""
    sys.setrecursionlimit(10_000)
    top = modules[TOP]
    drivers, inputs = {}, {}
    for name, module in modules.items():
        for label, cell in module["cells"].items():
            for pin, bits in cell["connections"].items():
                if cell["port_directions"][pin] == "output":
                    drivers |= {(name, bit): (label, pin, place) for place, bit in enumerate(bits)}
        for pin, port in module["ports"].items():
            if port["direction"] == "input":
                inputs |= {(name, bit): (pin, place) for place, bit in enumerate(port["bits"])}

    @cache
    def depth(instance: str, bit: int | str) -> tuple[int, int, int]:
        name = top["cells"][instance]["type"] if instance else TOP
        if instance and (name, bit) in inputs:
            pin, place = inputs[name, bit]
            return depth("", top["cells"][instance]["connections"][pin][place])
        if (name, bit) not in drivers:
            return 0, 0, 0
        label, pin, place = drivers[name, bit]
        cell = modules[name]["cells"][label]
        kind, wires = cell["type"], cell["connections"]
        if kind in modules:
            return depth(label, modules[kind]["ports"][pin]["bits"][place])
        if kind.startswith(REGISTERS):
            return 0, 0, 0
        pins = [pin for pin in wires if cell["port_directions"][pin] == "input"]
        if kind.startswith("RAM"):
            pins = [pin for pin in pins if re.match(r"A|DPRA", pin)]
        # A bit of a carry chain depends on the lower ones alone.
        sources = [
            bit for pin in pins for bit in wires[pin][: place + 1 if kind.startswith("CARRY") else None]
        ]
        own = kind in LUTS, (place + 1) * kind.startswith("CARRY"), kind == "DSP48E2"
        worst = zip(*(depth(instance, source) for source in sources), strict=True)
        return tuple(max(earlier) + more for earlier, more in zip(worst, own, strict=True))

    instances = ["", *(label for label, cell in top["cells"].items() if cell["type"] in modules)]
    found = [
        depth(instance, bit)
        for instance in instances
        for name, bit in drivers
        if name == (top["cells"][instance]["type"] if instance else TOP)
    ]
    return tuple(map(max, zip(*found, strict=True)))
