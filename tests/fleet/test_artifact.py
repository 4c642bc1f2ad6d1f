from dataclasses import dataclass

import numpy as np
import pytest
from venom_fleet import FleetError
from venom_fleet.fleet import artifact
from venom_fleet.fleet.artifact import decode, encode


@dataclass(frozen=True)
class Part:
    gain: complex
    taps: np.ndarray


@dataclass(frozen=True)
class Whole:
    parts: tuple[Part, ...]
    spare: Part | None
    tables: dict[str, np.ndarray]
    figure: float


WHOLE = Whole(
    parts=(
        Part(1 - 2j, np.arange(6, dtype=np.int8).reshape(2, 3).T),
        Part(3j, np.array([1j, 2], np.complex64)),
    ),
    spare=None,
    tables={"a": np.float32([0.1])},
    figure=float("nan"),
)


def test_values_come_back_with_their_types_and_give_the_same_bytes():
    back = decode(encode(WHOLE), Whole)
    for before, after in zip(WHOLE.parts, back.parts, strict=True):
        assert after.gain == before.gain
        np.testing.assert_array_equal(after.taps, before.taps, strict=True)
    assert back.spare is None
    assert np.isnan(back.figure)
    assert encode(back) == encode(WHOLE)


def test_damage_and_newer_formats_are_refused(monkeypatch):
    with pytest.raises(FleetError, match="damaged"):
        decode(encode(WHOLE)[:-3], Whole)
    with monkeypatch.context() as newer:
        newer.setattr(artifact, "FORMAT_VERSION", 2)
        content = encode(WHOLE)
    with pytest.raises(FleetError, match="format 2, from a newer release"):
        decode(content, Whole)
