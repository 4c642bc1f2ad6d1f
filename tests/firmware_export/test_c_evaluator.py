import subprocess
from dataclasses import replace

import numpy as np
import pytest
from sample_boards import assign, build_evaluator, golden_errors, train, with_weights, write
from venom_fleet.firmware_export.golden import Golden
from venom_fleet.firmware_export.image import Image
from venom_fleet.firmware_export.memory_map import Layout
from venom_fleet.firmware_export.verification import verify
from venom_fleet.model.flags import PhotonFlag
from venom_fleet.model.network.weights import VENOM, Architecture, Weights
from venom_fleet.model.pulses import Pulses

TEN_MICRO_EV = 1e-5


def read_golden(folder):
    texts = ((folder / "board0" / f"golden_{part}.txt").read_text() for part in ("input", "output"))
    return Golden.parse(*texts, Image.open(folder).manifest.boards[0])


def check(folder, assignments, tmp_path, python_tolerance_ev=TEN_MICRO_EV):
    """C against the golden answers, and against the FP32 models that went into the export."""
    errors = golden_errors(folder, build_evaluator(folder, tmp_path / "venom_eval"))
    assert np.abs(errors).max() <= TEN_MICRO_EV

    from_c = errors + np.loadtxt(folder / "board0" / "golden_output.txt")
    for channel, vectors in read_golden(folder).channels.items():
        python = assignments[channel].deployed.model.span_estimator.predict(vectors.spans)
        _, energy_ev, sigma_ev, flag = from_c[from_c[:, 0] == channel].T
        np.testing.assert_allclose(energy_ev, python.energy_ev, rtol=0, atol=python_tolerance_ev)
        np.testing.assert_allclose(sigma_ev, python.sigma_ev, rtol=0, atol=python_tolerance_ev)
        np.testing.assert_array_equal(flag, python.flag)


def test_c_matches_python_on_every_golden_vector(sample, tmp_path):
    check(sample.folder, sample.assignments, tmp_path)


def test_golden_vectors_reach_every_channel_and_flag_of_a_small_board(sample):
    channels = read_golden(sample.folder).channels
    assert set(channels) == set(range(11)) - {5}
    assert len({vectors.expected.energy_ev[0] for vectors in channels.values()}) == len(channels)
    flags = np.concatenate([vectors.expected.flag for vectors in channels.values()])
    assert 0 in flags
    assert np.bitwise_or.reduce(flags) == sum(flag for flag in PhotonFlag if flag <= PhotonFlag.SHAPE)
    assert all(np.array_equal(vectors.spans, vectors.spans.round()) for vectors in channels.values())


def check_at_x_ray_energies(pulses, tmp_path):
    assignments = assign(train(pulses), channels=range(2))
    folder = write(tmp_path / "image", assignments)
    assert verify(folder).channels == 2
    check(folder, assignments, tmp_path, python_tolerance_ev=1e-5 * pulses.lines_ev.max())


def test_one_signal_in_volts_at_kev(resonator, tmp_path):
    pulses = resonator.laser_runs(60, samples=400)
    volts = np.float32(pulses.traces @ [[1e-5], [3e-5]])
    check_at_x_ray_energies(replace(pulses, traces=volts, energy_ev=5000 * pulses.energy_ev), tmp_path)


def test_measured_transition_edge_sensor(real_data, tmp_path):
    with np.load(real_data / "nist-tes" / "chan1_pulses.npz") as file:
        traces, energy_ev, rate_hz = (
            file["traces"][..., None],
            file["energy_ev"],
            float(file["sample_rate_hz"]),
        )
    check_at_x_ray_energies(Pulses(traces, energy_ev, np.zeros(len(traces), int), rate_hz), tmp_path)


@pytest.mark.parametrize("layout", Layout)
def test_a_network_of_another_size(deployed, layout, tmp_path):
    architecture = Architecture(d_model=7, d_state=3, layers=2, d_conv=3, expand=2)
    weights = Weights.initial(architecture, np.random.default_rng(0)).quantise()
    assignments = assign(with_weights(deployed, weights), layout, channels=range(3))
    check(write(tmp_path / "image", assignments, layout), assignments, tmp_path)


def test_any_tensor_may_be_in_the_adapter(deployed, monkeypatch, tmp_path):
    others = tuple(replace(tensor, adapter=not tensor.adapter) for tensor in VENOM.tensors)
    monkeypatch.setattr(Architecture, "tensors", others)
    assignments = assign(deployed, Layout.SHARED, channels=range(6))
    check(write(tmp_path / "image", assignments, Layout.SHARED), assignments, tmp_path)


def test_the_evaluator_refuses_what_it_cannot_answer(samples, tmp_path):
    folder = samples["per-channel"].folder
    program, image = build_evaluator(folder, tmp_path / "venom_eval"), folder / "board0" / "image.bin"
    (cut := tmp_path / "cut.bin").write_bytes(image.read_bytes()[:-4])
    for file, records, message in [
        (image, "5 0 0", "disabled or unused"),
        (image, "15 0 0", "disabled or unused"),
        (image, "16 0 0", "no such channel"),
        (image, "0 1 2 3", "short or not numeric"),
        (image, "channel", "does not begin with a channel"),
        (cut, "", "shorter"),
        (samples["spilt"].folder / "board0" / "image.bin", "", "does not belong"),
    ]:
        result = subprocess.run([program, file], input=records, capture_output=True, text=True)
        assert (result.returncode, result.stdout) == (1, "")
        assert message in result.stderr
