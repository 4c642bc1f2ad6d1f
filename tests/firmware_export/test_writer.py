import json
from dataclasses import replace

import pytest
from sample_boards import SMALL_BOARD, assign, contents, write
from venom_fleet.firmware_export import folder as folders
from venom_fleet.firmware_export import writer
from venom_fleet.firmware_export.errors import ImageError
from venom_fleet.firmware_export.image import Image
from venom_fleet.firmware_export.memory_map import Layout
from venom_fleet.firmware_export.verification import verify


@pytest.fixture(params=["exchange", "two renames"])
def either_swap(request, monkeypatch):
    if request.param == "two renames":
        monkeypatch.setattr(folders, "_exchange", lambda one, other: False)


@pytest.mark.parametrize("layout", Layout)
def test_identical_inputs_give_identical_bytes(samples, deployed, layout, tmp_path):
    backwards = dict(reversed(assign(deployed, layout).items()))
    assert contents(write(tmp_path / "elsewhere", backwards, layout)) == contents(samples[layout].folder)


def test_the_manifest_leads_from_channel_to_resonator_to_model_version(samples):
    manifest = json.loads((samples["shared"].folder / "manifest.json").read_text())
    [board] = manifest["boards"]
    assert (manifest["format_version"], board["layout"]) == (3, "shared")
    assert {
        key: board["channels"][9][key] for key in ("resonator", "model", "model_version", "weights_slot")
    } == {
        "resonator": "r9",
        "model": "model-9",
        "model_version": 10,
        "weights_slot": 2,
    }
    assert board["channels"][5] == {
        "channel": 5,
        "state": "disabled",
        "resonator": "r5",
        "reason": "flagged, no_pulses",
    }
    assert board["channels"][15] == {"channel": 15, "state": "unused"}


def test_users_text_reaches_the_manifest_unchanged_and_no_other_file(samples, deployed, tmp_path):
    text = '*/ #error ../µ "\\\n endpackage `include %s {0}'
    assignments = {
        channel: replace(old, resonator=f"{text}{channel}", reason=old.reason and text)
        for channel, old in assign(deployed).items()
    }
    folder = write(tmp_path / "image", assignments, feedline=text, array=text, device=text)
    written, plain = contents(folder), contents(samples["per-channel"].folder)
    assert {name for name in written | plain if written[name] != plain[name]} == {"manifest.json"}
    assert verify(folder).array == text
    assert Image.open(folder).model(f"{text}3").estimator.scale == assignments[3].deployed.estimator.scale


def test_a_new_export_replaces_the_old_and_keeps_other_files(folder, samples, deployed, either_swap):
    (folder / "board0" / "notes.txt").write_text("mine")
    write(folder, assign(deployed, Layout.SHARED), Layout.SHARED)
    assert contents(folder) == contents(samples["shared"].folder) | {"board0/notes.txt": b"mine"}
    assert list(folder.parent.iterdir()) == [folder]


def test_a_users_file_in_the_way_of_a_new_one_is_not_overwritten(folder, deployed):
    (folder / "board0" / "tier1.mem").write_text("mine")
    before = contents(folder)
    with pytest.raises(ImageError, match=r"tier1\.mem is not part of the earlier export"):
        write(folder, assign(deployed, Layout.SHARED), Layout.SHARED)
    assert contents(folder) == before


def test_a_failure_half_way_leaves_the_earlier_export_or_nothing(folder, deployed, monkeypatch):
    def full_disk(*arguments):
        raise OSError(28, "No space left on device")

    before = contents(folder)
    monkeypatch.setattr(writer, "sv_package", full_disk)
    for target in (folder, folder.with_name("new")):
        with pytest.raises(OSError, match="No space"):
            write(target, assign(deployed, channels=range(2)))
    assert contents(folder) == before
    assert list(folder.parent.iterdir()) == [folder]


def test_what_a_killed_export_left_is_cleared_and_nothing_is_lost(folder, deployed):
    (folder / "notes.txt").write_text("mine")
    folder.rename(folder.with_name(f".image.{'a' * 32}.previous"))
    folder.with_name(f".image.{'b' * 32}.partial").mkdir()
    write(folder, assign(deployed, channels=range(2)))
    assert verify(folder).other_files == ("notes.txt",)
    assert list(folder.parent.iterdir()) == [folder]


def test_a_link_to_the_folder_stays_a_link(folder, deployed):
    (link := folder.with_name("current")).symlink_to(folder)
    write(link, assign(deployed, channels=range(2)))
    assert link.is_symlink()
    assert verify(folder).channels == 2


def test_a_damaged_export_can_be_replaced(folder, samples, deployed):
    (folder / "board0" / "image.bin").write_bytes(b"")
    manifest = folder / "manifest.json"
    manifest.write_bytes(manifest.read_bytes().replace(b'"cooldown": 12', b'"cooldown": 13'))
    assert contents(write(folder, assign(deployed), settings=SMALL_BOARD)) == contents(
        samples["per-channel"].folder
    )


def test_a_place_that_is_no_export_is_left_alone(deployed, tmp_path, monkeypatch):
    assignments = assign(deployed, channels=range(1))
    (tmp_path / "manifest.json").write_text('{"name": "a web app"}')
    with pytest.raises(ImageError, match="is not empty"):
        write(tmp_path, assignments)
    with pytest.raises(ImageError, match="is a file"):
        write(tmp_path / "manifest.json", assignments)
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path / "empty")
    with pytest.raises(ImageError, match="holds the working directory"):
        write(tmp_path / "empty", assignments)
    assert contents(tmp_path) == {"manifest.json": b'{"name": "a web app"}'}
