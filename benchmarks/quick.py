"""Runs each benchmark at a tiny size, to show that it still works. Its figures then mean nothing.

A benchmark may miss its target at this size, which it tells by exit status 1. Only a crash is a failure.
Those that need the measured data are skipped unless VENOM_FLEET_TEST_DATA names its folder.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parent
TINY = {
    "coincidences": "--photons 20000",
    "core": "--channels 16 --photons 0 --no-yosys",
    "count_rate": "--preset ptsi --resonators 2 --members 2 --photons 200",
    "divided_capture": "--channels 2 --seconds 0.02 --workers 2",
    "driver": "--resonators 16",
    "dusk_to_dawn": "--resonators 2 --pulses 60 --seconds 0.1",
    "export_scaling": "--channels 32 --repeats 1",
    "fixed_point": "--preset ptsi --resonators 1 --photons 200",
    "flux": "--presets ptsi --rates 1000 --seconds 1 --pulses 100",
    "full_board": "--resonators 3 --small 2 --pulses 60",
    "gate_power": "--trials 2 --pulses 100 --photons 50",
    "honest_figures": "--preset ptsi --resonators 1 --ample 500 --photons 200",
    "kernel": "",
    "kill_soak": "--kills 2 --ray 0 --only ingest",
    "lead_and_alignment": "--pulses 60 --pairs 30",
    "likelihood_bound": "--resonators 2 --pulses 60 --pairs 50",
    "line_labelling": "--runs 1",
    "mirroring": "--resonators 4",
    "mishaps": "--mishaps 1 --healthy 1 --trained 0 --timed 0",
    "night": "--resonators 1 --pulses 60 --photons 50 --every 10",
    "nist_events": "{events}",
    "observing": "--resonators 2 --seconds 0.01",
    "pile_up": "--resonators 1 --pairs 10 --clean 100",
    "place_and_route": "--narrow --verilog-only",
    "quality": "--without-paper --ptsi 1 --inhf 0 --rough-ptsi 0 --members 2 --pairs 50",
    "real_drift": "{data} --set nist-events",
    "real_overlaps": "{data}",
    "real_pulses": "{data} --set optical-tes --folds 2 --quick",
    "recalibration_speed": "--ptsi 2 --inhf 0",
    "report_scaling": "--resonators 20",
    "seven_nights": "--resonators 4 --pulses 60",
    "status_scaling": "--resonators 20",
    "stock_board": "--resonators 1 --photons 100 --fresh 100 --seconds 0.1 --records 20000 --channels 8",
    "tone_matching": "{data}/mec/ps_freqs_FL1a_clip.txt --cycles 1",
    "two_workers": "--resonators 2",
    "wander": "--preset ptsi --resonators 1 --healthy 1 --pulses 60 --photons 20",
}
LEFT_OUT = {"quick", "report_picture"}  # The second rewrites the manual's pictures: see `make pictures`.


def crash(name: str, data: Path, scratch: Path) -> str | None:
    """What the benchmark printed as it crashed, if it did."""
    events = scratch / "events"
    if "{events}" in TINY[name] and not events.exists():
        subprocess.run([sys.executable, data / "nist-events" / "rebuild.py", events], check=True)
    arguments = [word.format(data=data, events=events) for word in TINY[name].split()]
    command = [sys.executable, "-m", f"benchmarks.{name}", *arguments]
    done = subprocess.run(command, cwd=HERE.parent, capture_output=True, text=True, check=False)
    crashed = done.returncode not in (0, 1) or (done.returncode and "Traceback" in done.stderr)
    return done.stderr[-3000:] if crashed or not done.stdout else None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, all")
    runnable = {file.stem for file in HERE.glob("*.py") if '"__main__"' in file.read_text()} - LEFT_OUT
    names = parser.parse_args().names or sorted(runnable)
    if unknown := [name for name in names if name not in TINY]:
        parser.error(f"TINY has no arguments for {', '.join(unknown)}.")
    data, failed = os.environ.get("VENOM_FLEET_TEST_DATA"), []
    with tempfile.TemporaryDirectory() as scratch:
        for name in names:
            if "{" in TINY[name] and not data:
                print(f"{name:24}skipped: it needs the measured data")
                continue
            began, printed = time.monotonic(), crash(name, Path(data or "").resolve(), Path(scratch))
            print(f"{name:24}{time.monotonic() - began:4.0f} s", flush=True)
            if printed is not None:
                print(f"FAILED\n{printed}", flush=True)
                failed.append(name)
    print(f"failed: {', '.join(failed) or 'none'}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
