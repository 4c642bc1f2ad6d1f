"""MLflow's own web interface over the home's registry, on loopback."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException

import psutil

from ..errors import FleetError, hide_passwords
from ..home import Home
from ..home.embedded_registry import embedded_artifacts
from .backlog import open_writer
from .publishing import publish

HOST = "127.0.0.1"

# No telemetry, no price lists from the web, and none of the background workers for generative models.
SERVER_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_ENABLE_AI_GATEWAY": "false",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
}
_START_S = 180


@dataclass(frozen=True)
class Server:
    url: str
    process: subprocess.Popen[bytes]


@contextmanager
def serve_ui(home: Home, port: int = 5000) -> Iterator[Server]:
    """Yields once the server answers, and stops it afterwards. Port 0 takes a free one."""
    port = _free_port(port)
    with open_writer(home):  # creates the registry of a new home
        publish(home)
    command = [sys.executable, "-P", "-m", "mlflow", "server", "--host", HOST, "--port", str(port)]
    command += ["--workers", "1", "--no-serve-artifacts"]
    command += ["--default-artifact-root", embedded_artifacts(home.path).as_uri()]
    # In the environment, where other users cannot read a password in it.
    stores = dict.fromkeys(("MLFLOW_BACKEND_STORE_URI", "MLFLOW_REGISTRY_STORE_URI"), home.mlflow_uri)
    environment = os.environ | SERVER_ENVIRONMENT | stores
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(command, env=environment, stdout=output, stderr=output)
        try:
            deadline = time.monotonic() + _START_S
            while not _answers(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    output.seek(0)
                    last_words = "\n".join(output.read().decode(errors="replace").splitlines()[-5:])
                    raise FleetError(hide_passwords(f"MLflow's server did not start:\n{last_words}"))
                time.sleep(0.25)
            yield Server(f"http://{HOST}:{port}", process)
        finally:
            _stop(process)


def _free_port(port: int) -> int:
    try:
        with socket.create_server((HOST, port)) as probe:
            return probe.getsockname()[1]
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise FleetError(f"Port {port} cannot be used ({cause}). Choose another with --port.") from None


def _answers(port: int) -> bool:
    connection = HTTPConnection(HOST, port, timeout=5)
    try:
        connection.request("GET", "/health")
        return connection.getresponse().status == 200
    except (OSError, HTTPException):
        return False
    finally:
        connection.close()


def _stop(process: subprocess.Popen[bytes]) -> None:
    """MLflow's command is only the parent of the server."""
    family = []
    if process.poll() is None:
        with suppress(psutil.Error):
            family = psutil.Process(process.pid).children(recursive=True)
    for member in [*family, process]:
        with suppress(psutil.Error):
            member.terminate()
    for member in psutil.wait_procs(family, timeout=3)[1]:
        with suppress(psutil.Error):
            member.kill()
    process.wait()
