import numpy as np
import pytest
from tiny_array import DEAD, LIVE, cli
from venom_fleet import FleetError, PhotonFlag, export, predict
from venom_fleet.model.simulation import PTSI

TRIGGER = PTSI.trigger_index(400)


@pytest.fixture
def run(tiny_runs):
    """The arrays of the first resonator's runs, end to end in ascending energy."""
    rows = [line.split(",") for line in tiny_runs.read_text().splitlines() if line.startswith(LIVE[0])]
    files = [np.load(tiny_runs.parent / row[1]) for row in rows]
    return {
        "traces": np.concatenate([f["traces"] for f in files]),
        "sample_rate_hz": files[0]["sample_rate_hz"],
    }


def predicted(home, tmp_path, arrays, *options, resonator=LIVE[0]):
    np.savez(tmp_path / "sky.npz", **arrays)
    out = tmp_path / "photons.csv"
    done = cli(
        home,
        "predict",
        tmp_path / "sky.npz",
        "--cooldown",
        1,
        "--resonator",
        resonator,
        "--out",
        out,
        *options,
    )
    return done, np.genfromtxt(out, delimiter=",", names=True) if out.exists() else None


@pytest.mark.parametrize("estimator", ["venom", "optimal-filter"])
def test_every_record_gets_a_row_near_its_line(home, tmp_path, run, estimator):
    _, table = predicted(home, tmp_path, run, "--estimator", estimator)
    assert table.dtype.names == ("record", "energy_ev", "sigma_ev", "flag")
    assert table["record"].tolist() == list(range(300))
    np.testing.assert_allclose(np.median(table["energy_ev"].reshape(5, 60), axis=1), PTSI.lines_ev, rtol=0.04)
    assert np.all(table["sigma_ev"] > 0)
    assert np.mean(table["flag"] == 0) > 0.8


def test_an_image_alone_gives_the_same_energies(home, tmp_path, run, unfollowed):
    _, from_registry = predicted(home, tmp_path, run)
    export(home, 1, tmp_path / "image")
    nowhere = type("Home", (), {"path": tmp_path / "nowhere"})
    _, from_image = predicted(nowhere, tmp_path, run, "--image", tmp_path / "image")
    # An image does not follow the small moves between these runs. It equals the model that does not either.
    np.testing.assert_allclose(from_image["energy_ev"], from_registry["energy_ev"], rtol=0.02)
    with unfollowed():
        np.testing.assert_array_equal(from_image, predicted(home, tmp_path, run)[1])
    assert not nowhere.path.exists()


def test_complex_records_are_i_and_q(home, run):
    traces = run["traces"][:8]
    expected = predict(home, traces, LIVE[0]).energy_ev
    np.testing.assert_array_equal(predict(home, traces @ [1, 1j], LIVE[0]).energy_ev, expected)
    with pytest.raises(FleetError, match="does not suit"):
        predict(home, traces[0], LIVE[0])


@pytest.mark.parametrize("estimator", ["venom", "optimal-filter"])
def test_a_file_with_a_later_trigger_gives_the_same_energies(home, tmp_path, run, estimator):
    _, expected = predicted(home, tmp_path, run, "--estimator", estimator)
    longer = np.concatenate([run["traces"][:, :50]] * 3 + [run["traces"]], axis=1)
    moved = {"traces": longer, "trigger_index": TRIGGER + 150}
    done, table = predicted(home, tmp_path, run | moved, "--estimator", estimator)
    assert "are moved" in done.stderr
    assert np.median(np.abs(table["energy_ev"] / expected["energy_ev"] - 1)) < 0.01


def with_nan(run):
    traces = run["traces"].astype(np.float32)
    traces[7, 200, 1] = np.nan
    return {"traces": traces}


@pytest.mark.parametrize("mask", [{}, {"mask": np.arange(300) != 7}])
def test_a_record_of_nan_keeps_its_row(home, tmp_path, run, mask):
    done, table = predicted(home, tmp_path, run | with_nan(run) | mask)
    assert "1 records hold NaN" in done.stderr
    assert np.flatnonzero(np.isnan(table["energy_ev"])).tolist() == [7]
    assert table["flag"][7] == PhotonFlag.EMPTY


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda run: {"traces": run["traces"][:, :100]}, "have 100 samples"),
        (lambda run: {"traces": run["traces"][..., 0]}, "expected (records, samples, 2)"),
        (
            lambda run: {"traces": run["traces"][:, TRIGGER - 20 :], "trigger_index": 20},
            "before that",
        ),
        (lambda run: {"sample_rate_hz": 5e5}, "sampled at 500,000 Hz"),
    ],
)
def test_records_that_do_not_suit_are_refused_by_name(home, tmp_path, run, change, message):
    done, table = predicted(home, tmp_path, run | change(run))
    assert (done.exit_code, table) == (1, None)
    assert "sky.npz" in done.stderr
    assert message in done.stderr


def test_a_resonator_without_a_model_says_why(home, tmp_path, run):
    done, _ = predicted(home, tmp_path, run, resonator=DEAD)
    assert done.exit_code == 1
    assert "has no model in cooldown 1 (flagged" in done.stderr
