"""Which part of the project may import which."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "model": {"model"},
    "firmware_export": {"model", "firmware_export"},
    "fleet": {"model", "firmware_export", "fleet", "migrations"},
    "migrations": {"migrations"},
    "cli": {"model", "firmware_export", "fleet", "cli"},
}
SERVICES = {"alembic", "click", "h5py", "mlflow", "ray", "sqlalchemy", "zarr"}


def imports(folder):
    """(file, absolute name) of everything that a top-level folder imports."""
    for file in sorted((ROOT / folder).rglob("*.py")):
        package = ".".join(("venom_fleet", *file.relative_to(ROOT).parent.parts))
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from ((file, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from ((file, f"{module}.{alias.name}") for alias in node.names)


def test_relative_imports_are_followed():
    assert (ROOT / "cli" / "main.py", "venom_fleet.fleet.errors.FleetError") in imports("cli")


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_run_one_way(folder):
    ours = [(file, name.split(".")[1]) for file, name in imports(folder) if name.startswith("venom_fleet.")]
    assert [(file, part) for file, part in ours if part not in MAY_IMPORT[folder]] == []


@pytest.mark.parametrize("folder", ["model", "firmware_export"])
def test_the_science_knows_no_service(folder):
    assert [(file, name) for file, name in imports(folder) if name.split(".")[0] in SERVICES] == []


def parts(folder):
    """Each loose module or package of a folder, and the others that it imports."""
    graph = {}
    for file, name in imports(folder):
        part, words = file.relative_to(ROOT / folder).parts[0].removesuffix(".py"), name.split(".")
        if words[:2] == ["venom_fleet", folder] and words[2] != part:
            graph.setdefault(part, set()).add(words[2])
    return graph


@pytest.mark.parametrize("folder", ["model", "fleet"])
def test_the_parts_of_a_folder_form_no_circle(folder):
    order = list(graphlib.TopologicalSorter(parts(folder)).static_order())  # raises, naming the circle
    first, last = {"model": ("network", "calibration"), "fleet": ("settings", "nightly")}[folder]
    assert order.index(first) < order.index(last)
