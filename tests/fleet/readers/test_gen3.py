import lab_files as lab
import numpy as np
import pytest
import stock_board
from venom_fleet import InputError
from venom_fleet.fleet.readers import limits
from venom_fleet.fleet.readers.channels import for_model, open_channels, read_together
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


@pytest.mark.parametrize("rows", [3000, 20_000])
@pytest.mark.parametrize("others", ["quiet", "alike", "rising", "dead"])
def test_channel_0_of_a_capture_as_wide_as_a_stamp_is_a_stream(tmp_path, rows, others):
    samples = lab.stream(ONSETS)[:rows]
    capture = np.random.default_rng(0).integers(-20, 20, (rows, 128, 2), np.int16)
    if others == "alike":
        capture += samples[0]
    elif others == "rising":
        capture[:, 8:] += 4000
    capture[:, int(others == "dead")] = samples
    if others == "dead":
        capture[:, 0] = 0
    [stream] = open_channels(lab.write_npy(tmp_path / "c.npy", capture), [Request(channel=0)])
    assert (stream.format, stream.samples, stream.sample_rate_hz) == ("Gen3 capture", rows, 2e6)
    np.testing.assert_array_equal(np.concatenate(list(stream.blocks())), capture[:, 0])


def test_the_columns_of_a_capture_ascend_by_channel(tmp_path):
    def column(columns, **request):
        file = lab.write_capture(tmp_path / "c.npy", lab.stream(ONSETS), 0, columns)
        [stream] = open_channels(file, [Request(**request)])
        return stream if isinstance(stream, InputError) else stream.column[1]

    assert column(3, channel=0, monitor_channels=(900, 31, 0)) == 0
    assert column(3, channel=900, monitor_channels=(900, 31, 0)) == 2
    assert column(16, channel=900, monitor_channels=(900, 31)) == 12
    assert "has 5 columns, but" in str(column(5, channel=31, monitor_channels=(900, 31)))
    assert "capture of 3 channels" in str(column(3))


def test_the_servers_stamps_have_no_junk_and_sorted_slots(tmp_path):
    file = lab.write_npy(
        tmp_path / "s.npy", np.load(lab.write_stamps(tmp_path / "b.npy", STAMPS, SLOTS, 0))[1:]
    )
    recording, records = lab.read(file, channel=0, monitor_channels=(900, 31, 0))
    np.testing.assert_array_equal(records, STAMPS[SLOTS == 0])
    assert "ascending order" in recording.notes[0]
    np.testing.assert_array_equal(lab.read(tmp_path / "b.npy", channel=0)[1], STAMPS[SLOTS == 0])


def test_filtered_phase_is_noted_as_such(tmp_path):
    file = lab.write_capture(tmp_path / "c.npy", lab.stream(ONSETS)[:, 0], 3)
    assert "after the matched filter" in lab.read(file, channel=3)[0].notes[-1]


@pytest.mark.parametrize("form", ["capture", "scaled"])
def test_a_model_of_the_board_reads_a_capture_through_the_low_pass(tmp_path, monkeypatch, form):
    monkeypatch.setattr(limits, "BLOCK_BYTES", 4004)
    samples = lab.stream(ONSETS)
    if form == "capture":
        file, request, readout = lab.write_capture(tmp_path / "c.npy", samples, 3), Request(channel=3), None
    else:
        np.savez(file := tmp_path / "c.npz", stream=samples / 32767, sample_rate_hz=2e6)
        request, readout = Request(), "gen3"
    [saved] = open_channels(file, [request])
    assert for_model(saved, 2e6) is saved
    stream = for_model(saved, 1e6, readout)
    read = np.concatenate([block for _, block in read_together(file, [stream])])
    assert (stream.sample_rate_hz, stream.samples) == (1e6, len(read))
    np.testing.assert_array_equal(read[2:], stock_board.low_pass(samples))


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
