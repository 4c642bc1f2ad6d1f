import json
import re

import numpy as np
import pytest
from click.testing import CliRunner
from lab_files import pulses, stored_pulses, write_analogreadout, write_manifest, write_plain
from venom_fleet import InputError, ingest
from venom_fleet.cli.main import main
from venom_fleet.model.simulation import INHF, SimulatedArray


def test_a_simulated_mixed_run_is_labelled_and_says_so(home, lab):
    lines_ev = [float(line) for line in np.array(INHF.lines_ev)[[0, 4, -3, -2]]]
    energy_ev = np.random.default_rng(0).choice(lines_ev, 400)
    truth = SimulatedArray(INHF).resonator(0, 1).records(energy_ev, contaminated=True, samples=1000)
    write_plain(lab / "a.npz", truth.traces, INHF.sample_rate_hz)
    manifest = write_manifest(
        lab, f"r1,a.npz,{' '.join(map(repr, lines_ev))}", header="resonator,file,energy_ev"
    )
    assert ingest(home, manifest, 1).runs[0].labels == "inferred"
    labels = stored_pulses(home, "r1").energy_ev
    assert np.mean(labels[truth.clean] == energy_ev[truth.clean]) > 0.95
    assert np.mean((labels != truth.energy_ev)[np.isfinite(labels)]) < 0.02
    assert ingest(home, manifest, 1).added == 0


def test_several_laser_flags_make_a_mixed_run(home, lab):
    wavelength_nm = np.tile([813.7, 1310], 40)
    volts = pulses(80, 200, height=1e6 / wavelength_nm)[np.newaxis] / 2**14
    write_analogreadout(lab / "p.npz", volts, laser=[1, 0, 0, 0, 1])
    ingest(home, write_manifest(lab, "r1,p.npz,"), 1)
    np.testing.assert_allclose(1239.842 / stored_pulses(home, "r1").energy_ev, wavelength_nm)


def test_lines_that_cannot_be_told_apart_flag_the_resonator(home, lab):
    write_plain(lab / "a.npz", pulses(200, 200))
    [run] = ingest(home, write_manifest(lab, "r1,a.npz,808 812"), 1).runs
    assert (run.labels, run.labelled) == ("unresolved", 0)
    verdict = stored_pulses(home, "r1")
    assert verdict.reason == "lines_not_separated"
    assert verdict.detail.startswith("a.npz: ")


def test_an_ambiguous_run_shows_its_peaks_and_takes_the_answer(home, lab):
    height = np.tile([400, 800, 1600], 60)
    write_plain(lab / "a.npz", pulses(180, 200, seed=1, height=height))
    manifest = write_manifest(lab, "r1,a.npz,1300 650")
    words = ["--home", str(home.path), "ingest", str(manifest), "--cooldown", "1"]
    output = CliRunner().invoke(main, [*words, "--spectra", str(lab / "pictures")]).output
    assert re.search(r"\n-+\n +1 +2 +3\n", output)
    assert re.search(r"\n +3 +1\.71\d+ +0\.00\d+ +60 ", output)
    assert "in a column `peaks`" in output
    assert (lab / "pictures" / "1-r1-a.png").read_bytes().startswith(b"\x89PNG")
    assert "column `peaks`" in stored_pulses(home, "r1").detail
    [run] = json.loads(CliRunner().invoke(main, [*words, "--json"]).stdout)["runs"]
    assert [peak["pulses"] for peak in run["peaks"]] == [60, 60, 60]

    header = "resonator,file,wavelength_nm,peaks"
    for peaks, why in ("2", "1 peaks for 2 lines"), ("2 4", "the spectrum has 3"), ("2 2", "of its own"):
        with pytest.raises(InputError, match=why):
            ingest(home, write_manifest(lab, f"r1,a.npz,1300 650,{peaks}", header=header), 1)
    ingest(home, write_manifest(lab, "r1,a.npz,1300 650,2 3", header=header), 1)
    np.testing.assert_allclose(
        1239.842 / stored_pulses(home, "r1").energy_ev, np.tile([np.nan, 1300, 650], 60)
    )
