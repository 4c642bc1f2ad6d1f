import hashlib
import json
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import tiny_array
from eventful_array import change_resonator
from lab_files import write_npy
from sky_files import (
    ARRIVAL_S,
    DURATION_S,
    ENERGY_EV,
    MARGINS_S,
    START_UNIX_S,
    resonator,
    samples,
    write_manifest,
    write_stream,
)
from tiny_array import DEAD, LIVE, cli
from venom_fleet import FleetError, export, ingest, observe, predict, recalibrate
from venom_fleet.fleet.cluster.runner import Cluster, OwnProcess
from venom_fleet.fleet.observing import job, parts, tables
from venom_fleet.fleet.readers import arrays, channels, limits

A, B, C, D = LIVE
MEASURED = ["time_s", "energy_ev", "sigma_ev", "flag"]


def photons(home, manifest, out, **options):
    observe(home, manifest, 1, out, **options)
    return pd.read_parquet(out).astype({"resonator": str, "file": str})


@pytest.mark.parametrize("estimator", ["venom", "optimal-filter"])
def test_every_photon_is_listed_at_its_time_and_energy(home, sky, out, estimator, monkeypatch):
    monkeypatch.setattr(Cluster, "start", None)  # A small job must not need it.
    change_resonator(home, B, pixel_x=3.0, pixel_y=7.0, beam_flag=0)
    table = photons(home, sky, out, estimator=estimator)
    assert table.resonator.unique().tolist() == LIVE
    for _, own in table.groupby("resonator"):
        np.testing.assert_allclose(own.time_s, ARRIVAL_S, atol=3e-6)
        assert abs(np.mean(own.energy_ev / ENERGY_EV) - 1) < 0.04
        assert (own.flag == 0).mean() > 0.85
    placed = table.dropna(subset="pixel_x")
    assert set(zip(placed.resonator, placed.pixel_x, placed.pixel_y, strict=True)) == {(B, 3, 7)}
    assert table.record.isna().all()
    assert list(out.parent.iterdir()) == [out]


def test_the_command_writes_the_same_rows_as_csv_and_names_the_flagged(home, sky, out):
    done = cli(home, "observe", sky, "--cooldown", 1, "--out", out.with_suffix(".csv"))
    assert done.exit_code == 0, done.output
    assert f"Resonator {DEAD}: flagged as " in done.stdout
    text = pd.read_csv(out.with_suffix(".csv"), dtype={"resonator": str})
    columns = ["resonator", *MEASURED]
    pd.testing.assert_frame_equal(
        text[columns], photons(home, sky, out)[columns], check_dtype=False, rtol=1e-13, atol=0
    )


def test_records_have_the_energies_of_predict_and_keep_their_stamps(home, tmp_path, out):
    traces = resonator(A).records(np.linspace(1.0, 1.5, 40), samples=400).traces
    stamps_s = np.arange(40) * 0.01
    late = np.roll(traces, 9, axis=1).astype(float)
    late[5, 200] = np.nan
    np.savez(tmp_path / "stamped.npz", traces=late, time_s=stamps_s, start_unix_s=START_UNIX_S + 2)
    np.savez(tmp_path / "bare.npz", traces=traces)
    write_stream(tmp_path / "earliest.npz", samples(DEAD))
    manifest = write_manifest(tmp_path, (A, "bare.npz"), (A, "stamped.npz"), (DEAD, "earliest.npz"))
    result = observe(home, manifest, 1, out)
    table = pd.read_parquet(out)
    bare, stamped = (table[table.file == name] for name in ("bare.npz", "stamped.npz"))
    expected = pd.DataFrame(predict(home, tmp_path / "bare.npz", A))
    np.testing.assert_array_equal(bare[expected.columns], expected)
    assert bare.time_s.isna().all()
    assert bare.record.tolist() == stamped.record.tolist() == list(range(40))
    np.testing.assert_allclose(stamped.time_s, 2 + stamps_s)
    np.testing.assert_allclose(stamped.energy_ev, expected.energy_ev.mask(expected.index == 5), rtol=0.02)
    assert any("+9 samples" in note for note in result.notes)


def test_neither_workers_nor_blocks_nor_an_image_change_a_row(
    home, sky, out, cluster, monkeypatch, unfollowed
):
    usual = photons(home, sky, out)
    export(home, 1, out.with_name("image"))
    by_image = photons(None, sky, out, image=out.with_name("image"))
    np.testing.assert_allclose(by_image.energy_ev, usual.energy_ev, rtol=0.02)
    with unfollowed():
        pd.testing.assert_frame_equal(by_image, photons(home, sky, out), check_exact=True)
    with monkeypatch.context() as small:
        small.setattr(limits, "BLOCK_BYTES", 4 * 1237)
        for module, name in ((parts, "_HELD_BYTES"), (parts, "_ROWS_AT_ONCE"), (tables, "_GROUP_ROWS")):
            small.setattr(module, name, 7)
        pd.testing.assert_frame_equal(photons(home, sky, out), usual, check_exact=True)
    monkeypatch.setattr(job, "SMALL_JOB_BYTES", 0)
    monkeypatch.setattr(job, "OwnProcess", None)  # which only a job without Ray calls
    shared = photons(tiny_array.with_settings(home, workers=2), sky, out)
    pd.testing.assert_frame_equal(shared, usual, check_exact=True)


def test_a_capture_of_many_channels_is_read_once(home, sky, out, monkeypatch):
    capture = np.zeros((len(samples(A)), 16, 2), np.int16) + samples(DEAD)[:, None]
    for column, name in enumerate(LIVE):
        capture[:, 3 * column] = samples(name)
    write_npy(sky.with_name("capture.npy"), capture)
    separate, read, read_rows = photons(home, sky, out), [], arrays.read_rows

    def counted(*arguments):
        for rows in read_rows(*arguments):
            read.append(rows.nbytes)
            yield rows

    monkeypatch.setattr(arrays, "read_rows", counted)
    monkeypatch.setattr(limits, "BLOCK_BYTES", 2**16)
    monkeypatch.setattr(channels, "_GATHERED_BYTES", 2**17)
    rows = [(name, "capture.npy", 3 * column) for column, name in enumerate(LIVE)]
    together = photons(home, write_manifest(sky.parent, *rows, more=["channel"]), out)
    pd.testing.assert_frame_equal(together[MEASURED], separate[MEASURED])
    assert capture.nbytes <= sum(read) < 1.2 * capture.nbytes
    [recorded] = provenance(out)["inputs"]
    assert recorded["sha256"] == {"capture.npy": sha256(sky.with_name("capture.npy"))}


def test_a_capture_that_is_divided_among_tasks_gives_the_same_file(home, sky, out, monkeypatch):
    write_npy(sky.with_name("capture.npy"), np.stack([samples(name) for name in (A, DEAD, B, C, D)], axis=1))
    rows = [(name, "capture.npy", column) for column, name in enumerate((A, DEAD, B, C, D))]
    manifest, tasks, measure_file = write_manifest(sky.parent, *rows, more=["channel"]), [], job.measure_file
    observe(home, manifest, 1, out)
    whole = out.read_bytes()
    monkeypatch.setattr(job, "SMALL_JOB_BYTES", 0)
    monkeypatch.setattr(Cluster, "start", lambda settings: nullcontext(OwnProcess(settings)))
    monkeypatch.setattr(job, "measure_file", lambda task: tasks.append(task) or measure_file(task))
    observe(tiny_array.with_settings(home, workers=2), manifest, 1, out)
    assert sorted([request.channel for request in task.requests] for task in tasks) == [[0, 1, 2], [3, 4]]
    assert out.read_bytes() == whole


def test_files_follow_each_other_on_one_clock(home, tmp_path, out):
    write_stream(tmp_path / "a.npz", samples(A), start_unix_s=START_UNIX_S + 10)
    write_stream(tmp_path / "b.npz", samples(A), start_unix_s=None)
    rows = (A, "a.npz", ""), (A, "b.npz", START_UNIX_S), (A, "a.npz", "")
    result = observe(home, write_manifest(tmp_path, *rows, more=["start_unix_s"]), 1, out)
    np.testing.assert_allclose(pd.read_parquet(out).time_s, [*ARRIVAL_S, *ARRIVAL_S + 10], atol=3e-6)
    assert (result.start_unix_s, result.duration_s) == (START_UNIX_S, 10 + DURATION_S)
    assert result.resonators[0].exposure_s == pytest.approx(2 * (DURATION_S - MARGINS_S), abs=5e-5)
    assert result.notes == [
        "Rows that repeat another are left out: 1, such as sky.csv, row 4.",
        f"Resonator {A}: files with different starts hold the same samples: a.npz repeats b.npz.",
    ]


def provenance(file):
    return json.loads(pyarrow.parquet.read_schema(file).metadata[b"venom_fleet"])


def sha256(file):
    return hashlib.sha256(file.read_bytes()).hexdigest()


def test_a_result_is_reproduced_after_a_retraining(home, sky, out, tiny_recipe, tmp_path):
    before, table = photons(home, sky, out), out.with_suffix(".h5")
    observe(home, sky, 1, table)
    recorded = provenance(out)
    assert {each["id"]: each["model_version"] for each in recorded["resonators"]} == {
        DEAD: None
    } | dict.fromkeys(LIVE, 1)
    assert [each["sha256"] for each in recorded["inputs"]] == [
        {f"{name}.npz": sha256(sky.with_name(f"{name}.npz"))} for name in LIVE
    ]
    ingest(home, tiny_array.some_runs(tmp_path / "more", [A], night=1), 1)
    recalibrate(home, 1, recipe=tiny_recipe, replace=True, resonators=[A])
    again = out.with_name("again.parquet")
    assert set(before.resonator[photons(home, sky, again).energy_ev != before.energy_ev]) == {A}
    for earlier in (out, table):
        pd.testing.assert_frame_equal(
            photons(home, sky, again, models_from=earlier), before, check_exact=True
        )
    with pytest.raises(FleetError, match="records no models"):
        observe(home, sky, 1, again, models_from=sky)
