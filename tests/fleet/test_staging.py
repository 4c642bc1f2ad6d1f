import os
from multiprocessing import get_context

import pytest
from venom_fleet.fleet.staging import staged_file


def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path):
    (file := tmp_path / "table.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), staged_file(file) as staged:
        staged.write_text("half")
        raise KeyboardInterrupt
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("table.csv", "old")]


def test_a_link_stays_a_link(tmp_path):
    (link := tmp_path / "link").symlink_to(target := tmp_path / "target")
    with staged_file(link) as staged:
        staged.write_text("new")
    assert link.is_symlink()
    assert target.read_text() == "new"


def test_what_a_killed_writer_left_goes_but_not_a_living_ones_or_another_machines(tmp_path, monkeypatch):
    def killed_writer(name):
        with staged_file(tmp_path / name) as staged:
            staged.write_text(name)
            os._exit(0)

    def kill_while_writing(name):
        (writer := get_context("fork").Process(target=killed_writer, args=[name])).start()
        writer.join()

    with monkeypatch.context() as patch:
        patch.setattr("socket.gethostname", lambda: "another machine")
        kill_while_writing("elsewhere")
    with staged_file(tmp_path / "first") as living:
        living.write_text("first")
        kill_while_writing("killed")
        assert len(list(tmp_path.iterdir())) == 3
        with staged_file(tmp_path / "second") as staged:
            staged.write_text("second")
    assert sorted(each.read_text() for each in tmp_path.iterdir()) == ["elsewhere", "first", "second"]
