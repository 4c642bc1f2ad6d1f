"""Files written as each lab's own software writes them, and ways to see what an ingest made of them."""

import hashlib
import shutil
import struct
import tempfile
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import zarr
from sqlalchemy import select
from venom_fleet import Home
from venom_fleet.fleet.catalog.base import Base
from venom_fleet.fleet.catalog.detectors import find_cooldown, find_resonator
from venom_fleet.fleet.readers.formats import read_file
from venom_fleet.fleet.readers.recording import Request
from venom_fleet.fleet.recalibration.plan import training_runs
from venom_fleet.fleet.store.loading import load_pulses

IQ16 = np.dtype([("I", np.float16), ("Q", np.float16)])


def pulses(count=6, samples=64, seed=0, height=900.0, trigger=None, decay=12):
    """int16 (count, samples, 2): an exponential on white noise of 10 counts."""
    after = np.arange(samples) - (samples // 2 if trigger is None else trigger)
    shape = np.exp(-after.clip(0) / decay) * (after >= 0)
    signal = np.einsum("n,t,s->nts", np.broadcast_to(height, count), shape, [0.8, -0.6])
    noise = np.random.default_rng(seed).normal(0, 10, (count, samples, 2))
    return (signal + noise + [3000, -2000]).round().astype(np.int16)


def stream(onsets, length=20_000, seed=0, height=900.0, decay=20):
    """int16 (length, 2), with a pulse at each onset."""
    impulses = np.zeros(length)
    impulses[np.asarray(onsets, int)] = height
    signal = np.convolve(impulses, np.exp(-np.arange(12 * decay) / decay))[:length]
    noise = np.random.default_rng(seed).normal(0, 10, (length, 2))
    return (np.outer(signal, [0.8, -0.6]) + noise + [3000, -2000]).round().astype(np.int16)


def as_complex(iq):
    return iq[..., 0] + 1j * iq[..., 1]


def as_iq16(iq):
    return np.ascontiguousarray(iq, np.float16).view(IQ16)[..., 0]


def write_plain(path, traces, sample_rate_hz=1e6, **others):
    with path.open("wb") as file:
        np.savez(file, traces=traces, sample_rate_hz=sample_rate_hz, **others)
    return path


def write_npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)
    return path


def write_hdf5(path, traces, **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("traces", data=traces, compression="gzip")
        file.attrs.update({"sample_rate_hz": 1e6} | attributes)
    return path


def write_zarr(path, traces, zarr_format=3, **attributes):
    group = zarr.create_group(path, zarr_format=zarr_format, attributes={"sample_rate_hz": 1e6} | attributes)
    group.create_array("traces", data=traces, chunks=(max(1, len(traces) // 2), *traces.shape[1:]))
    return path


def write_analogreadout(path, volts, layout="inline", tones_ghz=(4.1, 4.3), **parameters):
    """`volts` is (channels, records, samples, 2)."""
    parameters = {"sample_rate": np.float64(0.8), "n_pulses": 9999, "laser": [1, 0, 0, 0, 0]} | parameters
    thermometer = {"channel": 1, "temperature": (np.float64(0.1), np.float64(0.001))}
    metadata = {
        "parameters": parameters,
        "file_name": path.name,
        "20200715_120000": {"thermometer": thermometer},
    }
    records = as_complex(volts) if layout == "complex" else as_iq16(volts)
    if layout == "side-car":
        records = rf"C:\Data\2020\{write_npy(path.with_suffix('.npy'), records).name}"
    np.savez(path, pulses=records, freqs=np.array(tones_ghz[: len(volts)]), metadata=metadata)
    return path


def write_analogreadout_noise(path, volts, tones_ghz=(4.1, 4.3)):
    """`volts` is (channels, integrations, samples, 2). A second tone, off resonance, holds ones."""
    noise = as_iq16(np.stack([volts, np.ones_like(volts)], axis=1))
    tones = np.add.outer(tones_ghz[: len(volts)], [0, 0.002])
    np.savez(path, noise=noise, freqs=tones, metadata={"parameters": {"sample_rate": 0.8}})
    return path


def write_analogreadout_2018(path, volts, **meta):
    np.savez(path, I_traces=volts[..., 0], Q_traces=volts[..., 1], meta={"frequency": 4.1} | meta)
    return path


def write_stamps(path, traces, slots=0, unfilled=3):
    """`traces` is (events, 127, 2). A junk event goes before them, and unfilled ones after."""
    events = np.zeros((1 + len(traces) + unfilled, 128, 2), np.int16)
    events[0] = 77
    events[0, 0, 0] = 0
    events[1 : 1 + len(traces), 0, 0], events[1 : 1 + len(traces), 1:] = slots, traces
    events[1 + len(traces) :, 0, 0] = -1
    return write_npy(path, events)


def write_capture(path, samples, column=0, channels=16):
    """One channel's stream among channels of noise."""
    rng = np.random.default_rng(1)
    capture = rng.integers(-20, 20, (len(samples), channels, *samples.shape[1:]), np.int16)
    capture += rng.integers(-9000, 9000, capture.shape[1:], np.int16)
    capture[:, column] = samples
    return write_npy(path, capture)


def write_sron(path, samples, step_s=1e-6):
    samples.astype(">f8").tofile(path)
    lines = [
        r"D:\Données\KID1.bin",
        "resonance Frequency in GHz :7.653638",
        f"sample dt in sec. :{step_s:.8f}",
    ]
    path.with_name(f"{path.stem}_info.dat").write_bytes("\r\n".join([*lines, ""]).encode("cp1252"))
    return path


def write_ljh(
    path,
    traces,
    version="2.2.1",
    newline="\n",
    software="DASTARD 0.3",
    presamples=32,
    step_s=1e-6,
    times_us=None,
):
    """`traces` is (records, samples). Without times, their bytes are line feeds, to mislead a reader."""
    lines = [
        "#LJH Memorial File Format",
        f"Save File Format Version: {version}",
        f"Software Version: {software}",
        "Digitized Word Size In Bytes: 2",
        "Description: cold: yes",
        "#End of description",
        f"Presamples: {presamples}",
        f"Total Samples: {traces.shape[1]}",
        f"Timebase: {step_s:e}",
        "Timestamp offset (s): 1700000000.5",
        "#End of Header",
        "",
    ]
    new = version.startswith("2.2")
    stamps = [b"\n" * (16 if new else 6)] * len(traces)
    if times_us is not None and new:
        stamps = [struct.pack("<qq", 0, 1_700_000_000_500_000 + us) for us in times_us]
    elif times_us is not None:
        stamps = [struct.pack("<BBI", us % 1000 // 4, 0, us // 1000 % 2**32) for us in times_us]
    records = (stamp + record.astype("<u2").tobytes() for stamp, record in zip(stamps, traces, strict=True))
    path.write_bytes(newline.join(lines).encode() + b"".join(records))
    return path


def write_manifest(folder, *rows, header="resonator,file,wavelength_nm", name="manifest.csv"):
    (folder / name).write_text("\n".join([header, *rows, ""]), encoding="utf-8")
    return folder / name


def read(path, **request):
    """The first recording of a file, and its records."""
    recording = read_file(path, Request(**request))[0]
    return recording, records_of(recording)


def records_of(recording):
    none = np.empty((0, recording.samples, recording.signals), recording.dtype)
    return np.concatenate([none, *recording.blocks()])


@cache
def _empty_home():
    folder = tempfile.TemporaryDirectory()
    Home.open(folder.name).close()
    return folder


def new_home(folder):
    """Copied, which is far quicker than running the migrations again."""
    shutil.copytree(_empty_home().name, folder)
    return Home.open(folder)


def stored_runs(home, resonator, cooldown=1):
    with home.session() as session:
        found = find_cooldown(session, cooldown)
        key = find_resonator(session, found.array, resonator).id
        return tuple(training_runs(session, found, [key])[key].values())


def stored_pulses(home, resonator, cooldown=1):
    return load_pulses(home.pulse_dir, stored_runs(home, resonator, cooldown))


def snapshot(home):
    """Every row of the catalog and every file of the store."""
    with home.session() as session:
        rows = {name: session.execute(select(table)).all() for name, table in Base.metadata.tables.items()}
    files = [path for path in Path(home.pulse_dir).rglob("*") if path.is_file()]
    return rows, {path: hashlib.sha256(path.read_bytes()).digest() for path in files}
