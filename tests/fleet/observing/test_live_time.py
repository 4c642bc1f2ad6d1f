"""Each photon is listed once, and the exposure is the time in which it could have been."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
from eventful_array import change_resonator
from hypothesis import given
from hypothesis import strategies as st
from sky_files import START_UNIX_S, resonator, samples, write_manifest, write_stream
from tiny_array import LIVE, cli
from venom_fleet import PhotonFlag, observe
from venom_fleet.fleet.observing import coincidences, intervals, time_order
from venom_fleet.model.simulation import PTSI

A, B, C, D = LIVE
RATE_HZ = PTSI.sample_rate_hz
SETS = st.lists(st.tuples(st.integers(0, 20), st.integers(0, 20)), max_size=6)


@given(SETS, SETS)
def test_intervals_agree_with_sets_of_whole_numbers(one, other):
    members = lambda found: set(np.flatnonzero(intervals.holds(found, np.arange(22))))  # noqa: E731
    first, second = ({n for start, stop in each for n in range(start, stop)} for each in (one, other))
    one, other = intervals.union(one), intervals.union(other)
    assert members(intervals.union(one, other)) == first | second
    assert members(intervals.without(one, other)) == first - second
    assert intervals.total(intervals.intersection(one, other)) == len(first & second)


def light(name, seed, duration_s=0.1, rate_hz=500, also_s=()):
    rng = np.random.default_rng(seed)
    arrival_s = np.r_[rng.uniform(1e-3, duration_s - 1e-3, round(rate_hz * duration_s)), also_s]
    return resonator(name).stream(duration_s, arrival_s, rng.uniform(1, 1.5, len(arrival_s))).samples


def listed(home, folder, out, *rows):
    result = observe(home, write_manifest(folder, *rows), 1, out)
    return result, pd.read_parquet(out)


@pytest.mark.parametrize("clock_error_s", [0, 0.003])
def test_files_that_overlap_give_the_photons_of_the_whole(home, tmp_path, out, clock_error_s):
    stream = light(A, 0)
    write_stream(tmp_path / "whole.npz", stream)
    _, whole = listed(home, tmp_path, out, (A, "whole.npz"))
    pieces = {"a.npz": (0, 140_000), "b.npz": (60_000, 200_000), "within.npz": (70_000, 120_000)}
    for name, (first, stop) in pieces.items():
        start = START_UNIX_S + first / RATE_HZ + clock_error_s * (name == "b.npz")
        write_stream(tmp_path / name, stream[first:stop], start_unix_s=start)
    result, table = listed(home, tmp_path, out, *((A, name) for name in pieces))
    assert result.resonators[0].exposure_s == pytest.approx(0.1 + clock_error_s, abs=1e-3)
    assert result.photons == len(table) == pytest.approx(len(whole), abs=5 * bool(clock_error_s))
    if not clock_error_s:
        np.testing.assert_allclose(np.sort(table.time_s), whole.time_s, atol=1e-6)


def test_files_that_claim_one_time_with_other_photons_lose_none(home, tmp_path, out):
    for seed in (0, 1):
        write_stream(tmp_path / f"{seed}.npz", light(A, seed, 0.15))
    result, table = listed(home, tmp_path, out, (A, "0.npz"), (A, "1.npz"))
    assert table.file.value_counts().min() > 65
    assert result.resonators[0].exposure_s == pytest.approx(0.3, abs=2e-3)
    assert "a start_unix_s is wrong" in result.problems[0]


def test_a_copy_counts_once_however_it_was_made(home, tmp_path, out):
    traces = resonator(A).records(np.full(40, 1.2), samples=400).traces
    np.savez(tmp_path / "a.npz", traces=traces)
    np.savez_compressed(tmp_path / "packed.npz", traces=traces)
    shutil.copy(tmp_path / "a.npz", tmp_path / "copy.npz")
    result, table = listed(home, tmp_path, out, (A, "*.npz"))
    assert (result.photons, set(table.file)) == (40, {"a.npz"})
    assert "copy.npz repeats a.npz" in result.notes[0]


def test_a_pause_and_bad_stamps_reach_the_result(home, tmp_path, out):
    time_s = np.arange(80) * 0.25
    for name, stamps_s in ((A, time_s + 600 * (time_s >= 10)), (B, time_s * 1e6)):
        traces = resonator(name).records(np.full(80, 1.2), samples=400).traces
        np.savez(tmp_path / f"{name}.npz", traces=traces, time_s=stamps_s, start_unix_s=START_UNIX_S)
    result, _ = listed(home, tmp_path, out, (A, f"{A}.npz"), (B, f"{B}.npz"))
    assert result.resonators[0].exposure_s == pytest.approx(20)
    assert result.resonators[0].good_times_s == [[0, 10], [609.875, 619.875]]
    assert "microseconds" in result.problems[0]


def test_weights_over_exposure_give_the_rate_despite_a_hold_off_and_a_spoilt_stretch(home, tmp_path, out):
    """The trigger is blind for 190 µs after each of its records, and for a while the pulses are unusable."""
    arrival_s = np.cumsum(190e-6 + np.random.default_rng(0).exponential(1e-3, 2000))
    traces = resonator(A).records(np.full(2000, 1.2), samples=400).traces.copy()
    traces[1200:1700] = traces[1200:1700, :, ::-1]
    np.savez(tmp_path / "a.npz", traces=traces, time_s=arrival_s)
    result, table = listed(home, tmp_path, out, (A, "a.npz"))
    own = result.resonators[0]
    assert not intervals.holds(np.array(own.good_times_s), arrival_s[1201:1699]).any()
    assert table.weight[table.flag == 0].sum() / own.exposure_s == pytest.approx(1000, rel=0.08)


def test_a_refused_file_has_no_exposure(home, tmp_path, out):
    write_stream(tmp_path / "a.npz", -samples(A))
    write_stream(tmp_path / "b.npz", samples(A), start_unix_s=START_UNIX_S + 1)
    result, _ = listed(home, tmp_path, out, (A, "a.npz"), (A, "b.npz"))
    np.testing.assert_allclose(result.resonators[0].good_times_s, [[1, 1.05]], atol=2e-4)


def test_a_name_that_is_not_utf8_is_listed_with_escapes(home, tmp_path, out):
    write_stream(tmp_path / os.fsdecode(b"caf\xe9.npz"), samples(A))
    (tmp_path / os.fsdecode(b"d\xe9j\xe0.npz")).write_bytes(b"PK")
    done = cli(home, "observe", write_manifest(tmp_path, (A, "*.npz")), "--out", out)
    assert (done.exit_code, set(pd.read_parquet(out).file)) == (3, {r"caf\xe9.npz"})
    assert r"d\xe9j\xe0.npz" in done.stdout


def test_a_cosmic_ray_is_flagged_and_its_moment_leaves_the_exposure(home, tmp_path, out):
    for seed, name in enumerate(LIVE):
        write_stream(tmp_path / f"{name}.npz", light(name, seed, rate_hz=100, also_s=[0.0402 + seed * 1e-6]))
    result, table = listed(home, tmp_path, out, *((name, f"{name}.npz") for name in LIVE))
    hit = table[table.flag & int(PhotonFlag.COINCIDENT) > 0]
    assert hit.resonator.tolist() == LIVE
    np.testing.assert_allclose(hit.time_s, 0.0402, atol=1e-5)
    [(start_s, stop_s)] = result.coincidences_s
    own = result.resonators[0]
    assert own.exposure_s == pytest.approx(np.diff(own.good_times_s).sum() - (stop_s - start_s), abs=1e-9)
    assert result.kept == (table.flag == 0).sum()


def test_pulsed_light_is_not_taken_for_cosmic_rays(home, tmp_path, out):
    for name in LIVE:
        write_stream(tmp_path / f"{name}.npz", light(name, 0, rate_hz=0, also_s=np.arange(1, 13) * 0.008))
    result, _ = listed(home, tmp_path, out, *((name, f"{name}.npz") for name in LIVE))
    assert (result.coincidences_s, "taken to be pulsed" in result.notes[-1]) == ([], True)


@pytest.mark.parametrize(("rate_hz", "hit"), [(1e3, 5), (1e5, 20), (2e6, 70)])
def test_bursts_are_found_at_any_rate_and_a_shutter_is_none(rate_hz, hit, tmp_path, monkeypatch):
    rng, duration_s = np.random.default_rng(0), 4e5 / rate_hz
    steady_s = rng.uniform(0, duration_s, 400_000)
    steady_s = steady_s[steady_s // (duration_s / 10) % 2 == 0]
    rays_s = duration_s * np.array([0.05, 0.25, 0.35, 0.85])
    rows = np.r_[steady_s, np.repeat(rays_s, hit) + rng.uniform(0, 5e-6, 4 * hit)].view([("time_s", "f8")])
    monkeypatch.setattr(time_order, "_ROWS_AT_ONCE", 10_007)
    ordered = time_order.in_time_order(
        np.array_split(rows, 50), len(rows), np.array([[0, duration_s]]), tmp_path
    )
    blocks = [block["time_s"] for block in ordered]
    np.testing.assert_array_equal(np.concatenate(blocks), np.sort(rows["time_s"]))
    found_s, _ = coincidences.bursts(blocks, 1e-5)
    assert len(found_s) == 4
    assert intervals.holds(found_s, np.r_[rays_s, rays_s + 5e-6]).all()


def test_what_distant_resonators_share_too_is_no_crosstalk(home, sky, out):
    for x, name in enumerate(LIVE):
        change_resonator(home, name, pixel_x=x % 2, pixel_y=x // 2 * 5, beam_flag=0)
    result = observe(home, sky, 1, out)
    assert abs(result.crosstalk[0].share) < result.crosstalk[0].error
    assert not any("crosstalk" in note for note in result.notes)


def test_crosstalk_between_neighbours_is_measured(home, tmp_path, out):
    shared_s = np.random.default_rng(9).uniform(0.001, 0.199, 20)
    for x, name in enumerate([A, B, C]):
        change_resonator(home, name, pixel_x=x, pixel_y=0, beam_flag=0)
        write_stream(tmp_path / f"{name}.npz", light(name, x, 0.2, 400, shared_s if name != C else ()))
    result, _ = listed(home, tmp_path, out, *((name, f"{name}.npz") for name in (A, B, C)))
    pixel = result.crosstalk[0]
    assert (pixel.neighbours, pixel.pairs) == ("pixel", 2)
    assert pixel.share == pytest.approx(20 / 190, abs=pixel.error)
    assert [any("crosstalk" in note for note in each.notes) for each in result.resonators] == [
        True,
        True,
        False,
    ]
