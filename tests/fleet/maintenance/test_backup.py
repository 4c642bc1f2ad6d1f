import hashlib
import json
import os
import shutil
import sqlite3
from contextlib import closing
from unittest.mock import patch

import numpy as np
import pytest
from tiny_array import LIVE, cli, deployed_bytes, statuses
from venom_fleet import FleetError, Home, status
from venom_fleet.fleet.maintenance.backup import backup, restore
from venom_fleet.fleet.maintenance.doctor import doctor


def champion_energies(home, tiny_runs):
    import mlflow

    with patch.dict(os.environ, MLFLOW_TRACKING_URI=home.mlflow_uri):
        model = mlflow.pyfunc.load_model(f"models:/array.{LIVE[0]}@champion")
    traces = np.load(min(tiny_runs.parent.glob(f"*/{LIVE[0]}_*.npz")))["traces"]
    return model.predict(traces)["energy_ev"].tolist()


def is_clean(home):
    return {finding.level for finding in doctor(home).findings} == {"ok"}


def test_a_moved_home_works_with_its_mlflow_files(home, tiny_runs, tmp_path):
    before = champion_energies(home, tiny_runs)
    home.close()
    with Home.open(shutil.move(home.path, tmp_path / "moved to ünïcode 100%")) as moved:
        assert champion_energies(moved, tiny_runs) == before
        assert is_clean(moved)


def test_a_backup_restores_elsewhere_once_the_home_is_gone(home, tiny_runs, tmp_path):
    (home.path / "settings.toml").write_text("workers = 1\n[gate]\nmax_bias = 0.02\n")
    before = statuses(home), deployed_bytes(home), champion_energies(home, tiny_runs)
    assert cli(home, "backup", tmp_path / "backup").exit_code == 0
    shutil.rmtree(home.path)
    with Home.open(tmp_path / "new") as new:
        result = cli(new, "restore", tmp_path / "backup")
    assert result.exit_code == 0, result.output
    with Home.open(tmp_path / "new") as new:
        assert (statuses(new), deployed_bytes(new), champion_energies(new, tiny_runs)) == before
        assert new.settings.gate.max_bias == 0.02
        assert is_clean(new)


def test_nothing_is_overwritten(home, tmp_path):
    backup(home, tmp_path / "backup")
    with pytest.raises(FleetError, match="never overwrites"):
        backup(home, tmp_path / "backup")
    with pytest.raises(FleetError, match="never overwrites"):
        restore(home, tmp_path / "backup")
    with pytest.raises(FleetError, match="inside what is to be backed up"):
        backup(home, home.pulse_dir / "backup")


def test_a_backup_holds_no_server_address(untrained_home, tmp_path):
    (untrained_home.path / "settings.toml").write_text(
        'mlflow_uri = """\nhttp://lab:hunter2@127.0.0.1"""\n'
        '# catalog_url = "postgresql://a:hunter2@b/c"\nretries = 5\n'
    )
    backup(untrained_home, tmp_path / "backup", pulses=False)
    assert (tmp_path / "backup" / "settings.toml").read_text().strip() == "retries = 5"
    assert not (tmp_path / "backup" / "pulses").exists()


def test_a_store_with_a_hole_gives_no_backup(untrained_home, tmp_path):
    shutil.rmtree(untrained_home.pulse_dir)
    with pytest.raises(FleetError, match="no backup was made"):
        backup(untrained_home, tmp_path / "backups" / "one")
    assert list((tmp_path / "backups").iterdir()) == []


def _cut_short(folder, contents):
    next(folder.glob("pulses/*/*/traces/c*")).write_bytes(b"")


def _name_a_file_outside(folder, contents):
    contents["files"]["pulses/../../outside"] = ""


def _make_newer(folder, contents):
    with closing(sqlite3.connect(folder / "catalog.db")) as database, database:
        database.execute("UPDATE alembic_version SET version_num = '9999'")
    contents["files"]["catalog.db"] = hashlib.sha256((folder / "catalog.db").read_bytes()).hexdigest()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (_cut_short, "Missing or altered: pulses/"),
        (_name_a_file_outside, "is damaged"),
        (_make_newer, "newer release"),
    ],
)
def test_a_bad_backup_restores_nothing(untrained_home, tmp_path, spoil, words):
    folder = backup(untrained_home, tmp_path / "backup").folder
    contents = json.loads((folder / "backup.json").read_text())
    spoil(folder, contents)
    (folder / "backup.json").write_text(json.dumps(contents))
    with Home.open(tmp_path / "new") as new:
        with pytest.raises(FleetError, match=words):
            restore(new, folder)
        assert status(new).array is None and not new.pulse_dir.exists()
