import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sample_boards import CRAMPED_BOARD, assign, build, variant, with_weights
from venom_fleet.firmware_export.allocation import Blocks, Demand, allocate, state_words
from venom_fleet.firmware_export.board import Assignment
from venom_fleet.firmware_export.budget import channel_capacity, full_weight_capacity
from venom_fleet.firmware_export.errors import ImageError
from venom_fleet.firmware_export.memory_map import TIERS, Layout, State
from venom_fleet.firmware_export.records import record_words
from venom_fleet.firmware_export.settings import FirmwareSettings, Resources
from venom_fleet.model.network.weights import VENOM, Architecture, Weights

GEN3 = FirmwareSettings()


def copies(deployed, channels):
    return {channel: Assignment(str(channel), deployed) for channel in range(channels)}


def test_free_resources_are_the_chip_less_the_rest_of_the_firmware():
    assert GEN3.free() == Resources(1080 - 447, 80 - 64, 4272 - 531, 200_000)
    assert FirmwareSettings(device="XCZU28DR-ffvg1517-2-e", uram=10, reserved_bram36=80).free() == Resources(
        1000, 0, 3741, 200_000
    )
    assert FirmwareSettings(device="mine", bram36=500, uram=70, dsp=600).free() == Resources(
        53, 6, 69, 200_000
    )
    with pytest.raises(ImageError, match=r"Unknown device 'mine'.*xczu48dr.*--bram36"):
        FirmwareSettings(device="mine", bram36=500).free()


def test_the_budget_of_a_board_worked_by_hand(deployed):
    budget = build(copies(deployed, 100), settings=GEN3).board.budget
    geometry = deployed.estimator.front_end.geometry
    # 25 channels a lane: 25 × 601 words of Tier 1, 25 × 469 of Tier 2 and 25 × (128 + 48) of state.
    # The constants are the board record, a directory a lane, and 25 × 97 words a lane.
    assert budget.weights == Blocks(4 * (15 + 12), 0)
    assert budget.state == Blocks(4 * 5, 0)
    assert budget.constants == Blocks(1 + 4 + 4 * 3, 0)
    # Embedding 32, in 512, conv 64, B and C 256, Δ 256, recurrence 544, out 256, and the filter.
    per_sample = 1920 + 2 * len(geometry.taps)
    assert budget.multiply_adds_per_s == pytest.approx(100 * per_sample * 2e6 / geometry.decimation)


def test_a_full_board_is_refused_with_the_number_that_does_fit(deployed):
    with pytest.raises(ImageError, match="2,048 channels cannot fit") as caught:
        build(copies(deployed, 2048), settings=GEN3)
    message = str(caught.value)
    assert "633 BRAM36 and 16 URAM free" in message
    assert "share one backbone, which fits 2,048 channels" in message
    fitting = int(re.search(r"(\d+) channels would fit", message)[1])
    assert f"--channels-per-board {fitting}" in message

    assert len(build(copies(deployed, fitting), settings=GEN3).board.enabled) == fitting
    with pytest.raises(ImageError):
        build(copies(deployed, fitting + 1), settings=GEN3)


def test_a_full_board_on_a_backbone_takes_at_most_400_bram36_with_as_many_own_weights_as_promised(deployed):
    room = full_weight_capacity(2048, GEN3)
    assignments = copies(deployed, 2048) | assign(deployed, channels=range(room), flagged=())
    budget = build(assignments, Layout.SHARED, GEN3).board.budget
    assert 398 <= budget.weights.bram36 + budget.constants.bram36 <= 400

    assignments[2047] = Assignment("one more", variant(deployed, 2047))
    with pytest.raises(
        ImageError, match=f"{room + 1} have weights other than the backbone's; {room} would fit"
    ):
        build(assignments, Layout.SHARED, GEN3)


def test_raising_the_shared_limit_is_advised_only_where_it_is_in_the_way(deployed):
    for limits, advised in (({"shared_bram36": 12}, True), ({"reserved_bram36": 1068}, False)):
        with pytest.raises(ImageError) as caught:
            build(assign(deployed, Layout.SHARED), Layout.SHARED, FirmwareSettings(**limits))
        assert ("raise firmware.shared_bram36" in str(caught.value)) == advised


def test_weights_spill_to_uram_that_only_loads_at_run_time(samples, deployed):
    board = build(assign(deployed), settings=CRAMPED_BOARD).board
    spilt = [channel.channel for channel in board.channels if channel.entry.state == State.ENABLED_URAM]
    assert spilt == [4, 6, 7, 8, 9, 10]
    assert board.budget.weights == Blocks(bram36=8, uram=8)
    files = {path.stem for path in (samples["spilt"].folder / "board0").glob("*.[mc][eo][me]")}
    assert files == {memory.name for memory in board.memories if not memory.name.endswith("_uram")}
    assert all(memory.run_time_load_only == memory.name.endswith("_uram") for memory in board.memories)


def test_a_device_too_small_for_one_channel_says_so(deployed):
    settings = FirmwareSettings(bram36=3, uram=0, reserved_bram36=0)
    with pytest.raises(ImageError, match=r"\. 0 channels would fit\. Ways out"):
        build(copies(deployed, 1), settings=settings)


@given(
    st.sampled_from(Layout),
    st.lists(st.integers(0, 300), min_size=4, max_size=4),
    st.integers(0, 1500),
    st.integers(0, 80),
)
def test_an_allocation_never_exceeds_the_device_and_holds_everything(layout, slots, bram36, uram):
    settings = FirmwareSettings(bram36=bram36, uram=uram, reserved_bram36=0, reserved_uram=0)
    demand = Demand(layout, record_words(VENOM, layout, 33), state_words(VENOM), slots, weight_sets=3)
    if (allocation := allocate(demand, settings)) is None:
        assert sum(slots) > channel_capacity(layout, settings) - 16
        return
    assert allocation.total.bram36 <= bram36
    assert allocation.total.uram <= uram
    assert 1024 * allocation.state.bram36 + 8192 * allocation.state.uram >= 176 * sum(slots)
    for tier in TIERS:
        records = sum(memory.records for memory in allocation.map.memories if memory.region == tier)
        assert records == (3 if layout == Layout.SHARED else sum(slots))


def test_models_with_different_windows_cannot_share_a_board(deployed):
    front_end = deployed.estimator.front_end
    front_end = replace(front_end, geometry=replace(front_end.geometry, window=40))
    odd = replace(deployed, estimator=replace(deployed.estimator, front_end=front_end))
    with pytest.raises(ImageError, match=r"resonator 'odd' differs from resonators '0', '1'"):
        build(copies(deployed, 2) | {2: Assignment("odd", odd)})


def test_another_kind_of_network_is_refused(deployed):
    weights = Weights.initial(Architecture(backbone="tcn"), np.random.default_rng(0)).quantise()
    with pytest.raises(ImageError, match="backbone = tcn"):
        build(copies(with_weights(deployed, weights), 1))
