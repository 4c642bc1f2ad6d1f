"""MLflow's own web interface over the home's registry, on loopback, with `relay` in front of it."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException

import psutil
from sqlalchemy import func, select

from ..catalog.calibrations import Deployment
from ..catalog.detectors import Array, Cooldown
from ..catalog.jobs import Job
from ..errors import FleetError, hide_passwords
from ..home import Home
from ..home.embedded_registry import embedded_artifacts
from .connection import Registry, open_registry
from .names import calibrations_experiment
from .old_tags import update_gate_tags
from .presentation import latest_cooldown_view
from .publishing import publish
from .relay import HOST, Relay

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
    process: subprocess.Popen[bytes] | None  # None where the registry has a server of its own

    def wait(self) -> int:
        """For MLflow's exit code."""
        while self.process is None:
            time.sleep(3600)
        return self.process.wait()


@contextmanager
def serve_ui(home: Home, port: int = 5000) -> Iterator[Server]:
    """Yields once the server answers, and stops it afterwards. Port 0 takes a free one."""
    with Relay.bind(home, port) as relay:
        with open_registry(home) as registry:
            publish(home)
            update_gate_tags(home)
            first_page = _first_page(home, registry)
        on_server = registry.artifacts is None
        with (
            nullcontext(Server(home.mlflow_uri, None)) if on_server else _mlflow_server(home) as mlflow,
            relay.serving(mlflow.url, first_page),
        ):
            yield Server(relay.url, mlflow.process)


def _first_page(home: Home, registry: Registry) -> str:
    """The deployed models of the latest cooldown, lowest R first, for the array that was last worked on."""
    with home.session() as session:
        array = session.scalar(select(Array).join(Cooldown).join(Job).order_by(Job.id.desc()).limit(1))
        cooldown = array and session.scalar(
            select(func.max(Cooldown.number))
            .join(Deployment)
            .where(Cooldown.array_id == array.id, Deployment.calibration_id.is_not(None))
        )
    experiment = array and registry.client.get_experiment_by_name(calibrations_experiment(array.name))
    if not experiment or experiment.lifecycle_stage != "active" or cooldown is None:
        return "#/models"
    view = latest_cooldown_view(cooldown)
    registry.client.set_experiment_tag(experiment.experiment_id, *view.as_tag())
    return f"#/experiments/{experiment.experiment_id}/runs?viewStateShareKey={view.key}"


@contextmanager
def _mlflow_server(home: Home) -> Iterator[Server]:
    with socket.create_server((HOST, 0)) as probe:
        port = probe.getsockname()[1]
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
