"""Fixed-point images, against the floating-point models that they are made from."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from crowded_light import RESONATOR, calibrated, light, listed
from sample_boards import SMALL_BOARD, assign, contents, with_weights, write_fixed
from venom_fleet.firmware_export.board import Assignment, Deployed, common_format
from venom_fleet.firmware_export.changes import changes
from venom_fleet.firmware_export.errors import ImageError
from venom_fleet.firmware_export.fixed.fitting import plan_core, why_not
from venom_fleet.firmware_export.fixed.model import IntegerModel
from venom_fleet.firmware_export.fixed.photons import FixedChannel
from venom_fleet.firmware_export.fixed.resources import CoreCost, schedules
from venom_fleet.firmware_export.image import Image
from venom_fleet.firmware_export.memory_map import Layout
from venom_fleet.firmware_export.quantising.board import build_fixed_board
from venom_fleet.firmware_export.records import RecordFormat
from venom_fleet.firmware_export.settings import FirmwareSettings
from venom_fleet.firmware_export.verification import verify
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.flags import PhotonFlag
from venom_fleet.model.network.weights import VENOM, Architecture, Weights
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PTSI


@pytest.fixture(scope="module")
def crowded():
    return Deployed(calibrated().estimator, calibrated().pulse_summary.mean_records, "trained", 1)


@pytest.fixture(scope="module")
def lone():
    model = calibrate(RESONATOR.laser_runs(100), FAST.with_settings({"training": {"pulses": 30_000}}))
    return Deployed(model.estimator, model.pulse_summary.mean_records, "trained", 1)


@pytest.fixture(params=["lone", "crowded"])
def either(request):
    return request.getfixturevalue(request.param)


def in_integers(deployed):
    return FixedChannel(deployed.estimator, deployed.model.trigger)


def built(assignments, **settings):
    format_ = common_format(assignments.values(), Layout.SHARED)
    return build_fixed_board("board0", None, assignments, format_, SMALL_BOARD.model_copy(update=settings))


def assert_agree(found, expected, least):
    """Nearly all have the same trigger and flags, and those differ by a small part of their σ."""
    keys = [rows["record"] << 32 | rows["sample"] for rows in (found, expected)]
    _, here, there = np.intersect1d(*keys, return_indices=True)
    assert abs(len(found) - len(expected)) <= 0.01 * len(expected)
    assert len(here) > 0.97 * len(np.unique(keys[1]))
    found, expected = found[here], expected[there]
    assert np.mean(found["flag"] == expected["flag"]) > 0.985
    found, expected = found[expected["flag"] == 0], expected[expected["flag"] == 0]
    assert len(found) >= least
    change = found["energy_ev"] - expected["energy_ev"]
    assert np.quantile(np.abs(change / expected["sigma_ev"]), 0.95) < 0.05
    assert abs(np.median(change / expected["energy_ev"])) < 5e-4
    assert np.median(np.abs(found["sigma_ev"] / expected["sigma_ev"] - 1)) < 2e-3
    np.testing.assert_allclose(found["arrival"], expected["arrival"], atol=0.06)
    np.testing.assert_allclose(found["arrival_sigma"], expected["arrival_sigma"], atol=0.01)


@pytest.mark.parametrize("rate_hz", [1000, 5000])
def test_a_stream_gives_the_floating_point_photons(either, rate_hz):
    samples = light(rate_hz, 500).samples
    found, expected = (
        listed(model.meter(together=False), [samples]) for model in (in_integers(either), either.model)
    )
    assert_agree(found, expected, 200 if rate_hz == 1000 else 15)


def test_records_give_the_floating_point_photons(either):
    stream = light(2500, 500)
    at = np.ceil(stream.arrival_s[5:305] * 2e6).astype(int)[:, None] + np.arange(-720, 560)
    traces = np.concatenate([RESONATOR.laser_runs(40).traces, stream.samples[at]])
    meters = (model.meter() for model in (in_integers(either), either.model))
    found, expected = (np.concatenate(list(meter.recording([traces]))) for meter in meters)
    assert found["record"][found["primary"]].tolist() == list(range(len(traces)))
    assert_agree(found[found["record"] < 200], expected[expected["record"] < 200], 160)
    found, expected = (rows[rows["primary"]][200:] for rows in (found, expected))
    good = (found["flag"] == 0) & (expected["flag"] == 0)
    assert good.sum() > 0.9 * np.sum(expected["flag"] == 0)
    assert np.std(((found["energy_ev"] - expected["energy_ev"]) / expected["sigma_ev"])[good]) < 0.25


def test_the_rows_do_not_depend_on_the_blocks_or_on_the_process(either):
    samples, model = light(2500, 100).samples, in_integers(either)
    cuts = np.sort(np.r_[np.random.default_rng(0).integers(0, len(samples), 40), 7, 8, 8])
    whole = listed(model.meter(), [samples])
    assert len(whole) > 70
    assert (
        listed(pickle.loads(pickle.dumps(model)).meter(), np.split(samples, cuts)).tobytes()
        == whole.tobytes()
    )


@pytest.mark.parametrize(
    "architecture",
    [Architecture(layers=2, d_state=4), Architecture(d_model=12, expand=2, d_conv=1, d_state=9)],
)
def test_other_sizes_of_network_give_their_own_answers(lone, architecture):
    other = with_weights(lone, Weights.initial(architecture, np.random.default_rng(0)).quantise())
    traces = RESONATOR.laser_runs(4).traces
    [found], expected = in_integers(other).meter().recording([traces]), other.estimator.predict(traces)
    assert np.abs(found["energy_ev"] - expected.energy_ev).max() < max(
        0.03 * np.ptp(expected.energy_ev), 1e-4
    )
    kernels = in_integers(other).integers.kernels
    assert architecture.d_model != 16 or len(schedules(kernels)) == 4


def test_input_at_full_scale_is_flagged_and_leaves_no_trace(either):
    stream = RESONATOR.stream(0.012, np.arange(1, 12) * 1e-3, PTSI.lines_ev[2])
    samples = stream.samples.astype(np.float32)
    samples[8020, 0] = 1e6
    before, after = (
        listed(in_integers(either).meter(together=False), [each]) for each in (stream.samples, samples)
    )
    assert np.all(after["flag"][np.abs(after["sample"] - 8010) < 30] & PhotonFlag.SATURATED)
    before, after = before[before["sample"] > 11_000], after[after["sample"] > 11_000]
    assert len(after) == 6 and np.mean(after["flag"] == 0) > 0.8
    np.testing.assert_allclose(after["energy_ev"], before["energy_ev"], rtol=0.01)


def overflowing(deployed):
    weights = deployed.estimator.weights
    return with_weights(deployed, replace(weights, scales=weights.scales | {"block0_in_weight": 0.2}))


def test_an_overflow_in_the_network_is_flagged(either):
    traces = RESONATOR.laser_runs(4).traces
    for deployed, share in (either, 0), (overflowing(either), 1):
        [rows] = in_integers(deployed).meter().recording([traces])
        assert np.mean(rows["flag"] & PhotonFlag.OVERFLOW != 0) == share


def test_export_measures_each_channel_and_disables_one_that_fixed_point_spoils(either):
    scale = either.estimator.scale
    # A table beyond a quarter of the range does not fit its format, though no sum overflows.
    beyond = 0.26 * np.ptp(scale.range_ev)
    scale = replace(scale, table_ev=(float(np.float16(beyond)),) * 16, constant_ev=scale.constant_ev - beyond)
    bent = replace(either, estimator=replace(either.estimator, scale=scale))
    image, _, lossy = built({0: Assignment("good", either), 1: Assignment("bent", bent)})
    good, spoilt = image.board.channels[:2]
    assert (good.state, good.r_lost < 0.001, good.line_moved < 0.001) == ("enabled", True, True)
    assert spoilt.state == "disabled" and "a line moves by" in spoilt.reason
    assert spoilt.line_moved == pytest.approx(0.01 * np.ptp(scale.range_ev) / PTSI.lines_ev[0], rel=0.2)
    assert list(lossy) == ["bent"] and image.core.crc32(1) is None
    with pytest.raises(ImageError, match=r"No channel survives fixed point\. Resonator bent is disabled"):
        built({1: Assignment("bent", bent)})


@pytest.mark.parametrize("rate_hz", [None, 5000])
def test_other_units_need_a_stated_scale(unfollowed, rate_hz):
    runs = RESONATOR.laser_runs(60)
    recipe = FAST.with_settings({"count_rate_hz": rate_hz, "training": {"pulses": 20_000, "escalate": False}})
    model = calibrate(replace(runs, traces=runs.traces / np.float32(16384)), recipe)
    assignments = {
        0: Assignment("volts", Deployed(model.estimator, model.pulse_summary.mean_records, None, None))
    }
    with pytest.raises(
        ImageError, match=r"16-bit counts.* other units.*--counts-per-unit\. Up to \S+e\+04 would"
    ):
        built(assignments)
    with pytest.raises(ImageError, match="16 bits end at 32767"):
        built(assignments, counts_per_unit=1e6)
    with pytest.raises(ImageError, match="No channel survives"):
        built(assignments, counts_per_unit=5)
    image, _, lossy = built(assignments, counts_per_unit=16384)
    samples = light(1000, 150).samples / np.float32(16384)
    with unfollowed():
        meters = image.model(0).meter(), assignments[0].deployed.model.meter()
    assert_agree(*(listed(meter, [samples]) for meter in meters), 60)
    assert not lossy


@pytest.fixture
def folder(crowded, tmp_path):
    return write_fixed(tmp_path / "image", assign(crowded, Layout.SHARED, range(6), (4,), (2,)))


def test_the_image_holds_each_channels_integers_and_is_reproducible(folder, crowded, tmp_path):
    assignments = assign(crowded, Layout.SHARED, range(6), (4,), (2,))
    assert contents(write_fixed(tmp_path / "again", assignments)) == contents(folder)
    assert (verify(folder).channels, verify(folder).golden_vectors > 25) == (5, True)
    for channel in (0, 2, 5):
        expected = IntegerModel.of(assignments[channel].deployed.model).records
        expected["embedding"][0] = channel == 2
        found = Image.open(folder).model(f"r{channel}").integers.records
        assert all(np.array_equal(found[name], expected[name]) for name in expected)


@pytest.mark.parametrize(
    ("file", "memory", "affected"),
    [("image.bin", "screen", "channel 1 \\(resonator 'r1'\\)\\."), ("screen.mem", None, "channel 1 ")],
)
def test_damage_names_its_channel(folder, file, memory, affected):
    path, memories = folder / "board0" / file, Image.open(folder).manifest.boards[0].fixed.memories
    content, [screen] = bytearray(path.read_bytes()), [each for each in memories if each.name == "screen"]
    content[4 * (screen.base + screen.row_words) if memory else len(content) // screen.rows + 3] ^= 1
    path.write_bytes(content)
    with pytest.raises(ImageError, match=f"{file} fails its checksum. It affects {affected}"):
        verify(folder)


@pytest.mark.parametrize("file", ["image.bin", "models.bin"])
def test_a_file_that_is_cut_short_is_refused_once(folder, file):
    path = folder / "board0" / file
    path.write_bytes(path.read_bytes()[:1001])
    with pytest.raises(ImageError, match=f"{file} has 1,001 bytes") as refusal:
        verify(folder)
    assert len(str(refusal.value).splitlines()) == 2


def test_a_retrained_channel_changes_only_its_own_words(crowded):
    assignments = assign(crowded, Layout.SHARED, range(6), (), ())
    before, after = built(assignments)[0], built(assignments | {3: assignments[0]})[0]
    found, own = changes(before, after), after.core.spans(3).values()
    assert not found.map_changed and found.words > 20
    assert all(any(span.start <= part.bin_word < span.stop for span in own) for part in found.ranges)


def plan_for(deployed, channels=2048, weight_sets=1, rate_hz=1e6, **settings):
    geometry = replace(deployed.estimator.front_end.geometry, sample_rate_hz=rate_hz)
    return plan_core(
        RecordFormat(Layout.SHARED, VENOM, geometry), channels, weight_sets, FirmwareSettings(**settings)
    )


def test_a_full_board_for_a_count_rate_fits_and_takes_a_million_photons_a_second(crowded):
    plan, free = plan_for(crowded), FirmwareSettings().free()
    assert why_not(plan, free) is None
    assert (plan.size.beat, plan.size.engines, round(plan.photons_per_s)) == (8, 5, round(5 * 256e6 / 1025))
    assert CoreCost.of(plan).uram == free.uram // 2


def test_a_full_board_for_lone_pulses_is_refused_with_remedies_that_work(lone):
    free = FirmwareSettings().free()
    problem = why_not(plan_for(lone), free)
    assert "BRAM36 of 633" in problem and "recalibrate --count-rate HZ" in problem
    fewer = int(problem.partition("--channels-per-board ")[2].partition("`")[0])
    assert why_not(plan_for(lone, fewer, channels_per_board=fewer), free) is None
    assert why_not(plan_for(lone, fewer + 32, channels_per_board=fewer + 32), free)


def test_other_refusals_name_their_cause(crowded):
    free = FirmwareSettings().free()
    assert "fewer sets of weights than the 256" in why_not(plan_for(crowded, weight_sets=200), free)
    assert "5 MS/s at 256 MHz leaves 51" in why_not(plan_for(crowded, 16, rate_hz=5e6), free)
    assert "--engines" in why_not(plan_for(crowded, engines=20), free)
    narrow = replace(plan_for(crowded), architecture=Architecture(d_model=8))
    assert "d_model of 16 or 32" in why_not(narrow, free)
