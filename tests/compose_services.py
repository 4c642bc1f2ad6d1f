"""The services of docker-compose.yml as plain processes on loopback, each with its own command and variables.

Only what a container would supply is changed: host names, ports and the places of volumes.
"""

import os
import pwd
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import yaml

ROOT = Path(__file__).parents[1]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())


def postgres_folder():
    """Debian keeps the server's programs off the path."""
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), shutil.which("initdb")]
    return next((Path(program).resolve().parent for program in found if program), None)


def inherited_variables():
    """With those that choose a library's vector code: under another, models would differ from ours."""
    prefixes = ("OMP_", "MKL_", "OPENBLAS_", "NPY_", "NUMBA_", "PYTHONPATH")
    return {key: value for key, value in os.environ.items() if key.startswith(prefixes)}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_until(condition, what, timeout_s=600):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)
    return result


class Services:
    def __init__(self, folder, variables):
        self.folder, self.variables, self.processes = folder, variables, {}
        self.ports = {usual: str(free_port()) for usual in ("5432", "5000", "6379")}

    def local(self, text):
        def variable(match):
            name, kind, default = match.groups()
            return self.variables[name] if kind == "?" else self.variables.get(name, default)

        text = re.sub(r"\b(postgres|mlflow)(?=:\d)|\bray-head\b|0\.0\.0\.0", "127.0.0.1", text)
        text = re.sub(r"\b(5432|5000|6379)\b", lambda match: self.ports[match[0]], text)
        text = re.sub(r"/(data|tmp|var/lib)/", f"{self.folder}/", text)
        return re.sub(r"\$\{(\w+):([?-])(.*?)\}", variable, text)

    def environment(self, name):
        path = os.pathsep.join(map(str, [Path(sys.executable).parent, postgres_folder(), os.defpath]))
        own = {key: self.local(value) for key, value in COMPOSE["services"][name]["environment"].items()}
        return inherited_variables() | {"PATH": path, "HOME": str(Path.home()), "LANG": "C.UTF-8"} | own

    def popen(self, name, command, variables=None, **options):
        """Like `docker compose exec`."""
        if name == "postgres" and os.getuid() == 0:
            options |= {"user": "nobody", "group": pwd.getpwnam("nobody").pw_gid}
        environment = self.environment(name) | (variables or {})
        return subprocess.Popen(command, env=environment, cwd=self.folder, text=True, **options)

    def run(self, name, *command, variables=None, given=""):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        process = self.popen(name, list(map(str, command)), variables, **pipes)
        try:
            output = process.communicate(given, timeout=900)
        finally:
            process.kill()
        return subprocess.CompletedProcess(command, process.returncode, *output)

    def start(self, name):
        command = [self.local(word) for word in COMPOSE["services"][name]["command"]]
        if name == "postgres":
            self._initialise_postgres()
        with (self.folder / f"{name}.log").open("a") as log:
            self.processes[name] = self.popen(name, command, stdout=log, stderr=log)

    def await_health(self, name):
        kind, *check = map(self.local, COMPOSE["services"][name]["healthcheck"]["test"])
        assert kind == "CMD"

        def healthy():
            assert self.processes[name].poll() is None, self.log(name)
            return self.run(name, *check).returncode == 0 or time.sleep(1)

        wait_until(healthy, name)

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def family(self, name):
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(self.processes[name].pid)
            return [parent, *parent.children(recursive=True)]
        return []

    def stop(self, name):
        """Returns the exit code."""
        family, process = self.family(name), self.processes.pop(name)
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(5 if name == "postgres" else 60)
        for member in family:
            with suppress(psutil.Error):
                member.kill()
        return process.wait()

    def close(self):
        for name in reversed(list(self.processes)):
            self.stop(name)

    def _initialise_postgres(self):
        """What the entry point of the postgres image does."""
        variables = self.environment("postgres")
        data = Path(variables["PGDATA"])
        data.parent.mkdir()
        (secret := data.parent / "password").write_text(variables["POSTGRES_PASSWORD"])
        if os.getuid() == 0:
            shutil.chown(data.parent, "nobody")
        options = "--auth=scram-sha-256", f"--pwfile={secret}", "--encoding=UTF8", "--no-sync"
        made = self.run("postgres", "initdb", f"--username={variables['POSTGRES_USER']}", *options)
        assert made.returncode == 0, made.stderr
        with (data / "postgresql.conf").open("a") as settings:
            settings.write("unix_socket_directories = ''\n")
        scripts = [
            COMPOSE["configs"][each["source"]]["content"]
            for each in COMPOSE["services"]["postgres"]["configs"]
        ]
        statements = "\n".join([f"CREATE DATABASE {variables['POSTGRES_DB']};", *scripts, ""])
        assert self.run("postgres", "postgres", "--single", "postgres", given=statements).returncode == 0
