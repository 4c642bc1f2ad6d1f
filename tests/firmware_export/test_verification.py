import re
from dataclasses import replace

import numpy as np
import pytest
from sample_boards import contents
from venom_fleet.firmware_export.errors import ImageError
from venom_fleet.firmware_export.image import Image
from venom_fleet.firmware_export.manifest import Checksum, Manifest
from venom_fleet.firmware_export.memory_map import Region
from venom_fleet.firmware_export.records import FORMAT_VERSION
from venom_fleet.firmware_export.verification import verify
from venom_fleet.model.network.weights import VENOM, Architecture


def refusal(folder):
    with pytest.raises(ImageError) as caught:
        verify(folder)
    return str(caught.value)


def flipped(content, bit):
    damaged = bytearray(content)
    damaged[bit // 8] ^= 1 << bit % 8
    return bytes(damaged)


def replace_with_checksum(folder, name, content):
    """As a faulty exporter would: the file is wrong, and the manifest vouches for it."""
    (folder / name).write_bytes(content)
    manifest = Manifest.read(folder)
    files = manifest.files | {name: Checksum.of(content)}
    (folder / "manifest.json").write_bytes(manifest.model_copy(update={"files": files}).encode())


def test_an_intact_export_passes(sample):
    result = verify(sample.folder)
    assert (result.cooldown, result.channels, result.golden_vectors) == (12, 10, 70)
    assert result.files == len(contents(sample.folder))


def test_a_flipped_bit_a_cut_or_a_loss_in_any_file_is_blamed_on_that_file_alone(folder):
    rng = np.random.default_rng(0)
    for name, content in sorted(contents(folder).items()):
        bits = 8 * len(content)
        damaged = [flipped(content, bit) for bit in (0, int(rng.integers(bits)), bits - 1)]
        for wrong in [*damaged, content[:-1], content[: len(content) // 2], b"", content + b"\n"]:
            (folder / name).write_bytes(wrong)
            assert re.findall(rf"{re.escape(str(folder))}/(\S+)", refusal(folder)) == [name]
        (folder / name).unlink()
        assert name in refusal(folder)
        (folder / name).write_bytes(content)
    assert verify(folder).channels == 10


def test_every_byte_of_the_manifest_is_protected(folder):
    file = folder / "manifest.json"
    content = file.read_bytes()
    for byte in [*range(0, len(content), 7), *range(len(content) - 90, len(content))]:
        file.write_bytes(flipped(content, 8 * byte + byte % 8))
        assert "manifest.json is damaged" in refusal(folder)


@pytest.mark.parametrize("region", [Region.DIRECTORY, Region.CONSTANTS, Region.TIER1, Region.TIER2])
def test_damage_is_traced_to_its_channel_in_each_format(folder, region):
    [board] = Image.open(folder).manifest.boards
    memory, word = (
        board.map.find(region, lane=2),
        board.map.records_of(6, board.channels[6].entry)[region].start,
    )
    for name, byte in [
        ("image.bin", 4 * word),
        (f"{memory.name}.mem", 9 * (word - memory.base) + 3),
        (f"{memory.name}.coe", 62 + 10 * (word - memory.base) + 3),
    ]:
        file = folder / "board0" / name
        content = file.read_bytes()
        file.write_bytes(flipped(content, 8 * byte))
        assert refusal(folder).endswith(f"{name} fails its checksum. It affects channel 6 (resonator 'r6').")
        file.write_bytes(content)


def test_damage_to_the_backbone_affects_all_that_share_it(samples, tmp_path):
    for name, content in contents(samples["shared"].folder).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(flipped(content, 8) if name.endswith("tier1.mem") else content)
    assert re.findall(r"channel (\d+)|(\d+) more", refusal(tmp_path)) == [
        *((channel, "") for channel in "0134"),
        ("", "4"),
    ]


@pytest.mark.parametrize(
    ("name", "old", "new", "complaint"),
    [
        ("constants_lane1.mem", b"00000002", b"00000001", "disagrees with image.bin. It affects channel 1 "),
        ("constants_lane1.coe", b"00000002", b"00000001", "disagrees with image.bin. It affects channel 1 "),
        ("venom_image.h", b"VENOM_LANES 4", b"VENOM_LANES 2", "disagrees with manifest.json"),
        ("venom_image.h", b"{{0, 0, 0, 0}", b"{{0, 0, 0, 1}", "disagrees with manifest.json"),
        ("venom_image_pkg.sv", b"VENOM_LANES = 4", b"VENOM_LANES = 2", "disagrees with manifest.json"),
        ("image.bin", b"VNOM", b"MONV", "disagrees with manifest.json"),
        ("golden_input.txt", b"0 ", b"5 ", "do not hold vectors for this image"),
        ("golden_output.txt", b"0 ", b"1 ", "do not hold vectors for this image"),
    ],
)
def test_formats_that_disagree_fail_despite_good_checksums(folder, name, old, new, complaint):
    name = f"board0/{name}"
    replace_with_checksum(folder, name, (folder / name).read_bytes().replace(old, new, 1))
    message = refusal(folder)
    assert name.removeprefix("board0/") in message
    assert complaint in message


@pytest.mark.parametrize(("column", "change"), [(1, 2e-5), (2, 2e-5), (3, 1)])
def test_a_golden_answer_that_is_20_micro_ev_or_one_flag_out_fails(folder, column, change):
    name = "board0/golden_output.txt"
    answers = np.loadtxt(folder / name)
    answers[np.argmax(answers[:, 0] == 3), column] += change
    text = "".join(f"{row[0]:.0f} {row[1]:.7f} {row[2]:.7f} {row[3]:.0f}\n" for row in answers)
    replace_with_checksum(folder, name, text.encode())
    assert refusal(folder).endswith("is not what image.bin gives. It affects channel 3 (resonator 'r3').")


def test_other_files_are_listed_and_do_no_harm(folder):
    (folder / "board0" / "notes.txt").write_text("loaded on Tuesday")
    assert verify(folder).other_files == ("board0/notes.txt",)


def test_what_is_no_export_of_this_release_is_named(folder, tmp_path):
    assert "has no manifest.json" in refusal(folder / "board0")
    assert "is not a folder" in refusal(tmp_path / "absent")
    newer = Manifest.read(folder).model_copy(update={"format_version": FORMAT_VERSION + 1})
    (folder / "manifest.json").write_bytes(newer.encode())
    assert f"version {FORMAT_VERSION + 1}, and this release reads versions up to {FORMAT_VERSION}" in refusal(
        folder
    )


def test_an_image_with_another_set_of_adapter_tensors_is_not_misread(samples, monkeypatch):
    changed = tuple(replace(tensor, adapter=tensor.name == "embed_bias") for tensor in VENOM.tensors)
    monkeypatch.setattr(Architecture, "tensors", changed)
    with pytest.raises(ImageError, match="Use the release that wrote it"):
        Image.open(samples["shared"].folder).model("r0")
