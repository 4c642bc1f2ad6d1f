import lab_files as lab
import numpy as np
import pytest
from venom_fleet import InputError
from venom_fleet.fleet.readers import read_records
from venom_fleet.fleet.readers.formats import read_file
from venom_fleet.fleet.readers.recording import Request

STAMPS, SLOTS = lab.pulses(30, 127, trigger=8), np.arange(30) % 3
ONSETS = np.arange(1000, 19_000, 2000)


def test_stamps_are_sorted_by_slot_without_junk_or_unfilled_events(tmp_path):
    file = lab.write_stamps(tmp_path / "stamps.npy", STAMPS, SLOTS)
    recording, records = lab.read(file, channel=0)
    np.testing.assert_array_equal(records, STAMPS[SLOTS == 0])
    assert (recording.format, recording.sample_rate_hz, recording.trigger_index) == ("Gen3 stamps", 1e6, 8)
    assert lab.read(file, channel=5)[0].records == 0


def test_monitor_slots_are_mapped_to_channels(tmp_path):
    file = lab.write_stamps(tmp_path / "stamps.npy", STAMPS, SLOTS)
    np.testing.assert_array_equal(
        lab.read(file, channel=0, monitor_channels=(900, 31, 0))[1], STAMPS[SLOTS == 2]
    )
    for request, why in (
        ({}, r"several channels \(0 1 2\)"),
        ({"channel": 900}, "monitor_channels column"),
        ({"channel": 7, "monitor_channels": (900, 31, 0)}, "not one of monitor_channels"),
    ):
        with pytest.raises(InputError, match=why):
            lab.read(file, **request)


def test_older_gateware_triggers_later(tmp_path):
    assert (
        lab.read(lab.write_stamps(tmp_path / "s.npy", lab.pulses(30, 127, trigger=30)))[0].trigger_index == 30
    )


def test_processed_stamps_name_their_channels(tmp_path):
    np.savez(tmp_path / "s.npz", ids=(SLOTS * 700).astype(np.uint16), events=lab.as_complex(STAMPS) / 2**14)
    np.testing.assert_array_equal(lab.read(tmp_path / "s.npz", channel=1400)[1] * 2**14, STAMPS[SLOTS == 2])


@pytest.mark.parametrize(("count", "samples"), [(50, 128), (17_000, 64)])
@pytest.mark.parametrize("offset", [0, [3000, -2000]])
def test_plain_records_are_not_taken_for_stamps_or_a_capture(tmp_path, count, samples, offset):
    traces = (lab.pulses(count, samples) - offset).astype(np.int16)
    assert lab.read(lab.write_npy(tmp_path / "a.npy", traces), channel=0)[0].format == "plain npy"


@pytest.mark.parametrize(("signals", "rate_hz"), [(slice(None), 2e6), (0, 1e6)])
def test_a_capture_is_triggered_on_one_column(tmp_path, signals, rate_hz):
    samples = lab.stream(ONSETS)[:, signals]
    file = lab.write_capture(tmp_path / "capture.npy", samples, column=5)
    pulses, noise = read_file(file, Request(channel=5, record_samples=256))
    expected = samples[ONSETS[:, np.newaxis] + np.arange(-64, 192)]
    np.testing.assert_array_equal(lab.records_of(pulses), expected.reshape(9, 256, -1))
    assert (pulses.sample_rate_hz, pulses.trigger_index) == (rate_hz, 64)
    assert noise.records > 30
    assert np.ptp(lab.records_of(noise), axis=1).max() < 100
    assert lab.read(file, channel=4)[0].records == 0
    with pytest.raises(InputError, match=r"capture of 16 channels\. Give the channel"):
        lab.read(file)
    with pytest.raises(InputError, match="only channels 0 to 15"):
        lab.read(file, channel=16)


def test_a_notebook_file_gives_iq_unless_the_phase_is_asked_for(tmp_path):
    iq, phase = lab.stream(ONSETS), lab.stream(ONSETS[:4])[:, 1] / 2**15
    np.savez(file := tmp_path / "light00.npz", iq_light=lab.as_complex(iq), phase_light=phase)
    found = [lab.read(file)[0], lab.read(file, dataset="phase_light")[0]]
    assert [(r.records, r.signals, r.sample_rate_hz) for r in found] == [(9, 2, 2e6), (4, 1, 1e6)]


def test_joined_files_have_their_swap_undone_and_the_dark_is_noise(tmp_path):
    iq = lab.stream(ONSETS)
    np.savez(tmp_path / "one.npz", iq_data=lab.as_complex(iq))
    np.savez(
        file := tmp_path / "all.npz",
        red_iq=lab.as_complex(iq[:, ::-1]),
        dark_iq=lab.as_complex(lab.stream([])),
    )
    np.testing.assert_array_equal(lab.read(file, dataset="red_iq")[1], lab.read(tmp_path / "one.npz")[1])
    assert lab.read(file, dataset="dark_iq")[0].kind == "noise"
    with pytest.raises(InputError, match="'red_iq', 'dark_iq'"):
        lab.read(file)


def test_prediction_cuts_a_stream_as_the_model_needs(tmp_path):
    samples = lab.stream(ONSETS)
    recording = read_records(lab.write_capture(tmp_path / "c.npy", samples, 3), 3, cut=(10, 90))
    np.testing.assert_array_equal(
        lab.records_of(recording), samples[ONSETS[:, np.newaxis] + np.arange(-10, 90)]
    )


NEW_STAMPS = lab.pulses(30, 128, trigger=6)


@pytest.mark.parametrize(
    "saved",
    [
        NEW_STAMPS,
        lab.as_complex(NEW_STAMPS).astype(np.complex64),
        NEW_STAMPS.view(np.uint32)[..., 0],
        np.append(NEW_STAMPS.view(np.uint32), np.zeros(17, np.uint32)),
    ],
    ids=["pairs", "complex", "words", "buffer"],
)
def test_stamps_of_2026_have_no_header_row(tmp_path, saved):
    np.savez(tmp_path / "s.npz", stamps=saved)
    for file in lab.write_npy(tmp_path / "s.npy", saved), tmp_path / "s.npz":
        recording, records = lab.read(file)
        np.testing.assert_array_equal(records, NEW_STAMPS)
        assert (recording.format, recording.sample_rate_hz, recording.trigger_index) == (
            "Gen3 stamps",
            1e6,
            8,
        )
        assert "1 MHz is assumed" in recording.notes[0]
        assert np.flatnonzero(~recording.mask).tolist() == [0]
        slower = lab.read(file, sample_rate_hz=5e5)[0]
        assert (slower.sample_rate_hz, slower.notes) == (5e5, ())
