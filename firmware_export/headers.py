"""An image's sizes and offsets as a C header and a SystemVerilog package, from one table."""

import json
import re
import zlib

import numpy as np

from ..model.flags import PhotonFlag
from ..model.front_end.screen import FLAT_TOP_SAMPLES
from ..model.front_end.tail_geometry import LENGTHS, TICK
from ..model.measuring.estimator import KNOTS
from ..model.measuring.record_checks import BOXES, TERMS, box_edges
from ..model.measuring.trigger import edge_samples
from .constants import TAIL_HALVES, constant_offsets
from .memory_map import (
    LANES,
    SLOT_BITS,
    STATE_SHIFT,
    TIERS,
    WEIGHTS_SLOT_SHIFT,
    Layout,
    MemoryMap,
    Region,
    State,
)
from .records import BOARD_PREAMBLE, MAGIC, RecordFormat

C_HEADER = "venom_image.h"
SV_PACKAGE = "venom_image_pkg.sv"

_BANNER = "Written by venom-fleet export for the image.bin beside it. Offsets count 32-bit words."
_COMMENT = re.compile(r"/\*.*?\*/|//.*")

_Sections = dict[str, dict[str, int]]


def map_id(format_: RecordFormat, memory_map: MemoryMap) -> int:
    """Stored in both image and header, so that a driver can tell that they belong together."""
    numbers = list(_sections(format_, memory_map).values())
    return zlib.crc32(json.dumps(numbers).encode()) >> 1


def code_of(text: str) -> list[str]:
    """What a compiler would read of either file. Comments may be reworded within one format version."""
    return _COMMENT.sub("", text).split()


def c_header(format_: RecordFormat, memory_map: MemoryMap) -> str:
    lines = [f"/* {_BANNER} */", "#ifndef VENOM_IMAGE_H", "#define VENOM_IMAGE_H"]
    for title, section in _identified(format_, memory_map).items():
        lines += ["", f"/* {title} */", *(f"#define VENOM_{name} {value}" for name, value in section.items())]

    lines += ["", "/* The base of the memory that serves [region][in URAM][lane]; 0 where there is none */"]
    lines += ["#define VENOM_BASES { \\"]
    for region in Region:
        found = [[memory_map.find(region, lane, uram) for lane in range(LANES)] for uram in (False, True)]
        rows = [", ".join(str(memory.base if memory else 0) for memory in row) for row in found]
        lines.append(f"    {{{{{rows[0]}}}, {{{rows[1]}}}}}, /* {region} */ \\")
    lines += ["}", "", "/* Words in a record of each region */"]
    lines.append(f"#define VENOM_RECORD_WORDS {{{', '.join(str(format_.words[r]) for r in Region)}}}")
    lines += ["", "/* X(name, is INT8) for every tensor */", "#define VENOM_TENSORS(X) \\"]
    tensors = [f"    X({t.name.upper()}, {int(t.int8)})" for t in format_.architecture.tensors]
    return "\n".join([*lines, " \\\n".join(tensors), "", "#endif", ""])


def sv_package(format_: RecordFormat, memory_map: MemoryMap) -> str:
    lines = [f"// {_BANNER}", "package venom_image_pkg;"]
    for title, section in _identified(format_, memory_map).items():
        lines += ["", f"  // {title}"]
        lines += [f"  localparam int VENOM_{name} = {value};" for name, value in section.items()]
    return "\n".join([*lines, "", "endpackage", ""])


def _identified(format_: RecordFormat, memory_map: MemoryMap) -> _Sections:
    identity = {"MAGIC": MAGIC, "FORMAT_VERSION": format_.version, "MAP_ID": map_id(format_, memory_map)}
    return {"The first three words of the image": identity} | _sections(format_, memory_map)


def _sections(format_: RecordFormat, memory_map: MemoryMap) -> _Sections:
    architecture, geometry = format_.architecture, format_.geometry
    regions = {region: index for index, region in enumerate(Region)}
    last = PhotonFlag.OUT_OF_RANGE if format_.version < 2 else PhotonFlag.SHAPE
    flags = [flag for flag in PhotonFlag if flag <= (PhotonFlag.TOO_BRIGHT if geometry.tails else last)]
    tensors: dict[str, int] = {}
    for place in format_.placements:
        name = place.tensor.name
        tensors |= {f"{name}_region": regions[place.region], f"{name}_offset": place.offset}
        tensors |= {f"{name}_scale_offset": place.offset - 1} if place.tensor.int8 else {}
        tensors |= {f"{name}_size": place.tensor.size, f"{name}_index": place.tensor.offset}
    memories: dict[str, int] = {}
    for memory in memory_map.memories:
        memories |= {f"{memory.name}_base": memory.base, f"{memory.name}_depth": memory.depth}

    sections: _Sections = {
        "The board: lane = channel % LANES, set = channel / LANES": {
            "image_words": memory_map.words,
            "channels": sum(m.records for m in memory_map.memories if m.region == Region.DIRECTORY),
            "lanes": LANES,
            "shared_layout": int(format_.layout == Layout.SHARED),
        },
        "The front end, in native samples; the window and its lead in decimated ones": {
            "sample_rate_hz": round(geometry.sample_rate_hz),
            "decimation": geometry.decimation,
            "taps": len(geometry.taps),
            "taps_offset": len(BOARD_PREAMBLE),
            "window": geometry.window,
            "lead": geometry.lead,
            "baseline_samples": geometry.baseline_samples,
            "baseline_gap": geometry.baseline_gap,
            "samples_before": geometry.before,
            "samples_after": geometry.after,
            "edge_samples": edge_samples(geometry),
            "flat_top_samples": FLAT_TOP_SAMPLES,
        },
        "The network": {
            "d_model": architecture.d_model,
            "d_inner": architecture.expand * architecture.d_model,
            "d_state": architecture.d_state,
            "d_conv": architecture.d_conv,
            "layers": architecture.layers,
            "parameters": architecture.parameters,
            "block_parameters": sum(t.size for t in architecture.tensors if t.name.startswith("block0_")),
        },
        "A photon's flags": {f"flag_{flag.name}": int(flag) for flag in flags},
        "A directory entry": {
            "entry_slot_mask": (1 << SLOT_BITS) - 1,
            "entry_weights_slot_shift": WEIGHTS_SLOT_SHIFT,
            "entry_state_shift": STATE_SHIFT,
            **{f"state_{state.name}": int(state) for state in State},
        },
        "Regions": {f"region_{region}": index for region, index in regions.items()},
        "Record lengths": {
            f"{region}_record_words": format_.words[region]
            for region in (Region.CONSTANTS, Region.ADAPTER, *TIERS)
        },
        "Memories: the base is in image.bin; those named URAM can only be loaded at run time": memories,
        "A constants record": {
            f"{constant.name}_offset": offset
            for constant, offset in constant_offsets(
                format_.version, bool(geometry.tails), geometry.short_baseline
            ).items()
        },
        "Tensors: the offset is in the region's record; size and index count values": tensors,
    }
    if format_.version >= 2:
        edges = {f"box_edge{index}": edge for index, edge in enumerate(box_edges(geometry))}
        sections["The energy scale and the checks"] = {
            "knots": KNOTS,
            "boxes": BOXES,
            "terms": TERMS,
            **edges,
        }
    if tails := geometry.tails:
        starts = np.cumsum([len(BOARD_PREAMBLE), *map(len, format_.tables.values())]).tolist()
        sections["The front end for crowded data, in native samples; the window, lead and rise in boxes"] = {
            "tails": 1,
            "tick": TICK,
            **{f"tail_{name}": getattr(tails, name) for name in LENGTHS},
            **{
                f"{name}_offset": start
                for name, start in zip(format_.tables, starts, strict=False)
                if name != "taps"
            },
        }
        sections["Each value's place among its group's halves in a constants record"] = {
            f"{group}_{key}_index": index
            for group, keys in TAIL_HALVES.items()
            for index, key in enumerate(keys)
        }
    return {title: {name.upper(): value for name, value in part.items()} for title, part in sections.items()}
