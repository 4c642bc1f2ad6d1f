"""A cluster of six machines, set up by the commands in the manual, and what may befall it in mid-job.

`make hosts` runs this. Ray's time-outs are its own, so most of the time goes in waiting for them.
"""

import json
import os
import re
import secrets
import time
from collections import Counter
from contextlib import suppress
from hashlib import sha256
from itertools import count

import numpy as np
import psutil
import pytest
import sky_files
import tiny_array
from compose_services import ROOT, wait_until
from lab_network import SHARED, Network
from venom_fleet import Home, ingest, recalibrate
from venom_fleet.fleet.observing.job import SMALL_JOB_BYTES

pytestmark = pytest.mark.skipif(not os.environ.get("TEST_SEVERAL_HOSTS"), reason="`make hosts` runs this")

MANUAL = (ROOT / "docs" / "how-to" / "cluster.md").read_text()
[SETTINGS] = re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)
[PORTS] = re.findall(r"`--ports ([\d-]+)`", MANUAL)
WORKERS = ("worker1", "worker2")
RESONATORS, SKY_FILES = 16, 64
PATIENCE_S = 600
MODELS = """
import hashlib, json, sys, venom_fleet
from venom_fleet.fleet.catalog.artifact import encode
from venom_fleet.fleet.catalog.models import load_estimators
with venom_fleet.Home.open() as home, home.session() as session:
    rows = venom_fleet.status(home, 1, sys.argv[1]).resonators
    models = dict(load_estimators(session, [row.calibration_id for row in rows if row.calibration_id]))
digests = {key: hashlib.sha256(encode(model)).hexdigest() for key, model in models.items()}
print(json.dumps({row.id: [row.state, row.model_version, digests.get(row.calibration_id)] for row in rows}))
"""


def from_manual(words):
    """The one command whose line has these words, without its comment."""
    lines = "".join(re.findall(r"```sh\n(.*?)```", MANUAL, re.DOTALL)).replace("\\\n", "").splitlines()
    [line] = {line.partition(" #")[0].strip() for line in lines if words in line}
    return line


class Lab:
    """The database and MLflow are on machines of their own, and the jobs are typed at `desk`."""

    def __init__(self, network):
        self.network, self.nodes, self.numbers = network, {}, count()
        vars(self).update(network.machines)

    def start_servers(self):
        unprivileged = "unshare --map-user=1 --map-group=1"
        self.db.run(
            f"{unprivileged} initdb --no-sync --auth=scram-sha-256 --username=venom --encoding=UTF8 "
            "--pwfile=<(echo $PGPASSWORD) data && echo host all all samenet scram-sha-256 >> data/pg_hba.conf"
        )
        self.db.run(f"{unprivileged} pg_ctl start --wait -D data -l log -o \"-h '*' -k ''\"")
        self.sql("CREATE DATABASE catalog; CREATE DATABASE mlflow", "postgres")
        self.mlflow.start(f"{from_manual('export MLFLOW')}; {from_manual('mlflow server')}")

    def await_mlflow(self):
        ask = "exec 3<>/dev/tcp/mlflow.lab/5000; echo -e 'GET /health HTTP/1.0\\r\\n\\r' >&3; grep -q OK <&3"
        wait_until(lambda: self.desk.start(f"({ask}) 2>&-").wait() == 0, "MLflow")

    def start_node(self, name):
        line = from_manual("# on the head" if name == "head" else "# on each worker")
        options = f"--ports {PORTS} --cpus {int(name != 'head')} --ready-file ready"
        (self.network.machines[name].home / "ready").unlink(missing_ok=True)
        self.nodes[name] = self.network.machines[name].start(f"{line} {options}")

    def await_nodes(self):
        def ready(name):
            assert self.nodes[name].poll() is None, self.network.machines[name].log
            return (self.network.machines[name].home / "ready").exists()

        wait_until(lambda: all(map(ready, self.nodes)), "the nodes")

    def joins(self):
        """How often each node has come up."""
        return Counter({name: self.network.machines[name].log.count("node is up") for name in self.nodes})

    def await_joins(self, expected):
        def joined():
            self.await_nodes()
            return self.joins() == expected

        wait_until(joined, "the nodes to join again", PATIENCE_S)

    def sql(self, statement, database="catalog"):
        return self.db.run(f"psql -h localhost -U venom -At -v ON_ERROR_STOP=1 {database}", statement).strip()

    def from_desk(self, command):
        node = from_manual("--cpus 0").partition(" -- ")[0]
        return self.desk.start(f"{node} --ports {PORTS} -- {command}")

    def catch_task(self, job, driver):
        """Waits until the job is partly done, and holds a task of it still on the first worker."""

        def caught():
            assert driver.poll() is None, self.desk.log
            for process in self.worker1.processes("ray::run_task") if job.done() >= 2 else ():
                with suppress(psutil.NoSuchProcess):
                    process.suspend()
                    if process.cmdline()[:1] == ["ray::run_task"]:
                        return process
                    process.resume()

        task = wait_until(caught, "a task on the first worker")
        assert job.done() < job.size - 2
        return task


class Recalibrate:
    """Each is of another array, with the same runs."""

    size = RESONATORS

    def __init__(self, lab, array=None):
        self.lab, self.array = lab, array or f"array{next(lab.numbers)}"
        which = f"--cooldown 1 --array {self.array}"
        lab.head.run(f"venom-fleet ingest {SHARED}/runs/manifest.csv {which}")
        self.command = f"venom-fleet recalibrate {which} --recipe {SHARED}/recipe.toml"

    def done(self):
        joined = "outcomes o JOIN resonators r ON r.id = o.resonator_id JOIN arrays a ON a.id = r.array_id"
        return int(self.lab.sql(f"SELECT count(*) FROM {joined} WHERE a.name = '{self.array}'"))

    def result(self):
        """The models, and how many versions of each MLflow has."""
        names = self.lab.sql(f"SELECT name FROM model_versions WHERE name ~ '^{self.array}[.-]'", "mlflow")
        versions = Counter(name.removeprefix(self.array) for name in names.split())
        return json.loads(self.lab.head.run(f"python - {self.array}", MODELS)), versions


class Observe:
    size = SKY_FILES

    def __init__(self, lab):
        self.out = lab.network.shared / f"photons{next(lab.numbers)}.parquet"
        self.command = (
            f"venom-fleet observe {SHARED}/sky/sky.csv --array quiet --out {SHARED / self.out.name}"
        )

    def done(self):
        return len(list(self.out.parent.glob(f".{self.out.stem}.parts/{'?' * 32}")))

    def result(self):
        return self.out.read_bytes()


def write_inputs(shared):
    """The sky has just too many bytes for one process. Its files are links to a stream a resonator."""
    tiny_array.simulate(shared / "runs", resonators=RESONATORS)
    (shared / "recipe.toml").write_text(tiny_array.RECIPE)
    (sky := shared / "sky").mkdir()
    for name in tiny_array.LIVE:
        second = np.tile(sky_files.samples(name), (20, 1))
        repeats = SMALL_JOB_BYTES // (SKY_FILES - 2) // second.nbytes + 1
        sky_files.write_stream(sky / f"{name}.npz", np.tile(second, (repeats, 1)), start_unix_s=None)
    rows = [(name, f"{n}.npz", 100 * n) for n, name in enumerate(np.resize(tiny_array.LIVE, SKY_FILES))]
    for name, file, _ in rows:
        (sky / file).hardlink_to(sky / f"{name}.npz")
    sky_files.write_manifest(sky, *rows, more=["start_unix_s"])


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    secret = {"RAY_AUTH_TOKEN": secrets.token_hex(32), "PGPASSWORD": secrets.token_hex(16)}
    network = Network(tmp_path_factory.mktemp("lab"), ["db", "mlflow", "head", *WORKERS, "desk"], secret)
    try:
        lab = Lab(network)
        for name in ("head", *WORKERS, "desk"):
            network.machines[name].firewall(6379, PORTS, *([] if name in WORKERS else [5432, 5000]))
        for machine in (lab.head, lab.desk):
            (home := machine.home / ".local/share/venom-fleet").mkdir(parents=True)
            (home / "settings.toml").write_text(SETTINGS)
        lab.start_servers()
        write_inputs(network.shared)
        lab.await_mlflow()
        for name in ("head", *WORKERS):
            lab.start_node(name)
            lab.await_nodes()
        yield lab
    finally:
        network.close()


@pytest.fixture(scope="module")
def quiet(lab):
    """Both jobs' results when nothing goes wrong. They are typed on the head."""
    results = {}
    for job in (Recalibrate(lab, "quiet"), Observe(lab)):
        lab.head.run(job.command)
        results[type(job)] = job.result()
    return results


JOBS = pytest.mark.parametrize("kind", [Recalibrate, Observe], ids=["recalibrate", "observe"])


def test_doctor_finds_both_workers_and_the_models_are_those_of_one_machine(lab, quiet, tiny_recipe, tmp_path):
    assert "2 nodes that train, 2 CPUs" in lab.head.run("venom-fleet doctor")
    with Home.open(tmp_path / "home") as home:
        ingest(home, lab.network.shared / "runs" / "manifest.csv", 1)
        recalibrate(tiny_array.with_settings(home, small_job_s=1e9), 1, recipe=tiny_recipe)
        here = {name: sha256(model).hexdigest() for name, model in tiny_array.deployed_bytes(home).items()}
    models, versions = quiet[Recalibrate]
    assert len(here) >= 10 and here == {name: digest for name, (*_, digest) in models.items() if digest}
    assert len(versions) == len(here) + 1 and set(versions.values()) == {1}


@JOBS
def test_a_worker_loses_power(lab, quiet, kind):
    job = kind(lab)
    lab.catch_task(job, driver := lab.from_desk(job.command))
    lab.worker1.power_off()
    assert driver.wait(PATIENCE_S) == 0, lab.desk.log
    assert job.result() == quiet[kind]
    lab.worker1.power_on()
    lab.start_node("worker1")
    lab.await_nodes()


@JOBS
def test_a_worker_is_cut_off_and_comes_back_by_itself(lab, quiet, kind):
    job, joined = kind(lab), lab.joins()
    task = lab.catch_task(job, driver := lab.from_desk(job.command))
    lab.worker1.cut_link()
    task.resume()
    assert driver.wait(PATIENCE_S) == 0, lab.desk.log
    assert job.result() == quiet[kind]
    lab.worker1.mend_link()
    lab.await_joins(joined + Counter(["worker1"]))


@JOBS
def test_the_jobs_own_machine_is_cut_off_for_a_while(lab, quiet, kind):
    job = kind(lab)
    task = lab.catch_task(job, driver := lab.from_desk(job.command))
    lab.desk.cut_link()
    task.resume()
    time.sleep(15)
    lab.desk.mend_link()
    assert driver.wait(PATIENCE_S) == 0, lab.desk.log
    assert job.result() == quiet[kind]


@pytest.mark.parametrize(
    ("kind", "typed_at"), [(Recalibrate, "desk"), (Recalibrate, "head"), (Observe, "desk")]
)
def test_the_head_restarts_and_the_job_is_typed_again(lab, quiet, kind, typed_at):
    """The task that is caught stays held, since a job that ends within a minute does not miss the head."""
    job, joined = kind(lab), lab.joins()
    type_in = lab.from_desk if typed_at == "desk" else lab.head.start
    lab.catch_task(job, driver := type_in(job.command))
    lab.head.power_off()
    lab.head.power_on()
    lab.start_node("head")
    assert driver.wait(PATIENCE_S) != 0 and 2 <= job.done() < job.size
    lab.await_joins(joined + Counter(["head", *WORKERS]))
    assert type_in(job.command).wait(PATIENCE_S) == 0, getattr(lab, typed_at).log
    assert job.result() == quiet[kind]


def test_all_is_well_afterwards(lab, quiet):
    assert "2 nodes that train, 2 CPUs" in lab.head.run("venom-fleet doctor")
    assert lab.sql("SELECT DISTINCT state FROM jobs") == "finished"
    for name, machine in lab.network.machines.items():
        assert "venom_fleet/" not in machine.log, f"a traceback on {name}:\n{machine.log}"
        # What Ray says where it asks for a route to the outside, and there is none.
        logs = [machine.log, *(file.read_text(errors="replace") for file in machine.ray_logs())]
        assert not any("external connectivity" in text for text in logs), name
    assert lab.worker2.ray_logs()
