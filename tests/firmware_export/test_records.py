from dataclasses import astuple, fields, replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from venom_fleet.firmware_export.memory_files import coe_text, mem_text, word_at
from venom_fleet.firmware_export.memory_map import Entry, Layout, Region, State
from venom_fleet.firmware_export.records import ChannelModel, RecordFormat, place_tensors, record_words
from venom_fleet.fleet.catalog.artifact import encode
from venom_fleet.model.front_end.geometry import Geometry
from venom_fleet.model.front_end.screen import Screen
from venom_fleet.model.front_end.windows import FrontEnd
from venom_fleet.model.measuring.estimator import EnergyScale, Estimator
from venom_fleet.model.measuring.record_checks import RecordChecks
from venom_fleet.model.measuring.trigger import Trigger
from venom_fleet.model.network.weights import VENOM, Architecture, QuantisedWeights

GEOMETRY = Geometry(1e6, decimation=4, window=100, lead=4, baseline_samples=50, baseline_gap=16)

reals = st.floats(width=32, allow_nan=False)
wholes = st.integers(-(2**31), 2**31 - 1)
sizes = st.integers(1, 9)
architectures = st.just(VENOM) | st.builds(
    Architecture,
    d_model=sizes,
    d_state=sizes,
    d_conv=sizes,
    layers=st.integers(1, 3),
    expand=st.integers(1, 2),
)


def any_values(kind):
    return st.builds(
        kind,
        *(wholes if field.type is int else reals for field in fields(kind) if field.type in (int, float)),
    )


@st.composite
def models(draw):
    architecture, rng = draw(architectures), np.random.default_rng(draw(st.integers(0, 2**32)))
    tensors, scales = {}, {}
    for tensor in architecture.tensors:
        kind = np.dtype(np.int8 if tensor.int8 else np.float32)
        tensors[tensor.name] = np.frombuffer(rng.bytes(tensor.size * kind.itemsize), kind).reshape(
            tensor.shape
        )
        if tensor.int8:
            scales[tensor.name] = draw(reals)
    gain, offset = (complex(draw(reals), draw(reals)) for _ in range(2))
    front_end = FrontEnd(GEOMETRY, draw(wholes), draw(st.integers(1, 2)), gain, offset)
    weights = QuantisedWeights(architecture, tensors, scales)
    table, shape, whitening = (rng.normal(size=size).astype(np.float16) for size in (16, (10, 5), (10, 10)))
    scale = replace(draw(any_values(EnergyScale)), table_ev=tuple(table.tolist()))
    numbers = [draw(reals) for _ in range(7)]
    checks = RecordChecks(offset, 0.5, *numbers[:2], shape, np.tril(whitening), *numbers[2:])
    estimator = Estimator(
        front_end, weights, scale, draw(any_values(Screen)), draw(st.sampled_from([checks, None]))
    )
    return ChannelModel(estimator, draw(any_values(Trigger)))


def exact_content(model):
    estimator = model.estimator
    tensors = {name: (t.dtype, t.shape, t.tobytes()) for name, t in estimator.weights.tensors.items()}
    parts = estimator.front_end, estimator.scale, estimator.screen, model.trigger
    return tensors, estimator.weights.scales, [astuple(part) for part in parts], encode(estimator.checks)


@given(models(), st.sampled_from(Layout))
def test_unpacking_undoes_packing(model, layout):
    format_ = RecordFormat(layout, model.estimator.weights.architecture, GEOMETRY)
    records = format_.pack(model)
    assert all(len(words) == format_.words[region] for region, words in records.items())
    assert exact_content(format_.unpack(records)) == exact_content(model)


@given(architectures, st.sampled_from(Layout))
def test_tensors_tile_their_records(architecture, layout):
    used = {region: [] for region in (Region.ADAPTER, Region.TIER1, Region.TIER2)}
    for place in place_tensors(architecture, layout):
        used[place.region] += range(place.offset - place.tensor.int8, place.end)
    lengths = record_words(architecture, layout, tables=1)
    assert used == {region: list(range(lengths[region])) for region in used}


def test_a_channel_has_the_papers_4280_bytes_of_weights_in_either_layout():
    for layout in Layout:
        words = record_words(VENOM, layout, tables=1)
        assert 4 * (words[Region.ADAPTER] + words[Region.TIER1] + words[Region.TIER2]) == 4280


def test_a_directory_entry_is_state_then_weights_slot_then_slot():
    assert Entry(State.ENABLED_URAM, slot=0x123, weights_slot=0xABC).word == 0x03ABC123
    assert Entry().word == 0


def test_text_formats_put_the_most_significant_digit_first():
    words = np.frombuffer(bytes([1, 2, 3, 0xFF, 0x10, 0, 0, 0]), "<u4")
    assert mem_text(words) == b"ff030201\n00000010\n"
    assert coe_text(words) == (
        b"memory_initialization_radix=16;\nmemory_initialization_vector=\nff030201,\n00000010;\n"
    )


@given(st.lists(st.integers(0, 2**32 - 2), min_size=1, max_size=20), st.data())
def test_a_byte_of_a_text_file_is_traced_to_its_word(values, data):
    words, index = np.array(values, "<u4"), data.draw(st.integers(0, len(values) - 1))
    words[index] = 2**32 - 1
    for suffix, text in ((".mem", mem_text(words)), (".coe", coe_text(words))):
        assert word_at(suffix, text.index(b"ffffffff") + data.draw(st.integers(0, 7))) == index
