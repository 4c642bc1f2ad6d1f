"""Compiled code is kept between processes, and never outlives the source that it was made from."""

import shutil
import subprocess
import sys
from pathlib import Path

from venom_fleet.model import jit
from venom_fleet.model.network.kernel import fused

MODEL = Path(jit.__file__).parent
FILES = {
    "__init__.py": "",
    "inner/__init__.py": "",
    "constants.py": "FACTOR = 2\n",
    "inner/callee.py": "from numba import njit\nfrom ..constants import FACTOR\n"
    "@njit\ndef scaled(x):\n    return FACTOR * x\n",
    "caller.py": "from .inner import callee\nfrom .jit import cached_jit\n"
    "@cached_jit()\ndef run(x):\n    return callee.scaled(x)\n",
}
SCRIPT = "from package.caller import run; print(run(10), sum(run.stats.cache_hits.values()))"


def test_an_edit_two_imports_away_compiles_anew_and_no_edit_does_not(tmp_path):
    package = tmp_path / "package"
    (package / "inner").mkdir(parents=True)
    shutil.copy(jit.__file__, package)
    for name, text in FILES.items():
        (package / name).write_text(text)

    def answer_and_hits():
        return subprocess.check_output([sys.executable, "-B", "-c", SCRIPT], cwd=tmp_path, text=True).split()

    assert answer_and_hits() == ["20", "0"]
    assert answer_and_hits() == ["20", "1"]
    (package / "constants.py").write_text("FACTOR = 3\n")
    assert answer_and_hits() == ["30", "0"]


def test_the_kernel_and_the_scan_are_keyed_on_the_elementary_functions():
    kernel = set((MODEL / "network" / "kernel").glob("[a-z]*.py"))
    assert kernel | {MODEL / "network" / "loss.py"} <= jit._reached(Path(fused.__file__))
    assert MODEL / "network" / "kernel" / "functions.py" in jit._reached(
        MODEL / "network" / "compiled_scan.py"
    )


def test_nothing_uses_the_cache_that_watches_one_file():
    folders = [MODEL.parent / name for name in ("model", "firmware_export", "fleet")]
    files = [file for folder in folders for file in folder.rglob("*.py")]
    assert [file.name for file in files if "cache=True" in file.read_text()] == ["jit.py"]
