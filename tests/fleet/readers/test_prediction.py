import lab_files as lab
import numpy as np
import pytest
from tiny_array import LIVE, cli
from venom_fleet import predict
from venom_fleet.model.simulation import PTSI, SimulatedArray


@pytest.fixture
def run(tiny_runs):
    return np.load(next(tiny_runs.parent.rglob(f"{LIVE[0]}_*.npz")))


def test_a_lab_format_gives_the_energies_of_the_plain_one(home, run, tmp_path):
    traces, rate_mhz = run["traces"], float(run["sample_rate_hz"]) / 1e6
    file = lab.write_analogreadout(
        tmp_path / "p.npz", np.stack([0 * traces, traces]), "complex", sample_rate=rate_mhz
    )
    expected_ev = predict(home, traces, LIVE[0]).energy_ev
    np.testing.assert_allclose(predict(home, file, LIVE[0], channel=1).energy_ev, expected_ev, rtol=1e-6)


def test_one_stream_of_several_can_be_chosen(home, tmp_path):
    resonator = SimulatedArray(PTSI).resonator(0)
    # Such files have I and Q swapped.
    red, blue = (resonator.stream(0.01, at_s, 1.2).samples @ [1j, 1] for at_s in ([2e-3], [2e-3, 4e-3, 6e-3]))
    np.savez(file := tmp_path / "all.npz", red_iq=red, blue_iq=blue)
    arguments = ("predict", file, "--resonator", LIVE[0], "--out", tmp_path / "photons.csv")
    assert "Name one as the dataset" in cli(home, *arguments).stderr
    assert "3 records" in cli(home, *arguments, "--dataset", "blue_iq").stdout


def test_a_plain_stream_and_transposed_records_are_predicted(home, run, tmp_path):
    traces, rate_hz = run["traces"], run["sample_rate_hz"]
    file = lab.write_plain(tmp_path / "t.npz", traces.swapaxes(0, 1), rate_hz)
    np.testing.assert_array_equal(
        predict(home, file, LIVE[0]).energy_ev, predict(home, traces, LIVE[0]).energy_ev
    )
    stream = SimulatedArray(PTSI).resonator(0).stream(0.01, [2e-3, 4e-3, 6e-3], 1.2).samples
    np.savez(file := tmp_path / "s.npz", stream=stream, sample_rate_hz=rate_hz)
    np.testing.assert_allclose(predict(home, file, LIVE[0]).energy_ev, [1.2] * 3, rtol=0.2)
