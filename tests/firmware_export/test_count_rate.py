"""Images of models trained for a count rate."""

import subprocess
from dataclasses import replace

import numpy as np
import pytest
from crowded_light import calibrated, light, photons
from sample_boards import assign, build, build_evaluator, golden_errors, write
from venom_fleet.firmware_export.board import Assignment, Deployed
from venom_fleet.firmware_export.budget import channel_capacity
from venom_fleet.firmware_export.emulator import Emulator
from venom_fleet.firmware_export.errors import ImageError
from venom_fleet.firmware_export.image import Image
from venom_fleet.firmware_export.memory_map import Layout
from venom_fleet.firmware_export.settings import FirmwareSettings
from venom_fleet.model.flags import PhotonFlag


@pytest.fixture(scope="module")
def crowded():
    return Deployed(calibrated().estimator, calibrated().pulse_summary.mean_records, "trained", 1)


@pytest.fixture(scope="module")
def folder(crowded, tmp_path_factory):
    assignments = assign(crowded, Layout.SHARED, range(1, 4)) | {0: Assignment("r0", crowded)}
    return write(tmp_path_factory.mktemp("crowded") / "image", assignments, Layout.SHARED)


@pytest.fixture(scope="module")
def program(folder):
    return build_evaluator(folder, folder.parent / "venom_eval")


def emulated(folder, samples):
    emulator = Emulator(Image.open(folder).model("r0"))
    return np.concatenate([emulator.feed(samples), emulator.finish()])


def test_the_image_holds_the_model_exactly(folder, crowded):
    assert Image.open(folder).model("r0").estimator.tails == crowded.estimator.tails
    samples = light().samples[:100_000]
    unfollowed = replace(calibrated(), estimator=replace(crowded.estimator, operating_point=None))
    found, expected = emulated(folder, samples), photons(samples, model=unfollowed)
    np.testing.assert_array_equal(found["energy_ev"], expected["energy_ev"])
    np.testing.assert_array_equal(found["time_s"], expected["arrival"] / 2e6)


def test_c_gives_the_golden_answers(folder, program):
    assert np.abs(golden_errors(folder, program)).max() <= 1e-5


def test_c_finds_the_emulators_photons_in_a_stream(folder, program):
    samples = np.concatenate([light().samples[1500:60_000], light(12_000).samples[:40_003]])
    samples[30_000:30_020, 0] = 9000
    text = "\n".join(f"{i} {q}" for i, q in samples.tolist())
    lines = subprocess.check_output([program, folder / "board0" / "image.bin", "0"], input=text, text=True)
    sample, arrival, arrival_sigma, energy_ev, sigma_ev, flag = np.loadtxt(lines.splitlines()).T

    expected = emulated(folder, samples)
    seen = PhotonFlag(int(np.bitwise_or.reduce(expected["flag"])))
    assert PhotonFlag.PILE_UP | PhotonFlag.SATURATED | PhotonFlag.SHAPE | PhotonFlag.TOO_BRIGHT in seen
    np.testing.assert_array_equal([sample, flag], [expected["sample"], expected["flag"]])
    np.testing.assert_allclose(
        [arrival, arrival_sigma],
        2e6 * np.array([expected["time_s"], expected["time_sigma_s"]]),
        atol=1e-4,
        rtol=0,
    )
    np.testing.assert_allclose(
        [energy_ev, sigma_ev], [expected["energy_ev"], expected["sigma_ev"]], atol=1e-5, rtol=1e-5
    )


def test_a_whole_board_fits_with_a_shared_backbone():
    assert channel_capacity(Layout.SHARED, FirmwareSettings(), tails=True) == 2048


def test_a_board_cannot_mix_models_with_and_without_a_count_rate(crowded, deployed):
    with pytest.raises(ImageError, match="all with --count-rate or none"):
        build({0: Assignment("r0", crowded), 1: Assignment("r1", deployed)})
