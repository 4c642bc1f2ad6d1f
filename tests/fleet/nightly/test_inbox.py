import os
import shutil
import time

from tiny_array import LIVE, cli, statuses
from venom_fleet import Home, ingest, nightly
from venom_fleet.fleet.nightly.inbox import take_in

A, B, *_ = LIVE


def receipts(home):
    arrivals = take_in(home, home.path / "inbox", None, None)
    return {arrival.manifest.partition("/")[0]: (arrival.state, arrival.runs_added) for arrival in arrivals}


def test_unfinished_files_wait_and_a_bad_manifest_blocks_no_other(home, deliver):
    (bad := deliver(1, [A], folder="bad")).write_text("resonator,file,wavelength_nm\n10000,x.npz,0.808\n")
    cut = next(deliver(2, [A], folder="cut").parent.glob(f"*/{A}_*"))
    whole = cut.read_bytes()
    cut.write_bytes(whole[: len(whole) // 2])
    deliver(3, [B], folder="good")
    (home.path / "inbox" / ".manifest.csv.x1").write_text("what rsync is still writing")
    assert receipts(home) == {"bad": ("refused", 0), "cut": ("waiting", 0), "good": ("ingested", 5)}
    result = cli(home, "nightly", "--no-export")
    assert result.exit_code == 3 and "row 2" in result.stdout

    bad.unlink()
    assert nightly(home, export=False).status == "ok"
    for file in cut.parents[1].rglob("*"):
        os.utime(file, (time.time() - 3 * 86400,) * 2)
    assert receipts(home) == {"cut": ("stalled", 0)}
    cut.write_bytes(whole)
    assert receipts(home) == {"cut": ("ingested", 5)}
    assert receipts(home) == {}


def test_a_folder_that_is_overwritten_is_new_and_one_that_is_cleared_is_not(home, deliver):
    for night in (1, 2):
        manifest = deliver(night, [A], folder="tonight")
        assert receipts(home) == {"tonight": ("ingested", 5)}
    shutil.rmtree(manifest.parent / "feedline1")
    assert receipts(home) == {}


def test_old_deliveries_stay_out_of_a_new_cooldown(home, deliver, tmp_path):
    old = deliver(1, [A])
    deliver(0, [B], folder="cooldown-2", cooldown=2)
    assert len(receipts(home)) == 2
    old.write_text(old.read_text() + "\n")
    assert receipts(home) == {"night-1": ("ingested", 0)}
    with Home.open(shutil.copytree(home.path, tmp_path / "moved")) as moved:
        assert receipts(moved) == {}
    assert list(statuses(home, 2)) == [B]


def test_files_that_were_just_written_are_waited_for(home, deliver, monkeypatch):
    monkeypatch.setenv("VENOM_FLEET_NIGHTLY__SETTLE_S", "1")
    deliver(1, [A])
    with Home.open(home.path) as patient:
        assert receipts(patient) == {"night-1": ("ingested", 5)}


def test_each_array_has_its_own_inbox_and_results(home, deliver, tiny_runs):
    ingest(home, tiny_runs, 1, "other/one")
    assert "--array" in nightly(home).failures[0]
    deliver(1, [A], folder="array/night-1")
    other = nightly(home, array="other/one", budget_s=0)
    first = nightly(home, array="array", export=False)
    assert (len(other.manifests), len(first.manifests)) == (0, 1)
    assert other.file.parents[2] == first.file.parents[2] and other.file.parents[1] != first.file.parents[1]


def test_a_name_that_is_not_utf_8_does_not_spoil_the_summary(home):
    (home.path / "inbox").mkdir()
    (home.path / "inbox" / os.fsdecode(b"caf\xe9.csv")).write_text("no manifest\n")
    summary = nightly(home, export=False)
    assert summary.status == "incomplete" and "caf" in summary.file.read_text()


def test_a_new_home_asks_for_a_cooldown(tiny_runs, tmp_path):
    with Home.open(tmp_path / "new") as new:
        [arrival] = nightly(new, inbox=tiny_runs.parent).manifests
    assert arrival.state == "refused" and "Give --cooldown" in arrival.detail
