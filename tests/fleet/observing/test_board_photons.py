"""From a simulated lab's captures, through the exported filters on a model of the board, to photon tables."""

import re
import shlex
import shutil
from functools import cache
from pathlib import Path

import core_records
import numpy as np
import pandas as pd
import pytest
import stock_board as board
import venom_fleet as vf
from tiny_array import cli, copy_home, statuses
from venom_fleet.firmware_export.fixed.model import OUTPUT
from venom_fleet.fleet.catalog.models import load_calibrations
from venom_fleet.fleet.deployment.export import is_exported
from venom_fleet.fleet.readers import photon_records
from venom_fleet.model.simulation import PTSI

HOW_TO = (Path(__file__).parents[3] / "docs" / "how-to" / "gen3.md").read_text()
START, LINES_EV, SKY_S = 1_800_000_000, PTSI.lines_ev, 1.0
CHANNELS = {str(10000 + index): board.Channel.tuned(index) for index in range(2)}


@cache
def sky(name, gain=1.0):
    """The low-passed samples of bright light, and its photons."""
    channel = CHANNELS[name]
    light = channel.resonator.drifted(gain=gain).light(SKY_S, 2500, LINES_EV[[0, -1]], seed=5)
    return board.low_pass(channel.ddciq(light.samples)), light


def recorded(folder, gain=1.0):
    """What a board with that export's filters records, in order of time."""
    saved, parts = np.load(folder / "board0" / "gen3.npz"), []
    for channel, name in enumerate(CHANNELS):
        settings = (saved[key][channel] for key in ("coefficients", "thresholds", "holdoffs"))
        time_us, value = board.gen3_photons(sky(name, gain)[0], *settings)
        parts.append(np.stack([time_us, np.full(len(value), channel), value]))
    columns = np.concatenate(parts, axis=1)
    return columns[:, columns[0].argsort()]


@pytest.fixture(scope="module")
def lab(made_once, tiny_recipe):
    """The folder in which the how-to's commands have been run, with a quicker recipe."""

    def follow(folder):
        board.write_lasers(folder, CHANNELS, photons=250, start_unix_s=START - 3600)
        (folder / "sky.csv").write_text(re.findall(r"```csv\n(.*?)```", HOW_TO, re.DOTALL)[1])
        with vf.Home.open(folder / "home") as home, pytest.MonkeyPatch.context() as patch:
            patch.chdir(folder)
            for line in "".join(re.findall(r"```sh\n(.*?)```", HOW_TO, re.DOTALL)).splitlines():
                words = shlex.split(line)[1:]
                if words[0] == "observe":
                    np.save("photons.npy", board.pack_64(*recorded(folder / "filters")))
                result = cli(home, *words, *["--recipe", tiny_recipe] * (words[0] == "recalibrate"))
                assert result.exit_code == 0, result.output

    return made_once("gen3", follow)


@pytest.fixture
def gen3_home(lab, tmp_path):
    with copy_home(lab / "home", tmp_path / "home") as home:
        yield home


def observe(folder, image, home=None, file="p.npy", names=CHANNELS, **columns):
    rows = pd.DataFrame({"resonator": list(names), "file": file, **columns})
    rows.to_csv(folder / "sky.csv", index=False)
    result = vf.observe(home, folder / "sky.csv", 1, folder / "out.parquet", image=image)
    return result, pd.read_parquet(folder / "out.parquet")


def matched(photons, name, light, after_s=0):
    """The kept photons of one resonator, with the energy and time of the nearest true one."""
    kept = photons[(photons.resonator == name) & (photons.flag == 0)]
    nearest = np.abs(kept.time_s.to_numpy()[:, None] - light.arrival_s).argmin(axis=1)
    alone = np.r_[np.diff(light.arrival_s), 1][nearest] > 50e-6
    alone &= np.r_[1, np.diff(light.arrival_s)][nearest] > after_s
    return kept.assign(true_ev=light.energy_ev[nearest], true_s=light.arrival_s[nearest])[alone]


def worst_line(photons, gain=1.0, after_s=0):
    parts = [matched(photons, name, sky(name, gain)[1], after_s) for name in CHANNELS]
    means = pd.concat(parts).groupby("true_ev").energy_ev.median()
    return np.abs(means / means.index - 1).max()


def test_the_how_to_ends_in_true_energies_times_and_counts(lab):
    photons = pd.read_parquet(lab / "photons.parquet")
    assert worst_line(photons) < 0.01
    for name in CHANNELS:
        light = sky(name)[1]
        kept = matched(photons, name, light)
        assert len(kept) > 0.6 * len(light.energy_ev)
        assert np.std((kept.energy_ev - kept.true_ev) / kept.sigma_ev) == pytest.approx(1, abs=0.15)
        assert np.median(np.abs(kept.time_s - kept.true_s)) < 2.5e-6
        weights = photons.query("resonator == @name and flag == 0").weight
        assert weights.sum() == pytest.approx(len(light.energy_ev), rel=0.04)


def test_the_export_is_what_the_board_takes(lab):
    saved = np.load(lab / "filters" / "board0" / "gen3.npz")
    taps = saved["coefficients"]
    assert (taps.dtype, taps.shape) == (np.int16, (2048, 30))
    assert saved["resonators"].tolist() == [*CHANNELS, *[""] * 2046]
    assert not taps.sum(axis=1).any()
    assert not taps[2:].any()
    assert np.abs(taps.astype(int)).sum(axis=1).max() < 2**15
    assert np.array_equal(saved["thresholds"] * 128, np.rint(saved["thresholds"] * 128))
    assert np.all((saved["thresholds"] < 0) & (saved["holdoffs"] >= 8) & (saved["holdoffs"] <= 254))


def test_the_model_is_of_the_board_and_records_its_settings(gen3_home):
    status = statuses(gen3_home)["10000"]
    with gen3_home.session() as session:
        [(_, model)] = load_calibrations(session, [status.calibration_id])
    assert model.estimator.front_end.geometry.sample_rate_hz == 1e6
    assert model.readout.name == "gen3"
    assert (model.readout.rotation_rad, model.readout.centre) == pytest.approx(
        (CHANNELS["10000"].rotation_rad, CHANNELS["10000"].centre)
    )
    assert 0.6 * status.r < status.stock_r < 0.95 * status.r
    assert re.search(r"stock R.*stock board's filter", cli(gen3_home, "status").output, re.DOTALL)


def test_one_model_reads_captures_and_what_the_low_pass_leaves(gen3_home, tmp_path):
    ddciq, _ = CHANNELS["10000"].laser(1.2, 200, seed=9)
    np.save(tmp_path / "capture.npy", ddciq[:, None])
    np.savez(tmp_path / "board.npz", stream=board.low_pass(ddciq), sample_rate_hz=1e6)
    for file in ("capture.npy", "board.npz"):
        _, photons = observe(tmp_path, None, gen3_home, file, ["10000"], channel=0)
        kept = photons.query("flag == 0")
        assert len(kept) > 190
        assert kept.energy_ev.mean() == pytest.approx(1.2, rel=0.015)


def test_every_form_of_gen3_record_gives_the_same_photons(lab, tmp_path, monkeypatch):
    monkeypatch.setattr(photon_records, "_BLOCK_RECORDS", 1000)
    monkeypatch.setattr("venom_fleet.fleet.readers.limits.BLOCK_BYTES", 2000)
    time_us, channel, value = recorded(lab / "filters")
    expected, late = pd.read_parquet(lab / "photons.parquet"), 2**36 - 500_000
    baseline = np.random.default_rng(0).integers(-3000, 3000, len(value))
    wide = board.pack_128(time_us + late, channel, value + baseline, baseline)
    forms = {
        "wrapping": np.r_[board.pack_64(time_us + late, channel, value), np.zeros(9, np.uint64)],
        "unpacked": np.rec.fromarrays([time_us, value, channel], formats="u8,i2,u2", names="time,phase,id"),
        "wide": np.r_[wide, np.full((5, 2), 2**64 - 1, np.uint64)],
        "flat": wide.ravel(),
        "wide unpacked": np.rec.fromarrays(
            [time_us, value + baseline, baseline, channel], names="cycle,phase,baseline,id"
        ),
    }
    for name, saved in forms.items():
        np.save(tmp_path / "p.npy", saved)
        result, photons = observe(tmp_path, lab / "filters")
        assert result.complete, (name, result.problems)
        np.testing.assert_allclose(photons.energy_ev, expected.energy_ev, atol=1e-6, err_msg=name)
        assert np.ptp(photons.time_s - expected.time_s) < 1e-7
        assert [each.exposure_s for each in result.resonators] == pytest.approx([SKY_S] * 2, abs=0.002)


def test_a_pause_is_not_exposure_and_a_dark_channel_is_live(lab, tmp_path):
    time_us, channel, value = recorded(lab / "filters")
    time_us = time_us + 600 * 10**6 * (time_us > 400_000)
    time_us[100] = 2**33
    np.save(tmp_path / "p.npy", board.pack_64(time_us, channel, value)[(channel == 0) | (time_us == 2**33)])
    result, photons = observe(tmp_path, lab / "filters")
    assert [each.exposure_s for each in result.resonators] == pytest.approx([SKY_S] * 2, abs=0.003)
    assert set(photons.resonator) == {"10000"}
    assert "far from their neighbours' were discarded: 1" in result.problems[0]


def test_the_curve_follows_the_gain_between_two_sets_of_lasers(lab, gen3_home, tiny_recipe, tmp_path):
    at_dawn = {name: each.but(each.resonator.drifted(gain=0.92)) for name, each in CHANNELS.items()}
    vf.ingest(gen3_home, board.write_lasers(tmp_path / "dawn", at_dawn, 250, False, START + 3600, seed=20), 1)
    vf.recalibrate(gen3_home, 1, recipe=tiny_recipe)
    np.save(tmp_path / "p.npy", board.pack_64(*recorded(lab / "filters", gain=0.96)))
    result, photons = observe(tmp_path, lab / "filters", gen3_home, start_unix_s=START)
    assert result.complete, result.problems
    assert [len(each.calibrations) for each in result.resonators] == [2, 2]
    assert worst_line(photons, gain=0.96) < 0.01
    assert worst_line(observe(tmp_path, lab / "filters")[1], gain=0.96) > 0.03


def test_gen2_records_are_found_by_pixel_and_dated_by_their_files(gen3_home, tmp_path):
    (tmp_path / "array.bmap").write_text("10000 0 3 7\n10001 0 4 7\n")
    assert cli(gen3_home, "import-beammap", tmp_path / "array.bmap").exit_code == 0
    folder = vf.export(gen3_home, 1, tmp_path / "filters", target="gen2-filter").folder
    saved, parts = np.load(folder / "board0" / "gen2.npz"), []
    assert (saved["res_ids"].tolist(), saved["filters"].shape) == ([10000, 10001], (2, 50))
    for row, name in enumerate(CHANNELS):
        found = board.gen2_photons(
            sky(name)[0], *(saved[key][row] for key in ("filters", "thresholds", "holdoffs"))
        )
        parts.append(np.stack([found[0], np.full(len(found[0]), 3 + row), *found[1:]]))
    columns = np.concatenate(parts, axis=1)
    time_us, x, phase, baseline = columns[:, columns[0].argsort()]
    in_year_us = (START - 1_798_761_600) % 2**20 * 10**6 + time_us.astype(np.int64)
    (tmp_path / f"{START}.bin").write_bytes(board.pack_gen2(in_year_us, x, 7, phase, baseline))
    result, photons = observe(tmp_path, folder, gen3_home, f"{START}.bin")
    assert (result.complete, result.start_unix_s) == (True, START)
    # Free taps need a long hold-off, within which a photon can hide the one before it.
    assert worst_line(photons, after_s=saved["holdoffs"].max() / 1e6) < 0.01
    assert any("many records hide a second photon" in note for note in result.notes)


@pytest.mark.parametrize("bits", [64, 128, 192])
def test_our_cores_records_keep_their_energies_and_flags(gen3_home, tmp_path, bits):
    image = vf.export(gen3_home, 1, tmp_path / "fixed", arithmetic="fixed")
    assert image.notes == ()
    rows, rng = np.zeros(400, OUTPUT), np.random.default_rng(0)
    rows["sample"], rows["channel"] = rng.integers(500, 3000, 400).cumsum(), rng.integers(0, 3, 400)
    rows["energy"], rows["sigma"], rows["photons"] = rng.uniform(0.9, 1.6, 400) * 2**16, 0.05 * 2**16, 1
    rows["flag"][::10] = 1
    np.save(tmp_path / "p.npy", rows if bits == 192 else core_records.packed(rows, bits))
    _, photons = observe(tmp_path, image.folder, names=["10001"], channel=1)
    own = rows[rows["channel"] == 1]
    np.testing.assert_allclose(photons.energy_ev, own["energy"] / 2**16, atol=0.0011)
    np.testing.assert_allclose(photons.time_s, own["sample"] / 1e6, atol=1e-9)
    assert photons.flag.tolist() == own["flag"].tolist()


def test_records_that_the_export_did_not_make_are_refused_or_flagged(lab, gen3_home, tmp_path):
    time_us, channel, value = recorded(lab / "filters")
    np.save(tmp_path / "p.npy", board.pack_64(time_us, channel, value))
    free = vf.export(gen3_home, 1, tmp_path / "free", target="gen3-filter", baseline_removed=True).folder
    for image, columns, why in (
        (None, {}, "Give as --image the export"),
        (free, {}, "removes no baseline"),
        (lab / "filters", {"channel": [1, 0]}, "filter on channel 0"),
        (
            lab / "filters",
            {"file": str(lab / "808nm.npy"), "channel": [0, 1]},
            "only a board's photon records",
        ),
    ):
        with pytest.raises(vf.FleetError, match=why):
            observe(tmp_path, image, gen3_home, **columns)
    with pytest.raises(vf.InputError, match=r"photon list .*and no samples"):
        vf.predict(gen3_home, tmp_path / "p.npy", "10000")

    result, _ = observe(tmp_path, lab / "filters", rotation_rad=[0.123, CHANNELS["10001"].rotation_rad])
    assert [each.kept > 0 for each in result.resonators] == [False, True]
    assert "the rotation is 0.123 rad" in result.problems[0]
    np.save(tmp_path / "p.npy", board.pack_64(time_us, channel, np.where(channel, value, -value)))
    result, _ = observe(tmp_path, lab / "filters")
    assert [each.kept > 0 for each in result.resonators] == [False, True]


def test_nightly_keeps_the_filters_fresh_and_verify_finds_damage(gen3_home, tmp_path):
    def night():
        return vf.nightly(gen3_home, targets=["gen3-filter"], report=False)

    first, second = night(), night()
    assert (first.failures, first.exported, second.exported) == ([], True, False)
    folder = first.exports["gen3-filter"]
    vf.mask(gen3_home, ["10001"])
    assert night().exported
    assert vf.verify(folder).channels == 1
    shutil.copy(folder / "load_gen3.py", folder / "board0" / "gen3.npz")
    assert not is_exported(gen3_home, 1, folder, target="gen3-filter")
    with pytest.raises(vf.FleetError, match=r"gen3\.npz fails its checksum"):
        vf.verify(folder)
