from datetime import UTC, datetime

import h5py
import lab_files as lab
import numpy as np
import pandas as pd
import pytest
from venom_fleet import FleetError, InputError, ingest, status
from venom_fleet.fleet.arguments import checked
from venom_fleet.fleet.recalibration.job import recalibrate

TONE_HZ = 4.1e9
FREQUENCY_HZ = TONE_HZ + np.linspace(-1e6, 1e6, 201)


def swept(far_point):
    x_hz = FREQUENCY_HZ - TONE_HZ
    return far_point * (1 - 0.8 / (1 + 2j * x_hz / 2e5)) * np.exp(-2j * np.pi * 40e-9 * x_hz)


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lab.write_plain(tmp_path / "a.npz", lab.pulses())
    with lab.new_home(tmp_path / "home") as opened:
        yield opened


def sweep_row(file, **more):
    return {"resonator": "r1", "file": file, "kind": "sweep", "frequency_hz": TONE_HZ} | more


def test_the_sweep_nearest_in_time_gives_the_loop(home):
    np.savez("early.npz", sweep=swept(1000), frequency_hz=FREQUENCY_HZ, start_unix_s=1.8e9)
    with h5py.File("late.h5", "w") as file:
        file["sweep"], file["frequency_hz"] = swept(2000j).view(float).reshape(-1, 2), FREQUENCY_HZ
    pulses = {"resonator": "r1", "file": "a.npz", "wavelength_nm": 808, "start_unix_s": 1.8e9 + 9000}
    rows = [pulses, sweep_row("early.npz"), sweep_row("late.h5", start_unix_s=1.8e9 + 10_000)]
    assert ingest(home, pd.DataFrame(rows), 1).added == 3
    assert lab.stored_pulses(home, "r1").loop.far_point == pytest.approx(2000j, abs=2)


def test_a_new_sweep_replaces_an_undated_one(home):
    ingest(home, pd.DataFrame([{"resonator": "r1", "file": "a.npz", "wavelength_nm": 808}]), 1)
    for far_point in (1000, 500j, -300):
        np.savez("sweep.npz", sweep=swept(far_point), frequency_hz=FREQUENCY_HZ)
        ingest(home, pd.DataFrame([sweep_row("sweep.npz")]), 1)
        assert lab.stored_pulses(home, "r1").loop.far_point == pytest.approx(far_point, abs=1)


@pytest.mark.parametrize(
    ("arrays", "note"),
    [
        ({"sweep": np.ones(201, complex)}, "shows no clear resonance"),
        ({"frequency_hz": FREQUENCY_HZ / 1e9}, "of 4.099 to 4.101 Hz, misses the tone"),
    ],
)
def test_a_sweep_without_the_resonance_is_passed_over(home, arrays, note):
    np.savez("sweep.npz", **{"sweep": swept(1), "frequency_hz": FREQUENCY_HZ} | arrays)
    report = ingest(home, pd.DataFrame([sweep_row("sweep.npz")]), 1)
    assert report.added == 0 and note in report.notes[0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (sweep_row("a.npz"), "row 0: a.npz: its kind is sweep, but it has no array named 'sweep'"),
        (sweep_row("real.npz"), "Give a complex sample, or I and Q, for each frequency"),
        (sweep_row("sweep.npz", frequency_hz=None), "a sweep needs the tone"),
    ],
)
def test_a_bad_sweep_is_refused(home, row, message):
    np.savez("sweep.npz", sweep=swept(1), frequency_hz=FREQUENCY_HZ)
    np.savez("real.npz", sweep=abs(swept(1)), frequency_hz=FREQUENCY_HZ)
    with pytest.raises(InputError, match=message):
        ingest(home, pd.DataFrame([row]), 1)


def test_a_data_frame_is_read_as_it_is_meant(home, tmp_path):
    dusk = datetime(2027, 1, 15, 18, tzinfo=UTC)
    frame = pd.DataFrame(
        {
            "file": [tmp_path / "a.npz"] * 2,
            "wavelength_nm": [np.float32(808.125), None],
            "start_unix_s": dusk,
        },
        pd.Index([10000.0, 7.0], name="resonator"),
    )
    runs = ingest(home, frame, 1).runs
    assert [(run.resonator, run.lines_ev) for run in runs] == [("10000", (1239.842 / 808.125,)), ("7", ())]
    assert set(lab.stored_pulses(home, "7").taken_unix_s) == {dusk.timestamp()}
    with pytest.raises(InputError, match="The DataFrame: it has no column named resonator"):
        ingest(home, frame.reset_index(drop=True), 1)


def test_a_dead_pixels_empty_runs_are_each_new(home):
    rows = [{"resonator": "dead", "file": f"{nm}.npz", "wavelength_nm": nm} for nm in (808, 920, 980)]
    for row in rows:
        lab.write_plain(home.path.parent / row["file"], lab.pulses()[:0])
    assert [ingest(home, pd.DataFrame(rows), 1).already_stored for _ in range(2)] == [0, 3]
    assert status(home).resonators[0].pulses == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda home: checked(recalibrate)(None), r"recalibrate\(\): home is None, but must be a Home"),
        (lambda home: checked(recalibrate)(home, "1"), "cooldown is of type str, but must be a whole number"),
        (
            lambda home: checked(recalibrate)(home, recipe={}),
            "recipe is of type dict, but must be a Recipe or a path",
        ),
        (
            lambda home: checked(ingest)(home, [{}], 1),
            "source is of type list, but must be a path or a DataFrame",
        ),
        (lambda home: type(home).open(3), "path is of type int, but must be a path or None"),
    ],
)
def test_an_argument_of_the_wrong_type_is_named(home, call, message):
    with pytest.raises(FleetError, match=message):
        call(home)
