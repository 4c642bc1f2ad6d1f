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


@pytest.mark.parametrize(("version", "tick_us"), [("2.0.0", 1000), ("2.1.0", 4), ("2.2.1", 1)])
def test_time_stamps_are_kept(tmp_path, version, tick_us):
    times_us = 1000 * 2**32 + np.array([-9000, -2001, 13, 5555, 70_000, 900_007])  # over the old clock's end
    recording, _ = lab.read(lab.write_ljh(tmp_path / "x", TRACES, version, times_us=times_us.tolist()))
    np.testing.assert_allclose(
        recording.time_s, (times_us // tick_us * tick_us - times_us[0]) / 1e6, atol=1e-9
    )
    assert recording.start_unix_s == pytest.approx(1_700_000_000.5 + times_us[0] / 1e6, abs=1e-6, rel=0)


@pytest.mark.parametrize("version", ["2.1.0", "2.2.1"])
@pytest.mark.parametrize(
    ("damage", "why"),
    [
        (lambda content: content.decode(errors="replace").encode(), "EF BF BD"),
        (lambda content: content.decode(errors="ignore").encode(), "time stamps leap"),
        (lambda content: content.decode("latin-1").encode(), "time stamps leap"),
        (lambda content: content.replace(b"\n", b"\r\n"), "time stamps leap"),
        (lambda content: content[:-4000] + content[-3998:], "from record 17. on"),
        (lambda content: content.replace(b"Samples: 64", b"Samples: 60"), "Total Samples is wrong"),
    ],
)
def test_records_that_are_not_credible_are_refused(tmp_path, version, damage, why):
    traces = lab.pulses(200)[..., 0].astype(np.uint16) + 30_000
    file = lab.write_ljh(tmp_path / "x", traces, version, times_us=range(0, 2_000_000, 10_000))
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(InputError, match=why):
        lab.read(file)


def test_the_frame_counter_gives_the_times_where_the_hosts_stamps_scatter(tmp_path):
    rng, traces = np.random.default_rng(0), lab.pulses(400)[..., 0].astype(np.uint16) + 30_000
    frames = np.cumsum(rng.integers(64, 20_000, 400))
    host_us = frames + rng.normal(0, 40_000, 400).astype(int)
    file = lab.write_ljh(tmp_path / "x", traces, times_us=host_us.tolist())
    header, end, body = file.read_bytes().partition(b"#End of Header\n")
    words = np.frombuffer(body, "<i8").reshape(400, -1).copy()
    words[:, 0] = 30 * (frames + 10**9)
    file.write_bytes(header + b"Number of rows: 30\n" + end + words.tobytes())
    recording, _ = lab.read(file)
    np.testing.assert_allclose(recording.time_s, (frames - frames[0]) / 1e6, rtol=0, atol=1e-9)
    assert recording.start_unix_s == pytest.approx(1_700_000_000.5 + frames[0] / 1e6, rel=0, abs=0.01)


def test_real_times_are_whole_frames_and_agree_with_the_host(real_data):
    recording, _ = lab.read(real_data / "nist-tes" / "20240405_run0001_chan1.ljh")
    frames = recording.time_s / 4.8e-6
    np.testing.assert_allclose(frames, frames.round(), rtol=0, atol=1e-6)
    assert recording.time_s[-1] == pytest.approx(29.739, abs=0.002)


def test_a_clock_that_is_set_back_is_no_damage(tmp_path):
    file = lab.write_ljh(tmp_path / "x", TRACES, times_us=[5_000_000, 6_000_000, 0, 10, 20, 30])
    assert lab.read(file)[0].records == 6
