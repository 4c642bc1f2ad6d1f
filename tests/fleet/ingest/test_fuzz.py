"""Cut and damaged files give a message or a result, and never a crash or a partial ingest.

VENOM_FLEET_FUZZ sets the number of damaged copies of each file.
"""

import os
import zipfile

import lab_files as lab
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat
from venom_fleet import InputError, ingest
from venom_fleet.fleet.ingest.checking import examine_all
from venom_fleet.fleet.readers.lists import read_beam_maps, read_frequency_lists
from venom_fleet.fleet.readers.manifest import Entry, read_manifest
from venom_fleet.fleet.readers.recording import Request
from venom_fleet.fleet.tracking.tones import read_overrides

COPIES = int(os.environ.get("VENOM_FLEET_FUZZ", "40"))
TRACES = lab.pulses(4, 80)
VOLTS = np.stack([TRACES, TRACES[::-1]]) / 2**14
WORDS = [
    b"-1",
    b"0",
    b"9" * 12,
    b"1e999",
    b"nan",
    b"\0",
    b"\n",
    b'"',
    b",",
    b"(",
    b"#",
    b"\xff\xff\xff\x7f",
    b"\xc2\xb2",
]


def damaged(content, rng):
    """Headers are at the start, and an archive's directory at the end."""
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at = int(rng.choice([rng.integers(400), len(content) - rng.integers(400), rng.integers(1 << 30)]))
        at %= max(len(content), 1)
        word = WORDS[rng.integers(len(WORDS))]
        match rng.integers(6):
            case 0:
                del content[at:]
            case 1:
                del content[at : at + rng.integers(1, 9)]
            case 2:
                content[at:at] = word
            case 3:
                content[at : at + len(word)] = word
            case _:
                content[at : at + 1] = rng.bytes(1)
    return bytes(content)


def damaged_copies(file, count=COPIES):
    """Rewrites `file` at each step. Half of an archive's copies keep valid CRCs, to reach its members."""
    whole, members = file.read_bytes(), {}
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
    for seed in range(count):
        rng = np.random.default_rng(seed)
        if members and seed % 2:
            victim = rng.choice(list(members))
            with zipfile.ZipFile(file, "w") as archive:
                for name, content in members.items():
                    archive.writestr(name, damaged(content, rng) if name == victim else content)
        else:
            file.write_bytes(damaged(whole, rng))
        yield seed


def beside(file, suffix):
    return file.with_name(file.stem + suffix)


def write_matlab(file, compressed):
    run = {"note": "cold", "mask": np.ones(4, bool), "cells": np.array([[1j, "a"]], object)}
    savemat(file, {"run": run | {"traces": lab.as_complex(TRACES)}}, False, do_compression=compressed)
    return file


# Each writes `run.npz`, whatever its format, and returns the file to damage.
PULSE_FILES = {
    "npz": lambda file: lab.write_plain(file, TRACES / 3, trigger_index=40, mask=np.ones(4, bool)),
    "compressed npz": lambda file: np.savez_compressed(file, traces=TRACES) or file,
    "npy": lambda file: lab.write_npy(file, lab.as_complex(TRACES)),
    "zarr": lambda file: lab.write_zarr(file, TRACES) / "traces" / "zarr.json",
    "stream": lambda file: np.savez(file, stream=lab.stream([500], 1200) / 3, start_unix_s=1e9) or file,
    "matlab": lambda file: write_matlab(file, compressed=False),
    "compressed matlab": lambda file: write_matlab(file, compressed=True),
    "gen3 stamps of 2026": lambda file: lab.write_npy(file, lab.as_complex(lab.pulses(4, 128, trigger=6))),
    "analogreadout": lambda file: lab.write_analogreadout(file, VOLTS),
    "analogreadout with a side-car": lambda file: lab.write_analogreadout(file, VOLTS, "side-car"),
    "analogreadout's side-car": lambda file: beside(lab.write_analogreadout(file, VOLTS, "side-car"), ".npy"),
    "analogreadout noise": lambda file: lab.write_analogreadout_noise(file, VOLTS),
    "analogreadout 2018": lambda file: lab.write_analogreadout_2018(file, VOLTS[0]),
    "gen3 stamps": lambda file: lab.write_stamps(file, lab.pulses(4, 127, trigger=8)),
    "gen3 capture": lambda file: lab.write_capture(file, lab.stream([500], 1200), channels=8),
    "gen3 stream": lambda file: np.savez(file, phase_data=lab.stream([500], 1200)[:, 0] / 1e3) or file,
    "ljh": lambda file: lab.write_ljh(file, TRACES[..., 0]),
    "sron": lambda file: lab.write_sron(file, lab.stream([500], 1200)),
    "sron's info": lambda file: beside(lab.write_sron(file, lab.stream([500], 1200)), "_info.dat"),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("format", PULSE_FILES)
def test_pulse_files(tmp_path, format):
    victim = PULSE_FILES[format](file := tmp_path / "run.npz")
    request = Request(channel=0, sample_rate_hz=None if "sron" in format else 1e6)
    entry, refused = Entry("row 2", "r", "run.npz", file, request), 0
    assert next(examine_all([entry])).runs
    for seed in damaged_copies(victim):
        [result] = examine_all([entry])
        if isinstance(result, InputError):
            refused += 1
            assert str(result).startswith("row 2: run.npz: "), seed
            assert len(str(result)) < 400, seed
            continue
        for run in result.runs:
            records = lab.records_of(run.recording)
            assert len(records) == len(run.energy_ev) == len(run.mask), seed
            assert np.isfinite(records).all(), seed
    assert refused


def write_workbook(file):
    book = openpyxl.Workbook()
    for row in (["resonator", "file", "wavelength_nm"], [10042, "a.npz", 808.5]):
        book.active.append(row)
    book.save(file)


MANIFEST = "Runs\nresonator,file,wavelength_nm,channel,frequency_hz\n"
MANIFEST += '007,"ä\\b.npz",808 920 nm,1,4.1e9\n8,c,405.9,,\n'
TONES = "# feedline=1\n" + "".join(f"1000{n} 1 4.{n}e9 nan 50 4.{n}e9 50.5 0.9 0.1\n" for n in range(4))
TABLES = {
    "manifest": (read_manifest, lambda file: file.write_text(MANIFEST, "utf-8")),
    "UTF-16 manifest": (read_manifest, lambda file: file.write_text(MANIFEST, "utf-16")),
    "workbook": (read_manifest, write_workbook),
    "frequency list": (lambda file: read_frequency_lists([file]), lambda file: file.write_text(TONES)),
    "beam map": (
        lambda file: read_beam_maps([file]),
        lambda file: file.write_text("10000 0 1.5 2\n10001 2 0 1\n"),
    ),
    "overrides": (read_overrides, lambda file: file.write_text("id,resonator\n10001,10002\n10003,new\n")),
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables(tmp_path, kind):
    read, write = TABLES[kind]
    write(file := tmp_path / "table.txt")
    assert read(file)
    refused = 0
    for seed in damaged_copies(file):
        try:
            read(file)
        except InputError as error:
            refused += 1
            assert "table.txt" in str(error), seed
    assert refused


def test_a_damaged_file_is_ingested_intact_or_takes_its_neighbours_with_it(home, tmp_path):
    lab.write_plain(tmp_path / "a.npz", lab.pulses())
    file = lab.write_plain(tmp_path / "b.npz", TRACES)
    manifest, whole = lab.write_manifest(tmp_path, "r1,a.npz,808", "r2,b.npz,808"), file.read_bytes()
    before = lab.snapshot(home)
    for seed in range(12):
        file.write_bytes(damaged(whole, np.random.default_rng(seed)))
        try:
            ingest(home, manifest, seed)
        except InputError:
            assert lab.snapshot(home) == before
        else:
            np.testing.assert_array_equal(lab.stored_pulses(home, "r2", seed).traces, TRACES)
            before = lab.snapshot(home)
