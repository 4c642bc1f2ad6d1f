"""Records with NaN, and records that are listed twice."""

import numpy as np
import pytest
from lab_files import (
    pulses,
    stored_pulses,
    stream,
    write_analogreadout,
    write_manifest,
    write_plain,
    write_sron,
)
from venom_fleet import InputError, ingest


def with_nan(traces, records):
    traces = traces.astype(np.float32)
    traces[records, 7] = np.nan
    return traces


@pytest.mark.parametrize(
    ("void", "masked", "note"), [(30, 35, "30 masked records"), (3, 0, "3 records hold NaN")]
)
def test_masked_or_few_records_with_nan_are_left_out(home, lab, void, masked, note):
    mask, energy_ev = np.arange(40) >= masked, np.linspace(1, 2, 40)
    write_plain(lab / "a.npz", with_nan(pulses(40), slice(void)), mask=mask, energy_ev=energy_ev)
    manifest = write_manifest(lab, "r1,a.npz,")
    assert note in ingest(home, manifest, 1).runs[0].notes[0]
    stored = stored_pulses(home, "r1")
    np.testing.assert_array_equal(stored.traces, pulses(40)[void:])
    np.testing.assert_array_equal(stored.energy_ev, energy_ev[void:])
    assert (stored.mask is None) if void > masked else (stored.mask == mask[void:]).all()
    assert ingest(home, manifest, 1).added == 0


def test_many_records_with_nan_are_refused(home, lab):
    write_plain(lab / "a.npz", with_nan(pulses(40), slice(5, 12)))
    with pytest.raises(InputError, match="sample 7 of record 5 is NaN, and 7 of its 40 records"):
        ingest(home, lab, 1)


def test_nan_costs_a_stream_or_a_two_channel_file_only_its_records(home, lab):
    samples = stream(np.arange(1000, 19_000, 1500)) / 4000
    samples[2550:2553] = np.nan
    write_sron(lab / "s.bin", samples)
    write_analogreadout(lab / "p.npz", np.stack([with_nan(pulses(20, 400), 3), pulses(20, 400, 1)]) / 2**14)
    ingest(
        home,
        write_manifest(lab, "s,s.bin,808,", "p,p.npz,808,0", header="resonator,file,wavelength,channel"),
        1,
    )
    for name, count in ("s", 11), ("p", 19):
        stored = stored_pulses(home, name)
        assert len(stored) == count
        assert np.isfinite(stored.traces).all()


def test_the_same_records_under_two_resonators_are_noted_once(home, lab):
    [note] = ingest(home, write_manifest(lab, "r1,a.npz,808", "r2,a.npz,808", "r3,b.npz,808"), 1).notes
    assert "several resonators: r1 (a.npz), r2 (a.npz)." in note
    assert ingest(home, lab, 1).notes == []
    (lab / "copy.npz").write_bytes((lab / "b.npz").read_bytes())
    [note] = ingest(home, write_manifest(lab, "r4,copy.npz,920"), 1).notes
    assert "r3 (b.npz, as 808 nm), r4 (copy.npz, as 920 nm)" in note
    assert ingest(home, lab, 2).notes == []


def test_a_slip_that_is_put_right_is_not_noted(home, lab):
    ingest(home, write_manifest(lab, "r1,a.npz,808", "r2,b.npz,808"), 1)
    assert ingest(home, write_manifest(lab, "r1,b.npz,808", "r2,a.npz,808"), 1, replace=True).notes == []


def test_shared_noise_channels_of_one_file_and_dead_channels_are_not_noted(home, lab):
    write_plain(lab / "dead.npz", np.zeros((6, 64, 2)))
    write_analogreadout(lab / "p.npz", np.stack([pulses(seed=3), pulses(seed=4)]) / 2**14)
    rows = (
        "a,a.npz,,noise",
        "b,a.npz,,noise",
        "c,dead.npz,808",
        "d,dead.npz,808",
        "e,p.npz,,,0",
        "f,p.npz,,,1",
    )
    assert (
        ingest(home, write_manifest(lab, *rows, header="resonator,file,wavelength,kind,channel"), 1).notes
        == []
    )


def test_stored_records_that_come_again_as_another_line_are_noted(home, lab):
    ingest(home, lab, 1)
    [note] = ingest(home, write_manifest(lab, "r1,a.npz,920"), 1).notes
    assert "ingested from a.npz as 808 nm. They are now taken as 920 nm" in note
