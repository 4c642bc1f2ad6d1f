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
