"""Patterns, folders and units in a manifest, and what is no manifest at all."""

import lab_files as files
import pytest
from lab_files import pulses, stream, write_manifest, write_plain
from venom_fleet import InputError, ingest
from venom_fleet.fleet.readers import IncompleteFileError, limits
from venom_fleet.fleet.readers.manifest import read_manifest


@pytest.fixture
def runs(lab):
    (folder := lab / "runs[1]" / "red").mkdir(parents=True)
    write_plain(folder / "1.npz", pulses(seed=1))
    files.write_zarr(folder / "2", pulses(seed=2))
    files.write_analogreadout(folder / "3.npz", pulses(seed=3)[None] / 2**14, "side-car", sample_rate=1)
    for name in "notes.txt", "._1.npz":
        (folder / name).write_text("cold")
    (lab / "runs").symlink_to("runs[1]")
    return lab


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("runs[1]/red", "runs[1]/red/1.npz runs[1]/red/2 runs[1]/red/3.npz"),
        ("runs/red/*", "runs/red/1.npz runs/red/2 runs/red/3.npz"),
        (r"D:\data\RUNS\red\?.npz", "runs/red/1.npz runs/red/3.npz"),
        ("runs/**/[12]*.npz", "runs/red/1.npz"),
        ("runs[1]/red/2", "runs[1]/red/2"),
    ],
)
def test_a_folder_or_a_pattern_stands_for_its_pulse_files(home, runs, written, expected):
    report = ingest(home, write_manifest(runs, f"r1,{written},808"), 1)
    assert [run.file for run in report.runs] == expected.split()
    assert {run.records for run in report.runs} == {6}


def test_a_half_copied_file_in_a_folder_is_waited_for(home, runs):
    (runs / "runs" / "red" / "4.npz").touch()
    with pytest.raises(IncompleteFileError, match=r"row 2: runs/red/4\.npz: it is empty"):
        ingest(home, write_manifest(runs, "r1,runs/red,808"), 1)


@pytest.mark.parametrize(
    ("heading", "units", "value"),
    [
        ("wavelength_nm", ",,nm", 808),
        ("wavelength", "-,-,[µm]", 0.808),
        ("Wavelength", "ID,path,(nm)", 808),
        ("wavelength", ",,Nanometers", 808),
        ("energy", ",,keV", 1.239842 / 808),
    ],
)
def test_a_row_of_units_is_heeded(lab, heading, units, value):
    listing = read_manifest(
        write_manifest(lab, units, f"r1,a.npz,{value}", header=f"resonator,file,{heading}")
    )
    assert not listing.problems
    assert [entry.request.lines_ev for entry in listing.entries] == [(pytest.approx(1239.842 / 808),)]


@pytest.mark.parametrize(
    ("unit", "why"),
    [("µm", "its heading has another"), ("eV", "not one of nm"), ("furlongs", "not one of nm")],
)
def test_a_unit_that_contradicts_its_heading_is_refused(lab, unit, why):
    with pytest.raises(InputError, match=why):
        read_manifest(write_manifest(lab, f",,{unit}", "r1,a.npz,808"))


@pytest.mark.parametrize(
    "write",
    [
        write_plain,
        files.write_npy,
        files.write_hdf5,
        files.write_zarr,
        lambda path, traces: files.write_ljh(path, traces[..., 0]),
        lambda path, traces: files.write_sron(path, stream([]) / 4000),
    ],
)
def test_a_pulse_file_is_told_that_it_needs_a_manifest(home, lab, write):
    example = "    resonator,file,wavelength_nm\n    my-resonator,one,808\n"
    with pytest.raises(InputError, match=f"Give a manifest.*\n\n{example}"):
        ingest(home, write(lab / "one", pulses()), 1)


def test_a_manifest_of_missing_files_is_not_read_to_its_end(home, lab, monkeypatch):
    monkeypatch.setattr(limits, "PROBLEMS", 20)
    with pytest.raises(
        IncompleteFileError, match=r"20 problems.*no further than row 21\.\n.*0\.npz: there is no"
    ):
        ingest(home, write_manifest(lab, *(f"r,{n}.npz,808" for n in range(100))), 1)
