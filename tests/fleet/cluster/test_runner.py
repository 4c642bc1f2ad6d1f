import ipaddress
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest
from venom_fleet import FleetError, UnavailableError
from venom_fleet.fleet.cluster import guard, sweeper
from venom_fleet.fleet.cluster.runner import Cluster, OwnProcess
from venom_fleet.fleet.cluster.task import Failure
from venom_fleet.fleet.outcomes import Fault
from venom_fleet.fleet.settings import Settings


def test_ray_runs_under_the_guard_with_every_socket_on_loopback(cluster):
    names = ["HOME", "RAY_USAGE_STATS_ENABLED", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "OMP_NUM_THREADS"]
    seen = dict(cluster.map(os.getenv, names))
    folder = Path(seen.pop("HOME"))
    assert list(map(seen.get, names[1:])) == ["0", "0", "1"]
    assert folder != Path.home()
    assert folder.stat().st_mode & 0o077 == 0
    assert (folder / guard.BOOTSTRAP_FILE).read_text().strip() == "{}"

    processes = sweeper.processes_at_home(str(folder))
    # The dashboard's process is the one that looks for the bootstrap file.
    assert any("dashboard.py" in " ".join(process.cmdline()) for process in processes)
    ends = [
        end for process in processes for c in process.net_connections() for end in (c.laddr, c.raddr) if end
    ]
    assert ends
    assert all(ipaddress.ip_address(end.ip.removeprefix("::ffff:")).is_loopback for end in ends)


def test_a_ray_that_was_imported_unconfined_is_never_started():
    script = (
        "import ray\n"
        "ray.init = lambda **options: exit('started')\n"
        "from venom_fleet.fleet.cluster.guard import local_ray\n"
        "with local_ray(1): pass"
    )
    environment = os.environ | {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert "imported before venom-fleet could confine it" in done.stderr


TIMES_OUT_ONCE = """
import os
from venom_fleet.fleet.cluster import guard, sweeper

os.environ.update(guard.QUIET | guard.LOOPBACK_ONLY | {"RAY_AUTH_MODE": "token"})
import ray
from ray._private import services

get_node, homes = services.get_node, []

def slow_at_first(*arguments):
    homes.append(os.environ["HOME"])
    if len(homes) == 1:
        raise Exception("The current node timed out during startup.")
    return get_node(*arguments)

services.get_node = slow_at_first
with guard.local_ray(1):
    assert homes[0] != homes[-1] == ray.get(ray.remote(lambda: os.environ["HOME"]).remote())
    assert os.path.exists(os.path.join(homes[-1], guard.BOOTSTRAP_FILE))
    assert not os.path.exists(homes[0]) and not sweeper.processes_at_home(homes[0])
"""


def test_a_start_that_times_out_is_cleared_away_and_made_again():
    done = subprocess.run([sys.executable, "-c", TIMES_OUT_ONCE], capture_output=True, text=True)
    assert done.returncode == 0 and "Trying again" in done.stderr, done.stderr


def test_the_guard_outlives_the_processes_of_an_interrupted_start():
    with pytest.raises(KeyboardInterrupt), guard._private_folder() as folder:
        command = [sys.executable, "-c", "import time; print(flush=True); time.sleep(60)"]
        straggler = subprocess.Popen(command, env=guard.guarded_environment(folder), stdout=subprocess.PIPE)
        straggler.stdout.readline()
        raise KeyboardInterrupt
    assert straggler.wait(10) == -signal.SIGKILL
    assert not folder.exists()


def test_tasks_are_drawn_only_as_workers_fall_free(cluster):
    drawn = []
    tasks = (drawn.append(n) or -n for n in range(30))
    ahead = [len(drawn) - done for done, _ in enumerate(cluster.map(abs, tasks))]
    assert len(ahead) == 30
    assert max(ahead) == 4


@pytest.mark.parametrize("on_ray", [True, False])
def test_failures_are_values_and_only_passing_ones_are_retried(request, on_ray, tmp_path):
    cluster = request.getfixturevalue("cluster") if on_ray else OwnProcess(Settings())

    def attempt(name):
        with (tmp_path / name).open("a") as tries:
            tries.write("x")
        if name == "bug":
            raise KeyError(name)
        if name == "broken" or (name == "flaky" and (tmp_path / name).read_text() == "x"):
            raise OSError("no disk")
        return name

    results = dict(cluster.map(attempt, ["bug", "broken", "flaky", "fine"]))
    assert {name: len((tmp_path / name).read_text()) for name in results} == dict(
        bug=1, broken=3, flaky=2, fine=1
    )
    assert (results["flaky"], results["fine"]) == ("flaky", "fine")
    assert results["bug"].fault == Fault.SOFTWARE
    assert "raise KeyError" in results["bug"].traceback
    assert (results["broken"].fault, results["broken"].message) == (Fault.IO, "OSError: no disk")


def test_a_task_that_always_kills_its_worker_ends_as_a_failure(cluster):
    with Cluster.start(Settings(retries=0)) as shared:
        [(_, result)] = shared.map(lambda _: psutil.Process().kill(), [None])
    assert isinstance(result, Failure)
    assert result.fault == Fault.WORKER_LOST


def test_a_gpu_that_the_cluster_lacks_is_refused_rather_than_waited_for(cluster):
    with Cluster.start(Settings(gpus_per_task=64)) as shared, pytest.raises(UnavailableError, match="64 GPU"):
        list(shared.map(abs, [1], gpu=True))


def test_a_cluster_that_does_not_answer_is_named():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(UnavailableError, match=f"answers at {address}"), guard.joined_ray(address, 1):
            pass
    with pytest.raises(FleetError, match="host:port"), guard.joined_ray("auto", 1):
        pass


@pytest.mark.parametrize("own", [True, False], ids=["our Ray", "the caller's Ray"])
def test_unfinished_tasks_are_cancelled_only_where_they_would_outlive_the_job(cluster, monkeypatch, own):
    cancelled = []
    monkeypatch.setattr("ray.cancel", cancelled.append)
    if not own:
        monkeypatch.setattr("venom_fleet.fleet.cluster.runner._own_connection", threading.Event())
    with Cluster.start(cluster.settings) as shared:
        results = shared.map(time.sleep, [0, 1, 1, 1])
        next(results)
        results.close()
    assert bool(cancelled) != own
