"""The plain format in each container, and the limits on what a file may declare."""

import io
import json
import os
import zipfile

import h5py
import lab_files as lab
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from venom_fleet import InputError
from venom_fleet.fleet.readers import IncompleteFileError, limits
from venom_fleet.fleet.readers.channels import open_channels
from venom_fleet.fleet.readers.recording import Request

TRACES = lab.pulses()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("plain")


@given(
    arrays.arrays(
        st.sampled_from(["<i2", ">i2", "u1", ">u4", "<f2", ">f4", "<f8", "<c8", ">c16"]),
        st.tuples(st.integers(0, 5), st.integers(2, 9), st.just(2)),
    ),
    st.sampled_from("CF"),
    st.sampled_from([np.save, np.savez, np.savez_compressed]),
)
def test_any_type_and_order_reads_as_numpy_wrote_it(folder, traces, order, save):
    if traces.dtype.kind == "c":
        written, expected = traces[..., 0], np.stack([traces[..., 0].real, traces[..., 0].imag], axis=-1)
    else:
        written = expected = traces
    with (folder / "run").open("wb") as file, pytest.MonkeyPatch.context() as patch:
        save(file, **{"arr" if save is np.save else "traces": np.asarray(written, order=order)})
        file.close()
        patch.setattr(limits, "BLOCK_BYTES", 40)
        np.testing.assert_array_equal(lab.read(folder / "run")[1], expected)


@pytest.mark.parametrize(
    "write",
    [lab.write_plain, lab.write_hdf5, lab.write_zarr, lambda *a, **k: lab.write_zarr(*a, zarr_format=2, **k)],
    ids=["npz", "hdf5", "zarr3", "zarr2"],
)
def test_a_container_is_recognised_by_content_and_not_by_name(tmp_path, write):
    recording, records = lab.read(write(tmp_path / "run.ljh", TRACES, trigger_index=32, energy_ev=1.5))
    np.testing.assert_array_equal(records, TRACES)
    assert (recording.sample_rate_hz, recording.trigger_index, set(recording.energy_ev)) == (1e6, 32, {1.5})


def test_hdf5_with_complex_samples_and_datasets_for_the_rest(tmp_path):
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file.update(traces=lab.as_complex(TRACES), sample_rate_hz=2e6, mask=np.arange(6) > 0)
    recording, records = lab.read(tmp_path / "run.h5")
    np.testing.assert_array_equal(records, TRACES)
    assert (recording.sample_rate_hz, recording.mask.sum()) == (2e6, 5)


def test_hdf5_links_are_not_followed(tmp_path):
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["traces"] = h5py.ExternalLink(lab.write_hdf5(tmp_path / "other.h5", TRACES), "traces")
    with pytest.raises(InputError, match="link to other data"):
        lab.read(tmp_path / "run.h5")


def test_a_zarr_array_that_lacks_a_chunk_is_not_read_as_zeros(tmp_path):
    (lab.write_zarr(tmp_path / "run", TRACES) / "traces/c/1/0/0").unlink()
    with pytest.raises(IncompleteFileError, match="1 of its 2 chunks"):
        lab.read(tmp_path / "run")


def test_a_zarr_array_may_not_name_the_pickle_codec(tmp_path):
    file = lab.write_zarr(tmp_path / "run", TRACES, zarr_format=2) / "traces" / ".zarray"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(InputError, match="codec 'pickle', which is not allowed"):
        lab.read(tmp_path / "run")


def test_a_pipe_is_refused_and_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not a regular file"):
        lab.read(tmp_path / "pipe")


def header(shape):
    content = io.BytesIO()
    np.lib.format.write_array_header_1_0(content, {"descr": "<i2", "fortran_order": False, "shape": shape})
    return content.getvalue()


@pytest.mark.filterwarnings("error")
def test_a_header_from_python_2_is_read_without_a_warning(tmp_path):
    old = header(TRACES.shape).replace(b"(6, 64, 2)", b"(6L,64L,2)")
    (tmp_path / "a.npy").write_bytes(old + TRACES.tobytes())
    np.testing.assert_array_equal(lab.read(tmp_path / "a.npy")[1], TRACES)


@pytest.mark.parametrize("shape", [(10**9, 10**4, 2), (0, 10**15, 2)])
def test_a_huge_declared_array_is_refused(tmp_path, shape):
    (tmp_path / "a.npy").write_bytes(header(shape))
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("traces.npy", header(shape))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match=r"bytes declared for 'traces', and the limit is"):
            lab.read(tmp_path / name)


def test_a_tiny_file_that_expands_hugely_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "WHOLE_BYTES", 2**20)
    shape = (2000, 1000)
    np.savez_compressed(tmp_path / "a.npz", traces=np.zeros(shape, np.int16))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("traces", shape, np.int16, chunks=(10, 1000))
    zarr.create_array(tmp_path / "a.zarr", shape=shape, dtype=np.int16, chunks=(10, 1000))
    for name in ("a.npz", "a.h5", "a.zarr"):
        with pytest.raises(InputError, match="once decompressed, and the limit is"):
            lab.read(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "saved", "channel"),
    [
        ("a.npy", lambda iq: (iq @ [1, 1j])[None], None),
        ("a.npy", lambda iq: iq[None], None),
        ("a.npy", lambda iq: np.stack([0 * iq, iq, 0 * iq]), 1),
        ("a.npy", lambda iq: iq.T.copy(), None),
        ("a.npz", lambda iq: iq.T.copy(), None),
        ("a.npz", lambda iq: iq.T, None),
        ("a.npz", np.asfortranarray, None),
    ],
)
def test_a_stream_in_rows_is_read_as_one_and_piece_by_piece(tmp_path, monkeypatch, name, saved, channel):
    iq = np.random.default_rng(0).normal(size=(40_000, 2))
    np.save(tmp_path / "a.npy", saved(iq))
    np.savez(tmp_path / "a.npz", stream=saved(iq))
    monkeypatch.setattr(limits, "BLOCK_BYTES", 2**16)
    monkeypatch.setattr(limits, "WHOLE_BYTES", 2**17)
    [stream] = open_channels(tmp_path / name, [Request(channel=channel)])
    np.testing.assert_array_equal(np.concatenate(list(stream.blocks())), iq)
    if channel:
        assert "Give the channel" in str(*open_channels(tmp_path / name, [Request()]))
