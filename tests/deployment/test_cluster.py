"""PostgreSQL, an MLflow server and two Ray nodes, all real and all on loopback. The tests share one set."""

import json
import os
import secrets
import subprocess
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import quote
from urllib.request import urlopen

import psutil
import pytest
import tiny_array
from compose_services import Services, postgres_folder, wait_until
from mlflow import MlflowClient
from registry_contents import annotate, contents, make_older_schema
from sqlalchemy import NullPool, create_engine, update
from tiny_array import deployed_bytes, statuses
from venom_fleet import (
    Home,
    UnavailableError,
    backup,
    doctor,
    ingest,
    nightly,
    prune,
    recalibrate,
    restore,
    status,
)
from venom_fleet.fleet.catalog.detectors import Resonator
from venom_fleet.fleet.catalog.schema import current_revision
from venom_fleet.fleet.cluster.guard import BOOTSTRAP_FILE
from venom_fleet.fleet.home.mlflow_schema import copy_rows
from venom_fleet.fleet.registry.ui import serve_ui

pytestmark = [
    pytest.mark.skipif(not os.environ.get("TEST_SERVICES"), reason="`make services` runs this"),
    pytest.mark.skipif(not postgres_folder(), reason="PostgreSQL's server is not installed"),
]

PASSWORD = "p@ss/w%rd-" + secrets.token_hex(8)
TOKEN = secrets.token_hex(32)
ARRAY = {"resonators": 12}
DRIFTER = "10001"


@dataclass
class Site:
    services: Services
    home: Home
    embedded: Home
    transcript: list[str]

    def cli(self, *arguments, **variables):
        result = self.services.run("scheduler", "venom-fleet", *arguments, variables=variables)
        self.transcript += [result.stdout, result.stderr]
        return result

    def url(self, database, password=PASSWORD):
        port = self.services.ports["5432"]
        return f"postgresql://venom:{quote(password, safe='')}@127.0.0.1:{port}/{database}"


@pytest.fixture(scope="module")
def services():
    # Not under pytest's own folder, which PostgreSQL's unprivileged user could not enter.
    with tempfile.TemporaryDirectory(prefix="venom-") as name:
        Path(name).chmod(0o755)
        variables = {
            "POSTGRES_PASSWORD": PASSWORD,
            "RAY_AUTH_TOKEN": TOKEN,
            "HEAD_CPUS": "1",
            "WORKER_CPUS": "1",
        }
        services = Services(Path(name), variables)
        try:
            for stage in (["postgres", "ray-head"], ["mlflow", "ray-worker"]):
                for name in stage:
                    services.start(name)
                for name in stage:
                    services.await_health(name)
            yield services
        finally:
            services.close()


@pytest.fixture(scope="module")
def site(services, tmp_path_factory):
    """The commands are set up by the compose file's variables, and this process by a settings file."""
    folder = tmp_path_factory.mktemp("site")
    site = Site(services, None, Home.open(folder / "embedded"), [])
    (folder / "observer").mkdir()
    (folder / "observer" / "settings.toml").write_text(
        f'catalog_url = "{site.url("catalog")}"\n'
        f'mlflow_uri = "http://127.0.0.1:{services.ports["5000"]}"\n'
        f'pulse_dir = "{services.folder / "pulses"}"\n'
    )
    with Home.open(folder / "observer") as site.home, site.embedded:
        yield site


def is_training(process):
    with suppress(psutil.Error):
        return process.cmdline()[:1] == ["ray::run_task"]


def is_gone(process):
    with suppress(psutil.Error):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.fixture(scope="module")
def trained(site, tiny_recipe, tmp_path_factory):
    """Cooldown 1 on the cluster, whose worker node is killed in mid-task, and in the embedded home."""
    services, manifest = site.services, tiny_array.simulate(tmp_path_factory.mktemp("runs"), **ARRAY)
    assert site.cli("ingest", manifest, "--cooldown", 1).returncode == 0
    command = ["venom-fleet", "recalibrate", "--cooldown", "1", "--recipe", str(tiny_recipe)]
    driver = services.popen("scheduler", command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)

    def caught_in_a_task():
        assert driver.poll() is None, driver.stdout.read()
        if status(site.home).summary.calibrated:
            for process in filter(is_training, services.family("ray-worker")):
                process.suspend()
                if is_training(process):
                    return True
                process.resume()

    try:
        wait_until(caught_in_a_task, "a task on the worker node")
        during = status(site.home)
        second = site.cli("recalibrate", "--cooldown", 1)
        family = services.family("ray-worker")
        family[0].kill()
        wait_until(lambda: all(map(is_gone, family)), "the killed node's processes to go")
        services.stop("ray-worker")
        site.transcript.append(driver.communicate(timeout=900)[0])
    finally:
        driver.kill()
    assert driver.returncode == 0, site.transcript[-1]
    ingest(site.embedded, manifest, 1)
    recalibrate(site.embedded, 1, recipe=tiny_recipe)
    return during, second


def test_every_node_is_guarded_and_every_socket_is_on_loopback(services):
    for name in ("ray-head", "ray-worker"):
        [raylet] = [process for process in services.family(name) if process.name() == "raylet"]
        variables = raylet.environ()
        assert Path(variables["HOME"], BOOTSTRAP_FILE).read_text().strip() == "{}"
        assert variables["RAY_USAGE_STATS_ENABLED"] == variables["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] == "0"
        assert (variables["RAY_AUTH_MODE"], variables["RAY_USAGE_STATS_REPORT_URL"]) == ("token", "")
    addresses = set()
    for process in [process for name in services.processes for process in services.family(name)]:
        with suppress(psutil.NoSuchProcess):
            ends = [end for each in process.net_connections() for end in (each.laddr, each.raddr) if end]
            addresses |= {end.ip.removeprefix("::ffff:") for end in ends}
    assert addresses and all(ip_address(address).is_loopback for address in addresses), addresses


def test_a_node_dies_mid_run_and_the_models_are_those_of_the_embedded_default(site, trained):
    during, second = trained
    assert during.running and during.summary.pending
    assert second.returncode == 1 and f"in use by job {during.running.id}" in second.stderr
    models = deployed_bytes(site.home)
    assert len(models) >= 8 and models == deployed_bytes(site.embedded)
    here, there = (
        {name: (row.state, row.model_uri) for name, row in statuses(home).items()}
        for home in (site.home, site.embedded)
    )
    assert here == there


def test_the_scheduler_retrains_a_drifted_resonator_as_the_embedded_default_does(site, trained):
    services, before = site.services, deployed_bytes(site.home)
    tiny_array.simulate(services.folder / "inbox" / "night-1", night=1, gains={DRIFTER: 1.1}, resonators=2)
    state = services.folder / "home" / "locks" / "schedule.txt"
    state.parent.mkdir(exist_ok=True)
    state.write_text("2020-01-01T00:00:00+00:00")
    services.start("scheduler")
    nightly(site.embedded, inbox=services.folder / "inbox", report=False)
    services.await_health("scheduler")
    wait_until(lambda: "The run ended" in services.log("scheduler"), "the run that catches up")
    services.stop("scheduler")
    summary = json.loads((services.folder / "home" / "nightly" / "summary.json").read_text())
    assert summary["status"] == "ok" and summary["exported"] and summary["report"], summary
    after = deployed_bytes(site.home)
    assert [name for name in after if after[name] != before[name]] == [DRIFTER]
    assert after == deployed_bytes(site.embedded)


def test_doctor_and_prune_work_through_the_server(site, trained, tiny_recipe):
    for _ in range(3):
        recalibrate(site.home, 1, recipe=tiny_recipe, resonators=["10000"], force=True, replace=True)
    files = len(list(site.services.folder.glob("artifacts/**/MLmodel")))
    pruned = prune(site.home, keep=0).versions
    assert pruned and len(list(site.services.folder.glob("artifacts/**/MLmodel"))) == files - len(pruned)
    next(site.services.folder.glob("artifacts/**/model.safetensors")).unlink()
    result = site.cli("doctor", "--repair", "--json")
    findings = json.loads(result.stdout)["findings"]
    assert result.returncode == 0, findings
    assert [finding["check"] for finding in findings if finding["level"] == "repaired"] == ["mlflow"]
    assert findings[-1]["check"] == "ray" and "1 CPUs" in findings[-1]["message"]
    assert doctor(site.home).healthy


def test_a_backup_moves_between_postgresql_and_the_embedded_default(site, trained, tmp_path, tiny_runs):
    backup(site.home, tmp_path / "from-cluster")
    assert PASSWORD[-16:] not in (tmp_path / "from-cluster" / "settings.toml").read_text()
    with Home.open(tmp_path / "laptop") as laptop:
        restore(laptop, tmp_path / "from-cluster")
        assert deployed_bytes(laptop) == deployed_bytes(site.home) and doctor(laptop).healthy
        backup(laptop, tmp_path / "from-laptop")
    with site.home.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        connection.exec_driver_sql("CREATE DATABASE second")
    (tmp_path / "server").mkdir()
    (tmp_path / "server" / "settings.toml").write_text(f'catalog_url = "{site.url("second")}"')
    with Home.open(tmp_path / "server") as server:
        restore(server, tmp_path / "from-laptop")
        assert deployed_bytes(server) == deployed_bytes(site.home)
        assert ingest(server, tiny_runs, 2).added and doctor(server).healthy


def test_a_job_whose_lock_is_lost_commits_nothing_more(site, trained):
    holders = "SELECT pg_terminate_backend(pid, 5000) FROM pg_locks WHERE locktype = 'advisory'"
    with site.home.lock("cooldown-1") as taken, site.home.engine.connect() as connection:
        assert taken and connection.exec_driver_sql(holders).scalars().all() == [True]
        for _ in range(2):
            with pytest.raises(UnavailableError, match="with it the lock"), site.home.session() as session:
                session.execute(update(Resonator).values(masked=True))
    assert not any(row.masked for row in statuses(site.home).values())


def test_the_relay_shows_the_server_with_spectra(site, trained):
    with serve_ui(site.home, port=0) as server:
        page = urlopen(server.url).read().decode()
        picture = urlopen(f"{server.url}/venom-fleet/spectrum/models/array.{DRIFTER}/versions/1").read()
    assert "<title>MLflow" in page and "viewStateShareKey=latest-cooldown" in page
    assert picture.startswith(b"\x89PNG")


@pytest.mark.parametrize("schema", ["older", "newer"])
def test_the_server_starts_on_the_database_of_another_mlflow_and_nothing_is_lost(site, trained, schema):
    services, uri = site.services, site.home.mlflow_uri

    def engine(database):
        return create_engine(site.url(database).replace(":", "+psycopg:", 1), poolclass=NullPool)

    def run(database, *statements):
        with engine(database).execution_options(isolation_level="AUTOCOMMIT").connect() as connection:
            for statement in statements:
                connection.exec_driver_sql(statement)

    if schema == "older":
        annotate(MlflowClient(uri, uri), f"array.{DRIFTER}")
    before = contents(uri)
    services.stop("mlflow")
    if schema == "older":
        run("postgres", "CREATE DATABASE older")
        revision = make_older_schema(engine("older"))
        copy_rows(engine("mlflow"), engine("older"))
        run("postgres", "DROP DATABASE mlflow WITH (FORCE)", "ALTER DATABASE older RENAME TO mlflow")
    else:
        revision = "future"
        run(
            "mlflow", "UPDATE alembic_version SET version_num = 'future'", "ALTER TABLE runs ADD novelty TEXT"
        )
    services.start("mlflow")
    services.await_health("mlflow")
    assert contents(uri) == before and "rebuilt" not in services.log("mlflow")
    assert current_revision(engine(f"mlflow_schema_{revision}")) == revision
    assert MlflowClient(uri, uri).create_experiment(schema)


def test_a_wrong_token_or_password_is_refused_and_no_secret_is_ever_shown(site, trained):
    wrong, services = secrets.token_hex(32), site.services
    refused = site.cli("doctor", "--quick", RAY_AUTH_TOKEN=wrong, VENOM_FLEET_PATIENCE_S="5")
    assert refused.returncode == 1 and "problem   ray" in refused.stdout, refused.stdout
    joining = site.cli("node", "--join", f"127.0.0.1:{services.ports['6379']}", RAY_AUTH_TOKEN=wrong)
    assert joining.returncode == 1 and "RAY_AUTH_TOKEN" in joining.stderr
    denied = site.cli("nightly", VENOM_FLEET_CATALOG_URL=site.url("catalog", wrong))
    assert denied.returncode == 1 and "password authentication failed" in denied.stderr
    mlflow = f"http://lab:{wrong}@127.0.0.1:{services.ports['5000']}"
    shown = site.cli(
        "status", "--json", VENOM_FLEET_CATALOG_URL=site.url("catalog"), VENOM_FLEET_MLFLOW_URI=mlflow
    )
    assert "lab:***@" in json.loads(shown.stdout)["mlflow_uri"]

    written = [*services.folder.glob("*.log"), *services.folder.glob("home/nightly/**/*.*")]
    text = "".join(site.transcript) + "".join(file.read_text(errors="replace") for file in written)
    for process in [process for name in services.processes for process in services.family(name)]:
        with suppress(psutil.Error):
            text += " ".join(process.cmdline())
    assert not [secret for secret in (PASSWORD[-16:], TOKEN, wrong) if secret in text]
