"""One simulated resonator, written in each pulse format.

Training turns any change of the samples, however small, into a change as large as that of another seed. The
optimal filter of the same calibration has no such randomness, and so shows what a format itself loses.
"""

from functools import cache

import lab_files as lab
import numpy as np
import pytest
from venom_fleet import ingest
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.labelling.trigger import find_steps, quiet_starts, step_width
from venom_fleet.model.outcome import Flagged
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
    """What a calibration's network and its optimal filter make of photons that they have not seen."""
    result, fresh = calibrate(pulses, RECIPE), records(FRESH_EV, 99, *layout) * unit
    assert not isinstance(result, Flagged), result
    return np.array([result.estimator.predict(fresh).energy_ev, result.optimal_filter.predict(fresh)[0]])


def without_files(runs, layout, noise=None):
    lines, run = np.repeat(LINES_EV, PER_LINE), np.repeat(range(len(LINES_EV)), PER_LINE)
    return fresh_energies(Pulses(np.concatenate(runs), lines, run, RATE_HZ, layout[1], noise=noise), layout)


@cache
def triggered(layout, dtype=None):
    runs = [records(np.full(PER_LINE, line), seed, *layout) for seed, line in enumerate(LINES_EV)]
    return runs, without_files(
        [run.astype(dtype).astype(np.float32) if dtype else run for run in runs], layout
    )


@cache
def continuous():
    """The streams, the energies after triggering them in memory, and after cutting at the true arrivals."""
    triggers = 600 * np.arange(1, PER_LINE + 1)
    arrivals_s = (triggers - np.random.default_rng(0).uniform(0.5, 1.5, PER_LINE)) / RATE_HZ
    duration_s = (triggers[-1] + 600) / RATE_HZ
    streams = [RESONATOR.stream(duration_s, arrivals_s, line, n).samples for n, line in enumerate(LINES_EV)]
    onsets = [find_steps([stream], step_width(RATE_HZ))[0] for stream in streams]
    quiet = [quiet_starts(found, len(streams[0]), 256, 256, 10_000) + 128 for found in onsets]

    def cut(middles):
        return [s[at[:, np.newaxis] + np.arange(-128, 128)] for s, at in zip(streams, middles, strict=True)]

    in_memory_ev = without_files(cut(onsets), (256, 128, 2), np.concatenate(cut(quiet)))
    return streams, in_memory_ev, without_files(cut([triggers] * len(streams)), (256, 128, 2))


def through_files(home, folder, suffix, write, runs, layout, unit=1):
    rows = []
    for n, (line, run) in enumerate(zip(LINES_EV, runs, strict=True)):
        write(folder / f"{n}{suffix}", run)
        rows.append(f"r,{n}{suffix},{line!r},{RATE_HZ},{layout[1]},0,{layout[0]}")
    ingest(home, lab.write_manifest(folder, *rows, header=HEADER), 1)
    pulses = lab.stored_pulses(home, "r")
    assert len(pulses) == PER_LINE * len(LINES_EV)
    return fresh_energies(pulses, layout, unit)


def rms_mev(values):
    return 1e3 * np.sqrt(np.mean(values**2, axis=-1))


@pytest.mark.parametrize("format", FORMATS)
def test_triggered_records(home, tmp_path, format):
    suffix, *layout, unit, write = FORMATS[format]
    runs, expected_ev = triggered(tuple(layout))
    found_ev = through_files(home, tmp_path, suffix, write, runs, layout, unit)
    network_mev, filter_mev = rms_mev(found_ev - expected_ev)
    print(f"{format}: the network differs by {network_mev:.3f} meV, and the filter by {filter_mev:.3f}")
    assert filter_mev < 0.1
    if format in ("analogreadout inline", "analogreadout side-car"):
        _, expected_ev = triggered(tuple(layout), np.float16)
    assert rms_mev(found_ev - expected_ev).max() < 0.01


STREAMS = {
    "gen3 capture": (".npy", lambda path, iq: lab.write_capture(path, iq, channels=8)),
    "gen3 stream": (".npz", lambda path, iq: np.savez(path, iq_data=lab.as_complex(iq))),
    "sron": (".bin", lab.write_sron),
}


@pytest.mark.parametrize("format", STREAMS)
def test_continuous_data(home, tmp_path, format):
    streams, in_memory_ev, ideal_ev = continuous()
    found_ev = through_files(home, tmp_path, *STREAMS[format], streams, (256, 128, 2))
    network_mev, filter_mev = rms_mev(found_ev - in_memory_ev)
    scatter_mev, ideal_mev = rms_mev(found_ev - FRESH_EV)[0], rms_mev(ideal_ev - FRESH_EV)[0]
    print(f"{format}: the network differs by {network_mev:.3f} meV, and the filter by {filter_mev:.3f}")
    print(f"  its error is {scatter_mev:.1f} meV, and {ideal_mev:.1f} meV with a perfect trigger")
    assert filter_mev < 0.1
    assert scatter_mev < 1.03 * ideal_mev
