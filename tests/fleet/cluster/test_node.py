import math
import os
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from unittest.mock import Mock

import psutil
import pytest
from click.testing import CliRunner
from compose_services import free_port
from venom_fleet import FleetError, UnavailableError
from venom_fleet.cli.main import main
from venom_fleet.fleet.cluster import node

TOKEN = "0123456789abcdef"


@pytest.mark.parametrize(
    ("token", "arguments", "code", "words"),
    [
        (None, "--head", 1, "RAY_AUTH_TOKEN must hold a secret"),
        ("short", "--head", 1, "RAY_AUTH_TOKEN must hold a secret"),
        (TOKEN, "", 2, "either --head or --join"),
        (TOKEN, "--head --host 0.0.0.0", 1, "this machine's own name"),
        (TOKEN, "--head --port {port}", 1, "cannot listen on 127.0.0.1"),
        (TOKEN, "--head --ports 10199-10000", 2, "not a range"),
        (TOKEN, "--join 127.0.0.1", 1, "host:port"),
        (TOKEN, "--join 127.0.0.1:{port}", 1, "No Ray head answers"),
    ],
)
def test_a_node_that_cannot_be_safe_or_useful_is_not_started(tmp_path, token, arguments, code, words):
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        command = ["--home", str(tmp_path), "node", *arguments.format(port=taken.getsockname()[1]).split()]
        variables = {"RAY_AUTH_TOKEN": token, "RAY_AUTH_TOKEN_PATH": None, "VENOM_FLEET_PATIENCE_S": "0"}
        result = CliRunner().invoke(main, command, env=variables)
    assert result.exit_code == code and words in result.stderr


def test_a_name_that_means_loopback_here_stands_for_the_machines_address(monkeypatch):
    """Nothing is looked up or opened: the machine is made up."""
    interfaces = {"lo": "127.0.0.1", "eth0": "192.0.2.7", "eth1": "192.0.2.99"}
    up = {name: SimpleNamespace(isup=name != "eth1") for name in interfaces}
    addresses = {
        name: [SimpleNamespace(family=socket.AF_INET, address=ip)] for name, ip in interfaces.items()
    }
    monkeypatch.setattr(socket, "gethostbyname", lambda name: "127.0.1.1")
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: addresses)
    monkeypatch.setattr(psutil, "net_if_stats", lambda: up)
    assert node._resolve("lab1") == "192.0.2.7"
    assert node._resolve("localhost") == node._resolve("127.0.1.1") == "127.0.0.1"
    up["eth1"].isup = True
    with pytest.raises(FleetError, match=r"instead: 192\.0\.2\.7, 192\.0\.2\.99"):
        node._resolve("lab1")


@pytest.mark.parametrize(
    ("ports", "words"), [(range(6000, 7000), "head's own"), (range(7000, 7010), "needs 20")]
)
def test_ports_that_cannot_serve_are_refused(ports, words):
    with pytest.raises(FleetError, match=words):
        node._share_ports(ports, "127.0.0.1", head_port=6379, cpus=2)


def test_a_worker_that_has_joined_once_keeps_joining(tmp_path, monkeypatch):
    """The nodes are made up: the first loses its head, the second cannot start, and the third is stopped."""
    endings, waits = [UnavailableError("lost"), None, KeyboardInterrupt()], []

    @contextmanager
    def running_node(join, host, port, cpus, gpus, patience_s, ports):
        waits.append(patience_s)
        if (ending := endings.pop(0)) is None:
            raise UnavailableError("not yet")
        yield SimpleNamespace(head=join, require_alive=Mock(side_effect=ending))

    monkeypatch.setattr(node, "running_node", running_node)
    monkeypatch.setattr("venom_fleet.cli.node._PAUSE_S", 0)
    result = CliRunner().invoke(main, ["--home", str(tmp_path), "node", "--join", "127.0.0.1:1"])
    assert (result.exit_code, result.stderr.count("node is up"), waits) == (0, 2, [60, math.inf, math.inf])


def test_a_node_and_its_job_listen_only_on_the_ports_given(tmp_path):
    # Below the ports that the system hands out, and apart from those of another run of this test.
    head, first = free_port(), 20000 + os.getpid() % 200 * 40
    job = (
        "from venom_fleet.fleet.cluster.runner import Cluster, Settings\n"
        "with Cluster.start(Settings()) as cluster: print(dict(cluster.map(abs, [-1])), flush=True); input()"
    )
    command = [sys.executable, "-m", "venom_fleet.cli", "--home", tmp_path, "node", "--head", "--cpus=1"]
    command += [f"--port={head}", f"--ports={first}-{first + 39}", "--", sys.executable, "-c", job]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | {"RAY_AUTH_TOKEN": TOKEN}, **pipes) as process:
        assert process.stdout.readline() == "{-1: 1}\n"
        listening = {}
        for child in psutil.Process(process.pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                listening |= {
                    c.laddr: child.cmdline()[:3] for c in child.net_connections() if c.status == "LISTEN"
                }
        process.communicate("\n")
    assert process.returncode == 0 and len(listening) >= 5
    assert {end.ip.removeprefix("::ffff:") for end in listening} <= {"127.0.0.1", "::1"}
    assert {
        end: who for end, who in listening.items() if end.port not in (head, *range(first, first + 40))
    } == {}
