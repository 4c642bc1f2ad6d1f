import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from tiny_array import cli, statuses
from venom_fleet import Home, verify
from venom_fleet.fleet.queries.listings import list_arrays


def test_the_demo_runs_twice_beside_a_real_home_and_then_the_notebook(
    untrained_home, tiny_recipe, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    arguments = "demo", "--resonators", 2, "--pulses", 60, "--recipe", tiny_recipe
    first, second = cli(untrained_home, *arguments), cli(untrained_home, *arguments)
    assert (first.exit_code, second.exit_code) == (0, 0)
    assert "optimal filter" in first.stdout
    assert "Nothing to train" in second.stdout
    assert [array.name for array in list_arrays(untrained_home)] == ["array"]
    assert verify(tmp_path / "venom-demo" / "image").channels == 2
    for page in ("report/index.html", "stars.html"):
        assert (tmp_path / "venom-demo" / page).is_file()
        assert (tmp_path / "venom-demo" / page).as_uri() in first.stdout
    with Home.open(tmp_path / "venom-demo" / "home") as home:
        assert {row.state for row in statuses(home).values()} == {"calibrated"}
    blue_ev, red_ev = (
        pd.read_parquet("venom-demo/stars.parquet").query("flag == 0").groupby("pixel_x").energy_ev.mean()
    )
    assert blue_ev > red_ev + 0.1

    names, page = {}, Path(__file__).parents[2] / "docs" / "how-to" / "notebook.md"
    plt.switch_backend("agg")
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)
    assert len(plt.get_fignums()) == 4
    plt.close("all")
    np.testing.assert_allclose(names["medians_ev"], names["medians_ev"].index, rtol=0.04)
    assert (len(names["photons"]), names["rate_hz"].shape) == (names["result"].kept, (1, 2))
    assert names["versions"].tolist() == [1, 1]
