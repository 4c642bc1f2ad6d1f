import ast
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import click
import pytest
import venom_fleet
from click.testing import CliRunner
from tiny_array import DEAD, LIVE, cli
from venom_fleet.cli.main import main
from venom_fleet.cli.printing import progress_bar


def listed(home, *arguments):
    return json.loads(cli(home, *arguments, "--json").stdout)


def test_status_json_keeps_its_contract(home):
    status = listed(home, "status", "--cooldown", 1)
    assert status["mlflow_uri"] == f"sqlite:///{home.path}/mlflow/mlflow.db"
    rows = {row["id"]: row for row in status["resonators"]}
    fields = "state", "reason", "pulses", "model_uri"
    assert [rows[LIVE[0]][name] for name in fields] == ["calibrated", None, 300, "models:/array.10000/1"]
    assert [rows[DEAD][name] for name in fields[:2]] == ["flagged", "no_pulses"]
    assert 3e9 < rows[LIVE[0]]["frequency_hz"] < 9e9


def test_status_before_any_job_and_before_any_data(untrained_home, tmp_path):
    assert {row["state"] for row in listed(untrained_home, "status")["resonators"]} == {"pending"}
    with venom_fleet.Home.open(tmp_path / "empty") as empty:
        assert listed(empty, "status")["resonators"] == []
        assert "no data yet" in cli(empty, "status").stdout
        assert listed(empty, "list", "jobs") == listed(empty, "list", "arrays") == []


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        (["--state", "calibrated"], LIVE),
        (["--reason", "no_pulses"], [DEAD]),
        (["--feedline", "1", "--state", "flagged", "--state", "error"], [DEAD]),
        (["--resonator", LIVE[1]], LIVE[1:2]),
    ],
)
def test_status_filters(home, filters, expected):
    assert [row["id"] for row in listed(home, "status", *filters)["resonators"]] == expected
    lines = cli(home, "status", *filters).stdout.splitlines()
    assert [line.split()[0] for line in lines[1 : lines.index("")]] == expected


def test_a_misspelt_filter_is_refused_rather_than_matching_nothing(home):
    assert "no feedline '2'" in cli(home, "status", "--feedline", 2).stderr
    assert "no reason 'dead'" in cli(home, "status", "--reason", "dead").stderr


def test_a_script_may_give_one_name_for_a_list_and_numbers_for_names(home):
    for filters in ({"states": "flagged", "feedlines": [1]}, {"resonators": DEAD}, {"resonators": int(DEAD)}):
        assert [row.id for row in venom_fleet.status(home, **filters).resonators] == [DEAD]
    assert venom_fleet.history(home, int(DEAD)).id == DEAD


def test_listings(home, tmp_path):
    venom_fleet.export(home, 1, tmp_path / "image")
    expected = {
        "arrays": {"name": "array", "feedlines": 1, "resonators": 5, "cooldowns": [1]},
        "cooldowns": {"cooldown": 1, "resonators": 5, "runs": 25, "pulses": 1500, "deployed": 4},
        "jobs": {"id": 1, "state": "finished", "calibrated": 4, "flagged": 1, "errors": 0, "changed": 4},
        "exports": {"boards": 1, "channels": 4, "folder": str(tmp_path / "image")},
    }
    for name, fields in expected.items():
        [row] = listed(home, "list", name)
        assert {field: row[field] for field in fields} == fields
        assert len(cli(home, "list", name).stdout.splitlines()) == 2
    runs = listed(home, "list", "runs", "--resonator", DEAD)
    assert [(run["resonator"], run["records"]) for run in runs] == [(DEAD, 60)] * 5
    assert len(cli(home, "list", "runs").stdout.splitlines()) == 26


def test_history_gives_the_gates_reason_or_the_flag(home):
    [event] = listed(home, "history", LIVE[0])["events"]
    assert (event["model"]["version"], event["model"]["deployed"], len(event["model"]["lines"])) == (
        1,
        True,
        5,
    )
    assert "against the optimal filter's" in cli(home, "history", LIVE[0]).stdout
    assert "flagged, no_pulses" in cli(home, "history", DEAD).stdout


@pytest.mark.parametrize("command", ["--help", "status"])
def test_quick_commands_import_nothing_slow(home, command):
    script = (
        "import sys; from venom_fleet.cli.main import main\n"
        f"main(['--home', {str(home.path)!r}, {command!r}], standalone_mode=False)\n"
        "slow = {'torch', 'ray', 'mlflow', 'numba', 'scipy', 'alembic'}\n"
        "sys.exit(' '.join(slow & set(sys.modules)) or None)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def commands(group=main, path=()):
    context = click.Context(group)
    for name in group.list_commands(context):
        yield (*path, name)
        if isinstance(command := group.get_command(context, name), click.Group):
            yield from commands(command, (*path, name))


@pytest.mark.parametrize("path", list(commands()), ids=" ".join)
def test_every_command_has_an_example(path):
    text = CliRunner().invoke(main, [*path, "--help"]).stdout
    assert re.search(rf"venom-fleet (--home \S+ )?{' '.join(path)}", text.partition("Example")[2])


def test_a_misspelt_command_gets_a_suggestion():
    done = CliRunner().invoke(main, ["recalibrat"])
    assert done.exit_code == 2
    assert "Did you mean recalibrate?" in done.stderr


def test_bash_completes_commands_and_options():
    script = (
        'eval "$(venom-fleet completion bash)"; COMP_WORDS=(venom-fleet recalibrate --sh); COMP_CWORD=2;'
        '_venom_fleet_completion venom-fleet; echo "${COMPREPLY[@]}"'
    )
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-c", script], env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.stdout == "--shared-backbone\n"


def test_progress_is_plain_lines_off_a_terminal(capsys):
    with progress_bar("Calibrating") as progress:
        for done in range(4):
            progress(done, 3)
    assert capsys.readouterr() == ("", "Calibrating: 3/3\n")


def test_the_public_api_is_the_same_for_type_checkers_and_at_run_time():
    tree = ast.parse(Path(venom_fleet.__file__).read_text())
    typed = {
        name.asname
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.level
        for name in node.names
    }
    assert typed == set(dir(venom_fleet))
    assert all(getattr(venom_fleet, name).__name__ == name for name in typed)


def test_an_interrupt_that_falls_in_a_finaliser_still_stops_the_command(home, monkeypatch):
    class Unlucky:
        def __del__(self):
            raise KeyboardInterrupt

    def status(*_, **__):
        Unlucky()
        for _ in range(1000):
            time.sleep(0.01)
        pytest.fail("it ran on")

    monkeypatch.setattr("venom_fleet.fleet.queries.status.status", status)
    result = cli(home, "status")
    assert (result.exit_code, result.stderr.strip()) == (1, "Aborted!")
