"""What an ingest does to the runs of earlier ones, and with files that are still arriving."""

import os
import shutil
import time

import numpy as np
import pytest
from lab_files import (
    pulses,
    snapshot,
    stored_pulses,
    stored_runs,
    write_analogreadout,
    write_ljh,
    write_manifest,
    write_plain,
)
from venom_fleet import InputError, ingest
from venom_fleet.fleet.readers import IncompleteFileError


def sources(home):
    return sorted(run.source for run in stored_runs(home, "r1"))


@pytest.fixture
def later(home, lab):
    """Another run of r1, after the first two have been ingested."""
    ingest(home, lab, 1)
    write_plain(lab / "c.npz", pulses(seed=3))
    return write_manifest(lab, "r1,c.npz,920", name="later.csv")


def test_further_runs_add_to_a_resonator(home, later):
    ingest(home, later, 1)
    assert sources(home) == ["a.npz", "b.npz", "c.npz"]


def test_replacing_spares_other_resonators_and_can_be_undone(home, lab, later):
    ingest(home, write_manifest(lab, "r2,a.npz,808", name="other.csv"), 1)
    assert ingest(home, later, 1, replace=True).superseded == 2
    assert (sources(home), len(stored_runs(home, "r2"))) == (["c.npz"], 1)
    assert ingest(home, lab, 1, replace=True).added == 2
    assert sources(home) == ["a.npz", "b.npz"]


def test_without_revive_an_old_manifest_changes_nothing(home, lab, later):
    ingest(home, later, 1, replace=True, revive=False)
    write_plain(lab / "d.npz", pulses(seed=4))
    ingest(home, write_manifest(lab, "r1,d.npz,980", name="by-hand.csv"), 1)
    before = snapshot(home)
    for manifest in (lab, later):
        assert ingest(home, manifest, 1, replace=True, revive=False).resonators == []
    assert snapshot(home) == before
    assert sources(home) == ["c.npz", "d.npz"]


def test_a_corrected_wavelength_supersedes_the_wrong_one(home, lab, later):
    assert ingest(home, write_manifest(lab, "r1,a.npz,920"), 1).superseded == 1
    np.testing.assert_allclose(1239.842 / stored_pulses(home, "r1").lines_ev, [1310, 920])


@pytest.mark.parametrize("order", [1, -1])
def test_a_conflict_with_a_stored_run_is_refused_in_either_order(home, lab, later, order):
    write_plain(lab / "fast.npz", pulses(seed=5), 2e6)
    for row, why in (("r1,a.npz,920", "the same records"), ("r1,fast.npz,920", "mixed sample rates")):
        with pytest.raises(InputError, match=why):
            ingest(home, write_manifest(lab, *[row, "r1,a.npz,808"][::order]), 1, replace=True)


def test_another_sample_rate_needs_replace(home, lab, later):
    write_plain(lab / "c.npz", pulses(seed=3), 2e6)
    with pytest.raises(InputError, match=r"mixed sample rates.*add --replace"):
        ingest(home, later, 1)
    ingest(home, later, 1, replace=True)
    assert stored_pulses(home, "r1").sample_rate_hz == 2e6


def test_a_damaged_run_is_stored_again_and_is_not_new(home, lab, later):
    ingest(home, later, 1)
    whole, runs = stored_pulses(home, "r1"), stored_runs(home, "r1")
    shutil.rmtree(home.pulse_dir / runs[0].path)
    manifest = write_manifest(lab, "r1,a.npz,808", "r1,b.npz,1310", "r1,c.npz,920")
    before = snapshot(home)
    assert ingest(home, manifest, 1, dry_run=True).repaired == 2
    assert snapshot(home) == before

    report = ingest(home, manifest, 1, revive=False)
    assert (report.repaired, report.added, report.already_stored) == (2, 0, 1)
    np.testing.assert_array_equal(stored_pulses(home, "r1").traces, whole.traces)
    identities = [
        [(run.id, run.checksum, run.ingested_at) for run in rows["runs"]]
        for rows, _ in (before, snapshot(home))
    ]
    assert identities[0] == identities[1]
    assert ingest(home, manifest, 1).repaired == 0


def test_a_file_that_has_grown_counts_once_but_another_of_its_name_adds(home, lab):
    traces, manifest = pulses(9)[..., 0], write_manifest(lab, "r1,run.ljh,808")
    for content, records in ((traces[:4], 4), (traces, 9), (pulses(11, seed=1)[..., 0], 20)):
        write_ljh(lab / "run.ljh", content)
        ingest(home, manifest, 1)
        assert len(stored_pulses(home, "r1")) == records


@pytest.mark.parametrize("kept", [None, 0, 3, 100, -30])
def test_a_file_that_is_still_arriving_is_told_from_a_bad_one(home, lab, kept):
    content = (lab / "b.npz").read_bytes()
    (lab / "b.npz").unlink()
    if kept is not None:
        (lab / "b.npz").write_bytes(content[:kept])
    with pytest.raises(IncompleteFileError, match=r"row 3: b\.npz"):
        ingest(home, lab, 1)
    (lab / "b.npz").write_bytes(content)
    assert ingest(home, lab, 1).added == 2


def test_files_must_have_settled_if_that_is_asked(home, lab):
    write_analogreadout(lab / "pulse.npz", pulses()[np.newaxis] / 1e4, "side-car")
    write_manifest(lab, "r1,pulse.npz,808")
    for young in ("manifest.csv", "pulse.npz", "pulse.npy", None):
        for path in lab.iterdir():
            os.utime(path, (time.time(), time.time() - (0 if path.name == young else 700)))
        if young:
            with pytest.raises(IncompleteFileError, match="written in the last 600 s"):
                ingest(home, lab, 1, settle_s=600)
    assert ingest(home, lab, 1, settle_s=600).added == 1
