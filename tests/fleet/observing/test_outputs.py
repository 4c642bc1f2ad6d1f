"""No output takes an input's place, and none outlives its run."""

import errno

import h5py
import pytest
from sky_files import START_UNIX_S, samples, write_manifest, write_stream
from tiny_array import LIVE
from venom_fleet import FleetError, observe
from venom_fleet.fleet.observing import quick_look

A = LIVE[0]
START = int(START_UNIX_S)


def night(folder, *hours):
    write_stream(folder / "a.npz", samples(A))
    return write_manifest(
        folder, *((A, "a.npz", START + 3600 * hour) for hour in hours), more=["start_unix_s"]
    )


@pytest.mark.parametrize("listed", [True, False])
def test_an_hourly_table_never_replaces_raw_data(home, tmp_path, listed):
    raw = tmp_path / f"night-{START + 7200}.h5"
    with h5py.File(raw, "w") as file:
        file["stream"] = samples(A)
    manifest, before = night(tmp_path, 0, 2), raw.read_bytes()
    if listed:
        manifest.write_text(manifest.read_text() + f"unknown,{raw.name},\n")
    with pytest.raises(FleetError, match="one of the inputs" if listed else "not written by `observe`"):
        observe(home, manifest, 1, tmp_path / "night.h5")
    assert (raw.read_bytes(), (tmp_path / "night.h5").exists()) == (before, False)


def test_an_input_is_known_through_a_link(home, sky, tmp_path):
    (tmp_path / "soft.csv").symlink_to(sky.with_name(f"{A}.npz"))
    (tmp_path / "hard.pha").hardlink_to(sky)
    with pytest.raises(FleetError, match="one of the inputs"):
        observe(home, sky, 1, tmp_path / "soft.csv")
    with pytest.raises(FleetError, match="one of the inputs"):
        observe(home, sky, 1, tmp_path / "a.csv", response=tmp_path / "hard.rmf")


def test_a_rerun_removes_its_own_outdated_tables_and_no_others(home, tmp_path, out):
    table, own = out.with_suffix(".h5"), out.with_name(f"photons-{START + 9 * 3600}.h5")
    observe(home, night(tmp_path, 9), 1, own)
    observe(home, night(tmp_path, 0, 2, 3), 1, table)
    result = observe(home, night(tmp_path, 0, 3), 1, table)
    assert set(out.parent.iterdir()) == {own, *result.out}
    assert result.notes[-1].endswith(f"removed: photons-{START + 7200}.h5.")


def test_tables_named_by_their_start_spare_another_nights(home, tmp_path, out):
    for hours in ([30], [0, 2, 3], [0, 3]):
        observe(home, night(tmp_path, *hours), 1, out.with_name("{start}.h5"))
    assert sorted(file.name for file in out.parent.iterdir()) == [
        f"{START + 3600 * n}.h5" for n in (0, 3, 30)
    ]


def test_a_full_disk_is_blamed_on_the_file_that_met_it(home, sky, out, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(quick_look, "write_page", full)
    with pytest.raises(FleetError, match=r"look\.html cannot be written: No space"):
        observe(home, sky, 1, out, look=out.with_name("look.html"))
    assert not out.exists()
