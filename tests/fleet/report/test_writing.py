import json
import shutil

import pytest
from sqlalchemy import update
from tiny_array import DEAD, LIVE, cli, statuses
from venom_fleet import FleetError, write_report
from venom_fleet.fleet.catalog.calibrations import StoredModel
from venom_fleet.fleet.catalog.jobs import Outcome


def data(out, name):
    [file] = out.glob(f"report-files-*/{name}.js")
    return json.loads(file.read_text().partition(" = ")[2].rstrip(";\n"))


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_the_command_replaces_an_earlier_report_and_keeps_other_files(home, tmp_path):
    (out := tmp_path / "report").mkdir()
    (out / "notes.txt").write_text("mine")
    for _ in range(2):
        result = cli(home, "report", "--cooldown", 1, "--out", out)
    assert (out / "index.html").as_uri() in result.stdout
    assert len(list(out.iterdir())) == 3
    assert (out / "notes.txt").read_text() == "mine"
    columns = data(out, "array")["columns"]
    expected = {name: row.r and pytest.approx(row.r, rel=1e-3) for name, row in statuses(home).items()}
    assert dict(zip(columns["id"], columns["r"], strict=True)) == expected


def test_an_interrupted_report_leaves_the_earlier_one_as_it_was(home, tmp_path):
    def interrupt(done, total):
        raise KeyboardInterrupt

    before = contents(write_report(home, 1, out := tmp_path / "report").parent)
    with pytest.raises(KeyboardInterrupt):
        write_report(home, 1, out, progress=interrupt)
    assert contents(out) == before


def test_refusals_name_the_cause_and_write_nothing(home, tmp_path):
    (site := tmp_path / "site").mkdir()
    (site / "index.html").write_text("my page")
    with pytest.raises(FleetError, match=r"index\.html is not a report"):
        write_report(home, 1, site)
    with pytest.raises(FleetError, match=r"cannot be written to .*Not a directory"):
        write_report(home, 1, site / "index.html" / "report")
    with pytest.raises(FleetError, match="no cooldown 7"):
        write_report(home, 7, site / "new")
    assert [file.name for file in site.iterdir()] == ["index.html"]
    assert (site / "index.html").read_text() == "my page"


def test_damage_is_told_at_its_resonator_and_does_not_stop_the_report(home, tmp_path):
    shutil.rmtree(home.pulse_dir)
    with home.session() as session:
        key = statuses(home)[LIVE[0]].calibration_id
        session.execute(update(StoredModel).filter_by(calibration_id=key).values(content=b"torn"))
    out = write_report(home, 1, tmp_path / "report").parent
    shown = dict(zip(statuses(home), data(out, "resonators/0"), strict=True))
    assert "damaged" in shown[LIVE[0]]["problem"]
    assert len(shown[DEAD]["picture"]["lines"]) == 5
    assert all(shown[name]["picture"]["spectra"] for name in LIVE[1:])


def test_a_flag_without_a_stored_picture_is_drawn_from_the_pulse_store(home, tmp_path):
    def dead():
        out = write_report(home, 1, tmp_path / "report").parent
        return data(out, "resonators/0")[list(statuses(home)).index(DEAD)]

    stored = dead()["picture"]
    with home.session() as session:
        session.execute(update(Outcome).values(picture=None))
    assert dead()["picture"] == stored
    shutil.rmtree(home.pulse_dir)
    assert "missing" in dead()["problem"]
