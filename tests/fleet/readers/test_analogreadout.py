import datetime
import fractions
import io
import pickle
import zipfile

import lab_files as lab
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from venom_fleet import InputError, ingest, status
from venom_fleet.fleet.readers import IncompleteFileError
from venom_fleet.fleet.readers.arrays import StoredArray
from venom_fleet.fleet.readers.formats import read_file
from venom_fleet.fleet.readers.pickles import load_object
from venom_fleet.fleet.readers.recording import Request


def volts(count=6, seed=0, height=900.0, **options):
    """Exact in half precision."""
    return (lab.pulses(count, 400, seed, height, **options) / 2**14).astype(np.float16).astype(np.float64)


def wavelengths_nm(recording):
    return [round(1239.842 / line, 1) for line in recording.lines_ev]


@pytest.mark.parametrize("layout", ["inline", "side-car", "complex"])
def test_each_layout_gives_the_same_run(tmp_path, layout):
    recording, records = lab.read(lab.write_analogreadout(tmp_path / "p.npz", volts()[np.newaxis], layout))
    np.testing.assert_array_equal(records, volts())
    assert (recording.sample_rate_hz, recording.trigger_index) == (800_000, 200)
    assert (wavelengths_nm(recording), recording.frequency_hz) == ([813.7], pytest.approx(4.1e9))


def test_the_2018_layout_has_its_rate_in_hertz_and_its_kind_in_its_name(tmp_path):
    meta = {"sample_rate": 1e6, "time": datetime.datetime(2018, 7, 1)}
    for name, kind in (("pulse_20180701_120000.npz", "pulses"), ("noise_20180701_120000.npz", "noise")):
        recording, records = lab.read(lab.write_analogreadout_2018(tmp_path / name, volts(), **meta))
        np.testing.assert_array_equal(records, volts())
        assert (recording.kind, recording.sample_rate_hz, recording.lines_ev) == (kind, 1e6, ())


def test_a_side_car_is_sought_beside_its_file(tmp_path):
    file = lab.write_analogreadout(tmp_path / "p.npz", volts()[np.newaxis], "side-car")
    (tmp_path / "p.npy").rename(tmp_path / "q.npy")
    with pytest.raises(IncompleteFileError, match=r"its records are in 'p\.npy', which is not beside it"):
        lab.read(file)
    assert lab.read(file.rename(tmp_path / "q.npz"))[0].records == 6


@pytest.mark.parametrize(
    ("parameters", "expected_nm"),
    [
        ({"laser": [0, 1, 0, 0, 1]}, [1310, 916.8]),
        ({"laser": np.array([False, False, False, True, False])}, [1110]),
        ({"laser": [0, 1.0, 0, 0, 0, 0, 1.0, 0]}, [1120, 405.9]),
        ({"source": np.float64(1550)}, [1550]),
        ({"source": [1550.0]}, [1550]),
        ({"laser": [0, 0, 0, 0, 0]}, []),
    ],
)
def test_laser_flags_become_wavelengths(tmp_path, parameters, expected_nm):
    file = lab.write_analogreadout(tmp_path / "p.npz", volts()[np.newaxis], **parameters)
    assert wavelengths_nm(lab.read(file)[0]) == expected_nm


def test_unknown_flags_need_a_manifest(tmp_path):
    file = lab.write_analogreadout(tmp_path / "p.npz", volts()[np.newaxis], laser=[1, 0, 0])
    with pytest.raises(InputError, match="neither 5 or 8 flags"):
        lab.read(file)
    assert lab.read(file, lines_ev=(2.0,))[0].lines_ev == (2.0,)


def test_zeros_and_repeats_are_left_out_except_for_prediction(tmp_path):
    written = np.concatenate([volts()[[0, 1, 1, 2, 3, 4, 5]], np.zeros((3, 400, 2))])
    file = lab.write_analogreadout(tmp_path / "p.npz", written[np.newaxis])
    recording, records = lab.read(file)
    np.testing.assert_array_equal(records, volts())
    assert [note.split(",")[0] for note in recording.notes] == [
        "3 records were all zeros",
        "1 records were repeats of others",
    ]
    np.testing.assert_array_equal(lab.read(file, every_record=True)[1], written)


def test_a_channel_of_two_keeps_its_own_pulses_and_the_rest_as_noise(tmp_path):
    first_fired = np.arange(40) % 3 == 0
    channels = np.stack([volts(40, 1, 200 * first_fired), volts(40, 2, 200 * ~first_fired)])
    channels[0, 1] = volts(1, 3, trigger=320)[0]  # a photon that did not trigger
    file = lab.write_analogreadout(tmp_path / "p.npz", channels)
    with pytest.raises(InputError, match="it holds 2 channels"):
        lab.read(file)
    for channel, fired in enumerate((first_fired, ~first_fired)):
        pulses, noise = read_file(file, Request(channel=channel))
        np.testing.assert_array_equal(lab.records_of(pulses)[pulses.mask], channels[channel, fired])
        quiet = ~fired & (np.arange(40) != 1)
        np.testing.assert_array_equal(lab.records_of(noise), channels[channel, quiet])


def test_a_noise_file_gives_the_tone_on_resonance(tmp_path):
    channels = np.stack([volts(3, seed, 0) for seed in (1, 2)])
    recording, records = lab.read(lab.write_analogreadout_noise(tmp_path / "n.npz", channels), channel=1)
    np.testing.assert_array_equal(records, channels[1])
    assert (recording.kind, recording.frequency_hz) == ("noise", pytest.approx(4.3e9))


def write_sweep(path, noise_bias=None):
    freqs = np.linspace(4.101, 4.099, 201)[np.newaxis]
    z = 1 - 0.8 / (1 + 2j * 3e4 * (freqs / 4.1002 - 1))
    np.savez(path, freqs=freqs, z=z, calibration=None, noise_bias=noise_bias, metadata={"parameters": {}})
    return path


def test_a_sweep_gives_a_frequency_and_replaces_no_run(tmp_path):
    biased = write_sweep(tmp_path / "biased.npz", np.array([4.10025, 0.1, 0.1]))
    assert lab.read(biased)[0].frequency_hz == pytest.approx(4.10025e9, abs=1)
    write_sweep(tmp_path / "sweep.npz")
    lab.write_plain(tmp_path / "a.npz", lab.pulses())
    with lab.new_home(tmp_path / "home") as home:
        ingest(home, lab.write_manifest(tmp_path, "r1,a.npz,808"), 1)
        ingest(home, lab.write_manifest(tmp_path, "r1,sweep.npz,"), 1, replace=True)
        [row] = status(home).resonators
    assert (row.pulses, row.frequency_hz) == (6, pytest.approx(4.1002e9, abs=1e4))


def test_a_folder_needs_no_manifest(tmp_path):
    (folder := tmp_path / "lab").mkdir()
    fired = np.arange(20) % 2
    for n, tones_ghz in enumerate([(4.1, 4.3), (4.10002, 4.29997)]):
        channels = np.stack([volts(20, n, 900 * fired), volts(20, n + 5, 900 * (1 - fired))])
        laser = [int(n == k) for k in range(5)]
        lab.write_analogreadout(
            folder / f"pulse_200715_12000{n}.npz", channels, "side-car", tones_ghz, laser=laser
        )
    quiet = np.stack([volts(3, seed, 0) for seed in (8, 9)])
    lab.write_analogreadout_noise(folder / "noise_200715_120000.npz", quiet)
    lab.write_analogreadout_noise(folder / "noise_0_0_0_0_200715_110000.npz", 2 * quiet)
    write_sweep(folder / "sweep_0_0_0_0_200715_110000.npz")
    np.savez(folder / "config_pulse_200715_120000.npz", parameter_dict={"a": fractions.Fraction(1, 2)})
    (folder / "._pulse_200715_120000.npz").write_bytes(b"\0\5\x16\7 resource fork")

    with lab.new_home(tmp_path / "home") as home:
        assert ingest(home, folder, 1).resonators == ["4100.0MHz", "4300.0MHz"]
        pulses = lab.stored_pulses(home, "4300.0MHz")
        assert (len(pulses), len(pulses.noise)) == (20, 23)
        np.testing.assert_allclose(1239.842 / pulses.lines_ev, [916.8, 813.7])
        assert ingest(home, folder, 1).added == 0
        assert pulses.loop is None
        assert lab.stored_pulses(home, "4100.0MHz").loop.far_point == pytest.approx(1, abs=1e-3)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_a_pickle_off_the_allow_list_is_refused_by_name_and_not_run(tmp_path):
    file = lab.write_analogreadout(tmp_path / "p.npz", volts()[np.newaxis], extra=Touch(tmp_path / "touched"))
    with pytest.raises(InputError, match=r"refers to '_?io\.open', which is not allowed"):
        lab.read(file)
    assert not (tmp_path / "touched").exists()


def test_metadata_from_numpy_1_is_read(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "|O", "fortran_order": False, "shape": ()})
    metadata = np.array({"parameters": {"sample_rate": np.float64(2.0), "laser": [0, 0, 1, 0, 0]}})
    np.savez(file := tmp_path / "p.npz", pulses=lab.as_iq16(volts()[np.newaxis]))
    with zipfile.ZipFile(file, "a") as archive:
        old = pickle.dumps(metadata, 2).replace(b"numpy._core", b"numpy.core")
        archive.writestr("metadata.npy", header.getvalue() + old)
    recording, _ = lab.read(file)
    assert (recording.sample_rate_hz, wavelengths_nm(recording)) == (2e6, [978.6])


TEXT = st.lists(st.sampled_from("a \n\0µ€")).map("".join)
LEAVES = st.none() | st.booleans() | st.integers() | TEXT | st.floats(allow_nan=False)
VALUES = st.recursive(
    LEAVES | st.floats(allow_nan=False).map(np.float64),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(TEXT, inner),
    max_leaves=12,
)


@given(VALUES, st.integers(2, 4))
def test_plain_data_reads_as_pickle_wrote_it(value, protocol):
    content = np.frombuffer(pickle.dumps(np.array({"value": value}), protocol), np.uint8)
    assert load_object(StoredArray("metadata", (), np.dtype(object), lambda at: iter([content]))) == {
        "value": value
    }
