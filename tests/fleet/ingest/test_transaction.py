import errno
import shutil
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from lab_files import as_complex, pulses, snapshot, stored_pulses, stored_runs, write_manifest, write_plain
from venom_fleet import FleetError, Home, InputError, ingest, status
from venom_fleet.fleet.ingest.catalog_rows import CatalogRows
from venom_fleet.fleet.readers import IncompleteFileError, limits
from venom_fleet.fleet.store import writing


def test_a_manifest_creates_what_is_missing(home, lab):
    header = "resonator,file,wavelength_nm,feedline,frequency_hz"
    write_manifest(lab, "r1,a.npz,808,3,4.1e9", "r1,b.npz,1310,,", header=header)
    report = ingest(home, lab, 12, "MEC")
    assert (report.array, report.added, report.records, report.resonators) == ("MEC", 2, 12, ["r1"])
    [row] = status(home, 12).resonators
    assert (row.id, row.state, row.pulses, row.feedline, row.frequency_hz) == (
        "r1",
        "pending",
        12,
        "3",
        4.1e9,
    )
    np.testing.assert_allclose(stored_pulses(home, "r1", 12).lines_ev, [0.94644, 1.53446], rtol=1e-5)


def test_samples_energies_and_mask_are_stored_without_loss(home, lab):
    samples = np.random.default_rng(0).normal(size=(4, 64, 2))
    energy_ev, mask = np.array([0.1, np.nan, 277.0, 1 / 3]), np.array([True, True, False, True])
    write_plain(lab / "a.npz", as_complex(samples), 1e6 / 3, energy_ev=energy_ev, mask=mask, trigger_index=7)
    ingest(home, write_manifest(lab, "r1,a.npz,"), 1)
    stored = stored_pulses(home, "r1")
    assert stored.traces.tobytes() == samples.tobytes()
    np.testing.assert_array_equal(stored.energy_ev, energy_ev)
    np.testing.assert_array_equal(stored.mask, mask)
    assert (stored.sample_rate_hz, stored.trigger_index) == (1e6 / 3, 7)


def test_the_manifest_overrides_the_file(home, lab):
    write_plain(lab / "a.npz", pulses(), trigger_index=7, energy_ev=np.full(6, 9.0))
    header = "resonator,file,energy_ev,sample_rate_hz,trigger_index"
    ingest(home, write_manifest(lab, "r1,a.npz,2,5e5,32", header=header), 1)
    stored = stored_pulses(home, "r1")
    assert (stored.lines_ev.tolist(), stored.sample_rate_hz, stored.trigger_index) == ([2], 5e5, 32)


def test_the_same_data_twice_changes_nothing_even_under_other_names(home, lab):
    ingest(home, lab, 1)
    before = snapshot(home)
    np.savez_compressed(lab / "copy.npz", traces=pulses(seed=1).astype(">i2"), sample_rate_hz=1_000_000)
    for manifest in (lab, write_manifest(lab, "r1,b.npz,1310", "r1,copy.npz,808", name="again.csv")):
        report = ingest(home, manifest, 1)
        assert (report.added, report.already_stored, report.superseded, report.repaired) == (0, 2, 0, 0)
        assert snapshot(home) == before


def test_a_run_without_an_energy_is_pointed_out(home, lab):
    [run] = ingest(home, write_manifest(lab, "r1,a.npz,n/a"), 1).runs
    assert "give its wavelength_nm" in run.notes[0]


def test_a_row_that_is_repeated_counts_once(home, lab):
    assert ingest(home, write_manifest(lab, "r1,a.npz,808", "r1,a.npz,808"), 1).added == 1


def test_a_dry_run_reports_the_same_and_changes_nothing(home, lab):
    before = snapshot(home)
    dry = ingest(home, lab, 1, dry_run=True)
    assert snapshot(home) == before
    assert dry.runs == ingest(home, lab, 1).runs


def test_a_home_can_be_moved_and_needs_the_lab_files_no_more(home, lab, tmp_path):
    ingest(home, lab, 1)
    home.close()
    shutil.rmtree(lab)
    with Home.open(home.path.rename(tmp_path / "moved")) as moved:
        assert len(stored_pulses(moved, "r1")) == 12


def test_a_name_is_never_a_path(home, lab, tmp_path):
    names = ["../../outside", "a/b", "C:\\x", "=1+1", "'; drop table runs"]
    ingest(home, write_manifest(lab, *(f"{name},a.npz,808" for name in names)), 1)
    assert [len(stored_pulses(home, name)) for name in names] == [6] * 5
    assert not [path for path in tmp_path.rglob("*") if path.name in ("outside", "a", "b", "C:\\x", "=1+1")]


FAULTS = {
    "full disk": (writing._Pack, "close", OSError(errno.ENOSPC, "No space left on device"), FleetError),
    "failed sync": (writing, "_sync", OSError(errno.EIO, "Input/output error"), FleetError),
    "Ctrl-C while staging": (writing._Pack, "append", KeyboardInterrupt(), KeyboardInterrupt),
    "Ctrl-C in the catalog": (CatalogRows, "superseded", KeyboardInterrupt(), KeyboardInterrupt),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_at_any_step_leaves_everything_as_it_was(home, lab, monkeypatch, fault):
    owner, step, error, reported = FAULTS[fault]
    ingest(home, write_manifest(lab, "r0,a.npz,808", name="first.csv"), 1)
    before = snapshot(home)

    def fail(*arguments):
        raise error

    with monkeypatch.context() as patch, pytest.raises(reported):
        patch.setattr(owner, step, fail)
        ingest(home, lab, 2)
    assert snapshot(home) == before
    assert ingest(home, lab, 2).added == 2


def ingest_and_die(home, lab, at):
    script = (
        "import os, sys, venom_fleet as v; from venom_fleet.fleet.store import writing;"
        "from venom_fleet.fleet.ingest.catalog_rows import CatalogRows;"
        f"{at} = lambda *_: os.kill(os.getpid(), 9);"
        "v.ingest(v.Home.open(sys.argv[1]), sys.argv[2], 1)"
    )
    assert subprocess.run([sys.executable, "-c", script, home.path, lab]).returncode == -signal.SIGKILL


@pytest.mark.parametrize("at", ["writing.Batch.add", "writing._sync", "CatalogRows.write"])
def test_a_killed_ingest_is_cleared_away_by_the_next(home, lab, at):
    rows, _ = snapshot(home)
    ingest_and_die(home, lab, at)
    assert snapshot(home)[0] == rows
    assert list((home.pulse_dir / ".staging").iterdir())
    assert ingest(home, lab, 1).added == 2
    assert not list((home.pulse_dir / ".staging").iterdir())
    assert len(list(home.pulse_dir.glob("*/zarr.json"))) == 1


@pytest.mark.parametrize("case", ["committed", "noted by another home"])
def test_pulses_that_may_be_in_use_are_never_cleared_away(home, lab, case):
    ingest(home, lab, 1)
    [folder] = home.pulse_dir.glob("[0-9]*")
    if case != "committed":
        folder = shutil.copytree(folder, home.pulse_dir / "20200101-000000-01234567")
    note = home.path / "locks" / f"{folder.name}.uncommitted"
    note.write_text(str(home.path if case == "committed" else lab))
    assert ingest(home, lab, 1).added == 0
    assert (folder / "zarr.json").exists() and not note.exists()


def test_ingests_at_the_same_time_store_each_run_once(home, lab):
    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(lambda _: ingest(home, lab, 1).added, range(3))) == [0, 0, 2]
    assert len(stored_runs(home, "r1")) == 2


def test_a_run_is_streamed_and_never_held_whole(home, lab, monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_BYTES", 2**18)
    monkeypatch.setattr(writing, "_CHUNK_BYTES", 2**19)
    monkeypatch.setattr(writing, "_CHUNKS_PER_SHARD", 2)
    traces = np.random.default_rng(0).integers(-999, 999, (4000, 2000, 2), np.int16)
    write_plain(lab / "a.npz", traces)
    tracemalloc.start()
    try:
        ingest(home, write_manifest(lab, "r1,a.npz,808"), 1)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_bytes < traces.nbytes / 3
    assert np.array_equal(stored_pulses(home, "r1").traces, traces)


def test_a_file_that_changes_between_checking_and_storing_is_refused(home, lab, monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_BYTES", 2**14)
    write_plain(lab / "a.npz", pulses(400))
    admit = CatalogRows.admit
    monkeypatch.setattr(
        CatalogRows,
        "admit",
        lambda *arguments: write_plain(lab / "a.npz", pulses(400, seed=9)) and admit(*arguments),
    )
    before = snapshot(home)
    with pytest.raises(IncompleteFileError, match="changed while it was being read"):
        ingest(home, write_manifest(lab, "r1,a.npz,808"), 1)
    assert snapshot(home) == before


BAD_FILES = {
    "a.npz": ({"traces": np.zeros(64)}, r"traces is float64 with shape \(64,\)"),
    "b.npz": ({"traces": np.zeros((4, 64, 3))}, r"with shape \(4, 64, 3\)"),
    "nan.npz": (
        {"traces": np.where(np.arange(256).reshape(4, 64) == 133, np.nan, 1)},
        "sample 5 of record 2 is NaN",
    ),
    "inf.npz": ({"traces": np.full((4, 64), np.inf, np.float16)}, "sample 0 of record 0 is inf"),
    "text.npz": ({"traces": np.full((4, 64), "x")}, "the samples are of type <U1"),
    "ragged.npz": ({"traces": np.array([[1, 2], [3]], object)}, "object"),
    "mhz.npz": ({"sample_rate_hz": 0.8}, "did you mean 800000"),
    "rates.npz": ({"sample_rate_hz": [1e6, 2e6]}, "sample_rate_hz must be one number"),
    "trigger.npz": ({"trigger_index": 64}, "trigger_index is 64, but a record has 64 samples"),
    "mask.npz": ({"mask": np.ones(5, bool)}, "one number for each of the 6 records"),
    "indices.npz": ({"mask": np.arange(6)}, "not a list of indices"),
    "energy.npz": ({"energy_ev": -np.ones(6)}, "energy_ev of record 0 is -1"),
}
BAD_ROWS = {
    "r2,absent.npz,808": r"absent\.npz: there is no such file",
    "r2,a.npz,0.808": r"wavelength_nm is 0\.808\. Wavelengths are in nanometres; did you mean 808\?",
    "r2,a.npz,8.08e-7": r"did you mean 808\?",
    "r2,a.npz,red": "wavelength_nm is 'red', which is not a number",
    ",a.npz,808": "resonator is empty",
    "r2,,808": "file is empty",
    "r2,manifest.csv,808": "not a known kind of pulse file",
    "r2,*.ljh,808": r"\*\.ljh: no pulse file is there",
    "r2,other.npz,808": "no array named traces.*It holds 'data'",
    "r2,no-rate.npz,808": "it has no sample_rate_hz",
    "r1,fast.npz,920": r"resonator r1 has mixed sample rates: 2,000,000 Hz here, and 1,000,000 Hz in a\.npz",
    "r1,one-signal.npz,920": "resonator r1 has records of 1 signals here, and of 2",
    "r1,long.npz,920": "aligned only if both have a trigger_index",
    "r1,a.npz,920": r"resonator r1 has the same records in a\.npz",
}


def test_every_bad_row_is_named_at_once_and_nothing_changes(home, lab):
    ingest(home, write_manifest(lab, "r0,a.npz,808"), 1)
    before = snapshot(home)
    (lab / "bad").mkdir()
    for name, (arrays, _) in BAD_FILES.items():
        write_plain(lab / "bad" / name, **{"traces": pulses()} | arrays)
    np.savez(lab / "other.npz", data=pulses())
    np.savez(lab / "no-rate.npz", traces=pulses())
    write_plain(lab / "fast.npz", pulses(seed=3), 2e6)
    write_plain(lab / "one-signal.npz", pulses()[..., 0])
    write_plain(lab / "long.npz", pulses(samples=80))
    expected = BAD_ROWS | {f"r3,bad/{name},": f"bad/{name}: .*{why}" for name, (_, why) in BAD_FILES.items()}

    with pytest.raises(InputError, match=f"{len(expected)} problems. Nothing was ingested") as caught:
        ingest(home, write_manifest(lab, "r1,a.npz,808", *expected), 2)
    for number, why in enumerate(expected.values(), start=3):
        caught.match(rf"manifest\.csv, row {number}: .*{why}")
    assert not isinstance(caught.value, IncompleteFileError)
    assert snapshot(home) == before


@pytest.mark.parametrize(
    ("header", "rows", "why"),
    [
        ("resonator,wavelength_nm", ["r1,808"], r"manifest\.csv: it has no column named file"),
        ("resonator,file,wavelenght_nm", ["r1,a.npz,808"], "did you mean wavelength_nm"),
        ("resonator,file", [], "a header, but no rows"),
        (
            "resonator,file,feedline",
            ["r1,a.npz,1", "r1,b.npz,2"],
            "row 3: resonator r1 is on feedline 2 here",
        ),
    ],
)
def test_a_bad_manifest_changes_nothing(home, lab, header, rows, why):
    before = snapshot(home)
    with pytest.raises(InputError, match=why):
        ingest(home, write_manifest(lab, *rows, header=header), 1)
    assert snapshot(home) == before


def test_several_arrays_need_a_choice(home, lab):
    ingest(home, lab, 1, "MEC")
    ingest(home, lab, 1, "XKID")
    with pytest.raises(FleetError, match=r"several arrays \(MEC, XKID\)"):
        ingest(home, lab, 1)


def test_dead_channels_are_stored_for_the_calibration_to_flag(home, lab):
    write_plain(lab / "off.npz", np.zeros((6, 64, 2), np.int16))
    write_plain(lab / "none.npz", pulses(0))
    rows = [f"{name},{name}.npz,{nm}" for name in ("off", "none") for nm in (808, 920)]
    ingest(home, write_manifest(lab, *rows), 1)
    assert len(stored_pulses(home, "off")) == 12
    assert stored_pulses(home, "none").reason == "no_pulses"
