import numpy as np
import pandas as pd
from click.testing import CliRunner
from venom_fleet.cli.main import main
from venom_fleet.model.measuring.estimator import Prediction


def run(tmp_path, *words):
    return CliRunner().invoke(main, ["--home", str(tmp_path / "home"), *map(str, words)])


def test_a_second_resonator_is_refused_where_one_is_taken(tmp_path):
    done = run(tmp_path, "predict", "sky.npz", "--resonator", 1, "--resonator=2", "--out", "out.csv")
    assert done.exit_code == 2
    assert "--resonator is given 2 times, but predict takes one" in done.stderr


def test_another_repeated_option_keeps_its_last_value_and_says_so(tmp_path):
    options = "--resonators", 1, "--samples", 64, "--drift", "10000=1.1", "--drift", "10000=1.1"
    done = run(tmp_path, "simulate", tmp_path, "--pulses", 5, "--pulses", 2, *options)
    assert [line for line in done.stderr.splitlines() if "given" in line] == [
        "--pulses is given 2 times. The last is used: 2."
    ]
    assert len(np.load(next(tmp_path.rglob("*.npz")))["traces"]) == 2


def test_predict_writes_no_csv_under_another_formats_name(tmp_path):
    done = run(tmp_path, "predict", "sky.npz", "--resonator", 1, "--out", tmp_path / "x.h5")
    assert done.exit_code == 2
    assert "predict writes CSV, not .h5" in done.stderr


def test_a_prediction_turns_into_a_data_frame():
    table = pd.DataFrame(Prediction(np.array([1.0, 1.5]), np.array([0.1, 0.2]), np.array([0, 8], np.uint8)))
    assert table.to_dict("list") == {"energy_ev": [1.0, 1.5], "sigma_ev": [0.1, 0.2], "flag": [0, 8]}
