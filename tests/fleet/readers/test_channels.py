"""Untriggered streams, and many channels of one file."""

import h5py
import lab_files as lab
import numpy as np
import pytest
import zarr
from venom_fleet import InputError
from venom_fleet.fleet.readers import arrays, channels, limits
from venom_fleet.fleet.readers.channels import open_channels, read_together
from venom_fleet.fleet.readers.recording import Request, Stream

ONSETS = np.arange(1000, 19_000, 2000)
SAMPLES = lab.stream(ONSETS)


def write_hdf5(path, stream, **numbers):
    with h5py.File(path, "w") as file:
        file["stream"] = stream
        file.attrs.update(numbers)


def write_zarr(path, stream, **numbers):
    zarr.create_group(path, attributes=numbers).create_array("stream", data=stream)


def everything(path, requests):
    opened = open_channels(path, requests)
    blocks = [[] for _ in opened]
    for index, block in read_together(path, opened):
        blocks[index].append(block)
    return opened, [np.concatenate(parts) for parts in blocks]


@pytest.mark.parametrize("write", [np.savez, write_hdf5, write_zarr])
@pytest.mark.parametrize(
    ("saved", "signals"), [(lab.as_complex(SAMPLES), 2), (SAMPLES, 2), (SAMPLES.T, 2), (SAMPLES[:, 0], 1)]
)
def test_a_plain_stream_is_read_raw_or_triggered(tmp_path, write, saved, signals):
    write(file := tmp_path / "s.npz", stream=saved, sample_rate_hz=1e6, start_unix_s=1.7e9 + 0.25)
    [stream], [samples] = everything(file, [Request()])
    assert isinstance(stream, Stream)
    assert (stream.samples, stream.sample_rate_hz, stream.start_unix_s) == (20_000, 1e6, 1.7e9 + 0.25)
    np.testing.assert_array_equal(samples, SAMPLES[:, :signals])
    expected = SAMPLES[ONSETS[:, np.newaxis] + np.arange(-128, 384), :signals]
    np.testing.assert_array_equal(lab.read(file)[1], expected)
    np.testing.assert_array_equal(lab.read(file)[0].time_s, ONSETS / 1e6)


def test_a_stream_needs_its_rate_and_a_start_in_seconds(tmp_path):
    file = lab.write_npy(tmp_path / "s.npy", lab.as_complex(SAMPLES))
    with pytest.raises(InputError, match="no sample_rate_hz"):
        lab.read(file)
    assert lab.read(file, sample_rate_hz=1e6)[0].records == 9
    np.savez(file := tmp_path / "s.npz", stream=SAMPLES, sample_rate_hz=1e6, start_unix_s=1.7e12)
    with pytest.raises(InputError, match="seconds since 1970"):
        lab.read(file)
    assert open_channels(file, [Request(start_unix_s=5.0)])[0].start_unix_s == 5


@pytest.mark.parametrize("signals", [slice(None), 0])
def test_a_capture_is_read_once_for_all_its_channels(tmp_path, monkeypatch, signals):
    file = lab.write_capture(tmp_path / "c.npy", SAMPLES[:, signals], column=5)
    monkeypatch.setattr(limits, "BLOCK_BYTES", 7000)
    monkeypatch.setattr(channels, "_GATHERED_BYTES", 9000)
    passes, read_rows = [], arrays.read_rows
    monkeypatch.setattr(arrays, "read_rows", lambda *words: passes.append(1) or read_rows(*words))
    wanted = [5, 2, 15, 5]
    _, found = everything(file, [Request(channel=channel) for channel in wanted])
    np.testing.assert_array_equal(found, np.load(file).reshape(20_000, 16, -1)[:, wanted].swapaxes(0, 1))
    assert len(passes) == 1


def test_records_keep_their_numbers_and_a_bad_request_costs_no_other(tmp_path):
    stamps, slots = lab.pulses(30, 127, trigger=8), np.arange(30) % 3
    file = lab.write_stamps(tmp_path / "stamps.npy", stamps, slots)
    _, found = everything(file, [Request(channel=2), Request(channel=0)])
    np.testing.assert_array_equal(found, [stamps[slots == 2], stamps[slots == 0]])
    volts = np.stack([lab.pulses(), np.zeros((6, 64, 2))]) / 2**14
    file = lab.write_analogreadout(tmp_path / "p.npz", volts)
    blank, absent = open_channels(file, [Request(channel=1), Request(channel=2)])
    assert (blank.records, blank.time_s) == (6, None)
    assert str(absent).startswith(f"{file}: channel is 2")
