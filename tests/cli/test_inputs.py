import json

import lab_files as lab
import pytest
from tiny_array import cli


@pytest.fixture
def home(tmp_path):
    lab.write_plain(tmp_path / "a.npz", lab.pulses(), trigger_index=32)
    with lab.new_home(tmp_path / "home") as opened:
        yield opened


def test_ingest_says_what_it_understood_and_what_it_did(home, tmp_path):
    arguments = ("ingest", lab.write_manifest(tmp_path, "r1,a.npz,808 nm"), "--cooldown", 12)
    _, row, summary = cli(home, *arguments, "--dry-run").stdout.splitlines()
    assert " ".join(row.split()) == "r1 a.npz plain npz pulses 6 64x2 1000000 32 1.5345 6 given new"
    assert summary.startswith("Would add 1 run (6 records, 1 resonator) to cooldown 12")
    assert cli(home, *arguments).stdout.startswith("Added 1 run")
    assert cli(home, *arguments).stdout.startswith("Nothing new")
    next(home.pulse_dir.rglob("c.0.0.0")).unlink()
    assert cli(home, *arguments).stdout == "Repaired 1 damaged run.\n"
    assert json.loads(cli(home, *arguments, "--json").stdout)["runs"][0]["new"] is False


@pytest.mark.parametrize("command", ["ingest", "import-tones", "import-beammap"])
@pytest.mark.parametrize("file", ["absent.csv", "a.npz", "home"])
def test_a_wrong_file_gives_one_message_and_exit_1(home, tmp_path, command, file):
    result = cli(home, command, tmp_path / file, "--cooldown", 1)
    assert (result.exit_code, result.stdout) == (1, "")
    assert result.stderr.startswith(f"Error: {tmp_path / file}")
    example = "\n    resonator,file,wavelength_nm\n    my-resonator,a.npz,808\n\n"
    assert result.stderr.partition("\n")[1:] == ("\n", example * ((command, file) == ("ingest", "a.npz")))
