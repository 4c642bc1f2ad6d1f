import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import zarr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from lab_files import pulses
from venom_fleet.fleet.store import Kind, Labels, RunRef, loading, writing
from venom_fleet.fleet.store.loading import StoreError, find_damaged, load_pulses, verify_run
from venom_fleet.fleet.store.runs import VERSION_ATTRIBUTE, TracesChecksum, run_checksum
from venom_fleet.fleet.store.writing import new_batch


def add(batch, traces, energy_ev=1.0, kind=Kind.PULSES, trigger_index=None, pieces=1):
    energies, mask, checksum = np.full(len(traces), energy_ev), np.ones(len(traces), bool), TracesChecksum()
    checksum.add(traces)
    whole = run_checksum(checksum.hexdigest(), kind, 1e6, trigger_index, energies, mask)
    place = batch.add(np.array_split(traces, pieces), traces.dtype, traces.shape[1:], energies, mask)
    return RunRef(kind, whole, *place, *traces.shape, 1e6, trigger_index, Labels.GIVEN, "", "run.npz")


def stored(store, *runs):
    with new_batch(store) as batch:
        refs = [add(batch, traces, index + 1.0) for index, traces in enumerate(runs)]
        batch.publish()
    return refs


@pytest.fixture
def small_files(monkeypatch):
    """Chunks of 2 records of `pulses`, shards of 4, and packs of 16."""
    monkeypatch.setattr(writing, "_CHUNK_BYTES", 512)
    monkeypatch.setattr(writing, "_CHUNKS_PER_SHARD", 2)
    monkeypatch.setattr(writing, "_PACK_RECORDS", 16)
    monkeypatch.setattr(loading, "_READ_BYTES", 2048)


@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(st.integers(1, 11), st.integers(1, 3)), min_size=1, max_size=4))
def test_runs_come_back_however_they_fall_across_shards_and_packs(tmp_path, small_files, sizes):
    runs = [pulses(count, seed=seed) for seed, (count, _) in enumerate(sizes)]
    with new_batch(tmp_path) as batch:
        refs = [add(batch, run, n + 1.0, pieces=sizes[n][1]) for n, run in enumerate(runs)]
        batch.publish()
    loaded = load_pulses(tmp_path, refs)
    for n, run in enumerate(runs):
        np.testing.assert_array_equal(loaded.traces[loaded.energy_ev == n + 1], run)


def test_any_zarr_reader_finds_the_samples_in_their_own_type(tmp_path):
    """Nine types are more than the packs that stay open."""
    rng = np.random.default_rng(0)
    types = ("i1", "u1", "i2", "u2", "i4", "i8", "f2", "f4", "f8")
    runs = [np.frombuffer(rng.bytes(48 * int(name[1])), name).reshape(3, 8, 2) for name in types]
    for run, ref in zip(runs, stored(tmp_path, *runs), strict=True):
        array = zarr.open_array(tmp_path / ref.path / "traces", mode="r")
        assert (array.metadata.zarr_format, array.dtype) == (3, run.dtype)
        assert array[ref.first_record : ref.first_record + 3].tobytes() == run.tobytes()


def test_many_runs_share_a_few_files(tmp_path):
    stored(tmp_path, *(pulses(seed=seed) for seed in range(200)))
    assert sum(path.is_file() for path in tmp_path.rglob("*")) < 10


def test_the_order_of_runs_does_not_matter(tmp_path):
    refs = stored(tmp_path, pulses(seed=1), pulses(seed=2), pulses(seed=3))
    first, second = load_pulses(tmp_path, refs), load_pulses(tmp_path, refs[::-1])
    np.testing.assert_array_equal(first.traces, second.traces)
    np.testing.assert_array_equal(first.run, second.run)


def test_runs_are_aligned_on_their_triggers_and_noise_is_cut_to_match(tmp_path):
    short, long, noise = pulses(samples=40), pulses(samples=90, seed=1), pulses(2, samples=100, height=0)
    with new_batch(tmp_path) as batch:
        refs = [add(batch, short, 1.0, trigger_index=20), add(batch, long, 2.0, trigger_index=10)]
        refs.append(add(batch, noise, np.nan, Kind.NOISE))
        batch.publish()
    loaded = load_pulses(tmp_path, refs)
    assert loaded.trigger_index == 10
    np.testing.assert_array_equal(loaded.traces[loaded.energy_ev == 1], short[:, 10:])
    np.testing.assert_array_equal(loaded.traces[loaded.energy_ev == 2], long[:, :30])
    np.testing.assert_array_equal(loaded.noise, noise[:, :90].reshape(6, 30, 2))


def test_a_long_run_can_be_thinned_evenly(tmp_path, small_files):
    run = pulses(20)
    np.testing.assert_array_equal(load_pulses(tmp_path, stored(tmp_path, run), 5).traces, run[::4])


def flip(path, byte=100):
    content = bytearray(path.read_bytes())
    content[byte] ^= 1
    path.write_bytes(content)


def overwrite(pack, name):
    zarr.open_array(pack / name, mode="r+")[1] = 0


DAMAGE = {
    "a flipped bit": lambda pack: flip(pack / "traces" / "c.0.0.0"),
    "a missing shard, which Zarr reads as zeros": lambda pack: (pack / "traces" / "c.0.0.0").unlink(),
    "an empty shard": lambda pack: (pack / "traces" / "c.0.0.0").write_bytes(b""),
    "other samples": lambda pack: overwrite(pack, "traces"),
    "other energies": lambda pack: overwrite(pack, "energy_ev"),
    "another mask": lambda pack: overwrite(pack, "mask"),
    "no records": lambda pack: zarr.open_array(pack / "traces", mode="r+").resize((0, 64, 2)),
    "torn metadata": lambda pack: (pack / "traces" / "zarr.json").write_text("{"),
    "a missing pack": shutil.rmtree,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_found_and_names_the_source(tmp_path, damage):
    [ref] = stored(tmp_path, pulses())
    verify_run(tmp_path, ref)
    DAMAGE[damage](tmp_path / ref.path)
    with pytest.raises(StoreError, match=r"run\.npz.* is (damaged|missing).*ingest that file again"):
        load_pulses(tmp_path, [ref])


def test_damage_beside_the_samples_is_reported_but_stops_no_calibration(tmp_path):
    [ref] = stored(tmp_path, pulses())
    flip(tmp_path / ref.path / "traces" / "c.0.0.0", byte=pulses().nbytes + 100)
    assert list(find_damaged(tmp_path, [ref])) == [ref]
    np.testing.assert_array_equal(load_pulses(tmp_path, [ref]).traces, pulses())


def test_only_the_damaged_runs_of_a_pack_are_named(tmp_path, small_files):
    refs = stored(tmp_path, *(pulses(4, seed=seed) for seed in range(6)))
    assert not find_damaged(tmp_path, refs)
    (tmp_path / refs[2].path / "traces" / "c.2.0.0").unlink()
    assert list(find_damaged(tmp_path, refs)) == [refs[2]]


def test_the_checksum_covers_the_timing(tmp_path):
    [ref] = stored(tmp_path, pulses())
    others = [replace(ref, sample_rate_hz=2e6), replace(ref, trigger_index=3), replace(ref, kind=Kind.NOISE)]
    assert set(find_damaged(tmp_path, others)) == set(others)


def test_the_checksum_ignores_blocks_and_byte_order_but_not_shape():
    def checksum(*blocks):
        digest = TracesChecksum()
        for block in blocks:
            digest.add(block)
        return digest.hexdigest()

    run = pulses()
    assert checksum(run) == checksum(run[:2].astype(">i2"), run[2:])
    assert len({checksum(run), checksum(run.reshape(12, 32, 2)), checksum(run.view(np.uint16))}) == 3


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    [ref] = stored(tmp_path, pulses())
    file = tmp_path / ref.path / "zarr.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"attributes": {VERSION_ATTRIBUTE: 2}}))
    with pytest.raises(StoreError, match="Upgrade venom-fleet"):
        verify_run(tmp_path, ref)


def test_an_unpublished_batch_leaves_nothing_and_spares_one_that_is_running(tmp_path):
    with new_batch(tmp_path) as running:
        ref = add(running, pulses())
        with new_batch(tmp_path) as abandoned:
            add(abandoned, pulses(seed=1))
        running.publish()
    verify_run(tmp_path, ref)
    assert {path.name for path in tmp_path.iterdir()} == {".staging", ref.path.split("/")[0]}
    assert not list((tmp_path / ".staging").iterdir())
