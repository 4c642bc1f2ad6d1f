"""The documents are the format: a change to the records must change them, and the format version."""

import hashlib
import json
import re
import struct
import zlib
from pathlib import Path

import numpy as np
from venom_fleet.firmware_export.budget import channel_capacity, full_weight_capacity
from venom_fleet.firmware_export.constants import TAIL_HALVES, constant_offsets
from venom_fleet.firmware_export.memory_map import Layout
from venom_fleet.firmware_export.records import FORMAT_VERSION
from venom_fleet.firmware_export.settings import FirmwareSettings

DOCS = Path(__file__).parents[2] / "docs"


def table(heading, page="reference/image-format.md"):
    """The cells of the first table under a heading."""
    section = (DOCS / page).read_text(encoding="utf-8").split(f"# {heading}\n")[1]
    rows = re.search(r"(^\|.*\n)+", section, re.MULTILINE)[0].splitlines()[2:]
    return [[cell.strip(" `") for cell in row.split("|")[1:-1]] for row in rows]


def test_the_constants_are_those_of_the_document():
    assert table("Constants record") == [
        [str(word), each.name, each.kind + f" × {each.values}" * (each.values > 1)]
        for each, word in constant_offsets(FORMAT_VERSION).items()
    ]


def test_the_further_constants_for_a_count_rate_are_those_of_the_document():
    groups = {}
    for each, word in list(constant_offsets(FORMAT_VERSION, tails=True).items())[
        len(constant_offsets(FORMAT_VERSION)) :
    ]:
        groups.setdefault(each.group, (str(word), each.kind, []))[2].extend(
            TAIL_HALVES.get(each.group, [each.key])
        )
    assert table("Further words") == [
        [word, group, kind, ", ".join(keys)] for group, (word, kind, keys) in groups.items()
    ]


def test_a_reader_written_from_the_document_finds_every_tensor(sample):
    shared, content = sample.kind == "shared", (sample.folder / "board0" / "image.bin").read_bytes()
    [board] = json.loads((sample.folder / "manifest.json").read_text())["boards"]
    starts = {memory["name"]: 4 * memory["base"] for memory in board["memories"]}
    lengths = {row[0].split("_")[0]: row[3 if shared else 2] for row in table("Memories")[2:6]}
    assert content[:12] == b"VNOM" + struct.pack("<II", 3, board["map_id"])

    for channel in (2, 7):
        entry_bytes = content[starts[f"directory_lane{channel % 4}"] + 4 * (channel // 4) :][:4]
        entry, records = int.from_bytes(entry_bytes, "little"), {}
        for region, words in lengths.items():
            name, slot = f"{region}_lane{channel % 4}", entry & 0xFFF
            if region.startswith("tier"):
                name, slot = region if shared else name + "_uram" * (entry >> 24 == 3), entry >> 12 & 0xFFF
            if words != "absent":
                records[region] = content[starts[name] + 4 * int(words) * slot :][: 4 * int(words)]
        assert zlib.crc32(entry_bytes + b"".join(records.values())) == board["channels"][channel]["crc32"]

        weights = sample.assignments[channel].deployed.estimator.weights
        assert [row[0] for row in table("Weight records")] == list(weights.tensors)
        for name, shape, kind, *places in table("Weight records"):
            region, word = places[shared].split()
            shape, start = [int(length) for length in shape.split(" × ")], 4 * int(word)
            values = np.frombuffer(records[region], "i1" if kind == "int8" else "<f4", np.prod(shape), start)
            np.testing.assert_array_equal(values.reshape(shape), weights.tensors[name], strict=True)
            if kind == "int8":
                assert struct.unpack_from("<f", records[region], start - 4) == (weights.scales[name],)


def test_the_manifest_ends_with_the_checksum_of_the_lines_before(samples):
    content = (samples["shared"].folder / "manifest.json").read_bytes()
    before = content[: content.rindex(b'\n "sha256"') + 1]
    assert json.loads(content.decode("ascii"))["sha256"] == hashlib.sha256(before).hexdigest()


def test_the_documented_defaults_and_capacities():
    settings = FirmwareSettings()
    per_channel, shared = table("The two layouts", "reference/firmware-budget.md")
    assert per_channel[2] == str(channel_capacity(Layout.PER_CHANNEL, settings))
    assert f"2,048, of which {full_weight_capacity(2048, settings)} may" in shared[2]
    documented = {
        name: default
        for title in ("The budget", "The core's settings")
        for name, default, *_ in table(title, "reference/firmware-budget.md")
        if "," not in name and name != "engines"
    }
    assert documented == {
        name: str(value) for name, value in settings.model_dump(exclude_none=True).items()
    } | {"channel_map": "none", "counts_per_unit": "none"}
