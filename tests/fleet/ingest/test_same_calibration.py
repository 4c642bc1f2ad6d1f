"""One simulated resonator, written in each pulse format."""

from functools import cache

import lab_files as lab
import numpy as np
import pytest
from venom_fleet import ingest
from venom_fleet.model.calibration import calibrate
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PTSI, SimulatedArray

RESONATOR = SimulatedArray(PTSI).resonator(0, cooldown=1)
RATE_HZ, LINES_EV, PER_LINE = PTSI.sample_rate_hz, [float(line) for line in PTSI.lines_ev[::2]], 100
RECIPE = FAST.with_settings({"training": {"pulses": 8000, "escalate": False}})
HEADER = "resonator,file,energy_ev,sample_rate_hz,trigger_index,channel,record_samples"
FRESH_EV = np.linspace(LINES_EV[0], LINES_EV[-1], 300)
VOLTS = 2.0**-14  # a count

# Format -> file suffix, samples, trigger index, signals, the unit of its samples, and its writer.
FORMATS = {
    "npy": (".npy", 256, 128, 2, 1, lab.write_npy),
    "complex npz": (".npz", 256, 128, 2, 1, lambda path, iq: lab.write_plain(path, lab.as_complex(iq))),
    "hdf5": (".h5", 256, 128, 2, 1, lab.write_hdf5),
    "zarr": (".zarr", 256, 128, 2, 1, lab.write_zarr),
    **{
        f"analogreadout {layout}": (
            *(".npz", 256, 128, 2, VOLTS),
            lambda path, iq, layout=layout: lab.write_analogreadout(path, iq[np.newaxis] * VOLTS, layout),
        )
        for layout in ("inline", "side-car", "complex")
    },
    "analogreadout 2018": (
        *(".npz", 256, 128, 2, VOLTS),
        lambda path, iq: lab.write_analogreadout_2018(path, iq * VOLTS),
    ),
    "gen3 stamps": (".npy", 127, 8, 2, 1, lab.write_stamps),
    "ljh 2.1": (".ljh", 256, 128, 1, 1, lambda path, i: lab.write_ljh(path, i[..., 0], "2.1.0")),
    "ljh 2.2": (".ljh", 256, 128, 1, 1, lambda path, i: lab.write_ljh(path, i[..., 0])),
}


def records(energy_ev, seed, samples, trigger_index, signals):
    traces = RESONATOR.records(energy_ev, seed, samples=samples, trigger_index=trigger_index).traces
    return traces if signals == 2 else (traces[..., 1:].astype(np.int32) + 2**15).astype(np.uint16)


def fresh_energies(pulses, layout, unit=1):
    """What a calibration on `pulses` makes of photons that it has not seen."""
    return calibrate(pulses, RECIPE).estimator.predict(records(FRESH_EV, 99, *layout) * unit).energy_ev


def without_files(runs, layout):
    lines = np.repeat(LINES_EV, PER_LINE)
    return fresh_energies(Pulses(np.concatenate(runs), lines, lines, RATE_HZ, layout[1]), layout)


@cache
def triggered(layout):
    runs = [records(np.full(PER_LINE, line), seed, *layout) for seed, line in enumerate(LINES_EV)]
    return runs, without_files(runs, layout)


@cache
def continuous():
    """The streams, and the energies after cutting them where the photons really arrived."""
    triggers = 600 * np.arange(1, PER_LINE + 1)
    arrivals_s = (triggers - np.random.default_rng(0).uniform(0.5, 1.5, PER_LINE)) / RATE_HZ
    duration_s = (triggers[-1] + 600) / RATE_HZ
    streams = [RESONATOR.stream(duration_s, arrivals_s, line, n).samples for n, line in enumerate(LINES_EV)]
    runs = [stream[triggers[:, np.newaxis] + np.arange(-128, 128)] for stream in streams]
    return streams, without_files(runs, (256, 128, 2))


def through_files(home, folder, suffix, write, runs, layout, unit=1):
    rows = []
    for n, (line, run) in enumerate(zip(LINES_EV, runs, strict=True)):
        write(folder / f"{n}{suffix}", run)
        rows.append(f"r,{n}{suffix},{line!r},{RATE_HZ},{layout[1]},0,{layout[0]}")
    ingest(home, lab.write_manifest(folder, *rows, header=HEADER), 1)
    pulses = lab.stored_pulses(home, "r")
    assert len(pulses) == PER_LINE * len(LINES_EV)
    return fresh_energies(pulses, layout, unit)


def rms(values):
    return float(np.sqrt(np.mean(values**2)))


@pytest.mark.parametrize("format", FORMATS)
def test_triggered_records(home, tmp_path, format):
    suffix, *layout, unit, write = FORMATS[format]
    runs, expected_ev = triggered(tuple(layout))
    difference_ev = rms(through_files(home, tmp_path, suffix, write, runs, layout, unit) - expected_ev)
    scatter_ev = rms(expected_ev - FRESH_EV)
    print(f"{format}: {difference_ev * 1e3:.3f} meV rms, of {scatter_ev * 1e3:.0f} meV")
    # Half floats round the samples. A tenth of the scatter would widen a line by 0.5%.
    rounded = format in ("analogreadout inline", "analogreadout side-car")
    assert difference_ev < (0.1 * scatter_ev if rounded else 1e-5)


STREAMS = {
    "gen3 capture": (".npy", lambda path, iq: lab.write_capture(path, iq, channels=8)),
    "gen3 stream": (".npz", lambda path, iq: np.savez(path, iq_data=lab.as_complex(iq))),
    "sron": (".bin", lab.write_sron),
}


@pytest.mark.parametrize("format", STREAMS)
def test_continuous_data(home, tmp_path, format):
    """The trigger times each pulse itself, and adds noise records. A fifth would widen a line by 2%."""
    streams, expected_ev = continuous()
    found_ev = through_files(home, tmp_path, *STREAMS[format], streams, (256, 128, 2))
    difference_ev, scatter_ev = rms(found_ev - expected_ev), rms(expected_ev - FRESH_EV)
    print(f"{format}: {difference_ev * 1e3:.3f} meV rms, of {scatter_ev * 1e3:.0f} meV")
    assert difference_ev < 0.2 * scatter_ev
    assert rms(found_ev - FRESH_EV) < 1.03 * scatter_ev
