"""Plain records as people save them: in groups, from MATLAB, transposed, or under another name."""

import h5py
import lab_files as lab
import numpy as np
import pytest
import zarr
from scipy.io import savemat
from scipy.signal import lfilter
from scipy.sparse import eye_array
from venom_fleet import InputError
from venom_fleet.fleet.readers import IncompleteFileError, limits

TRACES, OTHERS = lab.pulses(40, 100), lab.pulses(7, 100, seed=1)
MASK = np.arange(40) > 2


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_zarr(path, arrays):
    group = zarr.create_group(path)
    for name, values in arrays.items():
        group.create_array(name, data=np.asarray(values))


def write_matlab(path, arrays, compressed=True):
    variables = {
        "comment": "cold",
        "cells": np.array([[1, "a"]], object),
        "sparse": eye_array(3, format="csc"),
    }
    for name, values in arrays.items():
        *groups, last = name.split("/")
        (variables.setdefault(groups[0], {}) if groups else variables)[last] = values
    savemat(path, variables, appendmat=False, do_compression=compressed)


def write_matlab_7_3(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            stored = np.ascontiguousarray(np.atleast_2d(values).T)
            if stored.dtype.kind == "c":
                stored = stored.view([("real", "f8"), ("imag", "f8")])
            file[name] = stored.astype(np.uint8) if stored.dtype == bool else stored
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = [write_hdf5, write_zarr, write_matlab, write_matlab_7_3]


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("group", ["", "res1/"])
@pytest.mark.parametrize(
    "traces", [TRACES, lab.as_complex(TRACES), TRACES[..., 0]], ids=["iq", "complex", "real"]
)
def test_the_only_traces_are_read_wherever_they_are(tmp_path, write, group, traces):
    write(file := tmp_path / "x", {f"{group}traces": traces, f"{group}mask": MASK, "sample_rate_hz": 2e6})
    recording, records = lab.read(file)
    np.testing.assert_array_equal(records, TRACES[..., : recording.signals])
    np.testing.assert_array_equal(recording.mask, MASK)
    assert (recording.sample_rate_hz, recording.notes) == (2e6, ())


@pytest.mark.parametrize("write", WRITERS)
def test_dataset_chooses_a_group_or_an_array(tmp_path, write):
    arrays = {"res1/traces": TRACES, "res2/traces": OTHERS, "res2/sample_rate_hz": 5e5, "res3/iq": OTHERS}
    write(file := tmp_path / "x", arrays | {"sample_rate_hz": 1e6})
    for dataset, expected, rate_hz in (
        ("res1", TRACES, 1e6),
        ("/res2/traces", OTHERS, 5e5),
        ("res2.traces", OTHERS, 5e5),
        ("res3/iq", OTHERS, 1e6),
    ):
        recording, records = lab.read(file, dataset=dataset)
        np.testing.assert_array_equal(records, expected)
        assert recording.sample_rate_hz == rate_hz
    with pytest.raises(InputError, match=r"'res1/traces', 'res2/traces'\. Name one as the dataset"):
        lab.read(file)
    with pytest.raises(InputError, match=r"dataset is 'res9', which is not in it\. It holds .*'res1'"):
        lab.read(file, dataset="res9")


@pytest.mark.parametrize("write", [*WRITERS, lambda path, arrays: np.savez(path, **arrays)])
def test_an_array_of_another_name_must_be_named(tmp_path, write):
    samples = lab.as_complex(lab.stream([3000, 9000]))
    write(file := tmp_path / "x.npz", {"data": TRACES, "z": samples, "sample_rate_hz": 1e6})
    with pytest.raises(InputError, match=r"It holds .*'data'.*`dataset`"):
        lab.read(file)
    np.testing.assert_array_equal(lab.read(file, dataset="data")[1], TRACES)
    np.testing.assert_array_equal(lab.read(file, dataset="z")[0].time_s, [0.003, 0.009])


@pytest.mark.parametrize("compressed", [True, False])
def test_a_matlab_file_that_is_cut_short_or_huge_is_refused(tmp_path, monkeypatch, compressed):
    write_matlab(file := tmp_path / "x.mat", {"traces": np.zeros((500, 100))}, compressed)
    with monkeypatch.context() as patch:
        patch.setattr(limits, "MATLAB_BYTES", 100_000)
        with pytest.raises(InputError, match=r"-v7\.3"):
            lab.read(file)
    file.write_bytes(file.read_bytes()[:-40])
    with pytest.raises(IncompleteFileError, match="cut short"):
        lab.read(file)


def coloured_noise(count):
    return lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(count, 200, 2)), axis=1)


@pytest.mark.parametrize(
    "traces",
    [
        TRACES,
        lab.pulses(100, 100)[..., :1],
        lab.pulses(5, 300),
        lab.pulses(600, 64, height=np.linspace(300, 3000, 600)),
        lab.pulses(90, 200, height=np.repeat([300, 2000, 500], 30)),
        coloured_noise(50),
    ],
    ids=["pulses", "square", "few", "sorted", "lines in turn", "noise"],
)
def test_samples_by_records_are_recognised_and_records_by_samples_left_alone(tmp_path, traces):
    for saved, notes in (traces, 0), (traces.swapaxes(0, 1), 1):
        recording, records = lab.read(lab.write_plain(tmp_path / "x.npz", saved))
        np.testing.assert_array_equal(records, traces)
        assert len(recording.notes) == notes


def test_a_dead_resonator_whose_baseline_wanders_is_not_taken_for_transposed(tmp_path):
    for seed in range(40):
        wander = np.random.default_rng(seed).normal(size=(200, 1, 2)).cumsum(axis=0)
        assert lab.read(lab.write_plain(tmp_path / "x.npz", coloured_noise(200) + 5 * wander))[0].notes == ()
