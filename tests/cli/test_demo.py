from tiny_array import cli, statuses
from venom_fleet import Home, verify
from venom_fleet.fleet.queries.listings import list_arrays


def test_the_demo_runs_twice_beside_a_real_home_without_touching_it(
    untrained_home, tiny_recipe, cluster, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    arguments = "demo", "--resonators", 2, "--pulses", 60, "--recipe", tiny_recipe
    first, second = cli(untrained_home, *arguments), cli(untrained_home, *arguments)
    assert (first.exit_code, second.exit_code) == (0, 0)
    assert "optimal filter" in first.stdout
    assert "Nothing to train" in second.stdout
    assert [array.name for array in list_arrays(untrained_home)] == ["array"]
    assert verify(tmp_path / "venom-demo" / "image").channels == 2
    assert (tmp_path / "venom-demo" / "report" / "index.html").as_uri() in first.stdout
    with Home.open(tmp_path / "venom-demo" / "home") as home:
        assert {row.state for row in statuses(home).values()} == {"calibrated"}
