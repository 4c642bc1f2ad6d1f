"""Measured pulses, from the files that the labs wrote."""

import numpy as np
import pytest
from lab_files import stored_pulses, stored_runs, write_manifest
from venom_fleet import ingest
from venom_fleet.model.calibration.calibrate import Calibrated, calibrate
from venom_fleet.model.labelling.assignment import label_heights
from venom_fleet.model.labelling.heights import HeightFilters
from venom_fleet.model.outcome import Reason
from venom_fleet.model.recipe import FAST

NIST_LINES = "277.0 392.4 524.9 705.0 851.5 929.7"


def test_raw_ljh_files_and_six_energies_are_enough(home, real_data, tmp_path):
    """The supplied labels are model-made too, by another method."""
    folder = real_data / "nist-tes"
    rows = (
        f"chan1,{folder}/20240405_run0001_chan1.ljh,pulses,{NIST_LINES}",
        f"chan1,{folder}/20240405_run0000_chan1.ljh,noise,",
    )
    ingest(home, write_manifest(tmp_path, *rows, header="resonator,file,kind,energy_ev"), 1)
    pulses, supplied = stored_pulses(home, "chan1"), np.load(folder / "chan1_pulses.npz")
    assert stored_runs(home, "chan1")[0].labels == "inferred"
    np.testing.assert_array_equal(pulses.traces[..., 0], supplied["traces"])

    both = np.isfinite(pulses.energy_ev) & np.isfinite(supplied["energy_ev"])
    agreeing = np.isclose(pulses.energy_ev[both], supplied["energy_ev"][both], atol=0.1)
    print(f"{agreeing.sum()} of {both.sum()} agree")
    assert both.sum() >= 200
    assert agreeing.mean() >= 0.95

    recipe = FAST.with_settings({"training": {"pulses": 30_000, "escalate": False}})
    result = calibrate(pulses, recipe)
    assert isinstance(result, Calibrated)
    held_out = pulses.split(recipe.validation_fraction)[1]
    error_ev = np.abs(result.estimator.predict(held_out.traces).energy_ev - held_out.energy_ev)
    print(f"median error {np.median(error_ev):.2f} eV on {len(held_out)} held-out pulses")
    assert np.median(error_ev) < 6


def test_the_plain_copy_of_the_nist_run_ingests(home, real_data):
    runs = ingest(home, real_data / "nist-tes" / "manifest.csv", 12).runs
    assert [(run.kind, run.records, run.labelled) for run in runs] == [
        ("pulses", 279, 218),
        ("noise", 438, 0),
    ]


def test_an_ljh_2_1_file_has_its_pulses_where_its_header_says(home, real_data, tmp_path):
    ingest(home, write_manifest(tmp_path, f"old,{real_data}/nist-tes/regress_chan1.ljh,"), 1)
    pulses = stored_pulses(home, "old")
    assert pulses.traces.shape == (300, 1024, 1)
    mean = np.median(pulses.traces[..., 0], axis=0)
    onset = np.argmax(np.abs(mean - mean[0]) > 0.05 * np.ptp(mean))
    assert onset == pytest.approx(pulses.trigger_index, abs=3)


def test_sron_streams_give_their_pulses_and_are_flagged_for_one_line(home, real_data, tmp_path):
    [on], [off] = ((real_data / "sron-mkid" / state).glob("*.bin") for state in ("laser_on", "laser_off"))
    report = ingest(home, write_manifest(tmp_path, f"on,{on},1545", f"off,{off},1545"), 1)
    found = {run.resonator: run.records for run in report.runs if run.kind == "pulses"}
    assert 15 <= found["on"] <= 22
    assert found["off"] == 2
    verdict = calibrate(stored_pulses(home, "on"), FAST)
    assert verdict.reason is Reason.ONE_LINE
    assert "second line" in verdict.reason.advice


def test_faint_infrared_pulses_are_found(home, real_data, tmp_path):
    [file] = (real_data / "sron-mkid" / "infrared").glob("*.bin")
    run = ingest(home, write_manifest(tmp_path, f"ir,{file},18500"), 1).runs[0]
    assert (run.records, run.samples) == (9, 2048)


def test_a_late_spectrum_with_satellites_and_a_seventh_line_is_labelled(real_data):
    """Records rebuilt from five measured coefficients each, and real noise."""
    events = np.load(real_data / "nist-events" / "events.npz")
    traces = (events["late"] @ events["basis"].T).astype(np.float32)
    traces += events["noise"][np.arange(len(traces)) % len(events["noise"])]
    heights = HeightFilters.fit(traces[::4, :, np.newaxis], None).heights(traces[..., np.newaxis])
    lines_ev = [float(line) for line in NIST_LINES.split()]
    labels = label_heights(heights, lines_ev).energy_ev
    medians = [np.median(heights[labels == line, 0]) for line in lines_ev]
    np.testing.assert_allclose(medians, [0.509, 0.695, 0.889, 1.1112, 1.2468, 1.3042], atol=0.002)
