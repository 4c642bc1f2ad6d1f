import os
import pickle
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import tables
from astropy.io import fits
from eventful_array import change_resonator
from sky_files import ARRIVAL_S, START_UNIX_S, resonator, samples, write_manifest, write_stream
from tiny_array import DEAD, LIVE
from venom_fleet import observe

A, B, C, D = LIVE
HC_EV_NM = 1239.842


@pytest.fixture
def written(home, sky, out):
    """The table, and the same photons with flag 0. B is badly named, C fails the checks, D is not placed."""
    for name, x, y in ((A, 0, 0), (B, 2, 1), (C, 1, 0), (DEAD, 0, 1), (D, 1, 1)):
        change_resonator(home, name, pixel_x=x, pixel_y=y, beam_flag=3 * (name == D))
    change_resonator(home, B, name="kid é")
    sky.write_text(sky.read_text().replace(f"{B},", "kid é,"), encoding="utf-8")
    write_stream(sky.with_name(f"{C}.npz"), samples(C) * 1.5)
    observe(home, sky, 1, out)
    observe(home, sky, 1, out.with_suffix(".h5"))
    kept = pd.read_parquet(out).query("flag == 0")
    res_id = kept.resonator.astype(str).replace("kid é", "20000").astype(int)
    return out.with_suffix(".h5"), kept.assign(resID=res_id).sort_values(["resID", "time_s"])


def test_the_table_holds_the_kept_photons_and_the_pixels_flags(written):
    file, kept = written
    with h5py.File(file) as h5:
        table, header = h5["photons/photontable"][:], dict(h5["photons/photontable"].attrs)
        grid, flag = h5["beammap/map"][:], h5["beammap/flag"][:]
        names = dict(zip(h5["venom_fleet/resID"], h5["venom_fleet/resonator"], strict=True))
        assert h5["venom_fleet/kept_share"][0, 0] == (kept.resonator == A).sum() / len(ARRIVAL_S)
    assert table["resID"].tolist() == kept.resID.tolist()
    np.testing.assert_allclose(header["UNIXSTR"] - START_UNIX_S + table["time"] / 1e6, kept.time_s, atol=1e-6)
    np.testing.assert_allclose(table["wavelength"], HC_EV_NM / kept.energy_ev, rtol=1e-6)
    assert grid.tolist() == [[10000, 10002], [10003, 10004], [20001, 20000]]
    assert names[20000].decode() == "kid é"
    bits = pickle.loads(header["flags"])
    assert [[name for bit, name in enumerate(bits) if cell >> bit & 1] for cell in flag.ravel()] == [
        [],
        ["wavecal.bad"],
        ["wavecal.failed_validation", "venom.mismatched"],
        ["beammap.yFailed"],
        ["beammap.noDacTone"],
        [],
    ]


@pytest.mark.skipif("MKIDPIPELINE_PYTHON" not in os.environ, reason="`make mkidpipeline` runs this")
def test_mkidpipeline_queries_it_and_makes_an_image(written, tmp_path):
    file, kept = written
    script = Path(__file__).parents[2] / "mkidpipeline_queries.py"
    command = [
        os.environ["MKIDPIPELINE_PYTHON"],
        script,
        file,
        tmp_path / "answers.npz",
        "2",
        "1",
        "950",
        "1100",
    ]
    subprocess.run(command, check=True)
    answers = np.load(tmp_path / "answers.npz")
    assert (answers["calibrated"], answers["start"], answers["duration"]) == (True, int(START_UNIX_S), 1)
    own = kept[kept.resonator == "kid é"]
    np.testing.assert_allclose(answers["pixel"]["wavelength"], HC_EV_NM / own.energy_ev, rtol=1e-6)
    assert (
        answers["band"]["resID"].tolist()
        == kept.resID[(HC_EV_NM / kept.energy_ev).between(950, 1100)].tolist()
    )
    counts = kept.resID.value_counts()
    assert answers["image"].tolist() == [[counts[10000], 0, 0], [0, counts[10004], counts[20000]]]
    np.testing.assert_array_equal(answers["cube"].sum(axis=0).T, answers["image"])
    assert answers["bad"].tolist() == [[False, True], [True, False], [True, False]]
    assert answers["unknown_flags"].tolist() == []


def test_a_long_observation_is_split_into_hours_and_loses_no_photon(home, tmp_path, out):
    starts_s = [0, 3599.72, 3599.73, 30_000]  # Two overlap, and straddle the first hour's end.
    write_stream(tmp_path / "a.npz", samples(A))
    rows = [(A, "a.npz", START_UNIX_S + start_s) for start_s in starts_s]
    manifest = write_manifest(tmp_path, *rows, more=["start_unix_s"])
    observe(home, manifest, 1, out)
    result, times_s = observe(home, manifest, 1, out.with_suffix(".h5")), []
    assert [file.name for file in result.out] == [
        "photons.h5",
        "photons-1700003600.h5",
        "photons-1700028800.h5",
    ]
    for file in result.out:
        with h5py.File(file) as h5:
            table = h5["photons/photontable"]
            assert 0 < table["time"].max() < 1e6 * table.attrs["EXPTIME"]
            times_s += list(table.attrs["UNIXSTR"] - START_UNIX_S + table["time"] / 1e6)
    np.testing.assert_allclose(
        times_s, sorted(pd.read_parquet(out).query("flag == 0").time_s), rtol=0, atol=1e-6
    )
    assert any("cover the same time" in note for note in result.notes)


def test_records_without_stamps_are_put_at_the_start(home, tmp_path, out):
    np.savez(tmp_path / "a.npz", traces=resonator(A).records(np.full(20, 1.2), samples=400).traces)
    result = observe(home, write_manifest(tmp_path, (A, "a.npz")), 1, out.with_suffix(".h5"))
    with h5py.File(out.with_suffix(".h5")) as h5:
        assert h5["photons/photontable"]["time"].tolist() == [0] * result.kept != []
    assert result.notes[-1].endswith(f"put at time 0: {result.kept}.")


@pytest.fixture
def dither(home, tmp_path):
    """A lamp and two positions, a second each, on MEC's grid with a failed pixel parked beyond it."""
    for name, x, y in ((A, 70, 73), (B, 139, 144), (C, 60, 80), (D, 0, 0), (DEAD, 140, 146)):
        change_resonator(home, name, pixel_x=x, pixel_y=y, beam_flag=2 * (name == DEAD))
    starts = [int(START_UNIX_S) + later_s for later_s in (0, 5, 6)]
    rows = []
    for name in (A, C):
        for start in starts:
            stream = (
                resonator(name).light(0.2, 600 if name == A else 1200, [1.0, 1.4], seed=start % 7).samples
            )
            write_stream(tmp_path / f"{name}-{start}.npz", stream, start_unix_s=start + 0.1)
            rows.append((name, f"{name}-{start}.npz"))
    manifest, spans = write_manifest(tmp_path, *rows), [(start, start + 1) for start in starts]
    result = observe(home, manifest, 1, tmp_path / "out" / "{start}.h5", spans=spans)
    observe(home, manifest, 1, tmp_path / "photons.parquet")
    return result, pd.read_parquet(tmp_path / "photons.parquet").query("flag == 0")


def test_tables_have_the_names_lengths_grid_and_index_that_mkidpipe_wants(dither):
    result, kept = dither
    assert [file.name for file in result.out] == ["1700000000.h5", "1700000005.h5", "1700000006.h5"]
    weights = []
    for file in result.out:
        with tables.open_file(file) as h5:
            table = h5.root.photons.photontable
            assert (table.attrs.EXPTIME, h5.root.beammap.map.shape) == (1, (140, 146))
            assert table.will_query_use_indexing("resID == 10000")
            weights += table.read_where("resID == 10000")["weight"].tolist()
            assert h5.root.venom_fleet.exposure_s[70, 73] == pytest.approx(0.2, rel=0.01)
    assert weights == kept.weight[kept.resonator == A].tolist()
    assert any("of EXPTIME" in note for note in result.notes)


@pytest.mark.skipif("MKIDPIPELINE_PYTHON" not in os.environ, reason="`make mkidpipeline` runs this")
def test_mkidpipe_drizzles_them_into_a_cube(dither, tmp_path):
    result, kept = dither
    script = Path(__file__).parents[2] / "mkidpipeline_drizzle.py"
    starts = [file.stem for file in result.out]
    subprocess.run([os.environ["MKIDPIPELINE_PYTHON"], script, tmp_path, *starts], check=True)
    plain, flat = (
        fits.getdata(tmp_path / "out" / "dither" / f"{name}_drizzle.fits", 1) for name in ("plain", "flat")
    )
    # The drizzler gives a pixel's counts to each cell of the sky that it touches.
    sky = kept[(kept.time_s > 2) & (HC_EV_NM / kept.energy_ev).between(700, 1500)]
    band, position = HC_EV_NM / sky.energy_ev > 1100, sky.time_s > 5.8
    sums = sky.weight.groupby([band, sky.resonator, position], observed=True).sum()
    for plane, red in zip(plain, (False, True), strict=True):
        assert np.unique(plane[plane > 0].round(1)) == pytest.approx(np.unique(sums[red].round(1)), abs=0.11)
    # One pixel sees twice as much of the lamp and of the sky as the other, and the flat takes that out.
    assert np.std(np.log(flat[flat > 0])) < 0.6 * np.std(np.log(plain[plain > 0]))
    with tables.open_file(result.out[-1]) as h5:
        assert h5.root.photons.photontable.attrs.pixcal
