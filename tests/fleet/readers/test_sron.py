import tracemalloc

import lab_files as lab
import numpy as np
import pytest
from venom_fleet import InputError
from venom_fleet.fleet.readers import IncompleteFileError, limits
from venom_fleet.fleet.readers.formats import read_file
from venom_fleet.fleet.readers.recording import Request
from venom_fleet.fleet.store import Kind

ONSETS = np.array([50, 3000, 9000, 15_000])
SAMPLES = lab.stream(ONSETS) / 4000


@pytest.fixture
def file(tmp_path):
    return lab.write_sron(tmp_path / "KID1_102dBm__TDfast_TmK22.bin", SAMPLES, step_s=2e-6)


def test_a_stream_takes_its_rate_and_tone_from_the_info_file(file):
    recording, records = lab.read(file)
    np.testing.assert_array_equal(records, SAMPLES[ONSETS[1:, np.newaxis] + np.arange(-128, 384)])
    assert (recording.sample_rate_hz, recording.frequency_hz) == (5e5, pytest.approx(7.653638e9))
    assert recording.notes == ("4 pulses found in 0.04 s, 1 of them too near an end to keep",)


def test_a_dark_stream_is_noise_without_its_strays(file):
    recording, records = lab.read(file, kind=Kind.NOISE)
    assert recording.kind == "noise"
    assert len(records) > 5
    assert np.ptp(records, axis=1).max() < 100 / 4000


def test_without_its_info_file_the_rate_must_be_given(file):
    next(file.parent.glob("*_info.dat")).unlink()
    with pytest.raises(IncompleteFileError, match=r"its sample rate is in KID1.*_info\.dat"):
        lab.read(file)
    assert lab.read(file, sample_rate_hz=1e6)[0].records == 3


def test_a_stream_in_the_wrong_byte_order_is_refused(file):
    SAMPLES.astype("<f8").tofile(file)
    with pytest.raises(InputError, match="The stream is damaged"):
        lab.read(file)


def test_memory_does_not_grow_with_the_stream(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_BYTES", 2**18)
    peaks_bytes = []
    for repeats in (20, 80):
        file = lab.write_sron(tmp_path / "long.bin", np.tile(SAMPLES, (repeats, 1)))
        tracemalloc.start()
        recording = read_file(file, Request(record_samples=512))[0]
        assert sum(map(len, recording.blocks())) == 4 * repeats - 1
        peaks_bytes.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks_bytes[1] - peaks_bytes[0] < file.stat().st_size / 5
