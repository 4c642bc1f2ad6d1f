import numpy as np
import pytest
from sample_boards import assign, build, variant
from venom_fleet.firmware_export.board import Assignment
from venom_fleet.firmware_export.changes import changes
from venom_fleet.firmware_export.memory_map import Layout


def check_update(earlier, image):
    """Writing the listed words into a board that holds `earlier` must leave it holding `image`."""
    loaded = {memory.name: earlier.words[memory.span] for memory in earlier.board.memories}
    found = changes(earlier, image)
    for memory in image.board.memories:
        held = np.full(memory.depth, 0xDEADBEEF, "<u4")
        old = loaded.get(memory.name, held)[: memory.depth]
        held[: len(old)] = old
        for part in (part for part in found.ranges if part.memory == memory.name):
            held[part.first_word :][: part.words] = image.words[part.bin_word :][: part.words]
        np.testing.assert_array_equal(held, image.words[memory.span])
    return found


@pytest.mark.parametrize("layout", Layout)
def test_one_retrained_channel_changes_only_its_own_records(deployed, layout):
    assignments = assign(deployed, layout)
    earlier = build(assignments, layout)
    assert changes(earlier, earlier).ranges == ()

    assignments[6] = Assignment("r6", variant(deployed, 99, adapter_only=layout == Layout.SHARED))
    image = build(assignments, layout)
    found = check_update(earlier, image)
    own = image.board.map.records_of(6, image.board.channels[6].entry).values()
    assert not found.map_changed
    assert found.words > 0
    assert all(
        any(s.start <= r.bin_word and r.bin_word + r.words <= s.stop for s in own) for r in found.ranges
    )


def test_a_channel_that_fails_or_recovers_moves_no_other(deployed):
    working, failed = build(assign(deployed, flagged=())), build(assign(deployed, flagged=(1,)))
    for earlier, image in ((working, failed), (failed, working)):
        found = check_update(earlier, image)
        assert not found.map_changed
        assert found.words <= sum(
            s.stop - s.start
            for s in working.board.map.records_of(1, working.board.channels[1].entry).values()
        )


def test_more_channels_or_another_layout_change_the_map(deployed):
    earlier = build(assign(deployed))
    assert check_update(earlier, build(assign(deployed, channels=range(14)))).map_changed
    assert check_update(earlier, build(assign(deployed, Layout.SHARED), Layout.SHARED)).map_changed
    assert changes(None, earlier).words == len(earlier.words)
