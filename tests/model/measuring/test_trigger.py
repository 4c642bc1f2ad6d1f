import numpy as np
import pytest
from venom_fleet.model.measuring.trigger import Trigger


@pytest.mark.parametrize("signals", [1, 2])
@pytest.mark.parametrize("box", [1, 2, 7, 8, 14, 53])
def test_the_triggers_are_the_highest_edges_within_a_box(box, signals):
    """Whole numbers, so that sums are exact and many edges tie."""
    samples = np.random.default_rng(box).integers(-3, 4, (5003, signals))
    sums = np.convolve(samples @ [2, -1][:signals], np.ones(box), "valid")
    edges = sums[box:] - sums[:-box]
    expected = [
        at + box
        for at in range(box, len(edges) - box)
        if edges[at] > max(3, *edges[at - box : at]) and edges[at] >= edges[at : at + box + 1].max()
    ]
    assert len(expected) > 20
    assert Trigger(2.0, 1.0, 3.0, 0).find(samples, box).tolist() == expected
