"""Each fault is real: a process is killed, a file locked, a limit reached, a server stopped."""

import os
import resource
import signal
import sqlite3
import subprocess
import time
from contextlib import closing, suppress
from pathlib import Path

import psutil
import pytest
import tiny_array
from pydantic import SecretStr
from tiny_array import LIVE, cli, command_line, deployed_bytes, statuses, with_settings
from venom_fleet import FleetError, UnavailableError, ingest, recalibrate, status
from venom_fleet.fleet.queries.listings import list_jobs
from venom_fleet.fleet.registry.connection import open_registry
from venom_fleet.fleet.registry.ui import serve_ui


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_alive(process):
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def versions(home):
    with open_registry(home) as registry:
        return sorted((v.name, int(v.version)) for v in registry.client.search_model_versions())


def forced(home, recipe, **options):
    return recalibrate(home, 1, recipe=recipe, force=True, **options)


@pytest.fixture(scope="module")
def undisturbed(calibrated_home, tiny_recipe, cluster, tmp_path_factory):
    """The models and versions after a forced job on Ray that nothing happens to."""
    with tiny_array.copy_home(calibrated_home, tmp_path_factory.mktemp("calm") / "home") as home:
        forced(home, tiny_recipe)
        return deployed_bytes(home), versions(home)


def assert_finished_like(undisturbed, home, recipe):
    result = forced(home, recipe)
    assert (result.job_id, result.job.calibrated, result.registry_error) == (2, len(LIVE), None)
    assert (deployed_bytes(home), versions(home)) == undisturbed


@pytest.fixture
def heeding_ctrl_c():
    """A shell starts background jobs with SIGINT ignored, and their children would inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("heeding_ctrl_c")
@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT], ids=lambda blow: blow.name)
def test_a_stopped_driver_leaves_no_ray_and_its_job_is_finished_next_time(
    home, tiny_recipe, undisturbed, blow
):
    arguments = "recalibrate", "--cooldown", 1, "--force", "--recipe", tiny_recipe
    environment = os.environ | {"VENOM_FLEET_WORKERS": "1", "VENOM_FLEET_SMALL_JOB_S": "0"}
    with subprocess.Popen(
        command_line(home, *arguments), env=environment, stderr=subprocess.PIPE, text=True, process_group=0
    ) as driver:
        try:
            # `status` answers during the job, and sees each result as it is committed.
            wait_until(lambda: ((job := status(home).running) and job.done) or driver.poll() is not None)
            ray = psutil.Process(driver.pid).children(recursive=True)
            # A terminal sends Ctrl-C to the whole group.
            (os.killpg if blow == signal.SIGINT else os.kill)(driver.pid, blow)
            _, messages = driver.communicate(timeout=120)
        finally:
            driver.kill()
    assert len(ray) > 3
    wait_until(lambda: not any(map(is_alive, ray)), 20)
    if blow != signal.SIGKILL:
        assert driver.returncode == 1
        assert "Interrupted" in messages
        assert "Traceback" not in messages
    assert status(home).running is None
    assert list_jobs(home)[-1].state == "interrupted"
    assert_finished_like(undisturbed, home, tiny_recipe)


def test_a_small_job_never_imports_ray_and_gives_the_same_bytes(home, tiny_recipe, undisturbed):
    arguments = "recalibrate", "--cooldown", 1, "--force", "--recipe", tiny_recipe
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1", "OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run(command_line(home, *arguments), env=environment, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "numba" in imported
    assert not imported & {"ray", "mlflow", "torch"}
    assert (deployed_bytes(home), versions(home)) == undisturbed


def test_a_killed_worker_costs_nothing(home, tiny_recipe, undisturbed):
    killed = []

    def kill_a_busy_worker(done, total):
        def strike():
            for child in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    if not killed and child.cmdline()[:1] == ["ray::run_task"]:
                        child.kill()
                        killed.append(child)
            return killed

        if done == 1:
            wait_until(strike, 30)

    assert forced(home, tiny_recipe, progress=kill_a_busy_worker).complete
    assert killed
    assert (deployed_bytes(home), versions(home)) == undisturbed


def test_a_second_job_is_refused_and_names_the_first(home, tiny_recipe):
    refusals = []

    def intrude(done, total):
        if done == 1:
            command = command_line(home, "recalibrate", "--cooldown", 1)
            refusals.append(subprocess.run(command, capture_output=True, text=True))

    assert forced(home, tiny_recipe, resonators=LIVE[:1], progress=intrude).complete
    assert refusals[0].returncode == 1
    assert f"in use by job 2 (recalibrate, process {os.getpid()}" in refusals[0].stderr


def test_a_locked_catalog_is_named(calibrated_home, tiny_recipe, undisturbed, tmp_path, monkeypatch):
    monkeypatch.setenv("VENOM_FLEET_PATIENCE_S", "1")
    home = tiny_array.copy_home(calibrated_home, tmp_path / "home")
    with home, closing(sqlite3.connect(home.path / "catalog.db")) as other:
        with pytest.raises(UnavailableError, match="is locked by another program"):
            forced(home, tiny_recipe, progress=lambda done, _: done == 2 and other.execute("BEGIN EXCLUSIVE"))
        assert len(statuses(home)) == 5
        other.rollback()
        assert_finished_like(undisturbed, home, tiny_recipe)


def test_a_full_disk_is_named(home, tiny_recipe, undisturbed):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def let_no_file_grow(done, total):
        if done == 2:
            resource.setrlimit(
                resource.RLIMIT_FSIZE, (Path(f"{home.path}/catalog.db-wal").stat().st_size, limits[1])
            )

    try:
        with pytest.raises(FleetError, match="Free some disk space"):
            forced(home, tiny_recipe, progress=let_no_file_grow)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_finished_like(undisturbed, home, tiny_recipe)


def test_a_locked_registry_loses_nothing_but_fails_the_command(home, tiny_recipe, monkeypatch):
    monkeypatch.setenv("VENOM_FLEET_PATIENCE_S", "0.2")
    monkeypatch.setenv("VENOM_FLEET_RETRIES", "0")
    arguments = "recalibrate", "--cooldown", 1, "--recipe", tiny_recipe, "--resonator", LIVE[0]
    before = versions(home)
    with closing(sqlite3.connect(home.path / "mlflow" / "mlflow.db")) as other:
        other.execute("BEGIN EXCLUSIVE")
        done = cli(home, *arguments, "--force")
    assert done.exit_code == 1
    assert "database is locked" in done.stderr
    assert "1 calibrated" in done.stdout
    assert cli(home, *arguments).exit_code == 0
    assert versions(home) == sorted([*before, ("array.10000", 2)])


def test_an_mlflow_server_that_stops_during_a_job_is_caught_up_with_later(home, tiny_recipe, undisturbed):
    with serve_ui(home, port=0) as server:
        remote = with_settings(home, mlflow_uri=SecretStr(server.url), retries=0, patience_s=1)
        family = psutil.Process(server.process.pid).children(recursive=True)
        assert {c.laddr.ip for process in family for c in process.net_connections()} == {"127.0.0.1"}
        result = forced(
            remote, tiny_recipe, progress=lambda done, _: done == 1 and [p.kill() for p in family]
        )
    assert (result.job.calibrated, result.summary.errors) == (len(LIVE), 0)
    assert f"registry at {server.url} cannot be used" in result.registry_error
    assert recalibrate(home, 1, recipe=tiny_recipe).job_id is None
    assert (deployed_bytes(home), versions(home)) == undisturbed


def test_a_corrupt_run_costs_only_its_resonator_until_it_is_restored(home, tiny_recipe, tmp_path):
    before = set(home.pulse_dir.rglob("*"))
    ingest(home, tiny_array.simulate(tmp_path / "runs", resonators=1, night=1), 1)
    file = max(set(home.pulse_dir.rglob("*")) - before, key=lambda file: file.stat().st_size)
    whole = file.read_bytes()
    file.write_bytes(whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:])
    arguments = "recalibrate", "--cooldown", 1, "--recipe", tiny_recipe

    done = cli(home, *arguments, "--force", "--resonator", LIVE[0], "--resonator", LIVE[1])
    assert done.exit_code == 3
    assert "1 calibrated, 0 flagged, 1 in error" in done.stdout
    row = statuses(home)[LIVE[0]]
    assert (row.state, row.reason, row.model_version) == ("error", "bad_data", 1)
    assert "is damaged" in row.detail

    file.write_bytes(whole)
    assert cli(home, *arguments).exit_code == 0
    assert statuses(home)[LIVE[0]].state == "calibrated"
