import dataclasses
import sqlite3
import tarfile
from contextlib import closing
from pathlib import Path

import pytest
from venom_fleet import FleetError
from venom_fleet.fleet.catalog import artifact
from venom_fleet.fleet.catalog.artifact import decode, encode
from venom_fleet.fleet.catalog.model_schema import FORMAT_VERSION, SCHEMA, Key
from venom_fleet.model.calibration.calibrate import Calibrated
from venom_fleet.model.optimal_filter.loop import Loop

LOOP = Loop(1 - 2j, 3j)


@pytest.fixture(scope="module")
def first_release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with tarfile.open(Path(__file__).parents[2] / "stored_formats" / "0.1.0.tar.xz") as archive:
        archive.extract("home/catalog.db", folder, filter="data")
    with closing(sqlite3.connect(folder / "home" / "catalog.db")) as catalog:
        return catalog.execute("SELECT content FROM stored_models").fetchone()[0]


def test_the_schema_of_version_1_writes_the_bytes_of_the_first_release(first_release, monkeypatch):
    model = decode(first_release, Calibrated)
    monkeypatch.setattr(artifact, "FORMAT_VERSION", 1)
    for kind, keys in SCHEMA.items():
        monkeypatch.setitem(SCHEMA, kind, [key for key in keys if key.since == 1])
    assert encode(model) == first_release


@pytest.mark.parametrize("kind", SCHEMA, ids=lambda kind: kind.__name__)
def test_no_attribute_is_left_out_of_the_schema(kind):
    assert {key.attribute for key in SCHEMA[kind]} == {field.name for field in dataclasses.fields(kind)}
    assert all(key.since <= FORMAT_VERSION for key in SCHEMA[kind])


def test_attributes_can_be_renamed_and_added_without_touching_what_is_stored(monkeypatch):
    @dataclasses.dataclass
    class Later:
        origin: complex
        middle: complex
        radius: float = 7.0

    keys = [Key("centre", "origin"), Key("middle", "middle"), Key("radius", "radius", FORMAT_VERSION + 1)]
    monkeypatch.setitem(SCHEMA, Later, keys)
    assert decode(encode(LOOP), Later) == Later(1 - 2j, 3j, 7.0)


def test_what_the_schema_does_not_list_is_not_stored():
    with pytest.raises(TypeError, match="schema does not list"):
        encode(dataclasses.make_dataclass("Stranger", ["value"])(1))


def test_damage_and_newer_formats_are_refused(monkeypatch):
    with pytest.raises(FleetError, match="damaged"):
        decode(encode(LOOP)[:-3], Loop)
    with monkeypatch.context() as newer:
        newer.setattr(artifact, "FORMAT_VERSION", 99)
        content = encode(LOOP)
    with pytest.raises(FleetError, match="format 99, from a newer release"):
        decode(content, Loop)
