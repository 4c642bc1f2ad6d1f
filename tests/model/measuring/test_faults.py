import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from venom_fleet.model.measuring.faults import Gaps, clipped_samples

RUNS = st.lists(st.tuples(st.sampled_from(["sound", "nan", "held"]), st.integers(1, 24)), max_size=8)


def stream_of(runs):
    """The samples, and what should be left of each: NaN in a gap."""
    values, expected, count = [], [], itertools.count(1)
    for kind, length in runs:
        sound = [next(count) for _ in range(length if kind == "sound" else 1)]
        run = {"sound": [], "nan": [np.nan] * length, "held": [next(count)] * length}[kind]
        filled = sound[-1:] * length if kind == "nan" and length <= 4 else run
        values += sound + run
        expected += sound + ([np.nan] * length if kind == "held" and length >= 16 else filled)
    return np.array([[*values, 0.5]] * 2, np.float32).T, [*expected, 0.5]


@given(RUNS, st.lists(st.integers(0, 200), max_size=12).map(sorted))
def test_gaps_are_cut_out_and_a_few_missing_samples_bridged_however_the_stream_is_cut(runs, cuts):
    (samples, expected), gaps = stream_of(runs), Gaps(16)
    left = np.full(len(samples), np.nan)
    pieces = [piece for block in np.split(samples, cuts) for piece in gaps.pieces(block)]
    for start, piece in [*pieces, *gaps.pieces(samples[:0], last=True)]:
        left[start : start + len(piece)] = piece[:, 0]
    np.testing.assert_array_equal(left, expected)


def test_a_pulse_that_grazes_a_limit_is_clipped_and_the_highest_of_many_is_not():
    rng, time = np.random.default_rng(0), np.arange(100) - 20
    pulses = rng.uniform(800, 1000, (300, 1)) * np.exp(-time.clip(0) / 30) * (time >= 0)
    traces = np.rint(pulses + rng.normal(0, 20, pulses.shape))[..., None]
    assert len(clipped_samples(traces, 0j, 1000)) == 0
    grazing = np.flatnonzero(traces.max(axis=(1, 2)) >= 980)
    for clipped in (traces.clip(max=980), (traces + 31787).clip(max=32767).astype(np.int16)):
        found = clipped_samples(clipped, complex(clipped[0, 0, 0]), 1000)
        assert np.unique(found // 100).tolist() == grazing.tolist() != []
