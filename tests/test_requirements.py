"""`make lowest` runs the tests on the lowest versions allowed. This checks what it relies on."""

import tomllib
from pathlib import Path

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
