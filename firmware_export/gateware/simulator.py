"""The core's Verilog, compiled by Verilator and run as another process."""

import hashlib
import logging
import os
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Iterable
from enum import IntEnum
from pathlib import Path
from typing import Self

import numpy as np
import platformdirs

from ..errors import ImageError
from ..fixed.core import CorePlan, Register
from ..fixed.model import OUTPUT
from .shells import filled
from .top import core_verilog

TIMED = np.dtype([("clock", "<u8"), *OUTPUT.descr])
"""A photon, and the clock in which the core gave it out."""

RECORDED = np.dtype([("words", "<u8", 2), ("last", "<u8")])
"""A record of `venom_gen3`, and its TLAST."""

_TOP = "venom_gen3"
# A packet closes within the quiet clocks for which `settle` waits.
_OPTIONS = (
    "--cc --exe --build -O3 --x-assign fast --x-initial fast -Wno-fatal -Wno-lint --output-split 50000 "
    "-GPACKET_CLOCKS=200"
)
_HOLD, _PATIENT = 1 << 8, 2 << 8

log = logging.getLogger(__name__)


class _Request(IntEnum):
    FRAMES = 0
    WRITE = 1
    READ = 2
    SETTLE = 3
    TAKE = 4
    RESET = 5
    SET_TIME = 6


def compiled(plan: CorePlan, verilog: str | None = None) -> Path:
    """The program for this Verilog, or else for what `core_verilog` gives. It is kept in the user's cache."""
    if missing := [tool for tool in ("verilator", "make", "g++") if not shutil.which(tool)]:
        raise ImageError(
            f"Simulating needs {', '.join(missing)}. On Debian: apt-get install verilator make g++"
        )
    here, key = Path(__file__), hashlib.sha256((verilog or repr(plan)).encode())
    # Writing the Verilog takes longer than most runs, so the key has its sources instead.
    for folder in [] if verilog else [here.parents[1], here.parents[2] / "model"]:
        key.update(
            b"".join(path.read_bytes() for path in sorted(folder.rglob("*")) if path.suffix in (".py", ".v"))
        )
    shell, bench = filled("gen3.v", plan), here.with_name("bench.cpp").read_text()
    key.update((_OPTIONS + shell + bench).encode())
    cache = platformdirs.user_cache_path("venom-fleet") / "simulators"
    program = cache / key.hexdigest()[:32]
    if program.exists():
        return program
    log.warning("Compiling this core with Verilator, which takes up to a minute. That is done only once.")
    with tempfile.TemporaryDirectory() as name:
        folder, workers = Path(name), str(min(os.cpu_count() or 1, 4))
        (folder / "core.v").write_text((verilog or core_verilog(plan)) + shell)
        (folder / "bench.cpp").write_text(bench)
        command = ["verilator", *_OPTIONS.split(), "-j", workers, "--top-module", _TOP, "core.v", "bench.cpp"]
        done = subprocess.run(
            [*command, "-MAKEFLAGS", "OPT_FAST=-O1"], cwd=folder, capture_output=True, text=True
        )
        if done.returncode:
            raise ImageError(f"Verilator failed. Version 5 is needed.\n{done.stderr[-2000:]}")
        try:
            cache.mkdir(parents=True, exist_ok=True)
            Path(shutil.copy(folder / "obj_dir" / f"V{_TOP}", f"{program}.{os.getpid()}")).replace(program)
        except OSError as error:
            raise ImageError(f"{cache} cannot be written: {error.strerror}. Set XDG_CACHE_HOME.") from error
    return program


class Simulator:
    """`folder` has the image's `.mem` files."""

    def __init__(self, plan: CorePlan, folder: Path, verilog: str | None = None) -> None:
        self.plan, self.clock, self.refused = plan, 0, 0
        self._received = {name: bytearray() for name in ("photons", "records", "words")}
        self._process = subprocess.Popen(
            [compiled(plan, verilog)], cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.communicate()

    def feed(self, counts: np.ndarray, *, hold: bool = False, patient: bool = False, clocks: int = 0) -> int:
        """Frames of (samples, channels, 2) int16, `clocks` apart or at the sample rate.

        If `patient`, each waits until the core is idle, so nothing is dropped. Returns the writes left.
        """
        beat = self.plan.size.beat
        frames = np.pad(counts, ((0, 0), (0, -counts.shape[1] % beat), (0, 0))).astype("<i2", copy=False)
        request = _Request.FRAMES | _HOLD * hold | _PATIENT * patient
        clocks = clocks or self.plan.frame_clocks + 1
        return self._ask(request, len(frames), frames.shape[1] // beat, clocks, frames.tobytes())

    def write(self, writes: Iterable[tuple[int, int]]) -> None:
        """Addresses and words. They go over the bus while later calls run the clock."""
        self._send(b"".join(struct.pack("<4I", _Request.WRITE, address, word, 0) for address, word in writes))

    def ask_for(self, addresses: Iterable[int]) -> None:
        """Reads them over the bus while later calls run the clock. `words` has the answers."""
        self._send(b"".join(struct.pack("<4I", _Request.READ, address, 0, 0) for address in addresses))

    def read(self, register: Register | int) -> int:
        """Runs the clock, with no samples, until the answer is there."""
        self._ask(_Request.READ, register, True)
        return int(self.words()[-1])

    def reset(self) -> None:
        self._ask(_Request.RESET)

    def set_time(self, frames: int) -> None:
        """The board's time at the next frame, which it counts on from."""
        self._ask(_Request.SET_TIME, frames & 0xFFFFFFFF, frames >> 32)

    def settle(self) -> None:
        """Runs the clock, with no samples, until the bus is idle and the photons are out."""
        self._ask(_Request.SETTLE)

    def take(self, ready: bool) -> None:
        """Whether the output is taken from now on."""
        self._ask(_Request.TAKE, ready)

    def photons(self) -> np.ndarray:
        """Those since the last call, as `TIMED`."""
        return self._taken("photons", TIMED)

    def records(self) -> np.ndarray:
        """Those since the last call, as `RECORDED`."""
        return self._taken("records", RECORDED)

    def words(self) -> np.ndarray:
        """Those that were read over the bus since the last call."""
        return self._taken("words", np.dtype("<u4"))

    def _taken(self, name: str, kind: np.dtype) -> np.ndarray:
        found, self._received[name] = np.frombuffer(self._received[name], kind), bytearray()
        return found

    def _send(self, message: bytes) -> None:
        assert self._process.stdin
        try:
            self._process.stdin.write(message)
            self._process.stdin.flush()
        except BrokenPipeError:
            raise ImageError("The simulator has stopped.") from None

    def _ask(
        self, request: int, first: int = 0, second: int = 0, third: int = 0, samples: bytes = b""
    ) -> int:
        assert self._process.stdout
        self._send(struct.pack("<4I", request, first, second, third) + samples)
        answer = self._process.stdout.read(48)
        if len(answer) < 48 or answer.startswith(b"%"):
            raise ImageError(f"The simulator has stopped. {answer.decode(errors='replace')}")
        *sizes, value, self.clock, self.refused = struct.unpack("<6Q", answer)
        for received, size in zip(self._received.values(), sizes, strict=True):
            received += self._process.stdout.read(size)
        return value
