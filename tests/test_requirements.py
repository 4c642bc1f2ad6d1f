"""`make lowest` runs the tests on the lowest versions allowed. These check what it relies on."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
REQUIRED = {each.name: each for each in map(Requirement, PROJECT["dependencies"])}


def test_every_dependency_has_a_lowest_version_and_allows_the_tested_one():
    lines = [line.split("==") for line in (ROOT / "constraints.txt").read_text().splitlines()[1:]]
    tested = {canonicalize_name(name): Version(version) for name, version in lines}
    for name, requirement in REQUIRED.items():
        assert ">=" in [clause.operator for clause in requirement.specifier], name
        assert tested[canonicalize_name(name)] in requirement.specifier, name


@pytest.mark.parametrize(
    ("name", "version"),
    [
        ("cronsim", "2.6"),  # has no seconds
        ("sqlalchemy", "2.0.44"),  # does not quote a ? in a file's name
        ("mlflow", "3.10.0"),  # does not show the table that `ui` opens on
        ("pydantic", "2.9.2"),  # warns of our field model_version
        ("ray", "2.53.0"),  # a driver looks for a file in the head's temporary folder
    ],
)
def test_versions_that_are_known_to_fail_are_not_allowed(name, version):
    assert version not in REQUIRED[name].specifier
