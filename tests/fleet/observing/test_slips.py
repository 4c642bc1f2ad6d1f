"""What a tired person does, and what happens to a long job."""

import errno
import json
import os
import resource
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from eventful_array import add_night, change_resonator
from sky_files import (
    ARRIVAL_S,
    DURATION_S,
    MARGINS_S,
    resonator,
    samples,
    write_manifest,
    write_sky,
    write_stream,
)
from tiny_array import DEAD, LIVE, cli
from venom_fleet import FleetError, mask, observe, predict, recalibrate
from venom_fleet.fleet.observing import job, outputs, parts

A, B, C, D = LIVE


def run(home, manifest, out):
    done = cli(home, "observe", manifest, "--cooldown", 1, "--out", out, "--json")
    result = json.loads(done.stdout)
    return done.exit_code, result["problems"], {each["id"]: each for each in result["resonators"]}


def flip_a_byte(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda file: file.unlink(), "no such file"),
        (lambda file: os.truncate(file, 100_000), "cut short"),
        (flip_a_byte, "damaged"),
        (lambda file: write_stream(file, samples(B), sample_rate_hz=1e6), "sampled at 1,000,000 Hz"),
        (lambda file: write_stream(file, samples(B)[:, 0]), "takes (samples, 2)"),
        (lambda file: write_stream(file, samples(B) * np.nan), "NaN"),
    ],
)
def test_a_bad_file_loses_only_its_own_photons(home, sky, out, spoil, words):
    spoil(sky.with_name(f"{B}.npz"))
    code, [problem], resonators = run(home, sky, out)
    assert (code, resonators[B]["state"]) == (3, "failed")
    assert problem.startswith(f"Resonator {B}: ") and f"{B}.npz" in problem and words in problem
    assert pd.read_parquet(out).resonator.astype(str).value_counts().to_dict() == dict.fromkeys([A, C, D], 48)


@pytest.mark.parametrize(
    ("changed", "cause"),
    [
        (lambda stream: samples(C), "quiescent point|rotated"),
        (lambda stream: stream * 1.3, "the gain has changed"),
        (lambda stream: -stream, "quiescent point|rotated"),
        (lambda stream: stream[:, ::-1], "quiescent point|swapped"),
    ],
)
def test_a_stream_that_is_not_as_calibrated_gives_no_photon_with_flag_0(home, sky, out, changed, cause):
    write_stream(sky.with_name(f"{B}.npz"), changed(samples(B)))
    code, problems, resonators = run(home, sky, out)
    assert (code, resonators[B]["kept"], resonators[B]["mismatched"]) == (3, 0, True)
    assert pd.Series(problems).str.contains(f"Resonator {B}: .*(?:{cause})").tolist() == [True]


@pytest.mark.parametrize("gain", [1, 0.95])
def test_a_changed_attenuator_shows_in_short_files_together(home, tmp_path, out, gain):
    traces = resonator(A).records(np.full(200, 1.2), samples=400).traces
    for number, few in enumerate(np.split(traces * np.float32(gain), 40)):
        np.savez(tmp_path / f"{number:02}.npz", traces=few)
    result = observe(home, write_manifest(tmp_path, (A, "*.npz")), 1, out)
    kept = pd.read_parquet(out).query("flag == 0")
    assert (result.complete, len(kept) > 180) == (True, True)
    assert kept.energy_ev.mean() == pytest.approx(predict(home, traces, A).energy_ev.mean(), rel=0.015)


def test_a_file_of_nothing_but_flagged_photons_is_a_problem(home, tmp_path, out):
    np.savez(tmp_path / "dark.npz", traces=resonator(A).noise(40, samples=400))
    result = observe(home, write_manifest(tmp_path, (A, "dark.npz")), 1, out)
    assert result.problems == [f"Resonator {A}: no photon of a file has flag 0: 40 in dark.npz."]


def test_data_of_another_cooldown_are_told_as_such(home, tmp_path, out):
    result = observe(home, write_sky(tmp_path, LIVE, cooldown=2), 1, out)
    assert result.kept == 0
    assert result.problems[-1].endswith("Are they of cooldown 1?")


def test_masked_stale_and_unknown_resonators_and_bad_rows_are_named(home, sky, out):
    mask(home, [A])
    add_night(home, {B: 0.04})
    sky.write_text(sky.read_text() + f"10099,{C}.npz\n,{C}.npz\n")
    code, problems, resonators = run(home, sky, out)
    states = {name: each["state"] for name, each in resonators.items() if each["state"] != "observed"}
    assert (code, states) == (3, {A: "masked", DEAD: "flagged", "10099": "failed"})
    beginnings = "sky.csv, row 8: ", f"Resonator {B}: the model is stale", "Resonator 10099: not known"
    assert [text.startswith(start) for text, start in zip(problems, beginnings, strict=True)] == [True] * 3
    assert set(pd.read_parquet(out).resonator) == {B, C, D}


def test_a_gap_of_nan_loses_only_the_photons_in_it(home, tmp_path, out):
    stream = samples(A).astype(np.float32)
    stream[41_000:45_000, 1] = np.nan
    write_stream(tmp_path / "gap.npz", stream)
    result = observe(home, write_manifest(tmp_path, (A, "gap.npz")), 1, out)
    np.testing.assert_allclose(pd.read_parquet(out).time_s, np.delete(ARRIVAL_S, [20, 21]), atol=3e-6)
    assert result.resonators[0].exposure_s == pytest.approx(DURATION_S - 0.002 - 2 * MARGINS_S, abs=5e-5)
    assert "4,000 in" in result.notes[0]


def test_odd_names_stay_text_in_csv(home, sky, out):
    names = {A: 'a,"b"', B: "=1+1", C: "../é x"}
    for old, new in names.items():
        change_resonator(home, old, name=new)
    observe(
        home,
        write_manifest(sky.parent, *((new, f"{old}.npz") for old, new in names.items())),
        1,
        out.with_suffix(".csv"),
    )
    assert set(pd.read_csv(out.with_suffix(".csv")).resonator) == {'a,"b"', "'=1+1", "../é x"}


def test_what_cannot_work_is_refused_and_leaves_an_earlier_result_alone(home, sky, out):
    with pytest.raises(FleetError, match=r"must be one of \.csv, \.parquet, \.h5"):
        observe(home, sky, 1, out.with_suffix(".txt"))
    with pytest.raises(FleetError, match="one of the inputs"):
        observe(home, sky, 1, sky)
    observe(home, sky, 1, out)
    earlier = out.read_bytes()
    with pytest.raises(FleetError, match=r"(?s)nothing was written.*--count-rate"):
        observe(home, sky, 1, out, estimator="multi-pulse")
    with parts.parts_folder(out, ()), pytest.raises(FleetError, match="Another `observe`"):
        observe(home, sky, 1, out)
    assert (out.read_bytes(), list(out.parent.iterdir())) == (earlier, [out])


KILLED_WHILE_WRITING = """
import os, signal, sys, venom_fleet
from venom_fleet.fleet.observing import tables
tables._table = lambda *arguments: os.kill(os.getpid(), signal.SIGKILL)
venom_fleet.observe(venom_fleet.Home.open(sys.argv[1]), sys.argv[2], 1, sys.argv[3])
"""


def test_a_killed_run_resumes_but_for_what_has_changed(home, sky, out, tiny_recipe, tmp_path):
    done = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, home.path, sky, out], check=False)
    assert (done.returncode, out.exists()) == (-9, False)
    changed, times = sky.with_name(f"{A}.npz"), sky.with_name(f"{A}.npz").stat()
    write_stream(changed, np.roll(samples(A), 300, axis=0))
    os.utime(changed, ns=(times.st_atime_ns, times.st_mtime_ns))
    tiny_recipe = tmp_path / "other.toml"
    tiny_recipe.write_text("[training]\npulses = 9000\nwarm_pulses = 3000\nescalate = false\n")
    recalibrate(home, 1, recipe=tiny_recipe, replace=True, resonators=[B])
    [torn] = [part for part in out.parent.glob(".*/*/part.json") if f"{C}.npz" in part.read_text()]
    flip_a_byte(torn.with_name("0.rows"))

    assert observe(home, sky, 1, out).resumed == 2  # D and the dead one
    assert list(out.parent.iterdir()) == [out]
    observe(home, sky, 1, tmp_path / "fresh.parquet")
    assert out.read_bytes() == (tmp_path / "fresh.parquet").read_bytes()


def test_a_disk_that_fills_while_measuring_keeps_what_was_done(home, sky, out, monkeypatch):
    flush, room = parts.PartWriter._flush, [1, 2]

    def filling(writer):
        if not room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        room.pop()
        flush(writer)

    with monkeypatch.context() as patch, pytest.raises(FleetError, match="cannot be written: No space left"):
        patch.setattr(parts.PartWriter, "_flush", filling)
        observe(home, sky, 1, out)
    assert not out.exists()
    result = observe(home, sky, 1, out)
    assert (result.resumed, result.photons) == (2, 4 * len(ARRIVAL_S))


@pytest.mark.parametrize("suffix", outputs.SUFFIXES)
def test_no_writer_leaves_part_of_a_file_when_it_runs_out_of_room(home, sky, out, suffix):
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)

    def shrink(done, total):
        if done == total:
            resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limit[1]))

    with pytest.raises(FleetError, match=r"cannot be written: .*File too large"):
        try:
            observe(home, sky, 1, out.with_suffix(suffix), progress=shrink)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limit)
    assert [entry.name for entry in out.parent.iterdir()] == [".photons.parts"]
    assert observe(home, sky, 1, out).resumed == 5


def test_a_file_that_grows_while_it_is_read_is_not_believed(home, sky, out, monkeypatch):
    measure_file = job.measure_file

    def meddling(task, progress):
        return measure_file(task, lambda share: task.path.stem == B and os.utime(task.path, (0, 0)))

    monkeypatch.setattr(job, "measure_file", meddling)
    [problem] = observe(home, sky, 1, out).problems
    assert f"{B}.npz: it changed while it was being read" in problem
