"""Installs into fresh environments outside the checkout, which borrow their dependencies from this one."""

import os
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest
import tiny_array

ROOT = Path(__file__).parents[1]
SHIPPED = ("__init__.py", "py.typed", "cli", "firmware_export", "fleet", "migrations", "model")
OFFLINE = ("--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check")


def run(*command, **options):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files(folder):
    found = (file for file in folder.rglob("*") if file.is_file() and "__pycache__" not in file.parts)
    return {file.relative_to(folder).as_posix() for file in found}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A git repository of the tree as it stands."""
    folder = tmp_path_factory.mktemp("source")
    for name in (*SHIPPED, "pyproject.toml", "README.md", "LICENSE"):
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, folder)
    git = "git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@localhost"
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "Everything"]):
        run(*git, *step)
    return folder


def install(requirement, folder):
    """Returns the installed package's folder."""
    venv.create(folder)
    [packages] = folder.glob("lib/python*/site-packages")
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    run(folder / "bin" / "python", "-m", "pip", "install", *OFFLINE, "--ignore-installed", requirement)
    assert {path.name for path in packages.glob("*/") if "." not in path.name} == {"venom_fleet"}
    return packages / "venom_fleet"


def shipped():
    folders = (name for name in SHIPPED if (ROOT / name).is_dir())
    return {*SHIPPED[:2], *(f"{name}/{file}" for name in folders for file in files(ROOT / name))}


def test_a_git_url_installs_every_file(source, tmp_path):
    assert files(install(f"git+{source.as_uri()}", tmp_path / "environment")) == shipped()
    assert "recalibrate" in run(tmp_path / "environment" / "bin" / "venom-fleet", "--help", cwd=tmp_path)


def test_a_wheel_installs_every_file_and_runs_the_demo_among_a_users_own_modules(source, tmp_path):
    run(sys.executable, "-m", "pip", "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
    [wheel] = tmp_path.glob("*.whl")
    installed = install(wheel, tmp_path / "environment")
    assert files(installed) == shipped()
    # Compiled kernels are keyed on their source, so those of this checkout serve if the wheel has the same.
    for kernel in ROOT.glob("model/**/__pycache__/*.nb[ic]"):
        (copy := installed / kernel.relative_to(ROOT)).parent.mkdir(exist_ok=True)
        shutil.copy(kernel, copy)

    for name in ("model", "cli", "fleet", "migrations"):
        (tmp_path / f"{name}.py").write_text("raise RuntimeError('this module belongs to the user')")
    (tmp_path / "tiny.toml").write_text(tiny_array.RECIPE)
    demo = "demo", "--resonators", "2", "--pulses", "60", "--recipe", "tiny.toml"
    printed = run(tmp_path / "environment" / "bin" / "venom-fleet", *demo, cwd=tmp_path)
    assert "Wrote and verified venom-demo/image: 2 channels" in printed
