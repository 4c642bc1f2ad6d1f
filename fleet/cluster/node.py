"""One node of a lasting Ray cluster, behind the same guard as the local Ray of a job.

It builds Ray's `Node` itself, as `ray.cluster_utils` does, because `ray start` runs a worker node only on an
address of the network, and a cluster on one machine must stay on loopback.
"""

import ipaddress
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import psutil

from ..errors import FleetError, UnavailableError
from .guard import guarded_node, restarted_if_slow
from .runner import available_cores

_LOOPBACK = "127.0.0.1"
_OBJECT_STORE_BYTES = 256 * 2**20
_SHORTEST_TOKEN = 16
_SERVICE_PORTS = (
    *("node_manager_port", "object_manager_port", "runtime_env_agent_port"),
    *("dashboard_agent_listen_port", "metrics_agent_port", "metrics_export_port"),
)
_SPARE_PORTS = 10


@dataclass(frozen=True)
class RunningNode:
    head: str  # what `ray_address` is set to
    _node: Any

    def require_alive(self) -> None:
        if dead := {"gcs_server", "raylet"} & {name for name, _ in self._node.dead_processes()}:
            raise UnavailableError(f"This node's {min(dead)} has ended: it was killed, or lost the head.")


@contextmanager
def running_node(
    join: str | None,
    host: str | None,
    port: int,
    cpus: int | None,
    gpus: int | None,
    patience_s: float,
    ports: range | None = None,
) -> Iterator[RunningNode]:
    """A worker of the head at `join`, or else a head on `port`, for the length of the block.

    `host` is the address by which other nodes reach this one. By default a head stays on loopback, and a
    worker takes the address from which it reaches the head. The node listens on `ports`, or on any.
    """
    if (
        not os.environ.get("RAY_AUTH_TOKEN_PATH")
        and len(os.environ.get("RAY_AUTH_TOKEN", "")) < _SHORTEST_TOKEN
    ):
        raise FleetError(
            f"Whoever can reach a Ray node can run code on it, so RAY_AUTH_TOKEN must hold a secret of at "
            f"least {_SHORTEST_TOKEN} characters, the same on every node. `openssl rand -hex 32` makes one."
        )
    if not join:
        own = _resolve(host or _LOOPBACK)
        _require_free(own, port)
        head, role = (
            f"{own}:{port}",
            {"gcs_server_port": port, "no_monitor": True, "include_dashboard": False},
        )
    else:
        head, own = _await_head(join, patience_s)
        own, role = _resolve(host) if host else own, {"gcs_address": head}
    chosen_ports = _share_ports(ports, own, None if join else port, cpus) if ports else {}
    options: dict[str, Any] = {
        "num_cpus": cpus,
        "num_gpus": gpus,
        "include_log_monitor": False,
        **role,
        **chosen_ports,
    }
    with restarted_if_slow(lambda: _ray_node(own, not join, options)) as node:
        yield RunningNode(head, node)


@contextmanager
def _ray_node(own: str, is_head: bool, options: dict[str, Any]) -> Iterator[Any]:
    with guarded_node() as folder:
        from ray._private import ray_constants
        from ray._private.node import Node
        from ray._private.parameter import RayParams

        if own == _LOOPBACK and ray_constants.ENABLE_RAY_CLUSTER:
            raise FleetError("Ray was imported before this node could be confined to loopback.")

        parameters = RayParams(
            node_ip_address=own, temp_dir=str(folder), object_store_memory=_OBJECT_STORE_BYTES, **options
        )
        try:
            # Only a head that is marked as `ray.init` marks its own sends no report when statistics are off.
            node = Node(
                parameters,
                head=is_head,
                ray_init_cluster=is_head,
                shutdown_at_exit=False,
                spawn_reaper=False,
            )
        except Exception as error:
            cause = str(error).strip().partition("\n")[0]
            raise UnavailableError(
                f"Ray could not start this node: {cause} Unless the machine is overloaded, check that "
                "RAY_AUTH_TOKEN and the versions of Ray and Python are those of the head."
            ) from error
        try:
            yield node
        finally:
            node.kill_all_processes(check_alive=False, allow_graceful=True)


def _resolve(host: str) -> str:
    try:
        address = ipaddress.ip_address(socket.gethostbyname(host))
    except (OSError, UnicodeError):
        raise FleetError(f"{host!r} is not the name or IPv4 address of a machine.") from None
    if address.is_unspecified:
        raise FleetError(f"Other nodes cannot reach {host}. Give this machine's own name or address.")
    if not address.is_loopback:
        return str(address)
    if host == str(address) or "localhost" in host.lower().split("."):
        return _LOOPBACK
    # Debian and Ubuntu give a machine's own name as 127.0.1.1, but other nodes know it by another address.
    own = _network_addresses()
    if len(own) > 1:
        raise FleetError(
            f"On this machine {host} means {address}, which other nodes cannot reach. "
            f"Give one of its addresses instead: {', '.join(own)}."
        )
    return own[0] if own else _LOOPBACK


def _network_addresses() -> list[str]:
    states = psutil.net_if_stats()
    found = [
        ipaddress.ip_address(each.address)
        for name, addresses in psutil.net_if_addrs().items()
        for each in addresses
        if each.family == socket.AF_INET and name in states and states[name].isup
    ]
    return [str(address) for address in found if not address.is_loopback and not address.is_link_local]


def _share_ports(ports: range, host: str, head_port: int | None, cpus: int | None) -> dict[str, int]:
    """One for each of a node's services, and the rest for its workers and drivers."""
    span = f"{ports[0]}-{ports[-1]}"
    if head_port in ports:
        raise FleetError(f"The ports {span} include the head's own, {head_port}. Choose others.")
    least = len(_SERVICE_PORTS) + 2 * (available_cores() if cpus is None else cpus) + _SPARE_PORTS
    if len(ports) < least:
        raise FleetError(f"The ports {span} are too few: this node needs {least}.")
    services = dict(zip(_SERVICE_PORTS, ports, strict=False))
    for port in services.values():
        _require_free(host, port)
    return services | {"min_worker_port": ports[len(services)], "max_worker_port": ports[-1]}


def _require_free(host: str, port: int) -> None:
    try:
        socket.create_server((host, port)).close()
    except OSError as error:
        raise FleetError(
            f"This node cannot listen on {host}:{port}: {os.strerror(error.errno or 0)}."
        ) from None


def _await_head(address: str, patience_s: float) -> tuple[str, str]:
    """The head's address in numbers, and this machine's own on the way there."""
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise FleetError(f"The head's address is {address!r}. Write it as host:port, such as ray-head:6379.")
    deadline = time.monotonic() + patience_s
    while True:
        try:
            with socket.create_connection((_resolve(host), int(port)), timeout=5) as connection:
                return f"{connection.getpeername()[0]}:{port}", connection.getsockname()[0]
        except (OSError, FleetError) as error:
            if time.monotonic() >= deadline:
                raise UnavailableError(f"No Ray head answers at {address}: {error}") from None
            time.sleep(0.5)
