"""Starting Ray so that it talks to nothing but this machine, and leaves nothing behind.

A Ray head node asks cloud metadata addresses where it runs, even with usage statistics off, unless
`~/ray_bootstrap_config.yaml` exists; and it listens on the LAN unless it is told before its import that it
will never be part of a cluster. This is the only module that calls `ray.init`.
"""

import logging
import os
import re
import secrets
import signal
import site
import socket
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from ..errors import FleetError, UnavailableError
from . import sweeper
from .task import ONE_THREAD

BOOTSTRAP_FILE = "ray_bootstrap_config.yaml"
# A head that `ray.init` did not start reports to Ray's makers that its statistics are off, given a URL.
QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
LOOPBACK_ONLY = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}

# A driver learns that a task's machine has fallen silent only from its own pings, by default after seven
# minutes. Ray's servers allow a ping a minute.
_PINGS = {"RAY_grpc_client_keepalive_time_ms": "65000", "RAY_grpc_client_keepalive_timeout_ms": "45000"}
_OBJECT_STORE_BYTES = 256 * 2**20
_FOLDER_PREFIX = "venom-ray-"
# Socket paths hold 107 bytes, or 103 on macOS, of which Ray and our folder's name take about 85.
_LONGEST_TEMP_PATH = 16
# Ray reads its token once per process, so every local cluster of this process has the same one.
_TOKEN = secrets.token_hex(32)
# Ray gives its processes 30 s to start, which no setting lengthens.
_STARTS = 3
# The last is what a worker is told by a head that is itself still starting.
_TIMED_OUT = re.compile(r"timed? ?out|no node info found", re.IGNORECASE)

Started = TypeVar("Started")

log = logging.getLogger(__name__)


def guarded_environment(folder: Path) -> dict[str, str]:
    """The variables for processes that start a loopback Ray node, with `folder` made into their home."""
    (folder / BOOTSTRAP_FILE).write_text("{}\n")
    # Packages of `pip install --user` and Numba's fallback cache must still be found in the real home.
    real_home = {
        "PYTHONUSERBASE": site.getuserbase(),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"),
    }
    # Without SPT_NOENV a process's new title overwrites the HOME by which the sweeper knows it.
    return QUIET | LOOPBACK_ONLY | ONE_THREAD | real_home | {"HOME": str(folder), "SPT_NOENV": "1"}


@contextmanager
def local_ray(workers: int) -> Iterator[None]:
    """A private one-node Ray on loopback for the length of the block."""
    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or _TOKEN}
    with _environment(QUIET | LOOPBACK_ONLY | token):
        from ray._private import ray_constants

        if ray_constants.ENABLE_RAY_CLUSTER:
            raise FleetError(
                "Ray was imported before venom-fleet could confine it to this machine. Set "
                "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 before importing ray, or set ray_address to a cluster."
            )
        with restarted_if_slow(lambda: _one_local_ray(workers)):
            yield


@contextmanager
def restarted_if_slow(start: Callable[[], AbstractContextManager[Started]]) -> Iterator[Started]:
    """Enters `start()`, and does so again if Ray times out. A failed start must clear up after itself."""
    with ExitStack() as stack:
        for attempt in count(1):
            try:
                started = stack.enter_context(start())
            except UnavailableError as error:
                if attempt == _STARTS or not _TIMED_OUT.search(str(error)):
                    raise
                log.warning("Ray took too long to start, as it may on a busy machine. Trying again.")
            else:
                yield started
                return


@contextmanager
def _one_local_ray(workers: int) -> Iterator[None]:
    import ray

    with _private_folder() as folder:
        try:
            with _environment(guarded_environment(folder)):
                _init(
                    address="local",
                    include_dashboard=False,
                    num_cpus=workers,
                    object_store_memory=_OBJECT_STORE_BYTES,
                    # Ray opens this one to all users, so it must not be the one with the bootstrap file.
                    _temp_dir=str(folder / "t"),
                )
            yield
        finally:
            ray.shutdown()


@contextmanager
def joined_ray(address: str, patience_s: float) -> Iterator[None]:
    """A connection to a running cluster for the length of the block."""
    host, _, port = address.removeprefix("ray://").rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise FleetError(f"ray_address is {address!r}. Write it as host:port, such as ray-head:6379.")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=max(patience_s, 1)).close()
    except OSError as error:
        raise UnavailableError(
            f"No Ray cluster answers at {address} ({error.strerror or error}). Start it, or unset "
            "ray_address to train on this machine."
        ) from None
    has_token = os.environ.get("RAY_AUTH_TOKEN") or os.environ.get("RAY_AUTH_TOKEN_PATH")
    token = {"RAY_AUTH_MODE": os.environ.get("RAY_AUTH_MODE", "token")} if has_token else {}
    with _environment(QUIET | _PINGS | token | (LOOPBACK_ONLY if host in ("127.0.0.1", "localhost") else {})):
        import ray

        try:
            _init(address=address)
            yield
        finally:
            ray.shutdown()


@contextmanager
def guarded_node() -> Iterator[Path]:
    """The environment in which to import Ray and start a lasting node. Yields the folder for its files.

    A node on the network listens on the address that it is given. It too needs `LOOPBACK_ONLY`, or Ray's
    processes would look for their address by asking for the route to a public name server.
    """
    token = {"RAY_AUTH_MODE": "token"}
    with _private_folder() as folder, _environment(guarded_environment(folder) | token):
        yield folder / "t"


def _init(**options: Any) -> None:
    import ray

    on_terminate = signal.getsignal(signal.SIGTERM)
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)
    except Exception as error:
        raise UnavailableError(f"Ray could not be started or joined: {error}") from error
    finally:
        if on_terminate is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, on_terminate)


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _private_folder() -> Iterator[Path]:
    """Ray's home, sockets and logs. The folder and its processes go when the block or the driver ends."""
    temp = Path(tempfile.gettempdir())
    if len(os.fsencode(temp)) > _LONGEST_TEMP_PATH:
        temp = Path("/tmp")
    folder = tempfile.mkdtemp(prefix=_FOLDER_PREFIX, dir=temp)
    # In a session of its own, which signals to the driver's process group do not reach.
    command = [sys.executable, "-P", sweeper.__file__, folder]
    watch = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True
    )
    try:
        yield Path(folder)
    finally:
        sweeper.sweep(folder)
        watch.kill()
        watch.communicate()
