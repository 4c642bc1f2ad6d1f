import contextlib
import dataclasses
import gc
import importlib.util
import os
import re
import shutil
from pathlib import Path

import pytest
import tiny_array
import venom_fleet
from filelock import FileLock
from hypothesis import settings
from venom_fleet.fleet.cluster.runner import Cluster
from venom_fleet.fleet.settings import Settings

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


# xdist hands out the files in this order, and the rest after them. The slowest go first, so that no worker
# ends alone with one. One worker compiles Numba's kernels while the other reads files, which needs none.
FIRST = [
    "firmware_export/test_core.py",
    "fleet/ingest/test_fuzz.py",
    "fleet/readers/",
    "deployment/test_cluster.py",
    "fleet/recalibration/test_faults.py",
    "fleet/deployment/test_gateware.py",
    "fleet/report/",
    "test_packaging.py",
    "test_released_surface.py",
    "test_manual.py",
    "model/network/",
    "cli/",
    "fleet/",
]


def pytest_collection_modifyitems(items):
    def place(item):
        name = item.nodeid.removeprefix("tests/")
        return next((k for k, start in enumerate(FIRST) if name.startswith(start)), len(FIRST))

    items.sort(key=place)
    # Every full collection would otherwise spend a second on the objects of PyTorch, MLflow and Ray.
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Where PyTorch is absent, as in `make lowest`, a test that turns out to need it is skipped."""
    report = yield
    asked = report.failed and re.search(r"^E .*(on|needs) PyTorch", report.longreprtext, re.MULTILINE)
    if asked and not importlib.util.find_spec("torch"):
        report.outcome, report.longrepr = "skipped", (str(item.path), 0, "PyTorch is not installed")
    return report


@pytest.fixture(scope="session")
def real_data():
    """The folder of real measurements, which are not part of the repository."""
    folder = Path(os.environ.get("VENOM_FLEET_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real measurements are absent; set VENOM_FLEET_TEST_DATA to their folder")
    return folder


@pytest.fixture(scope="module")
def cluster():
    """A local Ray, which the later jobs of this file share. Small jobs need none, and an idle one takes CPU.

    A test that needs a Ray of its own runs a subprocess.
    """
    with Cluster.start(Settings(workers=2)) as started:
        yield started


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """`made_once(name, fill)` is a folder that the first xdist worker to ask fills, and all then share."""
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own

    def made(name, fill):
        folder, whole = shared / name, shared / f"{name}.whole"
        with FileLock(shared / f"{name}.lock"):
            if not whole.exists():
                shutil.rmtree(folder, ignore_errors=True)
                folder.mkdir()
                fill(folder)
                whole.touch()
        return folder

    return made


@pytest.fixture(scope="session")
def tiny_recipe(made_once):
    return (
        made_once("recipe", lambda folder: (folder / "tiny.toml").write_text(tiny_array.RECIPE)) / "tiny.toml"
    )


@pytest.fixture(scope="session")
def tiny_runs(made_once):
    """The manifest of `tiny_array` in cooldown 1."""
    return made_once("runs", tiny_array.simulate) / "manifest.csv"


@pytest.fixture(scope="session")
def ingested_home(made_once, tiny_runs):
    """The folder of a home that holds `tiny_runs`. Copy it before changing it."""

    def ingest(folder):
        (folder / "settings.toml").write_text(tiny_array.SETTINGS)
        with venom_fleet.Home.open(folder) as home:
            venom_fleet.ingest(home, tiny_runs, 1)

    return made_once("ingested", ingest)


@pytest.fixture(scope="session")
def calibrated_home(made_once, ingested_home, tiny_recipe):
    """The same after one job: four resonators calibrated and registered, and one flagged."""

    def calibrate(folder):
        with tiny_array.copy_home(ingested_home, folder / "home") as home:
            result = venom_fleet.recalibrate(home, 1, recipe=tiny_recipe)
        assert (result.summary.calibrated, result.registry_error) == (len(tiny_array.LIVE), None), result

    return made_once("calibrated", calibrate) / "home"


@pytest.fixture
def home(calibrated_home, tmp_path):
    """An open copy of `calibrated_home`, the test's own."""
    with tiny_array.copy_home(calibrated_home, tmp_path / "home") as opened:
        yield opened


@pytest.fixture
def untrained_home(ingested_home, tmp_path):
    """An open copy of `ingested_home`, the test's own."""
    with tiny_array.copy_home(ingested_home, tmp_path / "untrained") as opened:
        yield opened


@pytest.fixture
def simulator_cache(made_once, monkeypatch):
    """Verilator's programs last for this run, unless XDG_CACHE_HOME names a folder to keep them in."""
    if not shutil.which("verilator"):
        pytest.fail("this test needs Verilator: apt-get install verilator")
    if "XDG_CACHE_HOME" not in os.environ:
        monkeypatch.setenv("XDG_CACHE_HOME", str(made_once("cache", lambda _: None)))


@pytest.fixture
def unfollowed(monkeypatch):
    """A context in which this process's models follow no drift, and so must equal their images."""
    from venom_fleet.model.measuring.meter import Meter

    start = Meter.__init__

    def without_point(self, estimator, *others, **options):
        start(self, dataclasses.replace(estimator, operating_point=None), *others, **options)

    @contextlib.contextmanager
    def context():
        with monkeypatch.context() as patch:
            patch.setattr(Meter, "__init__", without_point)
            yield

    return context
