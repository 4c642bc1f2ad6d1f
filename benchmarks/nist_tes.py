"""Real pulses: an X-ray transition-edge sensor, trained on the even records and tested on the odd.

The data are NIST's (usnistgov/mass). Their energies are model-labelled, and only pulses within 10 eV of a
line have one. That cut flatters any resolution, so the figures serve to compare the estimators.

Target: a median error of at most 3 eV, from the exported image.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import venom_fleet

TARGET_EV = 3.0
RESAMPLES = 10_000


def errors_ev(data: Path, folder: Path) -> dict[str, np.ndarray]:
    """Each estimator's absolute error on the labelled odd records."""
    run = dict(np.load(data / "chan1_pulses.npz"))
    for name, first in (("even", 0), ("odd", 1)):
        np.savez(folder / name, **run | {key: run[key][first::2] for key in ("traces", "energy_ev")})
    np.savez(folder / "noise", **np.load(data / "chan1_noise.npz"))
    (folder / "manifest.csv").write_text("resonator,file,kind\n1,even.npz,pulses\n1,noise.npz,noise\n")
    with venom_fleet.Home.open(folder / "home") as home:
        venom_fleet.ingest(home, folder / "manifest.csv", 12)
        venom_fleet.recalibrate(home, 12)
        venom_fleet.export(home, 12, folder / "image")
        predictions = {
            "VENOM": venom_fleet.predict_from_image(folder / "image", folder / "odd.npz", "1"),
            "optimal filter": venom_fleet.predict(
                home, folder / "odd.npz", "1", 12, estimator="optimal-filter"
            ),
        }
    truth = run["energy_ev"][1::2]
    return {name: np.abs(found.energy_ev - truth)[np.isfinite(truth)] for name, found in predictions.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with chan1_pulses.npz and chan1_noise.npz")
    with tempfile.TemporaryDirectory() as folder:
        errors = errors_ev(parser.parse_args().data, Path(folder))
    # Both estimators are resampled on the same pulses, so that the error of their difference is paired.
    pulses = len(errors["VENOM"])
    draws = np.random.default_rng(0).integers(pulses, size=(RESAMPLES, pulses))
    medians = {name: np.median(error[draws], axis=1) for name, error in errors.items()}
    for name, error in errors.items():
        print(
            f"{name:15} median error {np.median(error):.2f} ± {medians[name].std():.2f} eV on {pulses} pulses"
        )
    lead = np.median(errors["optimal filter"]) - np.median(errors["VENOM"])
    leads = medians["optimal filter"] - medians["VENOM"]
    low, high = np.percentile(leads, [2.5, 97.5])
    print(f"VENOM leads by {lead:.2f} ± {leads.std():.2f} eV; 95% interval {low:.2f} to {high:.2f}")
    sys.exit(0 if np.median(errors["VENOM"]) <= TARGET_EV else 1)


if __name__ == "__main__":
    main()
