import lab_files as lab
import numpy as np
import pytest
from venom_fleet import InputError
from venom_fleet.fleet.readers import IncompleteFileError

TRACES = lab.pulses()[..., 0].astype(np.uint16) + 30_000


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("version", ["2.0.0", "2.1.0", "2.2.0", "2.2.1"])
def test_every_version_and_line_end(tmp_path, version, newline):
    recording, records = lab.read(lab.write_ljh(tmp_path / "x", TRACES, version, newline, step_s=4e-6))
    np.testing.assert_array_equal(records[..., 0], TRACES)
    assert (recording.sample_rate_hz, recording.trigger_index, recording.notes) == (250_000, 32, ())


def test_software_before_dastard_triggers_three_samples_later(tmp_path):
    assert lab.read(lab.write_ljh(tmp_path / "x", TRACES, software="MATTER"))[0].trigger_index == 35


def test_a_signed_signal_is_recognised(tmp_path):
    signed = lab.pulses()[..., 0] - 3000
    np.testing.assert_array_equal(lab.read(lab.write_ljh(tmp_path / "x", signed))[1][..., 0], signed)


def test_a_partial_record_is_left_out_with_a_note(tmp_path):
    file = lab.write_ljh(tmp_path / "x", TRACES)
    content = file.read_bytes()
    file.write_bytes(content[:-5])
    recording, _ = lab.read(file)
    assert (recording.records, recording.notes) == (5, ("its last record is incomplete, and was left out",))
    file.write_bytes(content[:100])
    with pytest.raises(IncompleteFileError, match="ends within its header"):
        lab.read(file)


@pytest.mark.parametrize(
    ("old", "new", "why"),
    [
        (b"2.2.1", b"3.0.0", "version is '3.0.0'"),
        (b"Bytes: 2", b"Bytes: 4", "not 2 bytes wide"),
        (b"Total Samples", b"Samples", "no line 'Total Samples'"),
        (b"1.000000e-06", b"0", "Timebase as '0'"),
        (b"Samples: 64", b"Samples: 99999999999", "the limit is"),
    ],
)
def test_a_bad_header_is_explained(tmp_path, old, new, why):
    file = lab.write_ljh(tmp_path / "x", TRACES)
    file.write_bytes(file.read_bytes().replace(old, new))
    with pytest.raises(InputError, match=why):
        lab.read(file)
