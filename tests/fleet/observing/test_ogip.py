"""Event lists, spectra and responses, as astropy, Stingray and Sherpa read them."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import venom_fleet
from astropy.io import fits
from eventful_array import change_resonator
from sky_files import DURATION_S, START_UNIX_S, resonator, samples, write_manifest, write_stream
from tiny_array import LIVE, cli
from venom_fleet import FleetError, observe
from venom_fleet.fleet.observing import time_order
from venom_fleet.model.simulation import PTSI, SimulatedArray

A, B, C, D = LIVE


def test_the_event_list_has_every_photon_in_order_and_the_good_times(home, tmp_path, out, monkeypatch):
    change_resonator(home, B, name="kid é", pixel_x=3.0, pixel_y=7.0, beam_flag=0)
    write_stream(tmp_path / "a.npz", samples(A), start_unix_s=START_UNIX_S + 0.02)
    write_stream(tmp_path / "b.npz", resonator(B).light(DURATION_S, 4000, [1.0, 1.4]).samples)
    write_stream(tmp_path / "later.npz", samples(A) + 1, start_unix_s=START_UNIX_S + 9)
    manifest = write_manifest(tmp_path, (A, "a.npz"), ("kid é", "b.npz"), (A, "later.npz"))
    observe(home, manifest, 1, out)
    monkeypatch.setattr(time_order, "_ROWS_AT_ONCE", 20)
    result = observe(home, manifest, 1, out.with_suffix(".fits"))
    table = pd.read_parquet(out).sort_values("time_s", kind="stable")
    with fits.open(out.with_suffix(".fits")) as hdus:
        hdus.verify("exception")
        names, header = hdus["RESONATORS"].data["NAME"], hdus["EVENTS"].header
        assert names.tolist() == [A, "kid %C3%A9"]
        for name, own in (("EVENTS", table[table.flag == 0]), ("FLAGGED", table[table.flag != 0])):
            events = hdus[name].data
            assert events["DET_ID"].tolist() == (own.resonator != A).astype(int).tolist() != []
            for ours in ("time_s", "energy_ev", "weight", "flag"):
                np.testing.assert_array_equal(events[ours.split("_")[0]], own[ours])
        events, bounds = hdus["EVENTS"].data, hdus["EBOUNDS"].data
        assert (np.abs(1e3 * bounds["E_MIN"][events["PI"] - 1] + 0.005 - events["ENERGY"]) < 0.0151).all()
        np.testing.assert_allclose(hdus["GTI"].data.tolist(), [[0, 0.07], [9, 9.05]], atol=5e-4)
        assert hdus["RESONATOR_GTI"].data["DET_ID"].tolist() == [0, 0, 1]
        assert (header["MJDREFI"] - 40_587 + header["MJDREFF"]) * 86_400 == pytest.approx(
            START_UNIX_S, abs=1e-6
        )
    assert observe(home, manifest, 1, out, models_from=result.out[0]).photons == result.photons


def test_a_spectrum_and_its_response_are_of_the_chosen_resonators(home, sky, out):
    chosen = ["--response-of", A, "--response-of", B]
    done = cli(home, "observe", sky, "--out", out, "--response", out.with_name("two.rmf"), *chosen)
    assert done.exit_code == 0, done.output
    result = observe(home, sky, 1, out, response=out.with_name("{resonator}.rmf"))
    assert [file.stem for file in result.responses] == LIVE
    rates = {name: fits.getdata(out.with_name(f"{name}.pha"))["RATE"] for name in (A, B, "two")}
    np.testing.assert_allclose(rates["two"], rates[A] + rates[B], rtol=1e-6)
    own = pd.read_parquet(out).query("flag == 0 and resonator == @A")
    assert rates[A].sum() == pytest.approx(own.weight.sum() / result.resonators[0].exposure_s)

    with fits.open(out.with_name(f"{A}.rmf")) as hdus:
        matrix, bounds = hdus["MATRIX"].data, hdus["EBOUNDS"].data
        row = matrix[np.searchsorted(matrix["ENERG_HI"], 1.2001e-3)]
        measured_ev = 500 * (bounds["E_MIN"] + bounds["E_MAX"])[row["F_CHAN"] - 1 :][: row["N_CHAN"]]
        mean_ev = row["MATRIX"] @ measured_ev
        assert row["MATRIX"].sum() == pytest.approx(1, abs=0.01)
        assert mean_ev == pytest.approx(500 * (row["ENERG_LO"] + row["ENERG_HI"]), abs=0.01)
        width_ev = np.sqrt(row["MATRIX"] @ (measured_ev - mean_ev) ** 2)
        assert width_ev == pytest.approx(own.sigma_ev.median(), rel=0.3)
    with pytest.raises(FleetError, match="no response of 99"):
        observe(home, sky, 1, out, response=out.with_name("a.rmf"), response_of=["99"])


KT_EV, RATE_HZ, SECONDS, BIN_S, BAND_EV = 0.2585, 800, 4, 0.25, (0.95, 1.55)  # 3,000 K


def brightness(time_s):
    return 1 + 0.5 * np.sin(np.pi * time_s)


@pytest.mark.skipif("OGIP_PYTHON" not in os.environ, reason="`make ogip` runs this")
def test_stingray_makes_a_light_curve_and_sherpa_finds_a_blackbodys_temperature(tmp_path):
    """Two resonators with physics that the model lacks see a variable star, with a pause of 6 s."""
    rng, rows, in_band = np.random.default_rng(0), [], 0
    grid_ev = np.linspace(0.6, 2.2, 4000)
    density = grid_ev**2 / np.expm1(grid_ev / KT_EV)
    for index, visit in np.ndindex(2, 2):
        arrival_s = rng.uniform(0, SECONDS, rng.poisson(1.5 * RATE_HZ * SECONDS))
        arrival_s = arrival_s[rng.uniform(0, 1.5, len(arrival_s)) < brightness(arrival_s)]
        energy_ev = rng.choice(grid_ev, len(arrival_s), p=density / density.sum())
        in_band += np.count_nonzero((energy_ev > BAND_EV[0]) & (energy_ev < BAND_EV[1]))
        stream = SimulatedArray(PTSI.rich).resonator(index).stream(SECONDS, arrival_s, energy_ev, visit)
        rows.append((10_000 + index, f"{index}-{visit}.npz"))
        write_stream(tmp_path / rows[-1][1], stream.samples, start_unix_s=START_UNIX_S + 10 * visit)
    (tmp_path / "recipe.toml").write_text(f"count_rate_hz = {2 * RATE_HZ}\n")
    events, response = tmp_path / "star.fits", tmp_path / "star.rmf"
    with venom_fleet.Home.open(tmp_path / "home") as home:
        venom_fleet.ingest(
            home, venom_fleet.simulate(tmp_path / "runs", "ptsi", 2, 500, rich_physics=True), 1
        )
        venom_fleet.recalibrate(home, 1, recipe=tmp_path / "recipe.toml")
        result = observe(home, write_manifest(tmp_path, *rows), 1, events, response=response)

    script, numbers = Path(__file__).parents[2] / "ogip_readers.py", [BIN_S, *(ev / 1e3 for ev in BAND_EV)]
    command = [os.environ["OGIP_PYTHON"], script, events, response.with_suffix(".pha"), *map(str, numbers)]
    said = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1])
    print(
        {key: value for key, value in said.items() if key not in ("time_s", "counts")}, in_band / 2 / SECONDS
    )
    assert said["events"] == result.kept
    assert (said["mjdref"] - 40_587) * 86_400 == pytest.approx(START_UNIX_S, abs=1e-3)
    np.testing.assert_allclose(said["gti"], [[0, SECONDS], [10, 10 + SECONDS]], atol=1e-3)
    assert np.corrcoef(said["counts"], brightness(np.array(said["time_s"])))[0, 1] > 0.95
    assert said["kt_ev"] == pytest.approx(KT_EV, abs=2 * said["kt_error_ev"])
    assert said["kt_error_ev"] < 0.03 * KT_EV
    assert said["chi2"] < said["dof"] + 3 * np.sqrt(2 * said["dof"])
    assert said["rate_hz"] == pytest.approx(in_band / 2 / SECONDS, rel=0.03)
