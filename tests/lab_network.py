"""Machines on one switch, made of Linux namespaces. Nothing leads from them to this machine's network.

Each has its own name, address, processes, home and /tmp, and all see one folder as /mnt/shared. A machine
lasts as long as the pipe to its first process, so nothing outlives the tests, however they end.
"""

import os
import shlex
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
from compose_services import ROOT, inherited_variables, postgres_folder

SHARED = Path("/mnt/shared")
HOME = Path("/tmp/home")

_NETWORK = "192.0.2"  # reserved for examples
_UNTIL_THE_PIPE_CLOSES = "echo up; read -r _"
_OWN = ("--net", "--mount", "--uts", "--ipc", "--pid")


def _hold(command, script):
    """Runs a script in new namespaces, and keeps them."""
    script = f"set -e; {script}; {_UNTIL_THE_PIPE_CLOSES}"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process = subprocess.Popen([*command, "bash", "-c", script], **pipes)
    assert process.stdout.readline() == "up\n", "this user may not make namespaces"
    return process


def _enter(pid, *kinds):
    return ["nsenter", f"--target={pid}", "--user", "--preserve-credentials", *kinds]


class Network:
    def __init__(self, folder, names, variables):
        self.folder, self.shared = folder, folder / "shared"
        self.shared.mkdir()
        self.addresses = {name: f"{_NETWORK}.{number}" for number, name in enumerate(names, start=1)}
        folders = [Path(sys.executable).parent, postgres_folder(), "/usr/sbin", "/sbin", os.defpath]
        self.variables = inherited_variables()
        self.variables |= {"PATH": os.pathsep.join(map(str, folders)), "HOME": str(HOME), "LANG": "C.UTF-8"}
        self.variables |= variables
        self._switch = _hold(["unshare", "--map-root-user", "--net"], "true")
        self.on_switch("link add switch up type bridge")
        self.machines = {name: Machine(self, name) for name in names}

    def on_switch(self, *lines):
        command = [*_enter(self._switch.pid, "--net"), "ip", "-batch", "-"]
        subprocess.run(command, input="\n".join(lines), env=self.variables, text=True, check=True)

    def close(self):
        for machine in self.machines.values():
            machine.power_off()
        self._switch.communicate()


class Machine:
    def __init__(self, network, name):
        self.network, self.name, self.address = network, name, network.addresses[name]
        self.disk = network.folder / name / "tmp"
        self.home = self.disk / HOME.name
        self.home.mkdir(parents=True)
        # As on Debian and Ubuntu, a machine takes its own name for 127.0.1.1.
        known = network.addresses | {name: "127.0.1.1"}
        lines = ["127.0.0.1 localhost", *(f"{address} {host}.lab {host}" for host, address in known.items())]
        (self.disk.parent / "hosts").write_text("\n".join([*lines, ""]))
        self._holder, self._open_ports = None, []
        self.power_on()

    def power_on(self):
        disk, shared = shlex.quote(str(self.disk)), shlex.quote(str(self.network.shared))
        script = [
            f"hostname {self.name}",
            f"mount --bind {disk}/../hosts /etc/hosts",
            "mount -t tmpfs none /dev/shm",
            f"mkdir -p {disk}/.shared; mount --bind {shared} {disk}/.shared",
        ]
        # Code that lies below /tmp or /mnt must stay in sight.
        code = [ROOT, sys.prefix, *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))]
        hidden = [Path(path).absolute() for path in code if Path(path).absolute().parts[1] in ("tmp", "mnt")]
        hidden = [shlex.quote(str(path)) for path in hidden]
        script += [f"mkdir -p {disk}/.{n}; mount --rbind {at} {disk}/.{n}" for n, at in enumerate(hidden)]
        script += [f"mount --rbind {disk} /tmp", "mount -t tmpfs none /mnt"]
        for source, place in [("shared", SHARED), *enumerate(hidden)]:
            script += [f"mkdir -p {place}; mount --rbind /tmp/.{source} {place}"]
        command = [*_enter(self.network._switch.pid), "unshare", *_OWN, "--fork", "--mount-proc"]
        self._holder = _hold(command, "; ".join(script))
        [self._first] = psutil.Process(self._holder.pid).children()
        mac = f"02:00:00:00:00:{int(self.address.rpartition('.')[2]):02x}"
        self.network.on_switch(
            f"link add name {self.name} type veth peer name eth0 address {mac} netns {self._first.pid}",
            f"link set dev {self.name} master switch up",
        )
        self._ip("link set lo up", f"address add {self.address}/24 dev eth0", "link set eth0 up")
        if self._open_ports:
            self.firewall(*self._open_ports)

    def power_off(self):
        """The cable goes first, so that no other machine is told of a closed connection."""
        if self._holder:
            self.network.on_switch(f"link delete dev {self.name}")
            self._holder.communicate()
            self._holder = None

    def cut_link(self):
        self.network.on_switch(f"link set dev {self.name} nomaster")

    def mend_link(self):
        self.network.on_switch(f"link set dev {self.name} master switch")

    def firewall(self, *ports):
        """Only TCP from or to these ports leaves the machine. Each is a number, or a range such as 10-19."""
        self._open_ports = ports
        allowed = [f"ipproto tcp {end} {each} lookup main" for each in ports for end in ("sport", "dport")]
        self._ip(
            *(f"rule add priority 1 {rule}" for rule in allowed), "rule add priority 2 ipproto tcp blackhole"
        )

    def _ip(self, *lines):
        self.run("ip -batch -", given="\n".join(lines))

    def start(self, line, **options):
        """Types a line into a shell. What it prints is added to `log`."""
        command = [*_enter(self._first.pid, *_OWN), "bash", "-c", f"cd; {line}"]
        with (self.disk.parent / "log").open("a") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log} | options
            return subprocess.Popen(command, env=self.network.variables, text=True, **streams)

    def run(self, line, given=""):
        """Returns what it prints, and fails if it does."""
        process = self.start(line, **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE))
        out, errors = process.communicate(given, timeout=900)
        assert process.returncode == 0, f"{self.name}: {line}\n{out}{errors}"
        return out

    @property
    def log(self):
        return (self.disk.parent / "log").read_text(errors="replace")

    def ray_logs(self):
        return [file for file in self.disk.glob("venom-ray-*/t/session_2*/logs/*") if file.is_file()]

    def processes(self, *first_words):
        """Those on this machine whose command lines begin so."""
        own, found = Path(f"/proc/{self._first.pid}/ns/pid").readlink(), []
        for process in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                here = Path(f"/proc/{process.pid}/ns/pid").readlink() == own
                if here and process.cmdline()[: len(first_words)] == list(first_words):
                    found.append(process)
        return found
