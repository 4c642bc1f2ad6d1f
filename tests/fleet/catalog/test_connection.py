import sqlite3
from contextlib import closing
from types import SimpleNamespace
from unittest.mock import Mock

import psutil
import pytest
from sqlalchemy.exc import OperationalError
from tiny_array import LIVE, copy_home
from venom_fleet import Home, UnavailableError, backup, doctor, export, prune, recalibrate, rollback
from venom_fleet.fleet.catalog.connection import connect, explained_failures, on_network_disk


def mount(monkeypatch, *mounts):
    listed = [
        SimpleNamespace(mountpoint=str(folder), fstype=kind) for folder, kind in [("/", "ext4"), *mounts]
    ]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: listed)


def journals(folder):
    found = set()
    for name in ("catalog.db", "mlflow/mlflow.db"):
        with closing(sqlite3.connect(folder / name)) as database:
            found.add(database.execute("PRAGMA journal_mode").fetchone()[0])
    return found


def test_ctrl_c_while_the_catalog_closes_logs_no_traceback(tmp_path, caplog):
    home = Home.open(tmp_path)
    home.engine.connect().close()
    home.engine.dialect.do_close = Mock(side_effect=KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        home.close()
    assert not caplog.records


def test_the_nearest_mount_says_whether_a_file_is_on_the_network(tmp_path, monkeypatch):
    mount(
        monkeypatch, (tmp_path / "lab", "autofs"), (tmp_path / "lab", "nfs4"), (tmp_path / "lab/ssd", "xfs")
    )
    (tmp_path / "link").symlink_to(tmp_path / "lab")
    names = "lab/a.db", "link/a.db", "lab/ssd/a.db", "labs/a.db"
    assert [on_network_disk(tmp_path / name) for name in names] == [True, True, False, False]


def test_a_home_on_nfs_works_without_a_write_ahead_log_and_stays_so(
    calibrated_home, tiny_recipe, tmp_path, monkeypatch
):
    assert journals(calibrated_home) == {"wal"}
    mount(monkeypatch, (tmp_path, "nfs"))
    with copy_home(calibrated_home, tmp_path / "home") as home:
        assert recalibrate(
            home, 1, recipe=tiny_recipe, resonators=LIVE[:1], force=True, replace=True
        ).complete
        rollback(home, resonator=LIVE[0])
        export(home, 1, tmp_path / "image")
        prune(home, keep=0)
        backup(home, tmp_path / "backup", pulses=False)
        assert doctor(home).healthy and not list(home.path.rglob("*-wal"))
    mount(monkeypatch)
    Home.open(home.path).close()
    assert journals(home.path) == {"delete"}


@pytest.mark.parametrize(
    ("code", "about_space"),
    [
        ("SQLITE_FULL", True),
        ("SQLITE_IOERR_WRITE", True),
        ("SQLITE_IOERR_READ", False),
        ("SQLITE_IOERR_LOCK", False),
    ],
)
def test_only_a_failed_write_is_put_down_to_space(code, about_space):
    failure = sqlite3.OperationalError("disk I/O error")
    failure.sqlite_errorname = code
    with pytest.raises(UnavailableError) as raised, explained_failures(connect("sqlite://", 1)):
        raise OperationalError("", None, failure)
    assert ("disk space" in str(raised.value)) == about_space
