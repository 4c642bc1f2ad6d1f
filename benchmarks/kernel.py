"""The fused kernel's training speed on one core, beside PyTorch's and beside the core's multiply-add peak.

Target: at least 35 times the paper's chunked scan, at both of the paper's windows.
"""

import argparse
import os
import subprocess
import sys
import tempfile

import numpy as np
from numba import njit
from venom_fleet.model.network.kernel.lanes import WIDTH, accumulators, fill, registers, rows_at

from .pytorch_forms import BATCH, PAPER_WINDOWS, seconds_each, training_steps

TARGET = 35
AVX2_ONLY = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx2,+fma",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
}
# For each sample: the folded input projections, the conv, B, C and Δ, the recurrence, the out-projection and
# the pool. The backward pass takes twice as many. The work of the exponentials does not count.
MULTIPLY_ADDS = 3 * (128 + 64 + 512 + 544 + 256 + 48)
_PEAK_TURNS = 2_000_000


@njit
def _multiply_add(memory: np.ndarray, factor: np.float32) -> int:
    """As many independent chains as the registers hold. Returns the number of multiply-adds."""
    rows, chains = rows_at(memory.ctypes.data), accumulators() * 3 // 2
    sums, scale = registers(chains), fill(factor)
    for k in range(chains):
        sums[k] = rows[k]
    for _ in range(_PEAK_TURNS):
        for k in range(chains):
            sums[k] = sums[k] * scale + scale
    for k in range(chains):
        rows[k] = sums[k]
    return _PEAK_TURNS * chains * WIDTH


def measure(window: int) -> bool:
    steps, memory = training_steps(window), np.ones(WIDTH * WIDTH, np.float32)
    gradients = {name: step() for name, step in steps.items()}
    seconds = seconds_each(steps | {"peak": lambda: _multiply_add(memory, np.float32(0.5))})
    peak = _multiply_add(memory, np.float32(0.5)) / seconds.pop("peak")
    expected, agree = gradients["chunked scan"], True
    print(f"\nwindow {window}, batch {BATCH}; the core peaks at {peak / 1e9:.0f} G multiply-adds/s")
    print(f"{'':16}{'pulses/s':>10}{'× scan':>8}{'of peak':>9}{'gradient error':>16}")
    for name, each in seconds.items():
        error = np.linalg.norm(gradients[name] - expected) / np.linalg.norm(expected)
        share, agree = BATCH * window * MULTIPLY_ADDS / each / peak, agree and error < 1e-4
        print(f"{name:16}{BATCH / each:10,.0f}{seconds['chunked scan'] / each:8.1f}{share:9.1%}{error:16.0e}")
    return bool(agree and seconds["chunked scan"] / seconds["fused kernel"] >= TARGET)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--avx2", action="store_true", help="turn AVX-512 off, in the kernel and in PyTorch")
    if parser.parse_args().avx2:
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | AVX2_ONLY | {"NUMBA_CACHE_DIR": cache}
            sys.exit(subprocess.run([sys.executable, "-m", "benchmarks.kernel"], env=environment).returncode)
    met = [measure(window) for window in PAPER_WINDOWS.values()]
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
