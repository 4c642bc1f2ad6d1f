import pickle
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import venom_fleet as vf
from sqlalchemy import select
from venom_fleet.fleet.catalog.artifact import decode, encode
from venom_fleet.fleet.catalog.calibrations import StoredModel
from venom_fleet.model.calibration.calibrate import Calibrated
from venom_fleet.model.pulses import HC_EV_NM
from venom_fleet.model.simulation import PTSI, SimulatedArray

RESONATOR, RATE_HZ = SimulatedArray(PTSI).resonator(0), PTSI.sample_rate_hz
RECIPE = vf.Recipe().with_settings({"training": {"pulses": 12_000, "escalate": False}})
LINES_NM = (808, 980, 1310)


def records(nm, count=100, seed=0):
    return RESONATOR.records(np.full(count, HC_EV_NM / nm), seed=nm + seed, samples=400).traces


def stream(nm, photons=150):
    arrival_s = 0.001 * np.arange(1, photons + 1)
    return RESONATOR.stream(0.001 * (photons + 1), arrival_s, HC_EV_NM / nm, seed=nm)


def calibrate(runs, **options):
    return vf.calibrate(runs, **{"sample_rate_hz": np.array(RATE_HZ), "recipe": RECIPE} | options)


def wavelength_nm(prediction):
    return HC_EV_NM / np.median(prediction.energy_ev[prediction.flag == 0])


@pytest.fixture(scope="module")
def runs():
    return {nm: records(nm) for nm in LINES_NM}


@pytest.fixture(scope="module")
def model(runs):
    return calibrate(runs)


@pytest.fixture(autouse=True)
def no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("options", [{}, {"count_rate_hz": 2000, "readout": "gen3"}], ids=["plain", "board"])
def test_it_gives_the_model_that_a_job_gives(runs, options, tmp_path):
    given = runs if options else runs | {980: stream(980).samples}
    given = {nm: (each[..., 0] + 1j * each[..., 1]).astype(np.complex64) for nm, each in given.items()}
    noise, sweep, trigger = RESONATOR.noise(30, samples=512), RESONATOR.sweep(), PTSI.trigger_index(400)
    rows = [{"file": f"{nm}.npy", "wavelength_nm": nm, "trigger_index": trigger} for nm in given]
    rows += [{"file": "noise.npy", "kind": "noise"}, {"file": "sweep.npz", "kind": "sweep"}]
    for name, samples in (given | {"noise": noise}).items():
        np.save(tmp_path / f"{name}.npy", samples)
    np.savez(tmp_path / "sweep.npz", sweep=sweep.samples, frequency_hz=sweep.frequency_hz)
    manifest = pd.DataFrame(rows).assign(resonator="a", sample_rate_hz=RATE_HZ, frequency_hz=sweep.tone_hz)
    manifest.to_csv(tmp_path / "runs.csv", index=False)
    with vf.Home.open(tmp_path / "home") as home:
        vf.ingest(home, tmp_path / "runs.csv", 1)
        vf.recalibrate(home, 1, recipe=RECIPE, **options)
        [status] = vf.status(home).resonators
        with home.session() as session:
            stored = decode(session.scalars(select(StoredModel.content)).one(), Calibrated)

    swept = {"sweep": (sweep.frequency_hz, sweep.samples), "tone_hz": sweep.tone_hz}
    model = calibrate(given, noise=noise, trigger_index=trigger, **options, **swept)
    model.save(tmp_path / "model.safetensors")
    # The only difference is that a job's notes name a run by its file.
    notes = tuple(re.sub(r"(\d+)\.npy", r"the run at \1 nm", note) for note in status.notes)
    assert (tmp_path / "model.safetensors").read_bytes() == encode(replace(stored, notes=notes))
    for name in ("r", "r_error", "filter_r", "bias", "stock_r", "scale_error", "estimator"):
        assert getattr(model, name) == getattr(status, name)
    if options:
        photons = model.predict(stream(920, 40).samples, "multi-pulse", sample_rate_hz=RATE_HZ)
        assert wavelength_nm(photons) == pytest.approx(920, rel=0.03)
        assert "a second" in repr(model)
    with pytest.raises(
        vf.InputError, match="give their sample_rate_hz" if options else "trained at 2,000,000"
    ):
        model.predict(runs[808], sample_rate_hz=None if options else 1e6)


@pytest.mark.parametrize("estimator", [None, "venom", "optimal-filter"])
def test_it_measures_records_and_streams_between_its_lines(model, estimator):
    assert wavelength_nm(model.predict(list(records(1120)), estimator)) == pytest.approx(1120, rel=0.03)
    light = stream(920, photons=40)
    photons = model.predict(light.samples if estimator else light.samples.T, estimator)
    assert wavelength_nm(photons) == pytest.approx(920, rel=0.03)
    np.testing.assert_allclose(photons.time_s, light.arrival_s, atol=5 / RATE_HZ)


def test_lines_may_be_named_by_energy_and_be_on_together():
    mixed = np.concatenate([records(808), records(1310)])[np.random.default_rng(0).permutation(200)]
    model = calibrate({(808, "1.31 um"): mixed, f"{HC_EV_NM / 980} eV": records(980)})
    assert list(model.lines.index) == ["1310 nm", "980 nm", "808 nm"]
    assert model.notes[0].startswith("the run at 808 nm and 1310 nm: labels inferred")
    assert wavelength_nm(model.predict(records(1120))) == pytest.approx(1120, rel=0.03)


def test_its_summary_table_and_plot_agree(model):
    lines = model.lines
    assert (lines.r.mean(), lines.filter_r.mean()) == pytest.approx((model.r, model.filter_r))
    for text in (repr(model), model._repr_html_()):
        assert f"{model.r:.2f} ± {model.r_error:.2f}" in text and f"{lines.filter_r['808 nm']:.2f}" in text
    panels = {axes.get_title(): axes for axes in model.plot().axes}
    assert [bars[0].get_ydata().tolist() for bars in panels["Resolving power"].containers] == [
        lines.r.tolist(),
        lines.filter_r.tolist(),
    ]
    peaks = [
        np.linalg.norm((mean := records(nm).mean(0)) - mean[:20].mean(0), axis=1).max() for nm in LINES_NM
    ]
    np.testing.assert_allclose(panels["Response"].lines[0].get_ydata()[::-1], peaks, rtol=0.03)


def test_a_saved_model_answers_as_before_and_other_files_are_refused(model, runs, tmp_path):
    model.save(file := tmp_path / "new" / "model.safetensors")
    loaded = vf.Calibration.load(str(file))
    pd.testing.assert_frame_equal(*(pd.DataFrame(each.predict(runs[808])) for each in (model, loaded)))
    for content in (b"", file.read_bytes()[:-9], pickle.dumps({"a": 1}), b"\x02" + bytes(7) + b"[]"):
        file.write_bytes(content)
        with pytest.raises(vf.InputError, match="not a file that `save` wrote"):
            vf.Calibration.load(file)
    with pytest.raises(vf.InputError, match="no such file"):
        vf.Calibration.load(tmp_path / "absent")


def test_a_flag_is_raised_with_its_evidence_unless_it_is_accepted(runs):
    wrong = {808: runs[808], 980: records(1160), 1310: runs[1310]}
    with pytest.raises(vf.FlaggedError, match=r"wrong_line.*accept=True") as raised:
        calibrate(wrong)
    error = pickle.loads(pickle.dumps(raised.value))
    assert (error.reason, error.can_be_accepted) == ("wrong_line", True)
    suspects = error.runs.query("suspect").set_index("line")
    assert suspects.miss["980 nm"] == pytest.approx(980 / 1160 - 1, abs=0.04)
    assert len(error.plot().axes[1].texts) == len(suspects)
    assert any(error.detail in note for note in calibrate(wrong, accept=True).notes)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda runs: {808: runs[808]}, "one_line"),
        (lambda runs: {nm: each[:5] for nm, each in runs.items()}, "too_few_pulses"),
        (lambda runs: {nm: each[:0] for nm, each in runs.items()}, "no_pulses"),
    ],
)
def test_what_cannot_be_trained_cannot_be_accepted(runs, make, reason):
    with pytest.raises(vf.FlaggedError) as raised:
        calibrate(make(runs), accept=True)
    assert (raised.value.reason, "accept=True" in str(raised.value)) == (reason, False)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda runs: list(runs.values()), {}, "by wavelength in nm, as .* not as list"),
        (lambda runs: {}, {}, "no runs"),
        (lambda runs: {0.808: runs[808]}, {}, "did you mean 808"),
        (lambda runs: {None: runs[808]}, {}, "wavelength is None"),
        (lambda runs: {"red": runs[808]}, {}, "not a number"),
        (lambda runs: {808: "808.npy"}, {}, "808 nm: it is of type str"),
        (lambda runs: {808: [[1, 2], [3]]}, {}, "differ in length"),
        (lambda runs: {808: np.zeros((9, 40, 3))}, {}, r"shape \(9, 40, 3\)"),
        (lambda runs: runs | {920: runs[808]}, {}, "same records .* 808 nm and the run at 920 nm"),
        (lambda runs: runs | {920: runs[808][..., 0]}, {}, "920 nm: .* 1 signals here, and of 2"),
        (lambda runs: runs | {920: runs[808][:, :300]}, {}, "only if both have a trigger_index"),
        (lambda runs: runs | {920: runs[808] * np.nan}, {}, "920 nm: sample 0 of record 0 is NaN"),
        (dict, {"sample_rate_hz": 2}, "did you mean 2000000"),
        (dict, {"sample_rate_hz": "2 MHz"}, "must be a number"),
        (dict, {"trigger_index": 4000}, "a record has 400 samples"),
        (dict, {"sweep": (np.arange(9), np.ones(9, complex))}, "and tone_hz"),
        (dict, {"sweep": (np.arange(9), np.ones(8, complex)), "tone_hz": 4e9}, r"shapes \(9,\) and \(8,\)"),
        (dict, {"recipe": {"training": {}}}, "recipe is of type dict"),
        (dict, {"count_rate_hz": -1}, "Give photons a second"),
        (dict, {"limits": {"sigma": 3}}, "limits.sigma: .* The limits are .*sigmas"),
    ],
)
def test_bad_input_is_named(runs, change, options, words):
    with pytest.raises(vf.FleetError, match=words):
        calibrate(change(runs), **options)


def test_it_writes_nothing_and_imports_no_service(runs, tmp_path):
    np.savez(tmp_path / "runs.npz", **{str(nm): traces for nm, traces in runs.items()})
    script = f"""
import sys, numpy, venom_fleet as vf
runs = numpy.load("runs.npz")
recipe = vf.Recipe.model_validate_json({RECIPE.model_dump_json()!r})
model = vf.calibrate(runs, sample_rate_hz={RATE_HZ}, recipe=recipe)
model.predict(runs["808"]), repr(model)
print(sorted({{"ray", "mlflow", "torch"}} & sys.modules.keys()))
"""
    elsewhere = ["env", f"HOME={tmp_path}", f"TMPDIR={tmp_path}", f"VENOM_FLEET_HOME={tmp_path / 'home'}"]
    done = subprocess.run(
        [*elsewhere, sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "[]\n", done.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["runs.npz"]


def test_the_function_and_its_result_can_be_sent_to_another_process(model):
    function, copy = pickle.loads(pickle.dumps((vf.calibrate, model)))
    assert function is vf.calibrate and repr(copy) == repr(model)


def test_real_pulses_of_one_signal(real_data):
    folder = real_data / "optical-tes"
    dark, *lit = (np.load(folder / f"{photons}_photons.npz")["traces"] for photons in range(4))
    model = vf.calibrate(
        {f"{0.8 * n:.1f} eV": traces[::2] for n, traces in enumerate(lit, 1)}, sample_rate_hz=1e6, noise=dark
    )
    for photons, traces in enumerate(lit, 1):
        assert np.median(model.predict(traces[1::2]).energy_ev) == pytest.approx(0.8 * photons, rel=0.05)


@pytest.mark.parametrize("page", ["README.md", "docs/how-to/notebook.md"])
def test_the_example_runs_in_under_ten_lines(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (Path(__file__).parents[3] / page).read_text(encoding="utf-8")
    [block] = [each for each in re.findall(r"```python\n(.*?)```", text, re.DOTALL) if "vf.calibrate" in each]
    assert len(block.splitlines()) < 10
    exec(block, names := {})
    assert names["model"].r == pytest.approx(names["model"].filter_r, rel=0.1)
    assert wavelength_nm(names["photons"]) == pytest.approx(1120, rel=0.02)
