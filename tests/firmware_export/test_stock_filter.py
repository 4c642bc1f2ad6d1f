import os
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path

import lab_files as lab
import numpy as np
import pytest
import stock_board as board
from venom_fleet.firmware_export.errors import ImageError
from venom_fleet.firmware_export.listing import Listing
from venom_fleet.firmware_export.stock.boards import GEN2, GEN3, UnfitError, phase_of
from venom_fleet.firmware_export.stock.fitting import fit_filter, run_scatter, stock_r
from venom_fleet.firmware_export.stock.folder import FilterChannel, encoded, loader, verify_filters
from venom_fleet.fleet.observing.board_photons import open_photon_file
from venom_fleet.fleet.readers.recording import Request
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.readout import low_pass
from venom_fleet.model.readout.setup import Readout
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PTSI

CHANNEL, LINES_EV = board.Channel.tuned(), PTSI.lines_ev


@cache
def laser(line, photons=300, seed=0):
    ddciq, arrival_s = CHANNEL.laser(LINES_EV[line], photons, seed + line, spacing_s=5e-4)
    return board.low_pass(ddciq), np.rint(arrival_s * 1e6).astype(int)


@cache
def dark(seed=0):
    return board.low_pass(CHANNEL.ddciq(CHANNEL.resonator.stream(0.4, [], 1, 70 + seed).samples))


def pulses(before=100, after=300):
    traces = np.concatenate([iq[at[:, None] + np.arange(-before, after)] for iq, at in map(laser, range(5))])
    noise = dark()[: 500 * (before + after)].reshape(500, -1, 2)
    return Pulses(traces, np.repeat(LINES_EV, 300), np.repeat(range(5), 300), 1e6, before, noise=noise)


@cache
def selection(before=100, after=300):
    return select(pulses(before, after), FAST)


def test_the_arithmetic_is_the_boards_to_the_bit():
    rng = np.random.default_rng(0)
    ddciq = rng.integers(-(2**15), 2**15, (3001, 2), np.int16)
    iq, taps = board.low_pass(ddciq), rng.integers(-1000, 1000, 30).astype(np.int16)
    np.testing.assert_array_equal(low_pass.low_pass(ddciq), iq)
    records = low_pass.board_records(np.stack([ddciq[:1000]] * 2), 2e6)
    np.testing.assert_array_equal(records, [board.low_pass(ddciq[:999]), board.low_pass(ddciq[1:1000])])
    np.testing.assert_allclose(phase_of(iq), board.phase(iq), atol=1)
    phases = board.phase(iq)
    np.testing.assert_array_equal(GEN3.filtered(phases, taps), board.matched_filter(phases, taps)[29:])


def test_runs_are_brought_to_another_rotation_and_centre():
    raw = CHANNEL.resonator.records([1.2]).traces[0]
    taken, wanted = Readout(None, 0.4, 0.1 - 0.2j), Readout(None, -1.1, -0.05 + 0.1j)
    one, other = (
        board.low_pass(board.down_convert(raw, each.rotation_rad, each.centre)) for each in (taken, wanted)
    )
    np.testing.assert_allclose(low_pass.reframed(one[None], taken, wanted)[0], other, atol=3)


@pytest.mark.parametrize(
    ("before", "after", "least_r"), [(100, 300, 7.0), (8, 119, 7.0)], ids=["captures", "stamps"]
)
def test_the_board_gives_each_fresh_photon_once_and_its_energy(before, after, least_r):
    fitted, score = fit_filter(selection(before, after), GEN3, baseline_removed=False, false_rate_hz=0.1)
    powers = []
    for line in (0, 2, 4):
        iq, at = laser(line, 600, seed=30)
        time_us, value = board.gen3_photons(iq, fitted.taps, -fitted.threshold / board.PI, fitted.holdoff)
        assert np.abs(time_us - fitted.delay - at).max() < 8
        energy_ev = fitted.curve.energy(-value)
        assert energy_ev.mean() == pytest.approx(LINES_EV[line], rel=0.01)
        assert energy_ev.std() == pytest.approx(fitted.curve.sigma(LINES_EV[line]), rel=0.12)
        powers.append(LINES_EV[line] / energy_ev.std() / 2.355)
    assert np.mean(powers) > least_r
    assert score.r == pytest.approx(np.mean(powers), abs=2.5 * score.r_error)


def test_a_removed_baseline_frees_the_taps_and_the_tail_does_not_trigger_again():
    fitted, score = fit_filter(selection(), GEN3, baseline_removed=True, false_rate_hz=0.1)
    assert score.r > 1.15 * fit_filter(selection(), GEN3, baseline_removed=False, false_rate_hz=0.1)[1].r
    filtered = board.matched_filter(board.phase(laser(4)[0]), fitted.taps)
    assert len(board.less_baseline(filtered, -fitted.threshold, fitted.holdoff)[0]) == 300


def test_noise_triggers_at_the_stated_rate():
    fitted, _ = fit_filter(selection(), replace(GEN3, threshold_step=1), False, false_rate_hz=500)
    filtered = board.matched_filter(board.phase(dark(1)), fitted.taps)
    crossings = np.sum((filtered[1:] < -fitted.threshold) & (filtered[:-1] >= -fitted.threshold))
    assert crossings / 0.4 == pytest.approx(500, rel=0.25)


def test_pulses_of_either_sign_come_out_negative_and_none_can_overflow():
    mirrored = replace(pulses(), traces=pulses().traces * [1, -1], noise=pulses().noise * [1, -1])
    upright, fitted = (fit_filter(each, GEN3, False, 1)[0] for each in (selection(), select(mirrored, FAST)))
    np.testing.assert_allclose(fitted.taps, -upright.taps, atol=60)
    worst = np.where(fitted.taps[::-1] > 0, -(2**15), 2**15 - 1)
    assert -(2**15) < board.accumulate(worst, fitted.taps)[-1] >> 15 < -30_000


def test_gen2s_taps_keep_a_pulses_height():
    fitted, _ = fit_filter(selection(), GEN2, baseline_removed=True, false_rate_hz=1)
    iq, at = laser(2)
    _, phase_rad, _ = board.gen2_photons(
        iq, fitted.taps / 512, -fitted.threshold / board.PI * np.pi, fitted.holdoff
    )
    peak_rad = np.abs(board.phase(iq)[at[:, None] + np.arange(20)].mean(axis=0)).max() / board.PI * np.pi
    assert np.median(phase_rad) == pytest.approx(-peak_rad, rel=0.05)


def test_a_phase_that_wraps_is_refused_with_the_cause():
    with pytest.raises(UnfitError, match="Set the rotation"):
        fit_filter(select(replace(pulses(), traces=-pulses().traces, noise=None), FAST), GEN3, False, 1)


@pytest.mark.parametrize("offset", [(9000, 0), (-2500, 4000)])
def test_the_stock_r_is_that_of_a_centred_loop(offset):
    moved = replace(
        pulses(), traces=pulses().traces + np.int16(offset), noise=pulses().noise + np.int16(offset)
    )
    assert stock_r(select(moved, FAST)) == pytest.approx(stock_r(selection()), rel=0.06)


def test_a_centre_that_moves_between_lasers_is_counted_as_error():
    """A loop whose radius seems 2% larger gives phases, and so energies, that are about 2.5% smaller."""
    radius = np.abs(dark() @ [1, 1j]).mean()
    offsets = np.repeat([1, -1, 0, -1, 1], 300)[:, None, None] * [0.02 * radius, 0]
    moved = replace(pulses(), traces=(pulses().traces + offsets).astype(np.int16))
    fitted, _ = fit_filter(selection(), GEN3, False, 1)
    assert run_scatter(selection(), pulses(), GEN3, fitted) < 0.005
    assert run_scatter(select(moved, FAST), moved, GEN3, fitted) == pytest.approx(0.025, rel=0.4)


def write_export(folder, fitted):
    channels = [FilterChannel(channel=6, resonator="kid é")]
    boards = [{"name": "board0", "enabled": 1, "channels": [each.model_dump() for each in channels]}]
    listing = Listing(
        target="gen3-filter", array="a", cooldown=1, channel_order="", settings={}, boards=boards
    )
    files = dict([loader(GEN3), ("board0/gen3.npz", encoded(GEN3, channels, {6: fitted}))])
    listing.write(folder, files, verify_filters)


def test_filters_that_the_board_would_get_wrong_are_never_written(tmp_path):
    fitted, _ = fit_filter(selection(), GEN3, False, 1)
    for change, why in (
        ({"taps": fitted.taps[::-1]}, "does not give the height"),
        ({"taps": fitted.taps * 2}, "can overflow"),
        ({"taps": fitted.taps - np.eye(30, dtype=np.int16)[0]}, "do not sum to zero"),
        ({"holdoff": 3}, "hold-off outside"),
    ):
        with pytest.raises(ImageError, match=rf"channel 6 \(resonator 'kid é'\) .*{why}"):
            write_export(tmp_path / "filters", replace(fitted, **change))
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif("MAKERS_PYTHON" not in os.environ, reason="`make makers` runs this")
def test_the_makers_packages_read_our_files_as_we_do(tmp_path):
    fitted, _ = fit_filter(selection(), GEN3, False, 1)
    write_export(tmp_path / "filters", fitted)
    rng, (iq, at) = np.random.default_rng(0), laser(0)
    time_us, channel = 2**35 + rng.integers(1, 300, 500).cumsum(), rng.integers(0, 2048, 500)
    np.save(tmp_path / "photons.npy", board.pack_64(time_us, channel, rng.integers(-(2**15), 2**15, 500)))
    np.save(tmp_path / "stamps.npy", board.stamps(iq, at, slot=3))
    x, y, phase_rad = rng.integers(0, 140, 500), rng.integers(0, 146, 500), rng.uniform(-3, 1, 500)
    x[::50] = 511
    (tmp_path / "1800000000.bin").write_bytes(board.pack_gen2(time_us, x, y, phase_rad, phase_rad / 9))
    script = Path(__file__).parents[1] / "makers_formats.py"
    subprocess.run([os.environ["MAKERS_PYTHON"], script, tmp_path], check=True)
    answers = np.load(tmp_path / "answers.npz")

    # A packet holds its channel's place in the lane, and then the taps from the oldest sample on.
    halves = answers["packets"].view(np.int16)
    [packet] = halves[(answers["lanes"] == 6 % 4) & (halves[:, 0] == 6 // 4)]
    np.testing.assert_array_equal(packet[1:31], fitted.taps[::-1])
    assert (answers["thresholds"][6] * board.PI, answers["holdoffs"][6]) == (
        -fitted.threshold,
        fitted.holdoff,
    )
    assert answers["thresholds"][7] == -1

    def ours(name):
        [(records, _)] = open_photon_file(tmp_path / name, Request()).blocks()
        return records

    theirs = np.load(tmp_path / "unpacked.npy")
    np.testing.assert_array_equal(answers["packed"], np.load(tmp_path / "photons.npy"))
    for name in ("photons.npy", "unpacked.npy"):
        np.testing.assert_array_equal(ours(name)[:3], [theirs[key] for key in ("time", "id", "phase")])
    gen2, theirs = ours("1800000000.bin"), answers["gen2"]
    np.testing.assert_array_equal(gen2[:2], [theirs["tstamp"], 1024 * theirs["x"] + theirs["y"]])
    np.testing.assert_allclose(gen2.phase / board.PI * 180, theirs["phase"], atol=1e-3)
    processed = low_pass.board_records(lab.read(tmp_path / "processed.npz", channel=3)[1], 1e6)
    np.testing.assert_array_equal(processed, lab.read(tmp_path / "stamps.npy", channel=3)[1])
