"""A simulated night through the whole product: `ingest`, `recalibrate` and `observe`.

The gain falls by 3% and the tone moves by a tenth of a linewidth in ten hours. Each row gives the photons'
mean error over the array, and the worst resonator's, with the lasers that its first column names.

    python -m benchmarks.dusk_to_dawn
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import venom_fleet as vf

_NIGHT = {"night_gain": -0.03, "night_linewidths": 0.1}
_HOURS = (0.5, 5.0, 9.5)
_SAME_PHOTON_S = 5e-6


def listed(manifest: Path) -> pd.DataFrame:
    rows = pd.read_csv(manifest, dtype={"resonator": str})
    return rows.assign(file=[str(manifest.parent / file) for file in rows["file"]])


def errors(photons: pd.DataFrame, start_unix_s: float) -> pd.DataFrame:
    """For each file: its hour, the mean of E / E_true - 1, and the share of its photons with flag 0."""
    rows = []
    for file, found in photons[photons["flag"] == 0].groupby("file", observed=True):
        with np.load(str(file)) as truth:
            times_s = truth["true_time_s"] + (truth["start_unix_s"] - start_unix_s)
            found_s = np.asarray(found["time_s"])
            nearest = np.searchsorted((times_s[1:] + times_s[:-1]) / 2, found_s)
            ratio = np.asarray(found["energy_ev"]) / truth["true_energy_ev"][nearest]
        error = ratio[np.abs(times_s[nearest] - found_s) < _SAME_PHOTON_S].mean() - 1
        rows.append(
            (float(str(file).rpartition("_")[2].removesuffix("h.npz")), error, len(found) / len(times_s))
        )
    return pd.DataFrame(rows, columns=pd.Index(["hours", "error", "kept"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resonators", type=int, default=6)
    parser.add_argument("--pulses", type=int, default=300)
    parser.add_argument("--seconds", type=float, default=1.5)
    parser.add_argument("--no-sweeps", action="store_true")
    options = parser.parse_args()
    array: dict[str, Any] = {"resonators": options.resonators, "pulses": options.pulses, "wander": _NIGHT}
    array["sweeps"] = not options.no_sweeps
    with tempfile.TemporaryDirectory() as name:
        folder, light = Path(name), {"count_rate_hz": 300, "seconds": options.seconds, "light_hours": _HOURS}
        dusk = listed(vf.simulate(folder / "dusk", hours=0, **array, **light))
        dawn, sky = listed(vf.simulate(folder / "dawn", hours=10, **array)), folder / "dusk" / "light.csv"
        cases = {
            "dusk": dusk,
            "dusk, and 808 nm at dawn": pd.concat([dusk, dawn[dawn["wavelength_nm"] == 808]]),
            "dusk and dawn": pd.concat([dusk, dawn]),
        }
        print("| Lasers | Hour | Mean error, % | Worst resonator, % | Flag 0, % |\n|---|---|---|---|---|")
        with vf.Home.open(folder / "home") as home:
            for number, (case, lasers) in enumerate(cases.items()):
                vf.ingest(home, lasers, 1, f"array{number}")
                vf.recalibrate(home, 1, f"array{number}")
                out, again = folder / f"{number}.parquet", folder / f"{number}-again.parquet"
                result = vf.observe(home, listed(sky), 1, out, f"array{number}")
                vf.observe(home, listed(sky), None, again, models_from=out)
                if not (photons := pd.read_parquet(out)).equals(pd.read_parquet(again)):
                    raise SystemExit("--models-from gave other photons.")
                for hours, rows in errors(photons, result.start_unix_s or 0).groupby("hours"):
                    error = 100 * rows["error"].to_numpy()
                    mean = f"{error.mean():+.2f} ± {error.std(ddof=1) / np.sqrt(len(error)):.2f}"
                    worst, kept = abs(error).max(), 100 * rows["kept"].mean()
                    print(f"| {case} | {hours} | {mean} | {worst:.2f} | {kept:.0f} |")
                for problem in result.problems:
                    print(f"  {problem}")


if __name__ == "__main__":
    main()
