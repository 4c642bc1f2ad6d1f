import csv
import json

import numpy as np
import pytest
from click.testing import CliRunner
from venom_fleet.cli.main import main
from venom_fleet.model.pulses import HC_EV_NM
from venom_fleet.model.simulation import PRESETS, PTSI, SimulatedArray


def simulate(folder, *options):
    return CliRunner().invoke(main, ["simulate", str(folder), "--resonators", "2", "--pulses", "4", *options])


def rows(folder):
    return list(csv.DictReader((folder / "manifest.csv").read_text().splitlines()))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*.npz")}


def test_files_hold_the_models_records_under_the_right_wavelengths(tmp_path):
    assert simulate(tmp_path, "--cooldown", "3", "--noise-records", "6").exit_code == 0
    resonator = SimulatedArray(PTSI).resonator(1, cooldown=3)
    expected = resonator.laser_runs(4)
    *lasers, noise = [row for row in rows(tmp_path) if row["resonator"] == "10001"]
    assert len(lasers) == 5
    for row in lasers:
        file = np.load(tmp_path / row["file"])
        line = np.isclose(expected.energy_ev, HC_EV_NM / float(row["wavelength_nm"]))
        assert np.array_equal(file["traces"], expected.traces[line])
        assert (file["sample_rate_hz"], file["trigger_index"]) == (2e6, 720)
        assert float(row["frequency_hz"]) == pytest.approx(resonator.physics.frequency_hz, abs=1)
    assert noise["kind"] == "noise"
    assert np.load(tmp_path / noise["file"])["traces"].shape == (6, 1280, 2)


@pytest.mark.parametrize("preset", PRESETS)
def test_long_runs_of_short_records(tmp_path, preset):
    simulate(tmp_path, "--preset", preset, "--resonators", "1", "--pulses", "2100", "--samples", "40")
    traces = np.load(tmp_path / rows(tmp_path)[0]["file"])["traces"]
    assert traces.shape == (2100, 40, 2)
    assert len(np.unique(traces, axis=0)) == 2100


def test_the_same_options_give_the_same_bytes_and_a_drift_changes_one_resonator(tmp_path):
    for name, options in {
        "a": [],
        "b": [],
        "drift": ["--drift", "10001=1.05"],
        "night": ["--night", "1"],
    }.items():
        simulate(tmp_path / name, *options)
    a, b, drift, night = (contents(tmp_path / name) for name in ("a", "b", "drift", "night"))
    assert a == b
    assert {name[:5] for name in a if a[name] != drift[name]} == {"10001"}
    assert all(a[name] != night[name] for name in a)


def test_bad_pixels_are_listed(tmp_path):
    simulate(tmp_path, "--dead-fraction", "1")
    assert json.loads((tmp_path / "simulation.json").read_text())["dead"] == ["10000", "10001"]


def test_only_a_simulated_manifest_is_overwritten(tmp_path):
    assert simulate(tmp_path).exit_code == simulate(tmp_path).exit_code == 0
    (tmp_path / "simulation.json").unlink()
    (tmp_path / "manifest.csv").write_text("precious")
    result = simulate(tmp_path)
    assert result.exit_code == 1
    assert "is not simulated" in result.stderr
    assert (tmp_path / "manifest.csv").read_text() == "precious"


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        (["--pulses", "10000000000000"], 1, "GB is free"),
        (["--samples", "4"], 1, "32 to 65536 samples"),
        (["--drift", "7=1.1"], 1, "from 10000 to 10001"),
        (["--drift", "10000=nan"], 1, "such as 1.03"),
        (["--drift", "1.1"], 2, "ID=GAIN"),
        (["--wander", "tone=0.1"], 1, "Choose from gain, linewidths"),
        (["--wander", "gain=1.01"], 1, "0.01 for 1%"),
        (["--nonlinearity", "0.8"], 1, "bifurcates"),
        (["--hours", "-1"], 1, "from 0 to 24"),
        (["--dead-fraction", "0.7", "--hot-fraction", "0.7"], 1, "at most 1"),
    ],
)
def test_refusals_write_nothing(tmp_path, options, code, message):
    result = simulate(tmp_path / "runs", *options)
    assert (result.exit_code, message in result.stderr) == (code, True)
    assert not (tmp_path / "runs").exists()


def test_continuous_light_is_written_with_its_truth(tmp_path):
    assert simulate(tmp_path, "--count-rate", "300", "--seconds", "0.05", "--rich-physics").exit_code == 0
    [_, row] = csv.DictReader((tmp_path / "light.csv").read_text().splitlines())
    file = np.load(tmp_path / row["file"])
    assert (row["resonator"], file["stream"].shape, file["sample_rate_hz"]) == ("10001", (100_000, 2), 2e6)
    z, at = file["stream"] @ [1, 1j], np.rint(2e6 * file["true_time_s"]).astype(int)
    assert np.median(np.abs(z[at + 10] - z[at - 2])) > 4 * np.median(np.abs(z[at - 14] - z[at - 2]))
    assert set(file["true_energy_ev"]) <= set(PTSI.lines_ev)
    assert "up to 17 seconds" in simulate(tmp_path, "--count-rate", "300", "--seconds", "100").output


def test_a_wandering_night_is_dated_and_swept(tmp_path):
    night = ["--wander", "night_linewidths=0.1", "--hours", "10", "--night", "1", "--sweeps"]
    light = ["--count-rate", "300", "--seconds", "0.01", "--light-hours", "0", "--light-hours", "5"]
    assert simulate(tmp_path, *night, *light).exit_code == 0
    first, *_, sweep = (np.load(tmp_path / row["file"]) for row in rows(tmp_path)[:6])
    assert first["start_unix_s"] == 1_800_000_000 + 34 * 3600
    assert list(first["time_s"]) == [0, 5, 10, 15]
    dusk = np.load(tmp_path / "feedline1/10000_light_0h.npz")
    assert dusk["start_unix_s"] == pytest.approx(1_800_000_000 + 24 * 3600, abs=200)
    at_dusk, at_dawn = (np.median(z, 0) @ [1, 1j] for z in (dusk["stream"], first["traces"][0, :700]))
    assert abs(sweep["sweep"][100] - at_dawn) < 0.2 * abs(at_dusk - at_dawn)
