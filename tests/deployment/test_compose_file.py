import json
import os
import re
import shutil
import subprocess
import sys
from importlib.metadata import version

import pytest
import yaml
from compose_services import COMPOSE, ROOT

SERVICES = COMPOSE["services"]


@pytest.mark.skipif(version("click").startswith("8.2."), reason="check-jsonschema fails on our lowest click")
def test_it_follows_the_compose_schema(tmp_path):
    def validate(file):
        command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", file]
        return subprocess.run(command, capture_output=True, text=True)

    assert (result := validate(ROOT / "docker-compose.yml")).returncode == 0, result.stdout
    (tmp_path / "misspelt.yml").write_text(yaml.safe_dump(COMPOSE).replace("healthcheck", "health_check"))
    assert "health_check" in validate(tmp_path / "misspelt.yml").stdout


def real_compose():
    for command in (["docker-compose"], ["docker", "compose"]):
        if shutil.which(command[0]):
            told = subprocess.run([*command, "version", "--short"], capture_output=True, text=True)
            if told.returncode == 0 and not told.stdout.startswith("1."):
                return command
    pytest.skip("Docker Compose is not installed")


def test_compose_itself_accepts_it_and_asks_for_the_secrets(tmp_path):
    def configure(settings):
        (tmp_path / "env").write_text(settings)
        options = "--file", ROOT / "docker-compose.yml", "--env-file", tmp_path / "env"
        inherited = {name: os.environ[name] for name in ("PATH", "HOME")}
        command = [*real_compose(), *options, "config", "--format", "json"]
        return subprocess.run(command, env=inherited, capture_output=True, text=True)

    result = configure(f"POSTGRES_PASSWORD=a\nRAY_AUTH_TOKEN=b\nINBOX={tmp_path}\n")
    assert (result.returncode, result.stderr) == (0, "")
    services = json.loads(result.stdout)["services"]
    assert services["postgres"]["configs"][0]["mode"] in (0o444, "0444")
    assert services["mlflow"]["command"] == SERVICES["mlflow"]["command"]
    assert "set it in .env" in configure("").stderr


@pytest.mark.parametrize("name", SERVICES)
def test_each_service_is_checked_unprivileged_and_off_the_network(name):
    service = SERVICES[name]
    assert service["healthcheck"]["test"]
    assert service["user"].partition(":")[0] not in ("root", "0")
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    secrets = [value for key, value in service["environment"].items() if re.search("PASSWORD|TOKEN", key)]
    assert secrets and all(re.fullmatch(r"\$\{\w+:\?.*\}", value) for value in secrets)
    named = [volume.partition(":")[0] for volume in service["volumes"] if not volume.startswith("$")]
    assert named and set(named) <= set(COMPOSE["volumes"])


def test_workers_hold_no_database_password():
    assert "POSTGRES_PASSWORD" not in str(SERVICES["ray-worker"])


def test_the_image_has_the_user_the_folders_and_the_sources_that_it_needs():
    dockerfile = (ROOT / "Dockerfile").read_text()
    ours = [service for service in SERVICES.values() if "build" in service]
    assert {service["user"].partition(":")[0] for service in ours} == set(
        re.findall(r"^USER (\d+)", dockerfile, re.M)
    )
    assert set(re.findall(r"/data/\w+", str(ours))) <= set(re.findall(r"/data/\w+", dockerfile))
    copied = set(re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.M))
    packages = set(re.findall(r'"venom_fleet\.(\w+)"', (ROOT / "pyproject.toml").read_text()))
    assert packages and packages <= copied and all((ROOT / name).exists() for name in copied)


def test_each_mlflow_server_accepts_the_name_by_which_it_is_called():
    for file in ("docs/how-to/cluster.md", "docker-compose.yml"):
        text = (ROOT / file).read_text()
        [name] = re.findall(r"mlflow_uri\W+http://([\w.:]+)", text, re.IGNORECASE)
        [allowed] = re.findall(r"--allowed-hosts[ =]([\w.:,]+)", text)
        assert name in allowed.split(",")
