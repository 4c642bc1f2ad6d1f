"""The commands, from a calibrated home to a fixed-point image, its Verilog and its photons."""

import json
import subprocess

import numpy as np
import pandas as pd
import pytest
import tiny_array
import venom_fleet
from sample_boards import contents
from tiny_array import LIVE, cli, with_settings
from venom_fleet.firmware_export.settings import FirmwareSettings
from venom_fleet.fleet.deployment import gateware
from venom_fleet.fleet.deployment.export import is_exported
from venom_fleet.model.simulation import PTSI, SimulatedArray

RESONATOR = SimulatedArray(PTSI).resonator(0)


@pytest.fixture(scope="module")
def fixed(calibrated_home, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fixed")
    with tiny_array.copy_home(calibrated_home, folder / "home") as home:
        done = cli(home, "export", "--cooldown", 1, "--out", folder / "image", "--arithmetic", "fixed")
    assert done.exit_code == 0 and "buffers" in done.output and "none loses too much" in done.output, (
        done.output
    )
    return folder / "image"


@pytest.fixture(scope="module")
def stream(tmp_path_factory):
    samples = RESONATOR.light(0.003, 5000, PTSI.lines_ev).samples
    samples[3000:3200, 1] = 32767
    np.savez(file := tmp_path_factory.mktemp("stream") / "stream.npz", stream=samples, sample_rate_hz=2e6)
    return file


def test_predict_emulate_and_observe_give_the_same_integers(home, fixed, stream, tmp_path):
    assert "is intact" in cli(home, "verify", fixed).output
    emulated = np.concatenate(list(venom_fleet.emulate(fixed, LIVE[0], stream)))["energy_ev"]
    assert len(emulated) > 8 and np.all(emulated * 2**16 % 1 == 0)
    np.testing.assert_array_equal(venom_fleet.predict_from_image(fixed, stream, LIVE[0]).energy_ev, emulated)
    (tmp_path / "sky.csv").write_text(f"resonator,file\n{LIVE[0]},{stream}\n")
    cli(
        home,
        "observe",
        tmp_path / "sky.csv",
        "--cooldown",
        1,
        "--image",
        fixed,
        "--out",
        tmp_path / "p.parquet",
    )
    np.testing.assert_array_equal(pd.read_parquet(tmp_path / "p.parquet")["energy_ev"], emulated)


def test_the_verilog_gives_the_emulators_table(home, fixed, stream, simulator_cache):
    pytest.importorskip("amaranth")
    plain, rtl = (
        cli(home, "emulate", stream, "--image", fixed, "--resonator", LIVE[0], *more)
        for more in ([], ["--rtl"])
    )
    assert rtl.exit_code == 0, rtl.output
    assert rtl.stdout == plain.stdout and len({line.split(",")[-1] for line in rtl.stdout.splitlines()}) > 3


def test_gateware_writes_plain_verilog_and_keeps_other_files(home, fixed, tmp_path):
    pytest.importorskip("amaranth")
    out = tmp_path / 'it\'s "here"'
    out.mkdir()
    (out / "notes.txt").write_text("mine")
    refused = cli(home, "gateware", "--image", fixed, "--out", out)
    assert (refused.exit_code, contents(out)) == (1, {"notes.txt": b"mine"})
    assert "Choose a new or empty folder" in refused.output
    (out / "notes.txt").unlink()
    [core] = json.loads(
        cli(home, "gateware", "--image", fixed, "--out", out, "--engines", 2, "--json").stdout
    )
    assert (core["size"]["channels"], core["size"]["engines"]) == (5, 2)
    subprocess.run(
        ["iverilog", "-g2005", "-tnull", "-svenom_core", "venom_core.v"], cwd=out / "board0", check=True
    )


def test_refusals_say_what_to_do(home, fixed, stream, tmp_path, monkeypatch):
    def refusal(*words):
        done = cli(home, *words)
        assert done.exit_code == 1 and not (tmp_path / "out").exists()
        return done.output

    venom_fleet.export(home, 1, floating := tmp_path / "float")
    assert "--arithmetic fixed" in refusal("gateware", "--image", floating, "--out", tmp_path / "out")
    assert "--arithmetic fixed" in refusal(
        "emulate", stream, "--image", floating, "--resonator", LIVE[0], "--rtl"
    )
    assert "--arithmetic fixed" in refusal("export", "--cooldown", 1, "--dry-run", "--counts-per-unit", 2)
    assert "--engines" in refusal("gateware", "--image", fixed, "--out", tmp_path / "out", "--engines", 32)
    monkeypatch.setattr(gateware, "find_spec", lambda _: None)
    assert "pip install -e '.[gateware]'" in refusal("gateware", "--image", fixed, "--out", tmp_path / "out")


def test_an_image_whose_core_does_not_fit_is_written_with_a_warning(home, tmp_path):
    small = "--arithmetic", "fixed", "--reserved-dsp", 4200
    done = cli(home, "export", "--cooldown", 1, "--out", tmp_path / "image", *small)
    assert (
        done.exit_code == 0
        and "`gateware` will refuse it" in done.output
        and "DSP slices of 72" in done.output
    )


def test_a_night_exports_again_when_the_arithmetic_has_changed(home, tmp_path):
    integers = with_settings(home, firmware=FirmwareSettings(arithmetic="fixed"))
    for old, new in (home, integers), (integers, home):
        result = venom_fleet.export(old, 1, tmp_path / "image")
        assert is_exported(old, 1, result.folder) and not is_exported(new, 1, result.folder)
    assert result.boards[0].changes.map_changed and not (result.folder / "venom_eval.c").exists()
