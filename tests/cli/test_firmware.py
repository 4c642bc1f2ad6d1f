import json
import re
from types import SimpleNamespace

import numpy as np
import pytest
import venom_fleet
from tiny_array import DEAD, LIVE, cli, copy_home
from venom_fleet.model.simulation import PTSI, SimulatedArray


@pytest.fixture(scope="module")
def image(calibrated_home, tmp_path_factory):
    folder = tmp_path_factory.mktemp("firmware")
    with copy_home(calibrated_home, folder / "home") as home:
        return venom_fleet.export(home, 1, folder / "image").folder


@pytest.fixture
def nowhere(tmp_path):
    """A home that the command must not need."""
    yield SimpleNamespace(path=tmp_path / "nowhere")
    assert not (tmp_path / "nowhere").exists()


def test_a_dry_run_prints_the_budget(home):
    result = cli(home, "export", "--cooldown", 1, "--dry-run", "--reserved-bram36", 80)
    assert result.exit_code == 0
    assert "per-channel layout: 4 enabled, 1 disabled, 2,043 unused" in result.stdout
    rows = {
        name: (int(bram36), int(uram))
        for name, bram36, uram in re.findall(r"(?m)^(\D+?) +(\d+) +(\d+)$", result.stdout)
    }
    assert rows == {
        "weights": (9, 0),
        "constants": (9, 0),
        "recurrent state": (4, 0),
        "total": (22, 0),
        "available": (1000, 16),
    }
    assert re.search(r"Estimate: \S+ multiply-adds per second.* of 3,741 DSP", result.stdout)
    assert "nothing was written" in result.stdout


def test_export_needs_a_folder_and_a_device_that_it_fits(home, tmp_path):
    assert cli(home, "export", "--cooldown", 1).exit_code == 2
    result = cli(home, "export", "--cooldown", 1, "--out", tmp_path / "image", "--bram36", 450)
    assert (result.exit_code, result.stdout) == (1, "")
    assert "channels would fit. Ways out:" in result.stderr


def test_changed_ranges_are_listed_for_people_and_for_scripts(home, image, tmp_path):
    (tmp_path / "map.csv").write_text(f"resonator,channel\n{LIVE[1]},0\n")
    arguments = (
        "export",
        "--cooldown",
        1,
        "--dry-run",
        "--since",
        image,
        "--channel-map",
        tmp_path / "map.csv",
    )
    ranges = json.loads(cli(home, *arguments, "--json").stdout)["boards"][0]["changes"]["ranges"]
    text = cli(home, *arguments).stdout
    listed = re.findall(r"(?m)^(\w+) +(\d+) +(\d+) +(\d+)$", text)
    assert listed == [tuple(map(str, part.values())) for part in ranges]
    assert "tier1_lane0" in {part["memory"] for part in ranges}
    assert "not in the channel map: 3 (10000, 10003, 10004)" in text


def test_verify_exits_1_on_a_flipped_bit(home, nowhere, tmp_path):
    out = tmp_path / "image"
    assert cli(home, "export", "--cooldown", 1, "--out", out).exit_code == 0
    assert json.loads(cli(nowhere, "verify", out, "--json").stdout)["channels"] == 4
    content = bytearray((out / "board0" / "image.bin").read_bytes())
    content[-1] ^= 1
    (out / "board0" / "image.bin").write_bytes(content)
    result = cli(nowhere, "verify", out)
    assert (result.exit_code, result.stdout) == (1, "")
    assert "image.bin fails its checksum. It affects channel 3 (resonator '10003')" in result.stderr


def test_emulate_lists_a_streams_photons(image, nowhere, tmp_path):
    arrival_s, energy_ev = 1e-3 * np.arange(1, 41), np.tile([1.0, 1.5], 20)
    stream = SimulatedArray(PTSI).resonator(0).stream(0.042, arrival_s, energy_ev).samples
    np.save(tmp_path / "stream.npy", stream)
    result = cli(nowhere, "emulate", tmp_path / "stream.npy", "--image", image, "--resonator", LIVE[0])
    photons = np.genfromtxt(result.stdout.splitlines(), delimiter=",", names=True)
    np.testing.assert_allclose(photons["time_s"], arrival_s, atol=2.5e-6)
    np.testing.assert_allclose(photons["energy_ev"].reshape(20, 2).mean(axis=0), [1.0, 1.5], atol=0.1)

    chunked = np.concatenate(list(venom_fleet.emulate(image, LIVE[0], np.array_split(stream, 7))))
    assert photons.dtype.names == chunked.dtype.names[:-1]
    np.testing.assert_allclose(
        photons.tolist(), chunked[list(photons.dtype.names)].tolist(), rtol=0, atol=1e-7
    )


@pytest.mark.parametrize(
    ("file", "resonator", "message"),
    [
        ("stream.npy", DEAD, "is disabled: flagged"),
        ("absent.npy", LIVE[0], "absent.npy: there is no such file"),
        ("stream.npz", LIVE[0], "no array named traces or stream"),
        ("records.npy", LIVE[0], "it holds triggered records, not a stream"),
        ("objects.npy", LIVE[0], "traces is object"),
    ],
)
def test_emulate_refuses_what_it_cannot_run(image, nowhere, tmp_path, file, resonator, message):
    np.save(tmp_path / "stream.npy", np.zeros((10, 2)))
    np.savez(tmp_path / "stream.npz", np.zeros((10, 2)))
    np.save(tmp_path / "records.npy", np.zeros((3, 10, 2)))
    np.save(tmp_path / "objects.npy", np.array([None]))
    result = cli(nowhere, "emulate", tmp_path / file, "--image", image, "--resonator", resonator)
    assert (result.exit_code, result.stdout) == (1, "")
    assert message in result.stderr
